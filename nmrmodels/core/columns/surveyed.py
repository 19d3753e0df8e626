"""Lines beside a survey, which has measured their envelope and the sizes of their amplitudes."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from nmrmodels.core import parameters as slot
from nmrmodels.core.columns.base import Signals
from nmrmodels.core.columns.lines import LineColumns
from nmrmodels.core.whitening import Whitening


@dataclass(frozen=True, eq=False, kw_only=True)
class SurveyedLines(LineColumns):
    """Each line has the envelope h₀ of the survey's `coefficients`.

    Other coefficients add (h − h₀) times the `signal` of the surveyed lines. So a change of the
    envelope lies about those lines, as shape error does, and is linear.

    An amplitude's part in phase has the prior sd σ/β, and its other part OWN_PHASE times that.
    """

    coefficients: NDArray
    signal: NDArray  # at the sample times, without the envelope

    has_unit_norm = True

    def assumptions(self) -> Iterator[tuple[str, str]]:
        yield "envelope", "is the survey's; a change of it multiplies the surveyed lines"

    @cached_property
    def weights(self) -> NDArray:
        return self.envelope.weights(self.coefficients)

    def signals(self, parameters: NDArray, time: NDArray) -> Signals:
        return self._with_shares(super().signals(self._surveyed(parameters), time), parameters)

    def whitened(self, parameters: NDArray, whitening: Whitening) -> Signals:
        signals = self.signals(parameters, whitening.observation.time)
        return signals._replace(values=whitening(signals.values))

    def changes(self, time: NDArray) -> NDArray:
        """What each complex coefficient of the envelope adds, over (coefficient, sample)."""
        shapes = self.envelope.matrix[:, 1 : 1 + self.n_parameters // 2].T
        return shapes @ np.exp(np.outer(self.envelope.poles, time)) * self.signal

    def change_of(self, coefficients: NDArray) -> NDArray:
        """The complex weights of `changes`."""
        real, imag = np.split(coefficients - self.coefficients, 2, axis=-1)
        return real + 1j * imag

    def mean(self, parameters: NDArray, whitening: Whitening) -> NDArray:
        weights = self.change_of(parameters[: self.n_parameters])
        return whitening(weights @ self.changes(whitening.observation.time))

    def _surveyed(self, parameters: NDArray) -> NDArray:
        return np.append(self.coefficients, parameters[self.n_parameters :])

    def _with_shares(self, signals: Signals, parameters: NDArray) -> Signals:
        terms = self._split(parameters)[1]
        return signals._replace(own_phase=terms[terms[:, slot.STARTS_LINE] != 0, slot.OWN_PHASE])
