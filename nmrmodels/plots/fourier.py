"""The Fourier transform of samples at any times, on any part of the sweep width."""

import numpy as np
from numpy.typing import NDArray
from scipy.signal import zoom_fft

from nmrmodels.core.observation import from_bins
from nmrmodels.fid import Window, dwell_time

_FEWEST_POINTS = 2048
_STEPS_PER_DWELL = 32  # for times on no grid; rounding them turns no sample by over 3°


def frequency_grid(time: NDArray, limits: Window, per_bin: int = 2) -> NDArray:
    """Frequencies with at least `per_bin` points to a Fourier bin, and enough for smooth curves."""
    count = int(per_bin * (limits[1] - limits[0]) * (time[-1] - time[0]))
    return np.linspace(*limits, max(count, _FEWEST_POINTS))


def within_bins(values: NDArray, bins: NDArray) -> NDArray:
    """FIDs without what lies outside a region's bins, which would leak in between them."""
    return from_bins(np.fft.fft(values, norm="ortho")[..., bins], bins, values.shape[-1])


def transform(values: NDArray, time: NDArray, frequency: NDArray) -> NDArray:
    """``∫ values·exp(−2πift) dt`` along the last axis, at evenly spaced frequencies."""
    step, elapsed = dwell_time(time), time - time[0]
    if not np.allclose(elapsed / step, np.rint(elapsed / step), rtol=0, atol=0.01):
        step /= _STEPS_PER_DWELL
    index = np.rint(elapsed / step).astype(int)
    gridded = np.zeros((*values.shape[:-1], index[-1] + 1), complex)
    if index[-1] == len(time) - 1:
        gridded[...] = values
    else:
        np.add.at(gridded.T, index, values.T)
    gridded[..., 0] -= values[..., 0] / 2  # the trapezoid rule, which keeps the baseline at 0
    sums = zoom_fft(gridded, frequency[[0, -1]], len(frequency), fs=1 / step, endpoint=True)
    return sums * np.exp(-2j * np.pi * frequency * time[0]) * elapsed[-1] / (len(time) - 1)
