"""The posterior of the number of lines, and draws for each probable number."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import pymc as pm
from numpy.typing import NDArray

from nmrmodels.inference.chains import Chains
from nmrmodels.inference.density.target import Target
from nmrmodels.inference.jumps.sampler import JumpSampler, mean_error
from nmrmodels.inference.jumps.tables import Tables
from nmrmodels.inference.sampling import sample_posterior
from nmrmodels.inference.search.optimise import Mode, climb
from nmrmodels.inference.search.search import Impossible, Search
from nmrmodels.inference.smc.bridge import bridge_evidence

_POOR_EVIDENCE = 0.2  # its error, above which the bridge is tried from more modes
_FEWEST_DRAWS = 10  # in each chain, for a count to be described
_IMPROBABLE = 3.0  # in log posterior below the best count; the next ones add about 1% more


@dataclass
class Counts:
    """By number of lines: the log evidence with its error, and draws with their target."""

    log_evidence: dict[int, float] = field(default_factory=dict)
    error: dict[int, float] = field(default_factory=dict)
    chain_scatter: NDArray = field(default_factory=lambda: np.zeros(1))
    draws: dict[int, tuple[Target, NDArray]] = field(default_factory=dict)
    probability_error: float = 0.0


def jump_between_counts(
    tables: Tables, search: Search, mode: Mode, chains: Chains
) -> Counts | None:
    """Ratios of evidences from reversible-jump chains, tied to one evidence by bridge sampling.

    None if the tables of the priors turn out too coarse where the posterior lies.
    """
    sampler = JumpSampler(tables, search, mode, chains)
    sampler.warm_up()
    sampler.run()
    counts, found = sampler.counts, Counts(probability_error=sampler.probability_error())
    visits, log_prior = np.bincount(counts.ravel()), tables.priors.log_count_prior
    enough = min(_FEWEST_DRAWS * chains.count, int(visits.max()))
    for count in np.flatnonzero(visits >= enough).tolist():
        points = tables.points(sampler.states_with(count, chains.draws), chains.rng)
        if not tables.hold_at(points):
            return None
        found.draws[count] = sampler.mode.problem.target, np.array(np.split(points, chains.count))

    anchor = len(sampler.mode.lines)
    modes = [mode for mode in (sampler.mode, *sampler.rivals) if len(mode.lines) == anchor]
    if anchor not in found.draws or visits[anchor] < visits.max() / 4:
        anchor, modes = int(np.argmax(visits)), []
    points = found.draws[anchor][1]
    estimates, error = _evidence(modes, points, chains) if modes else (np.zeros(1), np.inf)
    if error > _POOR_EVIDENCE:  # the draws lie about other modes
        modes += [climb(sampler.mode.problem, point, max_steps=12) for point in points[:, -1]]
        estimates, error = _evidence(modes, points, chains)
    found.chain_scatter = estimates - estimates.mean()
    for count in np.flatnonzero(visits).tolist():
        log_odds = np.log(visits[count] / visits[anchor]) - log_prior[count] + log_prior[anchor]
        contrast = (counts == count) / visits[count] - (counts == anchor) / visits[anchor]
        found.log_evidence[count] = estimates.mean() + log_odds
        found.error[count] = float(np.hypot(error, mean_error(counts.size * contrast)))
    return found


def sample_each_count(
    model_with: Callable[[int], pm.Model], log_prior: NDArray, start: int, chains: Chains
) -> Counts:
    """SMC for one count after another, outwards from `start`; slower, but it takes any model."""
    found, allowed, best = Counts(), np.flatnonzero(np.isfinite(log_prior)).tolist(), -np.inf
    for side in ([m for m in allowed if m >= start], [m for m in allowed[::-1] if m < start]):
        for count in side:
            try:
                drawn = sample_posterior(
                    Target.of(model_with(count)), chains, best - log_prior[count]
                )
            except Impossible:  # a Potential may leave no room for this many
                if count >= start:
                    break
                continue
            found.log_evidence[count], found.error[count] = drawn.log_evidence.mean(), drawn.error
            found.draws[count] = drawn.target, drawn.points
            if (merit := found.log_evidence[count] + log_prior[count]) > best:
                best, found.chain_scatter = merit, drawn.log_evidence - found.log_evidence[count]
            elif merit < best - _IMPROBABLE:
                break
    if not found.draws:
        raise Impossible
    return found


def _evidence(modes: list[Mode], points: NDArray, chains: Chains) -> tuple[NDArray, float]:
    target = modes[0].problem.target
    if not (modes[0].lines or target.structure.moves_shared.any()):
        # The parameters that all lines share are idle, and integrate to 1.
        return target.log_likelihood(target.parameters(points[:, 0])), 0.0
    return bridge_evidence(modes, points, chains)
