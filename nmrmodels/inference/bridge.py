"""The evidence of one model from its posterior draws, by Meng and Wong's bridge sampling."""

import numpy as np
from arviz_stats.base import array_stats
from numpy.typing import NDArray
from scipy.optimize import brentq
from scipy.special import expit

from nmrmodels.inference.chains import Chains
from nmrmodels.inference.moves import weigh
from nmrmodels.inference.reference import Reference


def bridge_evidence(reference: Reference, points: NDArray, chains: Chains) -> tuple[NDArray, float]:
    """Each chain's log evidence and their mean's error, from draws over (chain, draw, coordinate).

    The reference needs to cover only part of the posterior: the draws tell how large a part.
    """

    def log_weights(job: tuple[NDArray, np.random.Generator]) -> tuple[NDArray, NDArray]:
        own, rng = job
        fresh = weigh(reference, *reference.draw(max(len(own), 500), rng))
        return weigh(reference, own, np.ones(len(own), bool)).log_weight, fresh.log_weight

    pairs = chains.map(log_weights, list(zip(points, chains.rngs, strict=True)), "Evidence")
    drawn, fresh = (np.array(side) for side in zip(*pairs, strict=True))
    pooled = _solve(drawn, fresh)
    from_drawn, from_fresh = expit(pooled - drawn), expit(fresh - pooled)
    if not min(from_drawn.sum(), from_fresh.sum()) > 3:  # the two barely overlap
        return np.array([_solve(*pair) for pair in pairs]), float(np.abs(drawn.mean() - pooled))
    # Frühwirth-Schnatter's (2004) relative error.
    ess = np.nan_to_num(array_stats.ess(from_drawn, method="mean"), nan=drawn.size)
    variance = from_drawn.var() / from_drawn.mean() ** 2 / ess
    variance += from_fresh.var() / from_fresh.mean() ** 2 / fresh.size
    estimates = np.array([_solve(*pair) for pair in pairs])
    return estimates - estimates.mean() + pooled, float(np.sqrt(variance))


def _solve(drawn: NDArray, fresh: NDArray) -> float:
    finite = np.append(drawn[np.isfinite(drawn)], fresh[np.isfinite(fresh)])
    return brentq(
        lambda log_z: expit(log_z - drawn).mean() - expit(fresh - log_z).mean(),
        finite.min() - 50,
        finite.max() + 50,
    )
