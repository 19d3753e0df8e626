"""Keeping the errors of a shared lineshape from being counted as lines.

No two real lines have quite the same shape, and beside a strong line even a slight difference
is significant. So where the lineshape is inferred, a second line must explain more than a
small part of its neighbour's energy, the more so the more the two overlap. This decides
how many lines lie in a strong line's shadow; it does not touch their parameters.
"""

import numpy as np
from numpy.typing import NDArray

from nmrmodels.inference.jumps.state import overlap
from nmrmodels.inference.search.optimise import Mode
from nmrmodels.likelihood import design as layout
from nmrmodels.likelihood.peaks import Peak

_SHAPE_ERROR = 0.15  # the share of a line's energy that a line on top of it must explain


def shadows(mode: Mode) -> NDArray:
    """For each line its frequency, its half-width, and what its shape's error could gain."""
    fit = mode.fit
    if len(fit.design.shape_poles) == 1:
        return np.zeros((0, 3))
    depths = _SHAPE_ERROR * fit.energies / 2
    return np.column_stack([fit.terms[:, layout.FREQUENCY], fit.half_widths, depths])


def shade(mode: Mode, frequency: NDArray, half_width: NDArray) -> NDArray:
    """What lines at these places could gain from each line's shape error: (place, line)."""
    centre, width, depth = shadows(mode).T
    return depth * overlap.py_func(frequency[:, None] - centre, half_width[:, None], width)


def shade_on_lines(mode: Mode) -> NDArray:
    """What each of a mode's lines could owe to the shape errors of the stronger ones."""
    fit = mode.fit
    gains = shade(mode, fit.terms[:, layout.FREQUENCY], fit.half_widths)
    return (gains * np.less.outer(fit.energies, fit.energies[: gains.shape[1]])).sum(axis=1)


def unshaded_peaks(
    mode: Mode, count: int, within: tuple[float, float], apart: float = 1.5
) -> list[Peak]:
    """The residual's highest peaks, their gains less what shape errors could account for."""
    periodogram = mode.fit.periodogram
    if not len(shadows(mode)):
        return periodogram.peaks(count, within, apart)
    peaks = []
    for frequency, decay, gain in periodogram.peaks(count + 8 * len(mode.units), within, apart):
        half_width = np.array([decay + periodogram.resolution]) / (2 * np.pi)
        peaks.append(
            Peak(frequency, decay, gain - shade(mode, np.array([frequency]), half_width).sum())
        )
    return sorted((peak for peak in peaks if peak.gain > 0), key=lambda peak: -peak.gain)[:count]
