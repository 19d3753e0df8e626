"""The two small steps of every tempered population: heating and resampling."""

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import brentq


def next_temperature(log_weight: NDArray, temperature: float, fraction: float) -> float:
    """The highest temperature up to 1 at which this `fraction` of the particles stays effective."""
    finite = log_weight[np.isfinite(log_weight)]
    finite = finite - finite.max()

    def surplus(log_rise: float) -> float:
        weights = np.exp(np.exp(log_rise) * finite)
        return weights.sum() ** 2 / (weights @ weights) - fraction * len(finite)

    if surplus(np.log(1 - temperature)) >= 0:
        return 1.0
    if surplus(-30) <= 0:
        return temperature + np.exp(-30)
    return temperature + np.exp(brentq(surplus, -30, np.log(1 - temperature), xtol=0.01))


def resample(weights: NDArray, count: int, rng: np.random.Generator) -> NDArray:
    """Systematic resampling, which keeps the particles in order."""
    edges = np.cumsum(weights)
    return np.searchsorted(edges / edges[-1], (np.arange(count) + rng.random()) / count, "right")
