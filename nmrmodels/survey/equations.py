"""The model, linearised about a fit: Gauss and Newton's equations for all its parameters.

The complex unknowns are the steps in each line's phased amplitude, in each pole over its width,
in the envelope and in the transients, and then the amplitudes of any `extra` lines. Their real
and imaginary parts alternate, and the phase and the delay, in dwell times, come last.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import cho_solve

from nmrmodels.core.triangles import covariance_root, scaled_factor
from nmrmodels.jit import kernel
from nmrmodels.survey.linearisation import NONE
from nmrmodels.survey.lines import LineList

_FAINTEST = 5.0  # σ: a weaker line's phase is as loose as that of one this strong
_LOOSE = 0.3  # the precision, in widths and radians, of steps that neither data nor priors limit


@dataclass(frozen=True, eq=False)
class Equations:
    """Twice the negative log posterior is about value − 2·pull·step + step·precision·step.

    `sizes` are the amplitudes that scale each line's phase error; a climb holds them.
    """

    fit: LineList
    products: NDArray
    sizes: NDArray
    extra: NDArray = field(default_factory=NONE.copy)

    @cached_property
    def value(self) -> float:
        fit, (weights, offsets) = self.fit, self._normal_priors
        log_width, width_penalty, width_precision = fit.width_prior()
        penalty = weights @ offsets**2 + width_penalty.sum() - width_precision @ log_width**2
        return float(self.products[-1, -1].real + penalty + self._tightness @ fit.phased.imag**2)

    @cached_property
    def pull(self) -> NDArray:
        fit, (weights, offsets) = self.fit, self._normal_priors
        pull = np.append((self.products[:-1, -1] * self._units.conj()).view(float), [0, 0])
        pull -= weights * offsets
        pull[1 : 2 * len(fit) : 2] -= self._tightness * fit.phased.imag
        pull[-2:] -= self._tightness * fit.phased.imag @ phase_links(fit)
        return pull

    @cached_property
    def precision(self) -> NDArray:
        return self._precision_of(np.arange(len(self._units)))

    def _precision_of(self, index: NDArray) -> NDArray:
        """Of these complex unknowns, which start with all amplitudes, and the phase and delay."""
        precision = np.zeros((2 * len(index) + 2,) * 2)
        _fill_with_parts(precision, self.products, index, self._units)
        own = np.append((2 * index[:, None] + [0, 1]), [-2, -1])
        precision[np.diag_indices(len(own))] += self._normal_priors[0][own]

        # An ordinary line's quadrature part moves with the common phase and delay too.
        tight, links = self._tightness, phase_links(self.fit)
        quadrature = 1 + 2 * np.arange(len(self.fit))
        precision[quadrature, quadrature] += tight
        precision[quadrature, -2:] += tight[:, None] * links
        precision[-2:, quadrature] += tight * links.T
        precision[-2:, -2:] += tight * links.T @ links
        return precision

    @cached_property
    def _units(self) -> NDArray:
        fit, others = self.fit, np.ones(len(self.fit.envelope) + len(self.fit.transients))
        turns = fit.turns(fit.poles), fit.turns(self.extra)
        return np.hstack([turns[0], fit.amplitudes * fit.widths, others, turns[1]])

    @cached_property
    def _tightness(self) -> NDArray:
        return ~self.fit.is_free / (self.fit.phase_error * self.sizes) ** 2

    @cached_property
    def _normal_priors(self) -> tuple[NDArray, NDArray]:
        """The independent ones, as precisions and the present offsets from their means."""
        fit, bins, extra = self.fit, self.fit.bins, self.extra
        sds = np.append(np.full(len(fit.envelope), fit.priors.envelope_sd), bins.transient_sds)
        log_width, _, width_precision = fit.width_prior()
        largest = bins.tallest * np.sqrt(bins.duration * bins.width) + _FAINTEST
        weights = np.hstack(
            [
                np.repeat((bins.norms(fit.poles) / largest) ** 2, 2),
                np.column_stack([width_precision, np.full(len(fit), _LOOSE)]).ravel(),
                np.repeat(np.append(1 / sds, bins.norms(extra) / largest) ** 2, 2),
                [_LOOSE, fit.priors.delay_sd**-2],
            ]
        )
        offsets = np.hstack([fit.phased, -log_width, fit.envelope, fit.transients, 0 * extra])
        delay = fit.delay / bins.dwell - fit.priors.delay_mean
        return weights, np.append(offsets.view(float), [0, delay])

    @cached_property
    def of_lines(self) -> NDArray:
        """Over (line, 4): where its amplitude's parts, its narrowing and its shift are."""
        m = len(self.fit)
        return 2 * np.arange(m)[:, None] + [0, 1, 2 * m, 2 * m + 1]

    @cached_property
    def root(self) -> NDArray:
        """The upper triangle whose product with its transpose is the covariance."""
        return covariance_root(self.precision)

    def covariance(self, index: NDArray) -> NDArray:
        """Of the unknowns along the last axis of `index`."""
        return (rows := self.root[index]) @ rows.mT

    def are_linked(self, lines: NDArray, correlation: float) -> NDArray:
        """Over (line, line): whether their amplitudes are more correlated than this."""
        covariance = self.covariance(self.of_lines[lines, 0])
        sds = np.sqrt(np.diag(covariance))
        return np.abs(covariance) > correlation * np.outer(sds, sds)

    def with_best_amplitudes(
        self, error_in: Callable[[NDArray], NDArray] | None = None
    ) -> "Equations":
        """The same poles and envelope; the linear parameters need no new products.

        `error_in` is that of the `Linearisation` that gave them.
        """
        fit, n = self.fit, len(self.products) - 1
        linear = np.r_[: len(fit), n - len(fit.transients) : n]
        pull = self.pull[:-2].view(complex)[linear].view(float)
        change = np.zeros(n, complex)
        change[linear] = solve(self._precision_of(linear)[:-2, :-2], pull).view(complex)
        change[: len(fit)] *= fit.turns(fit.poles)
        error = error_in(change) if error_in else NONE
        fit = replace(
            fit,
            amplitudes=fit.amplitudes + change[: len(fit)],
            transients=fit.transients + change[-len(fit.transients) :],
        )
        return Equations(fit, _shifted(self.products, change, error), self.sizes)

    def of_fewer(self, fit: LineList, sizes: NDArray) -> "Equations":
        """For a fit with some of these lines, and the same envelope and transients."""
        is_kept, change = (
            np.isin(self.fit.poles, fit.poles),
            np.zeros(len(self.products) - 1, complex),
        )
        change[: len(is_kept)] = -self.fit.amplitudes * ~is_kept
        kept = np.flatnonzero(
            np.concatenate([is_kept, is_kept, np.ones(len(self.products) - 2 * len(is_kept))])
        )
        return Equations(fit, _shifted(self.products, change, NONE)[kept].take(kept, axis=1), sizes)


def _shifted(products: NDArray, change: NDArray, error: NDArray) -> NDArray:
    """After this change of the columns' weights, which changes only the residual."""
    matrix, column = products.copy(), products[:, -1] - products[:, :-1] @ change
    column[: len(error)] -= error
    column[-1] -= change.conj() @ column[:-1]
    matrix[:, -1], matrix[-1] = column, column.conj()
    return matrix


@kernel
def _fill_with_parts(real: NDArray, products: NDArray, index: NDArray, units: NDArray) -> None:
    """The products of some columns' real and imaginary steps, each in its unit."""
    for i, row in enumerate(index):
        for j, column in enumerate(index):
            value = units[row].conjugate() * products[row, column] * units[column]
            real[2 * i, 2 * j], real[2 * i, 2 * j + 1] = value.real, -value.imag
            real[2 * i + 1, 2 * j], real[2 * i + 1, 2 * j + 1] = value.imag, value.real


def phase_links(fit: LineList) -> NDArray:
    """How each line's quadrature part changes with the common phase and delay."""
    return -fit.phased.real[:, None] * np.vander(fit.poles.imag * fit.bins.dwell, 2, True)


def amplitude_sizes(fit: LineList) -> NDArray:
    return np.hypot(np.abs(fit.amplitudes), _FAINTEST / fit.bins.norms(fit.poles))


class DampedSteps:
    """Solutions with more and more added to the diagonal at `index`, which lies in the later part.

    The factor's leading part then stays as it is, and that is seven eighths of the work.
    """

    def __init__(self, equations: Equations, index: NDArray, damping: NDArray) -> None:
        added = np.zeros(len(equations.pull))
        added[index] = damping
        self._pull, self._index, self._damping = equations.pull, index, damping
        self._factor, self._scale = scaled_factor(equations.precision, added)
        self._start = index.min(initial=len(added))

    def step(self) -> NDArray:
        return _solve_factored(self._factor, self._scale, self._pull)

    def raise_to(self, damping: NDArray) -> None:
        rest, places, start = self._rest.copy(), self._index - self._start, self._start
        rest[places, places] += (damping - self._damping) * self._scale[self._index] ** 2
        factor, scale = scaled_factor(rest)
        self._factor[start:, start:] = factor / scale[:, None]

    @cached_property
    def _rest(self) -> NDArray:
        lower = self._factor[self._start :, self._start :]
        return lower @ lower.T


def solve(precision: NDArray, pull: NDArray) -> NDArray:
    return _solve_factored(*scaled_factor(precision), pull)


def _solve_factored(factor: NDArray, scale: NDArray, pull: NDArray) -> NDArray:
    return (cho_solve((factor, True), (pull.T * scale).T, check_finite=False).T * scale).T
