"""Looking at a model's priors before fitting it."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pytensor.graph import Variable
from pytensor.graph.traversal import ancestors

from nmrmodels.inference.chains import Seed
from nmrmodels.inference.density.graph import GraphFunction
from nmrmodels.inference.density.model import ModelFunction


def describe_priors(model: pm.Model | None = None) -> str:
    """A line for each parameter: its distribution with its central 95%, or its fixed value.

    Parameters
    ----------
    model
        By default the model in context.

    Returns
    -------
    str
        To print. It also lists what the model assumes of the noise and the lineshape.

    Examples
    --------
    >>> import nmrmodels as nm
    >>> fid = nm.simulate([-50, 80], 10, [10, 5], n_points=256, random_seed=0)
    >>> print(nm.describe_priors(nm.lines_model(fid, 2, priors={"delay": 0})))  # doctest: +ELLIPSIS
    frequency ~ Uniform(-500, 500), mostly ...
    """
    return _described(ModelFunction(pm.modelcontext(model)))


def with_priors(result: xr.DataTree, model: ModelFunction) -> xr.DataTree:
    """Keep the text of `describe_priors` in a result, which outlives its model."""
    try:
        result.attrs["priors"] = _described(model)
    except Exception as error:  # an unusual distribution must not cost a finished fit
        result.attrs["priors"] = f"The priors could not be described: {error!r}"
    return result


def _described(model: ModelFunction) -> str:
    rows = _variables(model.model, model.named_values(model.prior_draws)) + _structure(model)
    width = max(len(name) for name, _ in rows)
    return "\n".join(f"{name:>{width}} {text}" for name, text in rows)


def _variables(model: pm.Model, draws: Mapping[str, Any]) -> list[tuple[str, str]]:
    rows = []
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
    return rows + [(data.name, f"= {_numbers(data.get_value())}") for data in model.data_vars]


def _structure(function: ModelFunction) -> list[tuple[str, str]]:
    model = function.model
    rows = [
        (rv.name, "is ordered")
        for rv, own in function.coordinates.items()
        if any(np.isin(x, own).all() for x in function.ordered)
    ]
    names = [part.marginal.name for part in function.parts]
    rows += [
        (x.name, "is a Potential")
        for x in model.potentials
        if x.name not in map(model.name_for, names)
    ]
    for part in function.parts:
        prefix = f"{part.marginal.name}_" * (len(names) > 1)
        rows += [(prefix + name, text) for name, text in part.marginal.assumptions()]
    return rows


def prior_predictive(
    model: pm.Model | None = None, draws: int = 20, *, sigma: float = 1.0, random_seed: Seed = None
) -> xr.DataArray:
    """Noisy FIDs drawn from a model's priors. As in PyMC, other Potentials are left out.

    Parameters
    ----------
    model
        By default the model in context.
    draws
        How many FIDs.
    sigma
        The noise level where the model integrates σ out, as that prior cannot be drawn from.
    random_seed
        The same seed gives the same numbers.

    Returns
    -------
    xarray.DataArray
        Over ``draw`` and the data's dimensions. A series has no drift or shape error here.

    Examples
    --------
    >>> import nmrmodels as nm
    >>> fid = nm.simulate([-50, 80], 10, [10, 5], n_points=256, random_seed=0)
    >>> nm.prior_predictive(nm.lines_model(fid, 2), 5, random_seed=0).shape
    (5, 256)
    """
    function, rng = ModelFunction(pm.modelcontext(model)), np.random.default_rng(random_seed)
    if len(function.parts) > 1:
        raise ValueError("FIDs can be drawn from a model with one marginal, and this has several")
    marginal, solver = function.parts[0].marginal, function.parts[0].solver
    _, shared, terms = function.parameters(function.draw_from_prior(draws, rng))
    values = [
        marginal.draw_fid(solver, *pair, sigma, rng) for pair in zip(shared, terms, strict=True)
    ]
    return marginal.fid.expand_dims(draw=np.arange(draws)).copy(data=values)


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
