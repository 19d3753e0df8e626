"""Zero- and first-order phase, from a result's lines or from a spectrum's peaks."""

from typing import NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from scipy.signal import find_peaks, peak_widths

from nmrmodels.fid import dwell_time, sweep
from nmrmodels.plots.fourier import frequency_grid, transform
from nmrmodels.results.tables import flat, linewidth

_DELAYS = np.linspace(-4, 4, 801)  # in dwell times, where a model gives no delay
_DELAY_COST = 1e-3  # for each dwell time: of delays that serve equally, the least is taken
_MOST_PEAKS = 100


class Phasing(NamedTuple):
    """A line at frequency f has the phase ``phase + 2π·f·delay`` at t = 0."""

    phase: float
    delay: float

    def absorption(self, values: NDArray, time: NDArray, frequency: NDArray) -> NDArray:
        return (transform(values, time + self.delay, frequency) * np.exp(-1j * self.phase)).real


def phasing_of_fit(posterior: xr.Dataset, fid: xr.DataArray) -> Phasing:
    """The phasing that suits the lines best. A negative amplitude stays a negative peak."""
    if not posterior.sizes["line"]:
        return automatic_phasing(fid)
    dwell = dwell_time(fid["time"].values)
    heights = np.abs(flat(posterior["amplitude"])) / (linewidth(posterior) + 1 / (dwell * fid.size))
    turns = np.exp(1j * flat(posterior["line_phase"])).mean(axis=0)
    # The delay's posterior can have several modes, so its mean may suit no line.
    delays = posterior["delay"].values.ravel() if "delay" in posterior else _DELAYS * dwell
    frequency = np.median(flat(posterior["frequency"]), axis=0)
    return _align(frequency, turns * np.median(heights, axis=0) ** 0.5, delays, dwell)


def automatic_phasing(fid: xr.DataArray) -> Phasing:
    """The phasing that turns the tallest peaks upright."""
    time = fid["time"].values
    frequency, dwell = frequency_grid(time, sweep(fid), per_bin=4), dwell_time(time)
    # The taper keeps the ripples of a truncated FID from counting as peaks.
    taper = np.cos(np.pi / 2 * (time - time[0]) / np.ptp(time)) ** 2
    spectrum = transform(fid.values * taper, time, frequency)
    size = np.abs(spectrum)
    noise = np.median(np.abs(spectrum[8:] - spectrum[:-8]))
    tops, _ = find_peaks(size, prominence=max(4 * noise, 0.005 * size.max()))
    tops = tops[np.argsort(-size[tops])[:_MOST_PEAKS]]
    if not len(tops):
        return Phasing(float(np.angle(spectrum[size.argmax()])), 0.0)

    # Dispersion cancels in a sum over both flanks, which is less noisy than the top alone.
    _, _, lefts, rights = peak_widths(size, tops, rel_height=0.3)
    sums = np.cumsum(spectrum) - spectrum / 2
    index = np.arange(len(sums))
    turns = np.exp(1j * np.angle(np.interp(rights, index, sums) - np.interp(lefts, index, sums)))
    return _align(frequency[tops], turns * size[tops] ** 0.5, _DELAYS * dwell, dwell)


def _align(frequency: NDArray, phasors: NDArray, delays: NDArray, dwell: float) -> Phasing:
    totals = np.exp(-2j * np.pi * np.outer(delays, frequency)) @ phasors
    cost = _DELAY_COST * np.abs(delays / dwell) * np.abs(phasors).sum()
    best = np.argmax(np.abs(totals) - cost)
    return Phasing(float(np.angle(totals[best])), float(delays[best]))
