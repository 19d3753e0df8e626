"""Looking at a model's priors before fitting it."""

import numpy as np
import pymc as pm
import xarray as xr
from pytensor.graph import Variable
from pytensor.graph.traversal import ancestors

from nmrmodels.inference.chains import Seed
from nmrmodels.inference.density.graph import GraphFunction
from nmrmodels.inference.density.target import Target
from nmrmodels.likelihood import design as layout
from nmrmodels.likelihood.amplitudes import draw_from_prior
from nmrmodels.likelihood.region import from_bins


def describe_priors(model: pm.Model | None = None) -> str:
    """A line for each parameter: its distribution with its central 95%, or its fixed value."""
    target = Target(pm.modelcontext(model))
    model, draws, rows = target.model, target.named_values(target.prior_draws), []
    for rv in model.free_RVs:
        op = getattr(rv.owner.op, "base_rv_op", rv.owner.op)
        title = getattr(op, "_print_name", [op.name])[0]
        title = title if op is rv.owner.op else f"Truncated{title}"
        parameters = (
            rv.owner.op.dist_params(rv.owner) if hasattr(rv.owner.op, "dist_params") else []
        )
        text = ", ".join(_parameter_text(parameter, model) for parameter in parameters)
        low, high = np.quantile(draws[rv.name], [0.025, 0.975])
        rows.append((rv.name, f"~ {title}({text}), mostly {low:.3g} to {high:.3g}"))
    rows += [(data.name, f"= {_numbers(data.get_value())}") for data in model.data_vars]
    if target.design.integrate_sigma:
        rows.append(("sigma", "~ 1/sigma, integrated out"))
    rows.append(("amplitude", "~ Normal(0, sigma / (beta·|basis function|)), integrated out"))
    width = max(len(name) for name, _ in rows)
    return "\n".join(f"{name:>{width}} {text}" for name, text in rows)


def prior_predictive(
    model: pm.Model | None = None, draws: int = 20, *, sigma: float = 1.0, random_seed: Seed = None
) -> xr.DataArray:
    """Noisy FIDs drawn from a model's priors, as a complex array over (``draw``, ``time``).

    `sigma` is the noise level where the model integrates σ out, as that prior cannot be drawn from.
    """
    target, rng = Target(pm.modelcontext(model)), np.random.default_rng(random_seed)
    design, about = target.design, target.about
    _, shared, terms = target.parameters(target.draw_from_prior(draws, rng))
    if design.integrate_sigma:
        shared[:, layout.SIGMA] = sigma
    signal = design.values(draw_from_prior(design, shared, terms, rng))
    rho, (first, second) = shared[:, [layout.RHO]], rng.standard_normal((2, *signal.shape))
    values = signal + shared[:, [layout.SIGMA]] * (
        first + 1j * (rho * first + np.sqrt(1 - rho**2) * second)
    )
    if about.structure.bins is not None:
        values = from_bins(values, about.structure.bins, about.fid.size)
    return about.fid.expand_dims(draw=np.arange(draws)).copy(data=values)


def _parameter_text(parameter: Variable, model: pm.Model) -> str:
    parents = [
        x.name for x in ancestors([parameter], blockers=model.free_RVs) if x in model.free_RVs
    ]
    return f"f({', '.join(parents)})" if parents else _numbers(GraphFunction([], [parameter])()[0])


def _numbers(values: np.ndarray) -> str:
    texts = [f"{value:.4g}" for value in np.ravel(values)]
    return (
        texts[0] if len(set(texts)) == 1 else f"[{', '.join(texts[:8])}{', …' * (len(texts) > 8)}]"
    )
