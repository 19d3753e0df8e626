"""Zero- and first-order phase, from a result's lines or from a spectrum's peaks."""

from typing import NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from scipy.signal import find_peaks, peak_widths

from nmrmodels.core.peaks import tallest_peak_decay
from nmrmodels.fid import dwell_time, sweep
from nmrmodels.plots.fourier import frequency_grid, transform
from nmrmodels.results.tables import flat, linewidth

_DELAYS = np.linspace(-4, 4, 801)  # in dwell times, where a model gives no delay
# Many delays bring a few lines into phase, so each dwell time costs this share of the agreement.
_COST_IN_A_FIT, _COST_BY_PEAKS = 1e-3, 1e-2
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
    weights = np.median(heights, axis=0) ** 0.5
    if "observed_spin" in posterior.dims:  # they come first, and outweigh any number of free lines
        weights[posterior.sizes["observed_spin"] :] = 0
    return _align(frequency, turns * weights, delays, _COST_IN_A_FIT / dwell)


def automatic_phasing(fid: xr.DataArray) -> Phasing:
    """The phasing that turns the tallest peaks upright."""
    time = fid["time"].values
    frequency, dwell = frequency_grid(time, sweep(fid), per_bin=4), dwell_time(time)
    # Weighting by time shortens the lines' tails, which would turn their neighbours' phases.
    # The rest of the weight holds down the noise, and the ripples of a truncated FID.
    elapsed, duration = time - time[0], time[-1] - time[0]
    points_per_hertz = 1 / (frequency[1] - frequency[0])
    decay = tallest_peak_decay(transform(fid.values, time, frequency), points_per_hertz)
    weights = elapsed * np.exp(-decay * elapsed) * np.cos(np.pi / 2 * elapsed / duration) ** 2
    spectrum = transform(fid.values * weights, time, frequency)
    size = np.abs(spectrum)
    noise = np.median(size)
    tops, _ = find_peaks(size, height=5 * noise, prominence=max(noise, 0.01 * size.max()))
    tops = tops[np.argsort(-size[tops])[:_MOST_PEAKS]]
    if not len(tops):
        return Phasing(float(np.angle(spectrum[size.argmax()])), 0.0)

    # Dispersion cancels in a sum from flank to flank, which is less noisy than the top alone.
    flanks = np.array(peak_widths(size, tops, rel_height=0.3)[2:])
    left, right = np.interp(flanks, np.arange(len(size)), np.cumsum(spectrum) - spectrum / 2)
    turns = np.exp(1j * np.angle(right - left))
    # Neighbours turn each other's phases, the weaker by more, so in a sum by size it cancels.
    # Each group counts by the root of its size, so that distant, weak ones settle the delay.
    reach = 5 * (flanks[1] - flanks[0])
    near = np.abs(tops - tops[:, None]) <= np.maximum(reach, reach[:, None])
    group_size = near @ size[tops]
    centres, trust = near @ (size * frequency)[tops] / group_size, size[tops] / group_size**0.5
    return _align(centres, turns * trust, _DELAYS * dwell, _COST_BY_PEAKS / dwell)


def _align(frequency: NDArray, phasors: NDArray, delays: NDArray, cost: float) -> Phasing:
    totals = np.exp(-2j * np.pi * np.outer(delays, frequency)) @ phasors
    best = np.argmax(np.abs(totals) - cost * np.abs(delays) * np.abs(phasors).sum())
    return Phasing(float(np.angle(totals[best])), float(delays[best]))
