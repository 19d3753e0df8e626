"""The evidence of one model from its posterior draws, by Meng and Wong's bridge sampling."""

import numpy as np
from arviz_stats.base import array_stats
from numpy.typing import NDArray
from scipy.optimize import brentq
from scipy.special import expit

from nmrmodels.inference.chains import Chains
from nmrmodels.inference.search.optimise import Mode
from nmrmodels.inference.smc.moves import weigh
from nmrmodels.inference.smc.pilot import reference_for
from nmrmodels.inference.smc.reference import Reference

_GOOD_ENOUGH = 0.08  # in log evidence; a smaller error changes no comparison


def bridge_evidence(modes: list[Mode], points: NDArray, chains: Chains) -> tuple[NDArray, float]:
    """Each chain's log evidence and their mean's error, from draws over (chain, draw, coordinate).

    The fit to `modes` needs to cover only part of the posterior: the draws tell how large a part.
    Where it covers next to nothing, the answer is Laplace's value, with an infinite error.
    """
    reference = reference_for(modes, chains.rng)
    answers = [(np.full(len(points), modes[0].score), np.inf), _bridge(reference, points, chains)]
    if answers[-1][1] > _GOOD_ENOUGH and (half := points.shape[1] // 2):
        # Fitting and testing on the same draws would bias the estimate.
        reference = reference.refit(np.concatenate(points[:, :half]), chains.rng)
        answers.append(_bridge(reference, points[:, half:], chains))
    return min(answers, key=lambda answer: answer[1])


def _bridge(reference: Reference, points: NDArray, chains: Chains) -> tuple[NDArray, float]:
    def log_weights(job: tuple[NDArray, np.random.Generator]) -> tuple[NDArray, NDArray]:
        own, rng = job
        fresh = weigh(reference, *reference.draw(max(len(own), 500), rng))
        return weigh(reference, own, np.ones(len(own), bool)).log_weight, fresh.log_weight

    pairs = chains.map(log_weights, list(zip(points, chains.rngs, strict=True)), "Evidence")
    drawn, fresh = (np.array(side) for side in zip(*pairs, strict=True))
    return bridge_between(drawn, fresh)


def bridge_between(drawn: NDArray, fresh: NDArray) -> tuple[NDArray, float]:
    """From log(density/proposal), over (chain, draw), at draws from each of the two."""
    if not np.isfinite(fresh).any(axis=1).all():
        return np.zeros(len(drawn)), np.inf
    pooled, estimates = _solve(drawn, fresh), np.array(list(map(_solve, drawn, fresh)))
    from_drawn, from_fresh = expit(pooled - drawn), expit(fresh - pooled)
    if not min(from_drawn.sum(), from_fresh.sum()) > 2:
        return estimates, np.inf
    # Frühwirth-Schnatter's (2004) relative error.
    ess = np.nan_to_num(array_stats.ess(from_drawn, method="mean"), nan=drawn.size)
    variance = from_drawn.var() / from_drawn.mean() ** 2 / ess
    variance += from_fresh.var() / from_fresh.mean() ** 2 / fresh.size
    return estimates - estimates.mean() + pooled, float(np.sqrt(variance))


def _solve(drawn: NDArray, fresh: NDArray) -> float:
    def imbalance(log_z: float) -> float:
        return expit(log_z - drawn).mean() - expit(fresh - log_z).mean()

    finite = np.append(drawn[np.isfinite(drawn)], fresh[np.isfinite(fresh)])
    low, high = max(finite.min(), finite.max() - 1e4) - 50, finite.max() + 50
    return brentq(imbalance, low, high) if imbalance(low) < 0 < imbalance(high) else low
