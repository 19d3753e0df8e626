"""Sampling a surveyed model, or approximating it about its mode."""

from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from nmrmodels.core.solvers.base import Draws
from nmrmodels.core.threads import spread
from nmrmodels.inference.chains import Chains
from nmrmodels.inference.density.model import ModelFunction
from nmrmodels.inference.hamiltonian.energy import coefficients_of
from nmrmodels.inference.recovery.assembly import as_result, evidence_group
from nmrmodels.inference.whole.joint import Joint
from nmrmodels.inference.whole.mode import Mode, best_mode
from nmrmodels.inference.whole.near import Near
from nmrmodels.inference.whole.placement import first_points
from nmrmodels.inference.whole.result import describe_surveyed, order_group
from nmrmodels.inference.whole.sampler import WALKERS, Sampler, State
from nmrmodels.results.checks import ROUGH, measured_areas, mixing
from nmrmodels.results.layout import WHOLE_SPECTRUM
from nmrmodels.results.tables import spread_evenly

_MOST_ROUNDS, _MOST_WORK = 6, 1200  # rounds as long as the first, and those times the lines
_CHECKED = 8  # draws, at which the expansion is held to the likelihood itself
_TOLERATED = 0.05  # the variance of their difference for each line, beyond a first unit
_MOSTLY_ALLOWED = 0.9  # of a Gaussian's draws, where a Potential rules some out
_LAPLACE_ERROR = 0.3  # in the log evidence, for each line


def sample_whole(model: ModelFunction, chains: Chains) -> xr.DataTree:
    mode = _mode_of(model, chains)
    try:
        sampler = Sampler(mode, chains)
        sampler.warm_up()
        walks = sampler.run(-(-chains.draws // WALKERS))
    except TimeoutError:
        late = "Sampling ran out of time, so this is the Gaussian approximation. Raise max_seconds."
        return _approximation(mode, chains, [late])
    try:
        for _ in range(min(_MOST_WORK // max(mode.joint.n_lines, 1), _MOST_ROUNDS) - 1):
            if _effective_draws(mode.joint, _kept(walks, chains)) > chains.effective_draws:
                break
            more = sampler.run(-(-chains.draws // WALKERS))
            walks = State(*map(np.hstack, zip(walks, more, strict=True)))
    except TimeoutError:
        pass  # the result says whether the draws so far are enough
    points, exists, _, diverging = (x.reshape(-1, *x.shape[2:]) for x in _kept(walks, chains))
    error, messages = _expansion_error(sampler.near, points, exists), []
    if error**2 > 1 + _TOLERATED * mode.joint.n_lines:
        messages.append(
            f"The lines move too far from the best fit for the sampler, whose log density is off "
            f"by {error:.2g}, so error bars may be too small. Give narrower priors."
        )
    result = _result(mode, points, exists, chains, messages, diverging.reshape(chains.count, -1))
    result["adequacy"].attrs["log_density_error"] = error
    return result


def approximate_whole(model: ModelFunction, chains: Chains) -> xr.DataTree:
    return _approximation(_mode_of(model, chains), chains, [])


def recover_whole(
    model: ModelFunction, points: NDArray, chains: Chains, groups: dict[str, xr.Dataset]
) -> xr.DataTree:
    joint, flat = Joint(model), points.reshape(-1, points.shape[2])
    arguments = (np.split(x, chains.count) for x in model.parameters(flat)[1:])
    jobs = list(zip(*arguments, chains.rngs, strict=True))
    by_chain = chains.map(lambda job: joint.solver.draw(*job), jobs, "Amplitudes")
    drawn = Draws(*map(np.concatenate, zip(*by_chain, strict=True)))
    recovered = describe_surveyed(joint, flat, drawn, points.shape[:2])
    groups = groups | {"order": order_group(recovered.groups["posterior"], np.nan)}
    return as_result(model, [recovered], groups, chains.seed, **_settings(joint, chains, True))


def points_about_whole(model: ModelFunction, chains: Chains) -> NDArray:
    mode = _mode_of(model, chains)
    points, exists = mode.draw(chains.draws, chains.rng)
    own = mode.joint.own_points(np.vstack([mode.point, points]), np.vstack([mode.exists, exists]))
    return own[:, : mode.joint.n_own]


def _mode_of(model: ModelFunction, chains: Chains) -> Mode:
    joint = Joint(model)
    chains.report(f"Fitting: {joint.n_lines} lines")
    starts = first_points(joint, chains.rng)
    modes = spread(lambda start: best_mode(joint, start[0], start[1], chains.report), starts)
    return max(modes, key=lambda mode: mode.log_evidence)


def _approximation(mode: Mode, chains: Chains, messages: list[str]) -> xr.DataTree:
    joint, count = mode.joint, chains.count * chains.draws
    points, exists = mode.draw(count, chains.rng)
    own = joint.own_points(points, exists)[:, : joint.n_own]
    allowed = np.flatnonzero(np.isfinite(joint.model.log_prior(own)))
    if not len(allowed):
        raise ValueError("the model rules out nearly all points about its mode: use nm.sample")
    if len(allowed) < _MOSTLY_ALLOWED * count:
        messages = [*messages, ROUGH]
    kept = np.resize(allowed, count)
    return _result(mode, points[kept], exists[kept], chains, messages, None)


def _result(
    mode: Mode,
    points: NDArray,
    exists: NDArray,
    chains: Chains,
    messages: list[str],
    diverging: NDArray | None,
) -> xr.DataTree:
    """`diverging` is None for draws from the Gaussian approximation."""
    joint, survey = mode.joint, mode.joint.survey
    own, drawn = _as_draws(joint, points, exists)
    recovered = describe_surveyed(joint, own, drawn, (chains.count, chains.draws))
    recovered.messages += messages
    if diverging is None:
        recovered.notes[0] += " Its error bars are a Gaussian approximation."
    error = np.hypot(survey.evidence_error, _LAPLACE_ERROR * np.sqrt(1 + mode.exists.sum()))
    groups = evidence_group(np.full(chains.count, mode.log_evidence), error, diverging)
    groups["sample_stats"]["log_marginal_likelihood"].attrs.update(
        survey=survey.digest, survey_error=survey.evidence_error
    )
    groups["order"] = order_group(recovered.groups["posterior"], mode.log_evidence)
    settings = _settings(joint, chains, diverging is not None)
    return as_result(joint.model, [recovered], groups, chains.seed, **settings)


def _settings(joint: Joint, chains: Chains, is_sampled: bool) -> dict[str, Any]:
    return {
        "method": WHOLE_SPECTRUM,
        "draws": chains.draws,
        "chains": chains.count,
        "is_sampled": is_sampled,
        "noise": joint.survey.spectrum.noise.to_settings(),
    }


def _as_draws(joint: Joint, points: NDArray, exists: NDArray) -> tuple[NDArray, Draws]:
    """The model's own points, and the solver's unknowns."""
    own = joint.own_points(points, exists)
    outputs = joint.outputs(own)
    coefficients = joint.coefficients(points, joint.terms(outputs))
    return own[:, : joint.n_own], Draws.without_orders(coefficients, outputs[:, 0].copy())


def _kept(walks: State, chains: Chains) -> State:
    """Over (chain, draw): each chain is several walkers in a row."""
    kept = spread_evenly(WALKERS * walks.points.shape[1], chains.draws)
    return State(*(x.reshape(chains.count, -1, *x.shape[2:])[:, kept] for x in walks))


def _effective_draws(joint: Joint, walks: State) -> float:
    """The fewest of any area, or of a variable behind the declared lines."""
    lines, mean = joint.survey.lines, joint.amplitudes(walks.points).mean(axis=(0, 1))
    values = joint.amplitudes(walks.points)[..., : joint.n_lines] * walks.exists
    directions = np.append(
        np.exp(1j * np.angle(mean[: joint.n_declared])), lines.turns(lines.poles)
    )
    clusters = np.append(
        np.arange(joint.n_declared), joint.n_declared + lines.clusters[: len(lines)]
    )
    areas = measured_areas((values / directions).real, clusters)[0]
    declared = np.flatnonzero(joint.moves_lines[:, : joint.n_declared].sum(axis=1))
    return mixing(np.concatenate([areas, np.moveaxis(walks.points[..., declared], 2, 0)]))[1]


def _expansion_error(near: Near, points: NDArray, exists: NDArray) -> float:
    """The sd, over a few draws, of the sampled log density less the model's."""
    joint, expansion, few = near.joint, near.expansion, spread_evenly(len(points), _CHECKED)
    own, drawn = _as_draws(joint, points[few], exists[few])
    _, shared, terms = joint.model.parameters(own)
    particles = zip(shared, terms, drawn.coefficients, strict=True)
    residuals = np.array([joint.solver.residual(*x) for x in particles])
    exact = np.linalg.norm(joint.solver.whitening(residuals), axis=1) ** 2
    beta = shared[:, joint.solver.description.slots[joint.solver.functions]]
    exact += np.linalg.norm(beta * drawn.coefficients[:, : beta.shape[1]], axis=1) ** 2
    values = coefficients_of(
        near.whole, near.exact_arguments(points[few], exists[few])[0], exists[few]
    )
    expanded = np.vecdot(values, values @ expansion.products.T - 2 * expansion.pull).real
    return float(np.std((expanded + expansion.misfit - exact) / (2 * drawn.sigma**2), ddof=1))
