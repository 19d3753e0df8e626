"""Where one more line would explain most of a residual: its periodogram at several decays."""

from collections.abc import Callable
from copy import copy
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import fft
from scipy.signal import peak_widths

from nmrmodels.core.observation import Series

_ABOVE_NOISE = 12.0  # a gain that few maxima of pure noise reach
_DECAY_STEP = 2.5  # between matched filters; a line between two of them loses 5% of its gain
_NARROWER = 6.0  # the ratio of decays, two filters apart, at which peaks are of different kinds


class Peak(NamedTuple):
    """A candidate line; `gain` is about the log likelihood that it would add."""

    frequency: float
    decay: float
    gain: float


def noise_level(spectrum: NDArray) -> float:
    """A rough σ from the steps between neighbouring bins, which ignores sparse lines."""
    return float(np.median(np.abs(np.diff(spectrum))) / np.sqrt(4 * np.log(2)))


def tallest_peak_decay(spectrum: NDArray, duration: float) -> float:
    """The decay, in 1/s, that the width of a spectrum's tallest peak suggests."""
    power = np.pad(np.abs(spectrum) ** 2, 1)
    width = peak_widths(power, [int(np.argmax(power))])[0][0]
    return float(np.pi * width / duration)


class Periodogram:
    """The local maxima of a residual's matched-filter power, over frequency and decay."""

    def __init__(self, residual: Series, variance: float) -> None:
        series, counts, dwell, centre = residual
        self.resolution = 1 / (dwell * (len(series) - 1))
        found: list[list[NDArray]] = []
        decay = 0.5 * self.resolution
        while not found or decay * dwell < 0.5:
            length = min(len(series), int(5 / (decay * dwell)) + 1)
            weight = np.exp(-decay * dwell * np.arange(length))
            size = fft.next_fast_len(3 * length)
            power = np.abs(fft.fft(series[:length] * weight, size)) ** 2
            power /= 2 * variance * (counts[:length] @ weight**2 or np.inf)
            left, right = np.roll(power, 1), np.roll(power, -1)
            top = np.flatnonzero((power > left) & (power >= right))
            shift = 0.5 * (right - left)[top] / (2 * power - left - right)[top]
            frequency = centre + fft.fftfreq(size, dwell)[top] + shift / (size * dwell)
            found.append([frequency, np.full(len(top), decay), power[top]])
            decay *= _DECAY_STEP
        self._maxima = np.hstack(found)

    def above(
        self, least_gain: float, threshold: Callable[[NDArray, NDArray], NDArray]
    ) -> "Periodogram":
        """Only the maxima whose gain also exceeds ``threshold(frequency, decay)``."""
        kept, maxima = copy(self), self._maxima[:, self._maxima[2] > least_gain]
        kept._maxima = maxima[:, maxima[2] > threshold(*maxima[:2])]
        return kept

    def peaks(self, count: int, within: tuple[float, float], apart: float = 1.5) -> list[Peak]:
        """The highest peaks in a window that lie `apart` half-widths from all higher ones."""
        frequency, decay, gain = self._maxima
        inside = (within[0] <= frequency) & (frequency <= within[1])
        frequency, decay, gain = frequency[inside], decay[inside], gain[inside]
        half_width = (decay + 2 * self.resolution) / (2 * np.pi)
        peaks: list[Peak] = []
        while len(peaks) < count and gain.max(initial=0) > 0:
            best = np.argmax(gain)
            distance = np.abs(frequency - frequency[best]) / half_width[best]
            # Many narrow lines are in phase at the start of the FID, and pass for a broad one.
            narrow = (distance < 3) & (decay < decay[best] / _NARROWER) & (gain > _ABOVE_NOISE)
            levels = np.unique(decay[narrow], return_inverse=True)[1]
            if np.bincount(levels, gain[narrow]).max(initial=0) > 2 * gain[best]:
                gain[(distance < 3) & (decay >= decay[best])] = 0
            else:
                peaks.append(Peak(frequency[best], decay[best], gain[best]))
                gain[distance < apart] = 0
        return peaks
