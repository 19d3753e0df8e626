"""Lines and multiplets: damped sinusoids under a shared envelope."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from nmrmodels.core import parameters as slot
from nmrmodels.core.columns.base import Columns, Signals
from nmrmodels.core.envelope import Envelope
from nmrmodels.core.whitening import Whitening


@dataclass(frozen=True, eq=False)
class LineColumns(Columns):
    """The one kind whose number may vary: the rows of ``terms`` follow its own parameters.

    A new line is tried where `nmrmodels.core.peaks` finds one. Permuting the lines, each with
    all its terms, never changes the likelihood.
    """

    envelope: Envelope = field(default_factory=Envelope.flat)
    gaussian: bool = False

    part = "lines"

    @property
    def n_parameters(self) -> int:
        return self.envelope.n_coefficients

    def signals(self, parameters: NDArray, time: NDArray) -> Signals:
        coefficients, terms = self._split(parameters)
        values = _sinusoids(terms, time) * self._envelope(coefficients, time)
        return _gathered(terms, values)

    def whitened(self, parameters: NDArray, whitening: Whitening) -> Signals:
        if self.gaussian:
            return super().whitened(parameters, whitening)
        coefficients, terms = self._split(parameters)
        poles = np.add.outer(slot.poles(terms), self.envelope.poles)
        parts = whitening.sinusoids(poles.ravel()).reshape(*poles.shape, whitening.observation.size)
        turns = np.exp(1j * slot.phases(terms))[:, None]
        return _gathered(terms, turns * (self.envelope.weights(coefficients) @ parts))

    def pullback(
        self, parameters: NDArray, whitening: Whitening, pulls: NDArray, d_log_beta: NDArray
    ) -> NDArray:
        (coefficients, terms), time = self._split(parameters), whitening.observation.time
        pulled = whitening.adjoint(pulls).conj()[slot.amplitude_of_term(terms)]
        pulled *= _sinusoids(terms, time)
        shapes = np.exp(np.outer(time, self.envelope.poles)) @ self.envelope.matrix[:, 1:]
        d_coefficients = (terms[:, slot.WEIGHT] @ pulled @ shapes).real
        moments = (pulled * self._envelope(coefficients, time)) @ np.vander(time, 3, True)
        total, timed, squared = (terms[:, [slot.WEIGHT]] * moments).T

        d_terms, starts = np.zeros(terms.shape), terms[:, slot.STARTS_LINE] != 0
        d_terms[:, slot.FREQUENCY] = -2 * np.pi * (timed + terms[:, slot.DELAY] * total).imag
        d_terms[:, slot.DECAY] = -timed.real
        d_terms[:, slot.GAUSSIAN] = -2 * terms[:, slot.GAUSSIAN] * squared.real
        d_terms[:, slot.WEIGHT] = moments[:, 0].real
        d_terms[:, slot.PHASE] = -total.imag
        d_terms[:, slot.DELAY] = -2 * np.pi * terms[:, slot.FREQUENCY] * total.imag
        d_terms[starts, slot.BETA] = d_log_beta / terms[starts, slot.BETA]
        return np.append(d_coefficients, d_terms)

    def _split(self, parameters: NDArray) -> tuple[NDArray, NDArray]:
        count = self.n_parameters
        return parameters[:count], parameters[count:].reshape(-1, slot.N_FIELDS)

    def _envelope(self, coefficients: NDArray, time: NDArray) -> NDArray:
        return np.exp(np.outer(time, self.envelope.poles)) @ self.envelope.weights(coefficients)


def _sinusoids(terms: NDArray, time: NDArray) -> NDArray:
    exponents = np.outer(slot.poles(terms), time) - np.outer(terms[:, slot.GAUSSIAN], time) ** 2
    return np.exp(exponents + 1j * slot.phases(terms)[:, None])


def _gathered(terms: NDArray, values: NDArray) -> Signals:
    """Each term's `values`, weighted and summed over the terms that share an amplitude."""
    starts = np.flatnonzero(terms[:, slot.STARTS_LINE])
    members = slot.amplitude_of_term(terms) == np.arange(len(starts))[:, None]
    own_phase, beta = terms[starts, slot.OWN_PHASE] != 0, terms[starts, slot.BETA]
    return Signals((members * terms[:, slot.WEIGHT]) @ values, own_phase, beta)
