"""The posterior of the number of lines, and draws for each probable number."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import pymc as pm
from arviz_stats.base import array_stats
from numpy.typing import NDArray

from nmrmodels.inference.anatomy import Anatomy
from nmrmodels.inference.bridge import bridge_evidence
from nmrmodels.inference.chains import Chains
from nmrmodels.inference.growth import Growth
from nmrmodels.inference.jumps.chain import Chain, sweep_cost
from nmrmodels.inference.jumps.guide import make_guide
from nmrmodels.inference.jumps.tables import Tables
from nmrmodels.inference.matching import consistent_order
from nmrmodels.inference.optimise import Mode, climb
from nmrmodels.inference.placement import ROUGH
from nmrmodels.inference.sampling import sample_posterior
from nmrmodels.inference.search import speed_up_near
from nmrmodels.inference.target import Target
from nmrmodels.results.checks import mixing
from nmrmodels.results.tables import spread_evenly

_WARM_UP = 100  # sweeps
_PROBABILITY_ERROR = 0.025
_LEAST_WORK, _MOST_WORK = 1e-4, 0.03  # by a chain for each draw, in estimated seconds
_FEWEST_DRAWS = 10  # in each chain, for a count to be described


@dataclass
class Orders:
    """By number of lines: the log evidence with its error, and draws with their model."""

    log_evidence: dict[int, float] = field(default_factory=dict)
    error: dict[int, float] = field(default_factory=dict)
    chain_scatter: NDArray = field(default_factory=lambda: np.zeros(1))
    draws: dict[int, tuple[Anatomy, NDArray]] = field(default_factory=dict)
    probability_error: float = 0.0


def jump_between_orders(tables: Tables, growth: Growth, mode: Mode, chains: Chains) -> Orders:
    """Ratios of evidences from reversible-jump chains, tied to one evidence by bridge sampling."""
    walkers, mode, rivals = _warm_up(tables, growth, mode, chains)

    def learn_rivals() -> None:
        points = [
            tables.points(walker.states_with(count)[-1:], chains.rng)[0]
            for walker in walkers
            for count in np.argsort(-np.bincount(walker.counts))[:2].tolist()
            if count in walker.counts
        ]
        visited = [climb(mode.problem, point, ROUGH, max_steps=12) for point in points]
        rivals[:] = growth.worthy(mode, rivals + visited)
        guide = make_guide(tables, walkers[0].priors, mode, rivals)
        for walker in walkers:
            walker.follow(guide)

    _run_until_precise(walkers, sweep_cost(mode), chains, when_slow=learn_rivals)
    counts = np.array([walker.counts for walker in walkers])
    visits = np.bincount(counts.ravel())

    orders = Orders(probability_error=_probability_error(counts))
    for count in np.flatnonzero(
        visits >= min(_FEWEST_DRAWS * chains.count, int(visits.max()))
    ).tolist():
        states = np.vstack([walker.states_with(count) for walker in walkers])
        n_draws = int(np.clip(len(states) // chains.count, 1, chains.draws))
        points = tables.points(
            states[spread_evenly(len(states), chains.count * n_draws)], chains.rng
        )
        orders.draws[count] = tables.anatomy, points.reshape(chains.count, n_draws, points.shape[1])

    anchor = len(mode.units)
    if anchor not in orders.draws or visits[anchor] < visits.max() / 4:
        anchor = int(np.argmax(visits))
        mode = _best_climb(growth, mode, orders.draws[anchor][1][:, -1])
    estimates, error = _evidence(mode, orders.draws[anchor][1], chains)
    orders.chain_scatter = estimates - estimates.mean()
    for count in np.flatnonzero(visits).tolist():
        ratio = (
            np.log(visits[count] / visits[anchor])
            - growth.log_order[count]
            + growth.log_order[anchor]
        )
        contrast = (
            (counts == count) / visits[count] - (counts == anchor) / visits[anchor]
        ) * counts.size
        orders.log_evidence[count] = estimates.mean() + ratio
        orders.error[count] = float(np.hypot(error, _mean_error(contrast)))
    return orders


def sample_each_order(
    model_with: Callable[[int], pm.Model], log_prior: NDArray, start: int, chains: Chains
) -> Orders:
    """SMC for one count after another, outwards from `start`; slower, but it takes any prior."""
    orders, allowed = Orders(), np.flatnonzero(np.isfinite(log_prior)).tolist()
    for side in ([m for m in allowed if m >= start], [m for m in allowed[::-1] if m < start]):
        for count in side:
            anatomy = Anatomy(Target(model_with(count)))
            found = sample_posterior(anatomy, chains)
            orders.log_evidence[count], orders.error[count] = found.log_evidence.mean(), found.error
            orders.draws[count] = anatomy, found.points
            merits = {m: value + log_prior[m] for m, value in orders.log_evidence.items()}
            if merits[count] == max(merits.values()):
                orders.chain_scatter = found.log_evidence - found.log_evidence.mean()
            elif merits[count] < max(merits.values()) - 4:
                break
    return orders


def _warm_up(
    tables: Tables, growth: Growth, mode: Mode, chains: Chains
) -> tuple[list[Chain], Mode, list[Mode]]:
    """Chains that have left their start, begun again whenever they find a better mode."""
    priors = tables.priors(growth.log_order)
    for attempts_left in range(3, -1, -1):
        speed_up_near(mode)
        rivals = growth.rivals(mode)
        best = max([mode, *rivals], key=growth.merit)
        if attempts_left and growth.merit(best) > growth.merit(mode) + 5:
            mode = growth.improve(best)
            continue
        guide = make_guide(tables, priors, mode, rivals)
        walkers = [Chain(tables, priors, guide, mode, rng) for rng in chains.rngs]
        _advance(walkers, _WARM_UP, chains, "Warming up")
        late = np.concatenate([walker.counts[_WARM_UP // 2 :] for walker in walkers])
        if not attempts_left or not (candidates := _surprises(tables, walkers, mode, late, chains)):
            break
        best = max((climb(mode.problem, point) for point in candidates), key=growth.merit)
        if growth.merit(best) > growth.merit(mode) + 2:
            mode = growth.improve(best)
        elif np.mean(late == len(mode.units)) < 0.1 and len(best.units) != len(mode.units):
            mode = best
        else:
            break
    for walker in walkers:
        walker.keep(slice(0))
    return walkers, mode, rivals


def _surprises(
    tables: Tables, walkers: list[Chain], mode: Mode, late: NDArray, chains: Chains
) -> list[NDArray]:
    """The last points of chains that have left the mode's count, or have climbed above it."""
    start, points = walkers[0].first_log_posterior, []
    for walker in walkers:
        count, recent = walker.counts[-1], walker.log_posterior[_WARM_UP // 2 :]
        has_left = count != len(mode.units) and np.mean(late == len(mode.units)) < 0.3
        if has_left or recent.mean() > start - len(mode.point) / 4:
            points.append(tables.points(walker.states_with(count)[-1:], chains.rng)[0])
    return points


def _run_until_precise(
    walkers: list[Chain], cost: float, chains: Chains, when_slow: Callable[[], None]
) -> None:
    most = int(np.clip(_MOST_WORK / cost, 1, 100) * chains.draws)
    wanted, done = max(int(max(1, _LEAST_WORK / cost) * chains.draws), 4 * _FEWEST_DRAWS), 0
    while True:
        while (
            len(walkers[0].counts) + (wanted - done) / walkers[0].thinning > 8 * chains.draws + 200
        ):
            for walker in walkers:
                walker.keep(slice(None, None, 2))
                walker.thinning *= 2
        _advance(walkers, -(-(wanted - done) // walkers[0].thinning), chains, "Sampling")
        done, shortfall = wanted, _shortfall(walkers, chains)
        is_hopeless = done >= most / 4 and done * shortfall > 6 * most
        if shortfall <= 1 or done >= most or is_hopeless:
            return
        if shortfall > 3:
            when_slow()
        wanted = min(most, int(done * np.clip(1.1 * shortfall, 1.25, 3)))


def _shortfall(walkers: list[Chain], chains: Chains) -> float:
    """How many times longer the chains must be for P(m) and the best count's draws."""
    counts = np.array([walker.counts for walker in walkers])
    states = [walker.states_with(int(np.argmax(np.bincount(counts.ravel())))) for walker in walkers]
    pooled, wanted = np.vstack(states), chains.count * chains.draws
    tolerance = _PROBABILITY_ERROR * (2000 / wanted) ** 0.25
    shortfall = max((_probability_error(counts) / tolerance) ** 2, wanted / len(pooled))
    if len(pooled) < wanted / 4 or pooled.shape[1] == walkers[0].priors.n_shared:
        return shortfall
    priors = walkers[0].priors
    lines = pooled[spread_evenly(len(pooled), wanted), priors.n_shared :].reshape(
        wanted, -1, priors.stride
    )
    width = priors.least_width + np.abs(lines[..., priors.width]) * (priors.width >= 0)
    order = consistent_order(lines[..., priors.position], width / (2 * np.pi))
    lines = np.take_along_axis(lines, order[..., None], axis=1)
    _, ess = mixing(lines.reshape(wanted, -1).T.reshape(-1, chains.count, chains.draws))
    return max(shortfall, 0.21 * wanted / ess)


def _advance(walkers: list[Chain], n_records: int, chains: Chains, label: str) -> None:
    chains.map(lambda walker: walker.advance(n_records, chains.checkpoint), walkers, label)


def _probability_error(counts: NDArray) -> float:
    return max(_mean_error((counts == count) * 1.0) for count in np.unique(counts))


def _mean_error(values: NDArray) -> float:
    """The Monte Carlo error of the mean of values over (chain, draw)."""
    return float(array_stats.mcse(values, method="mean")) if np.ptp(values) else 0.0


def _best_climb(growth: Growth, mode: Mode, points: NDArray) -> Mode:
    return max((climb(mode.problem, point) for point in points), key=growth.merit)


def _evidence(mode: Mode, points: NDArray, chains: Chains) -> tuple[NDArray, float]:
    if not mode.units:  # the line's parameters that all share are idle, and integrate to 1
        anatomy = mode.problem.anatomy
        if not anatomy.moves_shared.any():
            parameters = anatomy.target.parameters(points[:, 0])
            return anatomy.target.add_likelihood(parameters) - parameters.log_prior, 0.0
    return bridge_evidence(mode, points, chains)
