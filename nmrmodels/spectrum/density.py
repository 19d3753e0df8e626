"""The joint posterior of the candidates, amplitudes included, over the steps of `Equations`."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import log_expit

from nmrmodels.spectrum.bins import N_TRANSIENTS
from nmrmodels.spectrum.candidates import Candidates
from nmrmodels.spectrum.expansion import Expansion

# For exists, frequency, decay, shape and delay: each element's log prior, over a leading axis.
LogPriors = Mapping[str, Callable[[NDArray], NDArray]]

_SOFTNESS = 0.4  # of a step's sd: the distance over which it is bent to stay within its window
_MOST_SOFTNESS = 0.1  # of the window
_DIFFERENCE = 1e-3  # of a parameter's sd, for its prior's slope


class Draws(NamedTuple):
    """Over draw, and then line or term. An absent line has no amplitude."""

    poles: NDArray
    amplitudes: NDArray  # with the common phase taken off
    exists: NDArray
    envelope: NDArray
    transients: NDArray
    phase: NDArray
    delay: NDArray

    def take(self, index: NDArray) -> "Draws":
        return Draws(*(values[index] for values in self))


class Coordinates:
    """What steps stand for. One in a pole is bent where it nears the edge of the line's window."""

    def __init__(self, candidates: Candidates) -> None:
        self.candidates, self.equations = candidates, candidates.found.equations
        self.fit = fit = candidates.fit
        self._sds = np.linalg.norm(self.equations.root, axis=1)
        narrowings = -(candidates.decay_windows[::-1] + fit.poles.real) / fit.widths
        shifts = (2 * np.pi * candidates.frequency_windows - fit.poles.imag) / fit.widths
        self._low, self._high = np.stack([narrowings, shifts], axis=-1).reshape(2, -1)
        sds = self._sds[2 * len(fit) : 4 * len(fit)]
        self._softness = np.minimum(_SOFTNESS * sds, _MOST_SOFTNESS * (self._high - self._low))

    def draws(self, steps: NDArray, exists: NDArray) -> Draws:
        return self._unpacked(steps, exists)[0]

    def _unpacked(self, steps: NDArray, exists: NDArray) -> tuple[Draws, NDArray, NDArray, NDArray]:
        """Also the common phase at each line; and the log slope of each bend, and its slope."""
        fit, m, softness = self.fit, len(self.fit), self._softness
        unknowns, free = np.ascontiguousarray(steps[:, :-2]).view(complex), steps[:, 2 * m : 4 * m]
        above, below = (
            log_expit((free - self._low) / softness),
            log_expit((self._high - free) / softness),
        )
        log_slopes = above + below + np.log1p(-np.exp((self._low - self._high) / softness))
        poles = fit.poles + fit.widths * (free + softness * (below - above)).view(complex)
        phase, delay = fit.phase + steps[:, -2], fit.delay + steps[:, -1] * fit.bins.dwell
        turns = np.exp(1j * (phase[:, None] + poles.imag * delay[:, None]))
        draws = Draws(
            poles,
            (fit.amplitudes + unknowns[:, :m] * fit.turns(fit.poles)) * turns.conj() * exists,
            exists,
            fit.envelope + unknowns[:, 2 * m : -N_TRANSIENTS],
            fit.transients + unknowns[:, -N_TRANSIENTS:],
            phase,
            delay,
        )
        return draws, turns, log_slopes, (np.exp(below) - np.exp(above)) / softness


class Density(Coordinates):
    def __init__(self, candidates: Candidates, log_priors: LogPriors) -> None:
        super().__init__(candidates)
        fit, self._log_priors = self.fit, log_priors
        self._expansion = Expansion.of(self.equations, candidates.found.blocks)
        absent, present = log_priors["exists"](np.outer([0, 1], np.ones(len(fit), int)))
        self._of_a_line = (  # all that its steps leave alone
            present
            - absent
            + log_priors["frequency"](fit.poles.imag[None] / (2 * np.pi))[0]
            + np.log(fit.widths**2 / (2 * np.pi))
            - np.log(2 * np.pi * candidates.amplitude_sds.prod(axis=1))
        )

    def __call__(
        self, steps: NDArray, exists: NDArray, is_rough: bool = False
    ) -> tuple[NDArray, NDArray]:
        """−log density and its gradient. An absent line's steps must be those that end it."""
        fit, m, sds = self.fit, len(self.fit), self.candidates.amplitude_sds.ravel()
        draws, turns, log_slopes, bends = self._unpacked(steps, exists)
        value, by_amplitude, by_move, by_shared = self._expansion(
            draws.amplitudes * turns,
            (draws.poles - fit.poles) / fit.widths,
            np.hstack([draws.envelope - fit.envelope, draws.transients - fit.transients]),
            is_rough,
        )

        # The amplitudes' priors turn with the phase, the delay and the frequency.
        parts, first = draws.amplitudes.view(float) / sds, draws.transients / fit.bins.transient_sds
        value += (np.vecdot(parts, parts) + np.vecdot(first, first).real) / 2
        pulls = (parts / sds).view(complex)
        by_amplitude = (by_amplitude + pulls * turns) * fit.turns(fit.poles).conj()
        by_turn = (pulls.conj() * draws.amplitudes).imag
        by_move += 1j * by_turn * draws.delay[:, None] * fit.widths
        by_shared[:, -N_TRANSIENTS:] += first / fit.bins.transient_sds

        coefficients = np.hstack([draws.envelope.real, draws.envelope.imag])
        decay_sds = fit.widths * self._sds[2 * m : 4 * m : 2]
        decay, by_decay = self._prior("decay", -draws.poles.real, decay_sds)
        shape, by_shape = self._prior("shape", coefficients, self._sds[4 * m])
        delay, by_delay = self._prior("delay", draws.delay, self._sds[-1] * fit.bins.dwell)
        own = self._of_a_line + decay + log_slopes[:, ::2] + log_slopes[:, 1::2]
        value -= np.where(exists, own, 0).sum(axis=1) + shape.sum(axis=1) + delay
        by_move = (by_move + by_decay * fit.widths).view(float) * np.exp(log_slopes) - bends
        by_real, by_imag = np.split(by_shape, 2, axis=1)
        by_shared[:, :-N_TRANSIENTS] -= by_real + 1j * by_imag
        by_lag = ((by_turn * draws.poles.imag).sum(axis=1) - by_delay) * fit.bins.dwell
        gradient = np.hstack([by_amplitude * exists, by_move.view(complex) * exists, by_shared])
        return value, np.column_stack([gradient.view(float), by_turn.sum(axis=1), by_lag])

    def _prior(self, name: str, values: NDArray, sds: NDArray) -> tuple[NDArray, NDArray]:
        """The log prior and its slope. A slope that is lost at a bound only slows the chains."""
        step = _DIFFERENCE * sds
        both = self._log_priors[name](np.concatenate([values, values + step]))
        here, beside = both[: len(values)], both[len(values) :]
        with np.errstate(invalid="ignore"):
            slope = (beside - here) / step
        return here, np.where(np.isfinite(slope), slope, 0)
