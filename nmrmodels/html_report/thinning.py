"""Which of a curve's points are worth their bytes."""

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import maximum_filter1d

_SIGNAL, _MISFIT = 2.0, 5.0  # in noise sd: of the smooth model, and of the noisy residual
_SD_PER_MEDIAN = 1.4826  # of the size of normal noise
_SURROUNDINGS = 100  # points on either side of any signal
_MOST_EMPTY_POINTS = 20_000
_TOLERANCE = 2e-4  # of a smooth curve's height


def has_signal(model: NDArray, residual: NDArray) -> NDArray:
    """Where there is a line, or a peak that the model lacks."""
    noise = _SD_PER_MEDIAN * np.nanmedian(np.abs(residual))
    return (np.abs(model) > _SIGNAL * noise) | (np.abs(residual) > _MISFIT * noise)


def spectrum_points(model: NDArray, residual: NDArray, lines: NDArray) -> NDArray:
    """A mask of all points near signal or the indices `lines`, and elsewhere the noise's outline.

    The NaN that separates regions is kept.
    """
    is_wanted = has_signal(model, residual) | np.isnan(model)
    is_wanted[lines] = True
    is_kept = maximum_filter1d(is_wanted, 2 * _SURROUNDINGS + 1)
    is_kept[[0, -1]] = True
    empty = np.flatnonzero(~is_kept)
    if len(empty) <= _MOST_EMPTY_POINTS:
        return np.ones_like(is_kept)
    length = -(-2 * len(empty) // _MOST_EMPTY_POINTS)
    runs = np.pad(empty, (0, -len(empty) % length), "edge").reshape(-1, length)
    for extreme in (np.argmin, np.argmax):
        is_kept[runs[np.arange(len(runs)), extreme(residual[runs], axis=1)]] = True
    return is_kept


def smooth_points(values: NDArray) -> NDArray:
    """A mask of the points that a smooth curve needs: a chord of length h is off by h²·|y″|/8."""
    is_kept = np.ones(len(values), bool)
    if height := np.abs(values).max():
        density = np.sqrt(np.abs(np.diff(values, 2)) / (8 * _TOLERANCE * height))
        is_kept[1:-1] = np.diff(np.floor(np.cumsum(density)), prepend=0) > 0
    return is_kept
