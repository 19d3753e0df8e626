"""The lines of one state of the search, and their priors. Amplitudes are in units of σ."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from nmrmodels.core.envelope import TYPICAL_COEFFICIENT
from nmrmodels.core.segments.bins import Bins

DELAY_SD, DELAY_FREEDOM = 3.0, 3.0  # of Student's t, in dwell times
FREE_PHASE_PROBABILITY = 0.01  # of a line that overlaps no stronger ordinary one
LOG_RANGE = np.log(1e6)  # amplitudes are log-uniform, over what a receiver can digitise
_NARROW_SD, _BROAD_FREEDOM = 0.5, 2.0  # of log width: normal below the typical, Student's t above
_MULTIPLET = 15.0  # typical half-widths, which is about one coupling
HOSTING = 0.08  # the overlap, at 3.4 full widths, within which a line sits on a stronger one
_UNSEEN_INVERTED = 0.1  # lines: the prior count of the rarer sign, to which the strong ones add
_DOMINANT, _MOST_SOLVENTS = 5.0, 5  # times as strong as the line that follows so many others
_CLEAR = 0.002  # the overlap of two like lines that are 22 full widths apart
_CLUSTER_GAP = 10.0  # half-widths, beyond which two lines hardly affect each other
_STRONG = 20.0  # the signal-to-noise ratio of a line whose sign is beyond doubt

_BY_LINE = ("poles", "amplitudes", "is_free", "errors")


def dominant(strengths: NDArray) -> float:
    """The strength above which a line may be a solvent."""
    ranked = np.sort(strengths)[::-1]
    return _DOMINANT * ranked[min(_MOST_SOLVENTS, len(ranked) - 1) :][:1].sum()


class PriorSummary(NamedTuple):
    """What the search knows of declared priors. The delay is in dwell times."""

    delay_mean: float = 0.0
    delay_sd: float = DELAY_SD
    envelope_sd: float = TYPICAL_COEFFICIENT
    slowest: float = 0.0  # decay
    fastest: float = np.inf
    is_delay_declared: bool = False


@dataclass(frozen=True, eq=False)
class LineList:
    """Lines amplitude·exp(pole·t)·envelope(t), each with a shape error ε of its own.

    An ordinary line has the phase ``phase + ω·delay``, or that plus π, to within `phase_error`
    radians. A free one has any phase. The samples of any `declared` signal share the envelope.
    """

    bins: Bins
    poles: NDArray
    amplitudes: NDArray
    is_free: NDArray
    errors: NDArray
    envelope: NDArray
    transients: NDArray
    phase: float
    delay: float
    phase_error: float
    shape_error: float  # the typical ε
    priors: PriorSummary = field(default_factory=PriorSummary)
    declared: NDArray | float = 0.0

    @classmethod
    def empty(cls, bins: Bins, phase_error: float, shape_error: float) -> "LineList":
        none, terms = np.zeros(0, complex), np.zeros(bins.envelope.n_coefficients // 2, complex)
        lines = none, none, np.zeros(0, bool), none.real
        transients = np.zeros(len(bins.transient_sds), complex)
        return cls(bins, *lines, terms, transients, 0, 0, phase_error, shape_error)

    def __len__(self) -> int:
        return len(self.poles)

    def take(self, index: NDArray) -> "LineList":
        return replace(self, **{name: getattr(self, name)[index] for name in _BY_LINE})

    def with_lines(self, poles: NDArray, amplitudes: NDArray, is_free: NDArray) -> "LineList":
        new = poles, amplitudes, is_free, np.full(len(poles), self.shape_error)
        pairs = zip(_BY_LINE, new, strict=True)
        joined: dict[str, Any] = {name: np.append(getattr(self, name), x) for name, x in pairs}
        return replace(self, **joined)

    def with_bad_samples(self, samples: Iterable[int]) -> "LineList":
        """Those that were bad before keep their errors."""
        bins = replace(self.bins, bad_samples=tuple(sorted({int(x) for x in samples})))
        usual, errors = np.split(self.transients, [self.n_usual_transients])
        known = dict(zip(self.bins.bad_samples, errors, strict=True))
        transients = np.append(usual, [known.get(x, 0) for x in bins.bad_samples])
        return replace(self, bins=bins, transients=transients)

    @property
    def n_usual_transients(self) -> int:
        return len(self.transients) - len(self.bins.bad_samples)

    @cached_property
    def widths(self) -> NDArray:
        return self.bins.widths(self.poles)

    @cached_property
    def strengths(self) -> NDArray:
        return np.abs(self.amplitudes) * self.bins.norms(self.poles)

    @cached_property
    def phased(self) -> NDArray:
        """The amplitudes with the common phase taken off, so that ordinary ones are near real."""
        return self.amplitudes / self.turns(self.poles)

    @cached_property
    def is_solvent(self) -> NDArray:
        """Lines that may be a suppressed solvent, with a shape of its own.

        They tower over the rest, of which enough stand clear of them to show the shared shape.
        """
        is_dominant = self.strengths > dominant(self.strengths)
        overlaps = self.bins.overlaps(self.poles, self.poles[is_dominant])
        is_clear = (self.strengths > _STRONG) & (overlaps < _CLEAR).all(axis=1)
        return is_dominant & (is_clear.sum() >= _MOST_SOLVENTS)

    @cached_property
    def clusters(self) -> NDArray:
        """The number of each line's cluster, where the lines are in order of frequency."""
        gaps = np.diff(self.poles.imag) / np.minimum(self.widths[1:], self.widths[:-1])
        return np.cumsum(np.append(False, gaps > _CLUSTER_GAP))

    @property
    def envelope_weights(self) -> NDArray:
        return self.bins.envelope.weights(np.append(self.envelope.real, self.envelope.imag))

    def with_priors(self, **changes: Any) -> "LineList":
        return replace(self, priors=self.priors._replace(**changes))

    def turns(self, poles: NDArray) -> NDArray:
        return np.exp(1j * (self.phase + poles.imag * self.delay))

    def width_prior(self) -> tuple[NDArray, NDArray, NDArray]:
        """Each log width over the typical, −2·log of its unscaled density, and its precision."""
        z = np.log(self.widths / (self.bins.width + 1 / self.bins.duration))
        tail = 1 + z**2 / _BROAD_FREEDOM
        penalty = np.where(z < 0, (z / _NARROW_SD) ** 2, (_BROAD_FREEDOM + 1) * np.log(tail))
        return z, penalty, np.where(z < 0, _NARROW_SD**-2, (1 + 1 / _BROAD_FREEDOM) / tail)

    def host_signs(self, poles: NDArray, strengths: NDArray) -> NDArray:
        """The sign of the stronger ordinary line that each sits on, or 0.

        The prior gives such a line its host's sign and phase: lines do not cancel within a peak.
        """
        if not len(self):
            return np.zeros(len(poles))
        overlaps = self.bins.overlaps(poles, self.poles)
        is_host = (overlaps > HOSTING) & (self.strengths > strengths[:, None]) & ~self.is_free
        host = np.argmax(is_host * overlaps * self.strengths, axis=1)
        return np.sign(self.phased.real[host]) * is_host.any(axis=1)

    def crowding(self, poles: NDArray) -> NDArray:
        """The prior density of a line at each pole, over a uniform one. Half are in multiplets."""
        reach, gaps = _MULTIPLET * self.bins.width, poles.imag[:, None] - self.poles.imag
        near = (poles[:, None] != self.poles) * reach / (np.pi * (reach**2 + gaps**2))
        return (1 + near.sum(axis=1) * 2 * np.pi / (self.bins.dwell * max(len(self), 1))) / 2

    def log_sign_probability(self, signs: NDArray) -> NDArray:
        """Of an ordinary line with no host, by how common its sign is among the strong ones."""
        strong = np.sign(self.phased.real[(self.strengths > _STRONG) & ~self.is_free])
        alike = np.count_nonzero(signs[:, None] == strong, axis=1)
        return np.log((alike + _UNSEEN_INVERTED) / (len(strong) + 2 * _UNSEEN_INVERTED))
