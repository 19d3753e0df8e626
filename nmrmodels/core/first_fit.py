"""A quick sketch of the strong peaks, which sets where shape error can lie.

It depends on the data alone, so every model of the same data gets the same shape error, and
their evidences compare. Samples are weighted by time, which takes the long tails off the peaks.
Each can then be fitted on its own, and no pair can grow huge and cancel.
"""

from copy import copy
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from nmrmodels.core.observation import Observation, project_on_sinusoids, sum_sinusoids
from nmrmodels.core.peaks import Periodogram

FAINTEST = 10.0  # signal-to-noise ratio; a tenth of a weaker peak is lost in the noise

_SHOULDER = 0.2  # of a peak's size: what is left beside it below this is its shape, not a peak
_ROUND_SHARE = 0.03  # of the top gain; weaker peaks wait until the stronger have been subtracted
_LEAKAGE = 100.0  # over the count of uneven times: the share of its gain that a peak leaks
_BROADEST = 0.1  # decay over the band's width; anything broader is more hump than peak
_MOST_ROUNDS, _STEPS = 10, 6  # a sketch needs no more, even of a range of 1e6
_MOST_PEAKS = 200  # the cost of shape error grows with the square of this
_FILTER_RATIO = 3.0  # t·exp(−a·t) matches a line best at this a over its decay
_EDGE = 3.0  # half-widths
_CLOSEST = 0.7  # of their half-widths together; closer peaks show no dip, and are one
_UNLIKE = 4.0  # the ratio of widths at which a narrow peak on a broad one is a peak of its own
_DAMPING = 0.8  # of each step, as overlapping peaks all move at once


class Peaks(NamedTuple):
    """Lorentzians exp(pole·t), and their signal-to-noise ratios."""

    poles: NDArray
    strengths: NDArray

    def take(self, index: NDArray) -> "Peaks":
        return Peaks(self.poles[index], self.strengths[index])


def widths(poles: NDArray, duration: float) -> NDArray:
    """Half-widths in 1/s, with the record's own resolution added."""
    return 1 / duration - poles.real


def first_fit(observation: Observation, white: NDArray, baseline: NDArray) -> Peaks:
    """The strong peaks of whitened data within the observation's band, beside a `baseline`."""
    sketch = _Sketch(observation, white, baseline)
    for _ in range(_MOST_ROUNDS):
        before = copy(sketch)
        sketch.add_peaks()
        for _ in range(_STEPS if len(sketch.poles) > len(before.poles) else 0):
            sketch.step()
        if len(sketch.tried) == len(before.tried):
            break
        if not sketch.misfit <= 2 * before.misfit:  # the steps have diverged
            before.tried, sketch = sketch.tried, before
    peaks = Peaks(sketch.poles + 2j * np.pi * sketch.centre, sketch.strengths())
    decays = -peaks.poles.real
    broadest = max(
        _BROADEST * np.ptp(observation.band), 3 * decays[np.argsort(peaks.strengths)[-1:]].sum()
    )
    # The series that a region's bins make wraps round at its edges, which leaves false peaks there.
    to_edge = np.abs(peaks.poles.imag[:, None] - 2 * np.pi * np.array(observation.band)).min(axis=1)
    is_inside = (to_edge > _EDGE * widths(peaks.poles, observation.duration / np.pi)) | (
        observation.bins is None
    )
    return peaks.take((peaks.strengths > FAINTEST) & (decays <= broadest) & is_inside)


class _Sketch:
    """Works on a series in time; for a region, on the one that its bins make."""

    def __init__(self, observation: Observation, white: NDArray, baseline: NDArray) -> None:
        self.time, self.values, self.centre = observation.time - observation.time[0], white, 0.0
        self.has_mirrors = observation.is_real and observation.bins is None
        if observation.bins is not None:
            self.values, _, dwell, self.centre = observation.as_series(white)
            self.time = dwell * np.arange(len(self.values))
            baseline = np.array([observation.as_series(row).values for row in baseline])
        self.baseline = np.linalg.qr(baseline.reshape(-1, len(self.time)).T).Q
        self.grid = Observation(self.time, is_real=self.has_mirrors)
        self.band = np.subtract(observation.band, self.centre)
        # The taper hides the end, where a record is cut off and a region's start wraps round.
        self.weights = (
            self.time * np.sin(np.pi / 2 * np.minimum(1, 5 * (1 - self.time / self.time[-1]))) ** 2
        )
        self.moments = np.array([self.weights * self.time**power for power in (1, 2, 3)])
        self.poles, self.amplitudes, self.sigma = np.zeros(0, complex), np.zeros(0, complex), 1.0
        self.tried = self.poles  # what was dropped twice must not hold up weaker peaks again
        self._update_residual()

    @property
    def misfit(self) -> float:
        return float((self.weights * self.time) @ np.abs(self.residual) ** 2)

    def strengths(self) -> NDArray:
        norms = project_on_sinusoids(self.time, 2 * self.poles.real, np.ones(len(self.time))).real
        return np.abs(self.amplitudes) * np.sqrt(norms * (1 + self.has_mirrors)) / self.sigma

    def add_peaks(self) -> None:
        sigma = min(self._noise_level(start) for start in (0, len(self.time) // 2))
        self.sigma = max(sigma, 1e-9 * np.abs(self.values).max())  # data may have no noise
        series, strengths = self.grid.as_series(self.residual * self.weights), self.strengths()
        series = series._replace(
            counts=self.grid.as_series(self.weights**2).values.real / np.sqrt(1 + self.has_mirrors)
        )

        def least_gain(frequency: NDArray, decay: NDArray) -> NDArray:
            poles = 2j * np.pi * frequency - decay / _FILTER_RATIO
            was_tried = (
                np.abs(poles[:, None] - self.tried) < widths(self.tried, self.time[-1])
            ).sum(axis=1) >= 2
            return np.where(was_tried, np.inf, (self._shoulders(poles) @ strengths) ** 2 / 2)

        periodogram = Periodogram(series, self.sigma**2).above(FAINTEST**2 / 4, least_gain)
        peaks = periodogram.peaks(_MOST_PEAKS - len(strengths), (self.band[0], self.band[1]))
        frequency, decay, gain = np.array(peaks, dtype=float).reshape(-1, 3).T
        share = (
            _ROUND_SHARE
            if self.grid.is_even
            else np.clip(_LEAKAGE / len(self.time), _ROUND_SHARE, 0.9)
        )
        new = (2j * np.pi * frequency - decay / _FILTER_RATIO)[gain > share * gain.max(initial=0)]
        self.poles = np.append(self.poles, new)
        self.amplitudes = np.append(self.amplitudes, 0 * new)
        self.tried = np.append(self.tried, new)

    def step(self) -> None:
        """A Gauss-Newton step for each peak's pole and amplitude, with the others held.

        The weights rise faster here, or a weak peak would broaden to fit a strong one's wing.
        """
        time, poles, width = self.time, self.poles, widths(self.poles, self.time[-1])
        plain, timed, squared = project_on_sinusoids(time, 2 * poles.real, self.moments).real
        along, across = project_on_sinusoids(time, poles, self.residual * self.moments[:2])
        mean_time, amplitudes = timed / plain, self.amplitudes + _DAMPING * along / plain
        step = (
            _DAMPING
            * (across - mean_time * along)
            / (squared - mean_time * timed)
            / (self.amplitudes + along / plain)
        )
        step /= np.maximum(1, 3 * np.abs(step) / width)  # the slope holds for a third of a width
        decay = np.clip(-(poles + step).real, 0, np.ptp(self.band))
        turning = np.clip((poles + step).imag, *(2 * np.pi * self.band))
        self.poles = 1j * turning - decay
        self.amplitudes = amplitudes * np.exp((poles - self.poles) * mean_time)

        strengths, width = self.strengths(), widths(self.poles, time[-1])
        is_weaker = strengths[:, None] < strengths
        is_close = np.abs((self.poles[:, None] - self.poles).imag) < _CLOSEST * np.add.outer(
            width, width
        )
        is_close &= np.abs(np.log(width[:, None] / width)) < np.log(_UNLIKE)
        stands = (strengths > (self._shoulders(self.poles) * is_weaker) @ strengths) & ~(
            is_close & is_weaker
        ).any(axis=1)
        self.poles, self.amplitudes = self.poles[stands], self.amplitudes[stands]
        self._update_residual()

    def _noise_level(self, start: int) -> float:
        """From the residual's median bin. Late in the FID, fewer bins hold any signal."""
        taper = np.pad(np.hanning(len(self.time) - start + 2)[1:-1], (start, 0))
        spectrum = fft.fft(self.grid.as_series(self.residual * taper).values)
        return np.median(np.abs(spectrum)) / np.sqrt(2 * np.log(2) * taper @ taper)

    def _update_residual(self) -> None:
        fitted = sum_sinusoids(
            self.time, self.amplitudes[None], self.poles[None], np.zeros((1, len(self.poles)))
        )[0]
        residual = self.values - (2 * fitted.real if self.has_mirrors else fitted)
        self.residual = residual - self.baseline @ (residual @ self.baseline.conj())

    def _shoulders(self, poles: NDArray) -> NDArray:
        """How strong a peak at each pole could be, as no more than the shape of each known one."""
        own, other = widths(poles[:, None], self.time[-1]), widths(self.poles, self.time[-1])
        gap = (poles[:, None] - self.poles).imag
        return _SHOULDER * 2 * np.sqrt(own * other) * (own + other) / ((own + other) ** 2 + gap**2)
