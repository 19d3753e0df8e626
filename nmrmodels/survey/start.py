"""First guesses from the data alone: the noise, a typical width, the peaks and their phasing."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray
from scipy import fft, stats
from scipy.ndimage import maximum_filter1d
from scipy.signal import find_peaks, peak_widths

from nmrmodels.fid import dwell_time
from nmrmodels.survey.lines import DELAY_FREEDOM, DELAY_SD, LineList, dominant

_SIGNIFICANT = 7.0  # σ, which no peak of noise reaches
_MOST_PEAKS = 300  # more are found more surely beside these
# Less than this share of the tallest peak within so many half-widths is ripple.
_LEAST_SHARE, _NEIGHBOURHOOD = 0.05, 40.0
_PEAKS_FOR_WIDTH = 40
_TYPICAL_QUANTILE = 0.4  # unresolved splittings make many peaks broad, and nothing makes one narrow
_STRONG_QUANTILE = 0.8  # a solvent has no more say in the phasing than other strong lines
_HUMP = 6.0  # median widths, at which a line has half the say in the phasing
_OUT_OF_PHASE = 0.5  # radians
_MIXED_SIGNS = 0.8  # the handicap of a phasing that inverts some peaks, as many delays allow one
_DELAY_COST = 0.02  # of the agreement, for a delay of one prior sd
_LONG_DELAY, _LONGEST_DELAY = 1.5 * DELAY_SD, 40.0  # dwell times
_STRAY, _INVERTED, _ANY_PHASE = 0.15, 0.1, 0.1  # a first peak's error in radians, and other odds
_MOST_VOTES = 12  # that count as independent, since a multiplet's lines stray together
_DECISIVE = 3.0  # in log probability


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
    weights = np.sqrt(np.minimum(sizes, dominant(sizes)))
    return float(np.quantile(widths, _TYPICAL_QUANTILE, weights=weights, method="inverted_cdf"))


def with_peaks(fit: LineList) -> LineList:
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
    poles = 1j * omega[tops] - np.clip(bins.width, fit.priors.slowest, fit.priors.fastest)
    amplitudes = spectrum[tops] / (weights @ np.exp(-bins.width * elapsed))
    return fit.with_lines(
        poles, amplitudes * np.exp(-poles * bins.time[0]), np.zeros(len(tops), bool)
    )


def phased(fit: LineList) -> LineList:
    """With the phase and delay that suit most lines, and the others free."""
    if not len(fit):
        return fit
    deviations = np.linspace(-4, 4, 1001)
    delays = (fit.priors.delay_mean + deviations * fit.priors.delay_sd) * fit.bins.dwell
    votes = _phase_votes(fit) * np.exp(-1j * np.outer(delays, fit.poles.imag))
    totals = _totals(votes)
    scores = np.abs(totals) - _DELAY_COST * deviations**2
    is_mixed, best = np.unravel_index(np.argmax(scores), scores.shape)
    phase = np.angle(totals[is_mixed, best]) / (1 + is_mixed)
    fit = replace(fit, phase=phase, delay=delays[best], is_free=np.zeros(len(fit), bool))
    if calls_for_long_delay(late := _with_long_delay(fit), fit):
        fit = late
    is_free = np.abs(np.angle(fit.phased**2)) > 2 * _OUT_OF_PHASE
    hosts = replace(fit, is_free=is_free).host_signs(fit.poles, fit.strengths)
    return replace(fit, is_free=is_free & (hosts == 0))


def calls_for_long_delay(new: LineList, old: LineList) -> bool:
    """Whether the `new` phasing has one, and is more probable by a margin."""

    def log_probability(fit: LineList) -> float:
        votes = _phase_votes(fit) / fit.turns(fit.poles)
        weights, angles = np.abs(votes), np.angle(votes * np.sign(votes.sum().real))
        upright, inverted = (stats.norm.pdf(x, 0, _STRAY) for x in (angles, np.pi - np.abs(angles)))
        density = upright + _INVERTED * inverted + _ANY_PHASE / (2 * np.pi)
        count = (
            min(1 / (weights @ weights), _MOST_VOTES) - 2
        )  # the phase and delay can suit any two
        prior = stats.t.logpdf(fit.delay / fit.bins.dwell, DELAY_FREEDOM, 0, DELAY_SD)
        return max(count, 0) * weights @ np.log(density) + prior

    is_long = not new.priors.is_delay_declared and abs(new.delay) > _LONG_DELAY * new.bins.dwell
    return is_long and log_probability(new) > log_probability(old) + _DECISIVE


def _with_long_delay(fit: LineList) -> LineList:
    """The one that makes the peaks most nearly upright, as after a wrong time origin."""
    steps = np.linspace(-_LONGEST_DELAY, _LONGEST_DELAY, 2001)
    totals = np.exp(-1j * np.outer(steps * fit.bins.dwell, fit.poles.imag)) @ _phase_votes(fit)
    best = np.argmax(np.abs(totals) - _DELAY_COST * np.abs(steps) / _LONGEST_DELAY)
    return replace(fit, phase=np.angle(totals[best]), delay=steps[best] * fit.bins.dwell)


def agreement(fit: LineList) -> float:
    """The mean cosine of the peaks' phase errors, at a handicap if some must be inverted."""
    upright, mixed = _totals(_phase_votes(fit) / fit.turns(fit.poles)).real
    return max(abs(upright), mixed)


def _totals(votes: NDArray) -> NDArray:
    return np.array([votes.sum(axis=-1), _MIXED_SIGNS * (votes**2 / np.abs(votes)).sum(axis=-1)])


def _phase_votes(fit: LineList) -> NDArray:
    """Lines that overlap share one vote, with the phase of their sum: their own mean little."""
    overlaps, sizes = fit.bins.overlaps(fit.poles, fit.poles), np.abs(fit.amplitudes)
    net = overlaps @ fit.amplitudes
    strengths = np.abs(net) * fit.bins.norms(fit.poles)
    strengths = np.minimum(strengths, np.quantile(strengths, _STRONG_QUANTILE, method="lower"))
    weights = np.sqrt(strengths) * sizes / (overlaps @ sizes)
    weights /= 1 + (fit.widths / (_HUMP * np.median(fit.widths))) ** 2
    return weights / weights.sum() * np.exp(1j * np.angle(net))
