"""A flat baseline for the spectrum of an FID that starts late, with no model to fill it in."""

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from nmrmodels.fid import dwell_time, is_evenly_spaced, sweep
from nmrmodels.plots.phasing import Phasing

_MOST_MISSING = 200
_POINTS, _ROUNDS = 4096, 20


def without_roll(fid: xr.DataArray, phasing: Phasing, frequency: NDArray) -> NDArray:
    """The absorption spectrum, less the slow waves that the missing first samples leave in it.

    Each missing sample is one wave. Most of a spectrum is empty, so a fit of the waves that
    treats peaks as outliers finds the roll.
    """
    time = fid["time"].values
    spectrum, dwell = phasing.absorption(fid.values, time, frequency), dwell_time(time)
    gap = abs(time[0] + phasing.delay)
    count = int(np.ceil(gap / dwell)) + 1
    if gap < 0.1 * dwell or count > min(_MOST_MISSING, len(time) / 8) or not is_evenly_spaced(time):
        return spectrum

    def waves(hertz: NDArray) -> NDArray:
        angles = 2 * np.pi * np.outer(hertz, np.linspace(0, gap, count + 1))
        return np.hstack([np.cos(angles), np.sin(angles[:, 1:])])

    grid = np.linspace(*sweep(fid), _POINTS)
    basis, target = waves(grid), phasing.absorption(fid.values, time, grid)
    weights = np.ones(_POINTS)
    for _ in range(_ROUNDS):
        gram = basis.T * weights @ basis
        ridge = 1e-10 * weights.sum() * np.eye(len(gram))
        heights = np.linalg.solve(gram + ridge, basis.T @ (weights * target))
        misfit = np.abs(target - basis @ heights)
        weights = 1 / (1 + (misfit / (2 * np.median(misfit))) ** 2)
    chunks = np.array_split(frequency, 1 + len(frequency) // _POINTS)
    return spectrum - np.concatenate([waves(chunk) @ heights for chunk in chunks])
