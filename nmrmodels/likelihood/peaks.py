"""Where one more line would explain most of a residual: its periodogram at several decays."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from nmrmodels.fid import dwell_time
from nmrmodels.likelihood.design import Design

_ABOVE_NOISE = 12.0  # a gain that few maxima of pure noise reach


class Peak(NamedTuple):
    """A candidate line; `gain` is about the log likelihood that it would add."""

    frequency: float
    decay: float
    gain: float


def duration(design: Design) -> float:
    return float(design.time[-1] - design.time[0])


def on_grid(design: Design, values: NDArray) -> tuple[NDArray, NDArray, float, float]:
    """Samples or bins as an evenly sampled series.

    Returns the series, how many samples each point holds, the dwell time, and the frequency
    that the series' zero stands for.
    """
    count = design.n_samples
    if design.rotors.size:
        span = len(design.time) * design.dwell
        series = fft.ifft(fft.ifftshift(values), norm="ortho")
        return series, np.ones(count), span / count, (design.first_bin + count // 2) / span
    if design.dwell:
        return values, np.ones(count), design.dwell, 0.0
    dwell = dwell_time(design.time) / 4  # finer than the sweep needs, as times are rounded to it
    index = np.rint((design.time - design.time[0]) / dwell).astype(int)
    series = np.bincount(index, values.real) + 1j * np.bincount(index, values.imag)
    return series, np.bincount(index).astype(float), dwell, 0.0


class Periodogram:
    """The local maxima of a residual's matched-filter power, over frequency and decay."""

    def __init__(self, design: Design, residual: NDArray, variance: float) -> None:
        series, counts, dwell, centre = on_grid(design, residual)
        self.resolution = 1 / duration(design)
        found: list[list[NDArray]] = []
        decay = 0.5 * self.resolution
        while not found or decay * dwell < 0.5:
            length = min(len(series), int(5 / (decay * dwell)) + 1)
            weight = np.exp(-decay * dwell * np.arange(length))
            size = fft.next_fast_len(3 * length)
            power = np.abs(fft.fft(series[:length] * weight, size)) ** 2
            power /= 2 * variance * (counts[:length] @ weight**2)
            left, right = np.roll(power, 1), np.roll(power, -1)
            top = np.flatnonzero((power > left) & (power >= right))
            shift = 0.5 * (right - left)[top] / (2 * power - left - right)[top]
            frequency = centre + fft.fftfreq(size, dwell)[top] + shift / (size * dwell)
            found.append([frequency, np.full(len(top), decay), power[top]])
            decay *= 2.5
        self._maxima = np.hstack(found)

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
            narrow = (distance < 3) & (decay < decay[best] / 6) & (gain > _ABOVE_NOISE)
            levels = np.unique(decay[narrow], return_inverse=True)[1]
            if np.bincount(levels, gain[narrow]).max(initial=0) > 2 * gain[best]:
                gain[(distance < 3) & (decay >= decay[best])] = 0
            else:
                peaks.append(Peak(frequency[best], decay[best], gain[best]))
                gain[distance < apart] = 0
        return peaks
