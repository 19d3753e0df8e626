"""Where one more line would explain most of a stack's residuals."""

from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from nmrmodels.core.observation import Observation
from nmrmodels.core.peaks import Peak, Periodogram
from nmrmodels.stack.spaces import Space

_LOUDEST = 0.03  # of the bins in a window; the rest would only add noise to the traces' weights


class SeriesPeaks:
    """The periodogram of the sum of traces that has most power in a window's loudest bins."""

    def __init__(self, observation: Observation, residuals: NDArray, variance: float) -> None:
        self._observation, self._residuals, self._variance = observation, residuals, variance
        self.resolution, self._found = 1 / observation.duration, dict[tuple, Periodogram]()

    def peaks(self, count: int, within: tuple[float, float], apart: float = 1.5) -> list[Peak]:
        if within not in self._found:
            frequency, spectra = self._spectra
            inside = spectra[:, (within[0] <= frequency) & (frequency <= within[1])]
            inside = inside if inside.size else spectra
            order = np.argsort(-np.linalg.norm(inside, axis=0))
            loudest = inside[:, order[: 1 + int(_LOUDEST * len(order))]]
            weights = np.linalg.svd(np.hstack([loudest.real, loudest.imag]), full_matrices=False).U
            series = self._observation.as_series(weights[:, 0] @ self._residuals)
            self._found[within] = Periodogram(series, self._variance)
        return self._found[within].peaks(count, within, apart)

    @cached_property
    def _spectra(self) -> tuple[NDArray, NDArray]:
        series = [self._observation.as_series(trace) for trace in self._residuals]
        values, _, dwell, centre = series[0]
        return centre + fft.fftfreq(len(values), dwell), fft.fft([x.values for x in series])


class DecayPeaks:
    """The one of these `rates` whose exponential is most like the residuals."""

    def __init__(self, space: Space, rates: NDArray, residuals: NDArray, variance: float) -> None:
        lines = space.lines(-rates)
        gains = np.linalg.norm(lines @ residuals.T, axis=1) / (
            np.linalg.norm(lines, axis=1) + 1e-300
        )
        self._peak = Peak(0.0, rates[np.argmax(gains)], gains.max() ** 2 / (2 * variance))

    def peaks(self, count: int, within: tuple[float, float], apart: float = 1.5) -> list[Peak]:
        return [self._peak]
