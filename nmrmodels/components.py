"""The parts of a signal. Their parameters are numbers or any PyTensor expressions."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Variable
from pytensor.tensor import TensorVariable

from nmrmodels.likelihood import design as layout


class Component:
    """Something whose real amplitudes `marginal` integrates out. Add components with ``+``."""

    def parts(self) -> tuple["Component", ...]:
        return (self,)

    def __add__(self, other: "Component") -> "Component":
        if not isinstance(other, Component):
            return NotImplemented
        return Sum((*self.parts(), *other.parts()))


@dataclass(frozen=True)
class Sum(Component):
    components: tuple[Component, ...] = ()

    def parts(self) -> tuple[Component, ...]:
        return self.components


@dataclass(frozen=True, eq=False)
class Lines(Component):
    """Damped sinusoids ``exp(i·(2π·frequency·(t + delay) + phase) − decay·t − (gaussian·t)²)``.

    Each parameter is a vector over the lines, or a scalar for all of them.

    Parameters
    ----------
    frequency, decay, gaussian
        In Hz from the carrier, 1/s and 1/s.
    phase, delay
        In radians and seconds. With a `phase` each line has a signed amplitude; with none,
        each has a complex one, that is, a phase of its own.
    shares_phase
        1 for a line that takes `phase`, 0 for one that has its own.
    proportions
        Ties the lines to one amplitude, which they share in these proportions.
    patterns
        For each line, None or the ``(offsets, weights)`` of its multiplet: offsets in Hz,
        and numbers that sum to 1.
    beta
        The amplitude prior's β. By default it is inferred.
    names
        The lines' labels in results.
    """

    frequency: Any
    decay: Any = 0.0
    _: KW_ONLY
    gaussian: Any = None
    phase: Any = None
    delay: Any = 0.0
    shares_phase: Any = 1
    proportions: Any = None
    patterns: Sequence[tuple[Any, Any] | None] | None = None
    beta: Any = None
    names: Sequence[str] | None = None

    def line_of_term(self) -> np.ndarray | None:
        """Which line each sinusoid belongs to; None where each is a line."""
        if self.patterns is None:
            return None
        sizes = [1 if pattern is None else len(pattern[1]) for pattern in self.patterns]
        return np.repeat(np.arange(len(sizes)), sizes)

    def terms(self, beta: Any) -> TensorVariable:
        """The kernels' table, with a row for each sinusoid."""
        columns = {
            layout.FREQUENCY: pt.atleast_1d(as_float(self.frequency)),
            layout.DECAY: self.decay,
            layout.GAUSSIAN: 0.0 if self.gaussian is None else self.gaussian,
            layout.WEIGHT: 1.0 if self.proportions is None else self.proportions,
            layout.STARTS_LINE: 1.0,
            layout.PHASE: 0.0 if self.phase is None else self.phase,
            layout.DELAY: self.delay,
            layout.OWN_PHASE: 1.0 if self.phase is None else 1 - as_float(self.shares_phase),
            layout.BETA: beta,
        }
        values = [as_float(columns[index]) for index in range(layout.N_COLUMNS)]
        if any(value.ndim > 1 for value in values):
            raise ValueError("the parameters of Lines must be scalars, or vectors over the lines")
        zeros = pt.add(*(pt.zeros_like(value) for value in values if value.ndim))
        values = [value + zeros for value in values]

        line = self.line_of_term()
        if line is not None:
            patterns = [pattern or ([0.0], [1.0]) for pattern in self.patterns or ()]
            offsets, weights = zip(*patterns, strict=True)
            spread = np.eye(len(patterns))[line]
            values = [(spread * value).sum(-1) for value in values]
            values[layout.FREQUENCY] += pt.concatenate([as_float(offset) for offset in offsets])
            values[layout.WEIGHT] *= pt.concatenate([as_float(weight) for weight in weights])
            values[layout.STARTS_LINE] *= np.diff(line, prepend=-1)
        if self.proportions is not None:
            first = pt.eq(pt.cumsum(pt.ones_like(values[0])), 1)
            values[layout.STARTS_LINE] = first.astype("float64")
        return pt.stack(values, axis=-1)


@dataclass(frozen=True, eq=False)
class Solvent(Component):
    """A large, misshapen line: ``[A_c(t) + i·A_s(t)]·exp((2πi·frequency − decay)·t)``.

    A_c and A_s are real polynomials. Their numbers of terms, from 1 to `max_order`, are
    summed out under the priors `n_cos` and `n_sin`, by default exp(-n). With the default
    `frequency` and `decay` the solvent is a complex trend.
    """

    frequency: Any = 0.0
    decay: Any = 0.0
    _: KW_ONLY
    max_order: int = 24
    n_cos: Any = None
    n_sin: Any = None
    beta: Any = None


@dataclass(frozen=True, eq=False, kw_only=True)
class Offset(Component):
    """A complex constant, and a complex error in the first point alone."""

    beta: Any = None


@dataclass(frozen=True, eq=False)
class Basis(Component):
    """Any functions of time, given by their two channels, each with a real amplitude.

    Parameters
    ----------
    real, imag
        Arrays or PyTensor expressions of shape (function, time), or (time,) for one
        function. `real` alone may be a complex NumPy array.
    own_phase
        Give each function a complex amplitude instead.
    beta
        The amplitude prior's β. By default it is inferred.
    """

    real: Any
    imag: Any = None
    _: KW_ONLY
    own_phase: bool = False
    beta: Any = None

    def channels(self) -> TensorVariable:
        """The values, of shape (function, channel, time)."""
        real, imag = pt.as_tensor(self.real), self.imag
        if imag is None and isinstance(self.real, np.ndarray):
            real, imag = self.real.real, self.real.imag
        elif imag is None or real.dtype.startswith("complex"):
            raise ValueError(
                "give Basis the two channels as real expressions, Basis(real, imag): "
                "PyTensor cannot differentiate complex ones"
            )
        return pt.stack([pt.atleast_2d(as_float(real)), pt.atleast_2d(as_float(imag))], axis=1)


@dataclass(frozen=True, eq=False)
class SharedShape(Component):
    """An envelope that multiplies every line: real parts of its coefficients, then imaginary."""

    coefficients: Any
    n_terms: int


def as_float(value: Any) -> TensorVariable:
    """A number, array, expression or list of them as a double-precision tensor."""
    if isinstance(value, list | tuple) and any(isinstance(item, Variable) for item in value):
        value = pt.stack([as_float(item) for item in value])
    if not isinstance(value, Variable):
        value = np.array(value, dtype=float)
    return pt.as_tensor(value).astype("float64")
