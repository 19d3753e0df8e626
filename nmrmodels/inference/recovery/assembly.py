"""From draws of the nonlinear parameters to a result: labels, amplitudes, σ and the signal."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from numpy.typing import NDArray

from nmrmodels.inference.chains import Chains, Seed
from nmrmodels.inference.density.anatomy import Anatomy
from nmrmodels.inference.density.target import Target
from nmrmodels.inference.recovery.labels import relabel, untrade
from nmrmodels.inference.recovery.limits import at_limits, solvent_at_limit
from nmrmodels.inference.recovery.posterior import PosteriorGroup
from nmrmodels.inference.recovery.signal import signal_group
from nmrmodels.inference.recovery.signs import unwrapped
from nmrmodels.inference.search.optimise import LinearFit
from nmrmodels.likelihood import design as layout
from nmrmodels.likelihood.amplitudes import draw_amplitudes
from nmrmodels.likelihood.dense import decorrelate
from nmrmodels.likelihood.peaks import on_grid
from nmrmodels.results.checks import adequacy, announce, review
from nmrmodels.results.layout import new_result
from nmrmodels.results.solvent import solvent_amplitude
from nmrmodels.results.tables import flat, spread_evenly


@dataclass
class Recovered:
    """The groups that describe the draws of one model, and what is wrong with them."""

    groups: dict[str, xr.Dataset]
    solvent_orders: xr.DataArray | None
    messages: list[str]


def recover(
    idata: xr.DataTree, model: pm.Model | None = None, *, random_seed: Seed = None
) -> xr.DataTree:
    """A result from what ``pm.sample`` returned, with amplitudes and σ drawn for each draw.

    For each draw, σ² ~ InverseGamma(n/2, Q/2) and then A ~ Normal(P⁻¹T, σ²P⁻¹).
    Interchangeable lines are relabelled and the phase's twin is settled, as in `sample`.
    `idata` is left as it is, and its other groups are carried over.
    """
    anatomy, posterior = Anatomy(Target(pm.modelcontext(model))), idata["posterior"].to_dataset()
    names = [rv.name for rv in anatomy.target.variables]
    if missing := [name for name in names if name not in posterior]:
        raise ValueError(f"the posterior lacks {', '.join(missing)}: is it from this model?")
    shape = posterior.sizes["chain"], posterior.sizes["draw"]
    values = {name: flat(posterior[name]) for name in names}
    points = anatomy.target.points_from(values, shape[0] * shape[1])
    with Chains(shape[1], shape[0], None, random_seed, progressbar=False) as chains:
        recovered = describe(anatomy, points.reshape(*shape, -1), chains)
    for name, group in idata.children.items():
        recovered.groups.setdefault(name, group.to_dataset())
    return announce(as_result(anatomy, recovered, chains.seed, method="recover"))


def as_result(anatomy: Anatomy, recovered: Recovered, seed: int, **settings: Any) -> xr.DataTree:
    """A checked result; `settings` are stored beside those of the model."""
    about, groups = anatomy.target.about, recovered.groups
    if recovered.solvent_orders is not None:
        name = "solvent_probability" if "order" in groups else "probability"
        groups["order"] = groups.get("order", xr.Dataset()).assign({name: recovered.solvent_orders})
    design, bins = about.design, about.structure.bins
    data = {
        "region": about.region,
        "bins": None if bins is None else [int(bins[0]), int(bins[-1])],
        "noise_sample": [len(about.structure.noise_sample), design.noise_power],
    }
    return review(
        new_result(about.fid, groups, about.settings | data | settings, seed), recovered.messages
    )


def evidence_group(estimates: NDArray, error: float) -> xr.Dataset:
    """``sample_stats``, from each chain's log evidence."""
    variable = xr.Variable("chain", estimates, {"standard_error": float(error)})
    return xr.Dataset({"log_marginal_likelihood": variable}, {"chain": np.arange(len(estimates))})


def describe(
    anatomy: Anatomy, points: NDArray, chains: Chains, best_amplitudes: bool = False
) -> Recovered:
    """Complete draws of shape (chain, draw, coordinate); or one, with its `best_amplitudes`."""
    target, shape = anatomy.target, points.shape[:2]
    points = relabel(anatomy, points.reshape(shape[0] * shape[1], points.shape[2]))
    _, shared, terms = target.parameters(points)
    order = untrade(anatomy, points.shape[1], terms)
    terms = np.take_along_axis(terms, order[..., None], axis=1)
    # The sampler may have skipped improbable solvent orders; the result covers them all.
    target.design = target.design._replace(order_log_prior=target.full_design.order_log_prior)
    jobs = list(
        zip(np.split(shared, shape[0]), np.split(terms, shape[0]), chains.rngs, strict=False)
    )
    drawn = chains.map(lambda job: draw_amplitudes(target.design, *job), jobs, "Amplitudes")
    coefficients, sigma, cells, probabilities = map(np.concatenate, zip(*drawn, strict=True))
    if best_amplitudes:
        fit = LinearFit(target.design, shared[0], terms[0])
        coefficients[0] = fit.system.coefficients
        if target.design.integrate_sigma:
            sigma[0] = np.sqrt(fit.misfit / max(target.design.n_values - fit.count - 2, 1))

    line_of_term = target.about.line_of_term
    line_of_term = np.arange(terms.shape[1]) if line_of_term is None else line_of_term
    n_lines = line_of_term.max(initial=-1) + 1
    labels = np.array(target.about.line_names or np.arange(n_lines))
    posterior = PosteriorGroup(target, points, shape, labels, order)
    messages = posterior.add_lines(terms, coefficients, line_of_term, anatomy.phase_is_unknown)
    posterior.add("sigma", sigma)
    if target.design.correlated:
        posterior.add("rho", shared[:, layout.RHO])
    is_basis = np.array(target.about.extra_kinds) == "basis"
    if is_basis.any():
        values = coefficients[:, 1 + np.flatnonzero(is_basis)]
        own_phase = target.design.extra_own_phase[is_basis]
        posterior.add("basis_amplitude", np.where(own_phase, np.abs(values), values.real), "basis")
        if own_phase.any():
            posterior.add("basis_phase", unwrapped(np.angle(values) * own_phase), "basis")

    orders = None
    if size := len(target.design.order_log_prior):
        table, counts = probabilities.reshape(-1, size, size).mean(axis=0), np.arange(1, size + 1)
        orders = xr.DataArray(table, {"n_cos": counts, "n_sin": counts})
        posterior.add("n_cos", cells // size + 1)
        posterior.add("n_sin", cells % size + 1)
        messages += solvent_at_limit(table)
    messages += at_limits(anatomy, points, terms, labels[line_of_term])

    signal = signal_group(target.about, shared, terms, coefficients, sigma, line_of_term, shape)
    if size:
        posterior.add("solvent_amplitude", solvent_amplitude(signal, target.design.time))
    groups = {
        "posterior": posterior.dataset,
        "signal": signal,
        "adequacy": _adequacy(anatomy, points),
    }
    return Recovered(groups, orders, messages)


def _adequacy(anatomy: Anatomy, points: NDArray) -> xr.Dataset:
    """The tests of the residual at the most probable of some draws."""
    target, design = anatomy.target, anatomy.target.design
    few = points[spread_evenly(len(points), 32)]
    _, shared, terms = target.parameters(few[[np.argmax(target.log_density(few))]])
    fit, rho = LinearFit(design, shared[0], terms[0]), shared[0, layout.RHO]
    real, imag = decorrelate(fit.residual, rho).reshape(2, -1)
    series, present, *_ = on_grid(design, real + 1j * imag)
    is_fixed = not design.integrate_sigma and not anatomy.moves_shared[:, layout.SIGMA].any()
    noise = decorrelate(target.about.structure.noise_sample, rho)
    sigma = shared[0, layout.SIGMA] if is_fixed else None
    return adequacy(series, np.minimum(present, 1), fit.count, sigma, (noise @ noise, len(noise)))
