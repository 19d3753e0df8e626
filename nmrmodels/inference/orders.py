"""The posterior of the number of lines, and draws for each probable number."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import pymc as pm
from numpy.typing import NDArray

from nmrmodels.inference.chains import Chains
from nmrmodels.inference.density.anatomy import Anatomy
from nmrmodels.inference.density.target import Target
from nmrmodels.inference.jumps.sampler import JumpSampler, mean_error
from nmrmodels.inference.jumps.tables import Tables
from nmrmodels.inference.sampling import sample_posterior
from nmrmodels.inference.search.growth import Growth
from nmrmodels.inference.search.optimise import Mode, climb
from nmrmodels.inference.smc.bridge import bridge_evidence

_POOR_EVIDENCE = 0.2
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
    sampler = JumpSampler(tables, growth, mode, chains)
    sampler.warm_up()
    sampler.run()
    counts, orders = sampler.counts, Orders(probability_error=sampler.probability_error())
    visits = np.bincount(counts.ravel())
    enough = min(_FEWEST_DRAWS * chains.count, int(visits.max()))
    for count in np.flatnonzero(visits >= enough).tolist():
        points = tables.points(sampler.states_with(count, chains.draws), chains.rng)
        orders.draws[count] = tables.anatomy, np.array(np.split(points, chains.count))

    anchor = len(sampler.mode.units)
    modes = [mode for mode in (sampler.mode, *sampler.rivals) if len(mode.units) == anchor]
    if anchor not in orders.draws or visits[anchor] < visits.max() / 4:
        anchor, modes = int(np.argmax(visits)), []
    points = orders.draws[anchor][1]
    estimates, error = _evidence(modes, points, chains) if modes else (np.zeros(1), np.inf)
    if error > _POOR_EVIDENCE:  # the draws lie about other modes
        modes += [climb(mode.problem, point, max_steps=12) for point in points[:, -1]]
        estimates, error = _evidence(modes, points, chains)
    orders.chain_scatter = estimates - estimates.mean()
    for count in np.flatnonzero(visits).tolist():
        log_odds = np.log(visits[count] / visits[anchor])
        prior_odds = growth.log_order[count] - growth.log_order[anchor]
        contrast = (counts == count) / visits[count] - (counts == anchor) / visits[anchor]
        orders.log_evidence[count] = estimates.mean() + log_odds - prior_odds
        orders.error[count] = float(np.hypot(error, mean_error(counts.size * contrast)))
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


def _evidence(modes: list[Mode], points: NDArray, chains: Chains) -> tuple[NDArray, float]:
    if not modes[0].units:  # the line's parameters that all share are idle, and integrate to 1
        anatomy = modes[0].problem.anatomy
        if not anatomy.moves_shared.any():
            parameters = anatomy.target.parameters(points[:, 0])
            return anatomy.target.add_likelihood(parameters) - parameters.log_prior, 0.0
    return bridge_evidence(modes, points, chains)
