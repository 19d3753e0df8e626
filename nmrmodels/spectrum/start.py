"""First guesses from the data alone: the noise, a typical width, the peaks and their phasing."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray
from scipy import fft
from scipy.ndimage import maximum_filter1d
from scipy.signal import find_peaks, peak_widths

from nmrmodels.fid import dwell_time
from nmrmodels.spectrum.fit import DELAY_SD, Fit

_SIGNIFICANT = 7.0  # σ, which no peak of noise reaches
_MOST_PEAKS = 300  # more are found more surely beside these
# Less than this share of the tallest peak within so many half-widths is ripple.
_LEAST_SHARE, _NEIGHBOURHOOD = 0.05, 40.0
_PEAKS_FOR_WIDTH = 40
_TYPICAL_QUANTILE = 0.4  # unresolved splittings make many peaks broad, and nothing makes one narrow
_OUT_OF_PHASE = 0.5  # radians
_MIXED_SIGNS = 0.8  # the handicap of a phasing that inverts some peaks, as many delays allow one
_DELAY_COST = 0.02  # of the agreement, for a delay of one prior sd


def noise_level(values: NDArray) -> float:
    """From the median bin of the record's late parts, in which few bins hold any signal."""
    levels = []
    for part in (values[len(values) // 2 :], values[3 * len(values) // 4 :]):
        taper = np.hanning(len(part))
        size = np.median(np.abs(fft.fft(part * taper)))
        levels.append(size / np.sqrt(2 * np.log(2) * taper @ taper))
    return max(min(levels), 1e-9 * np.abs(values).max())


def peak_width(time: NDArray, values: NDArray) -> float:
    """A typical half-width in 1/s, from the spectrum's slope, which has no wings and no phase."""
    elapsed = time - time[0]
    weights = elapsed * np.cos(np.pi / 2 * elapsed / elapsed[-1]) ** 2
    size = np.abs(fft.fftshift(fft.fft(values * weights, 2 * len(time))))
    least = max(0.02 * size.max(), min(_SIGNIFICANT * np.linalg.norm(weights), size.max() / 2))
    tops = find_peaks(np.pad(size, 1), prominence=least)[0]
    tops = tops[np.argsort(-size[tops - 1])[:_PEAKS_FOR_WIDTH]]
    widths = np.pi * peak_widths(np.pad(size, 1), tops)[0] / (2 * len(time) * dwell_time(time))
    return typical(widths, size[tops - 1])


def typical(widths: NDArray, sizes: NDArray) -> float:
    weights = np.sqrt(sizes)
    return float(np.quantile(widths, _TYPICAL_QUANTILE, weights=weights, method="inverted_cdf"))


def with_peaks(fit: Fit) -> Fit:
    """A line of typical width on each peak of the sharpened spectrum."""
    bins = fit.bins
    elapsed, size = bins.time - bins.time[0], 4 * len(bins.time)
    weights = (
        elapsed**2 * np.exp(-bins.width * elapsed / 2) * np.cos(elapsed / elapsed[-1] * np.pi / 2)
    )
    spectrum = fft.fftshift(fft.fft(bins.values * weights, size))
    omega, noise = 2 * np.pi * fft.fftshift(fft.fftfreq(size, bins.dwell)), np.linalg.norm(weights)
    heights = np.abs(spectrum)
    tallest = maximum_filter1d(heights, 1 + int(_NEIGHBOURHOOD * bins.width / np.ptp(omega[:2])))
    least = np.maximum(_SIGNIFICANT * noise, _LEAST_SHARE * tallest)
    tops = find_peaks(heights, height=least, prominence=0.4 * least)[0]
    tops = tops[np.argsort(-heights[tops])[:_MOST_PEAKS]]
    poles = 1j * omega[tops] - bins.width
    amplitudes = spectrum[tops] / (weights @ np.exp(-bins.width * elapsed))
    return fit.with_lines(poles, amplitudes * np.exp(-poles * bins.time[0]), 0 * tops > 0)


def phased(fit: Fit) -> Fit:
    """With the phase and delay that suit most lines, and the others free."""
    if not len(fit):
        return fit
    delays = np.linspace(-4, 4, 1001) * DELAY_SD * fit.bins.dwell
    weights = _phasing_weights(fit)
    turns = np.exp(1j * (np.angle(fit.amplitudes) - np.outer(delays, fit.poles.imag)))
    totals = np.array([turns @ weights, _MIXED_SIGNS * turns**2 @ weights]) / weights.sum()
    scores = np.abs(totals) - _DELAY_COST * (delays / (DELAY_SD * fit.bins.dwell)) ** 2
    is_mixed, best = np.unravel_index(np.argmax(scores), scores.shape)
    phase = np.angle(totals[is_mixed, best]) / (1 + is_mixed)
    fit = replace(fit, phase=phase, delay=delays[best], is_free=np.zeros(len(fit), bool))
    is_free = np.abs(np.angle(fit.phased**2)) > 2 * _OUT_OF_PHASE
    hosts = replace(fit, is_free=is_free).host_signs(fit.poles, fit.strengths)
    return replace(fit, is_free=is_free & (hosts == 0))


def agreement(fit: Fit) -> float:
    """The mean cosine of the lines' phase errors, with inverted lines at a handicap."""
    cosines = np.cos(np.angle(fit.phased))
    return np.average(np.maximum(cosines, -_MIXED_SIGNS * cosines), weights=_phasing_weights(fit))


def _phasing_weights(fit: Fit) -> NDArray:
    """A solvent counts for no more than other strong lines, and a hump for little."""
    weights = np.sqrt(np.minimum(fit.strengths, np.quantile(fit.strengths, 0.8, method="lower")))
    return weights / (1 + (fit.widths / (6 * np.median(fit.widths))) ** 2)
