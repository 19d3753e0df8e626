"""The model, linearised about a fit: Gauss and Newton's equations for all its parameters.

The complex unknowns are the steps in each line's phased amplitude, in each pole over its width,
in the envelope and in the transients, and then the amplitudes of any `extra` lines. Their real
and imaginary parts alternate, and the phase and the delay, in dwell times, come last.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import cho_factor, cho_solve, lapack

from nmrmodels.core.threads import spread
from nmrmodels.core.triangles import add_to_upper, gram, mirror
from nmrmodels.spectrum.bins import N_NODES, N_TRANSIENTS
from nmrmodels.spectrum.covariance import Block
from nmrmodels.spectrum.fit import Fit
from nmrmodels.spectrum.lorentzians import enveloped

NONE = np.zeros(0, complex)
_SHARES = 2  # of the products, for threads. Each costs a matrix of its own
_RIDGE = 1e-11  # relative; it stands in for the digits that the products lose
_FAINTEST = 5.0  # σ: a weaker line's phase is as loose as that of one this strong
_LOOSE = 0.3  # the precision, in widths and radians, of steps that neither data nor priors limit


@dataclass(frozen=True, eq=False)
class Columns:
    """The whitened columns and, last, the whitened residual.

    `smooth` has their polynomial parts in all segments. `local` has for each segment the rest of
    the columns at its `indices`, which end with the values and slopes of the lines near it and
    the residual. `residual` is that itself, in the bins.
    """

    smooth: NDArray
    local: list[NDArray]
    indices: list[NDArray]
    residual: NDArray

    @classmethod
    def of(cls, fit: Fit, blocks: list[Block], extra: NDArray = NONE) -> "Columns":
        bins, m, weights = fit.bins, len(fit), fit.envelope_weights
        poles, amplitudes = np.append(fit.poles, extra), np.append(fit.amplitudes, 0 * extra)
        shared = 2 * m + np.arange(len(fit.envelope) + N_TRANSIENTS)
        column = np.append(np.arange(m), shared[-1] + 1 + np.arange(len(extra)))
        size = shared[-1] + len(extra) + 2

        def lines(index: NDArray | slice, rotors: NDArray) -> tuple[NDArray, NDArray, NDArray]:
            envelope = bins.envelope.poles, weights
            return enveloped(poles[index], amplitudes[index], *envelope, rotors, *bins.sampling)

        values, slopes, sums = lines(slice(None), bins.node_rotors)
        at_nodes = np.zeros((values.shape[1], size), complex)
        at_nodes[:, column], at_nodes[:, m : 2 * m] = values.T, slopes[:m].T
        left = bins.spectrum.copy()

        def in_segment(number: int, block: Block, is_near: NDArray) -> tuple[NDArray, NDArray]:
            segment, nodes = block.segment, slice(number * N_NODES, (number + 1) * N_NODES)
            near, own = np.flatnonzero(is_near), np.flatnonzero(is_near[:m])
            values, slopes, terms = lines(near, segment.rotors)
            distant = sums[:, nodes] - lines(own, bins.node_rotors[:, nodes].copy())[2]
            terms += distant @ segment.interpolation
            first, residual = bins.transients[:, segment.bins], left[segment.bins]
            residual -= weights @ terms + fit.transients @ first
            rows = [bins.envelope_terms @ terms, first, values[len(own) :], values[: len(own)]]
            white = block.whiten(np.vstack([*rows, slopes[: len(own)], residual]))
            index = np.concatenate([shared, column[near[len(own) :]], own, m + own, [size - 1]])

            # Only the smooth part of these rows meets the distant lines.
            smooth = white @ block.smooth.conj()
            white -= smooth @ block.smooth.T
            at_nodes[nodes] = block.from_nodes @ at_nodes[nodes]
            at_nodes[nodes, index] = smooth.T
            return white, index

        found = spread(in_segment, range(len(blocks)), blocks, bins.is_near(poles))
        return cls(at_nodes, [x[0] for x in found], [x[1] for x in found], left)

    def products(self) -> NDArray:
        """Of each with each; the first factor is the conjugate one."""

        def share(first: int) -> NDArray:
            upper = gram(np.array_split(self.smooth, _SHARES)[first])
            for index, white in list(zip(self.indices, self.local, strict=True))[first::_SHARES]:
                add_to_upper(upper, index, white.conj() @ white.T)
            return upper

        upper, *others = spread(share, range(_SHARES))
        for other in others:
            upper += other
        mirror(upper)
        return upper


@dataclass(frozen=True, eq=False)
class Equations:
    """Twice the negative log posterior is about value − 2·pull·step + step·precision·step."""

    fit: Fit
    products: NDArray
    precision: NDArray
    pull: NDArray
    value: float
    sizes: NDArray

    @classmethod
    def of(cls, fit: Fit, products: NDArray, sizes: NDArray, extra: NDArray = NONE) -> "Equations":
        """`sizes` are the amplitudes that scale each line's phase error; a climb holds them."""
        m, bins, n = len(fit), fit.bins, len(products) - 1
        others = np.ones(len(fit.envelope) + N_TRANSIENTS)
        units = np.hstack(
            [fit.turns(fit.poles), fit.amplitudes * fit.widths, others, fit.turns(extra)]
        )
        precision = np.zeros((2 * n + 2, 2 * n + 2))
        rows = precision.view(complex)[:-2, :-1]  # in place, as this is the largest array
        np.multiply(products[:n, :n], units, out=rows[::2])
        rows[::2] *= units.conj()[:, None]
        np.multiply(np.conjugate(rows[::2], out=rows[::2]), 1j, out=rows[1::2])
        pull = np.append((products[:n, n] * units.conj()).view(float), [0, 0])

        # Independent normal priors, as precisions and the present offsets from their means.
        sds = np.append(np.full(len(fit.envelope), fit.beliefs.envelope_sd), bins.transient_sds)
        log_width, width_penalty, width_precision = fit.width_prior()
        largest = np.abs(bins.spectrum).max() * np.sqrt(bins.duration * bins.width) + _FAINTEST
        weights = np.hstack(
            [
                np.repeat((bins.norms(fit.poles) / largest) ** 2, 2),
                np.column_stack([width_precision, np.full(m, _LOOSE)]).ravel(),
                np.repeat(np.append(1 / sds, bins.norms(extra) / largest) ** 2, 2),
                [_LOOSE, fit.beliefs.delay_sd**-2],
            ]
        )
        offsets = np.hstack([fit.phased, -log_width, fit.envelope, fit.transients, 0 * extra])
        offsets = np.append(
            offsets.view(float), [0, fit.delay / bins.dwell - fit.beliefs.delay_mean]
        )
        precision[np.diag_indices(len(pull))] += weights
        pull -= weights * offsets
        penalty = weights @ offsets**2 + width_penalty.sum() - width_precision @ log_width**2

        # An ordinary line's quadrature part moves with the common phase and delay too.
        tight, quadrature = ~fit.is_free / (fit.phase_error * sizes) ** 2, 1 + 2 * np.arange(m)
        links = phase_links(fit)
        precision[quadrature, quadrature] += tight
        precision[quadrature, -2:] += tight[:, None] * links
        precision[-2:, quadrature] += tight * links.T
        precision[-2:, -2:] += tight * links.T @ links
        pull[quadrature] -= tight * fit.phased.imag
        pull[-2:] -= tight * fit.phased.imag @ links
        value = products[n, n].real + penalty + tight @ fit.phased.imag**2
        return cls(fit, products, precision, pull, float(value), sizes)

    @cached_property
    def of_lines(self) -> NDArray:
        """Over (line, 4): where its amplitude's parts, its narrowing and its shift are."""
        m = len(self.fit)
        return 2 * np.arange(m)[:, None] + [0, 1, 2 * m, 2 * m + 1]

    @cached_property
    def root(self) -> NDArray:
        """The upper triangle whose product with its transpose is the covariance."""
        factor, scale = scaled_factor(self.precision)
        return np.triu(lapack.dtrtri(factor, lower=1, overwrite_c=1)[0].T) * scale[:, None]

    def covariance(self, index: NDArray) -> NDArray:
        """Of the unknowns along the last axis of `index`."""
        return (rows := self.root[index]) @ rows.mT

    def are_linked(self, lines: NDArray, correlation: float) -> NDArray:
        """Over (line, line): whether their amplitudes are more correlated than this."""
        covariance = self.covariance(self.of_lines[lines, 0])
        sds = np.sqrt(np.diag(covariance))
        return np.abs(covariance) > correlation * np.outer(sds, sds)

    def with_best_amplitudes(self) -> "Equations":
        """The same poles and envelope; the linear parameters need no new products."""
        fit, n = self.fit, len(self.products) - 1
        linear = np.r_[: 2 * len(fit), 2 * (n - N_TRANSIENTS) : 2 * n]
        step = np.zeros(len(self.pull))
        step[linear] = solve(self.precision[np.ix_(linear, linear)], self.pull[linear])
        change = step[:-2].view(complex)
        change[: len(fit)] *= fit.turns(fit.poles)
        matrix = self.products.copy()
        matrix[:, n] -= matrix[:, :n] @ change
        matrix[n, n] -= change.conj() @ matrix[:n, n]
        matrix[n, :n] = matrix[:n, n].conj()
        amplitudes, first = (
            fit.amplitudes + change[: len(fit)],
            fit.transients + change[-N_TRANSIENTS:],
        )
        fit = replace(fit, amplitudes=amplitudes, transients=first)
        return Equations.of(fit, matrix, self.sizes)


def phase_links(fit: Fit) -> NDArray:
    """How each line's quadrature part changes with the common phase and delay."""
    return -fit.phased.real[:, None] * np.vander(fit.poles.imag * fit.bins.dwell, 2, True)


def amplitude_sizes(fit: Fit) -> NDArray:
    return np.hypot(np.abs(fit.amplitudes), _FAINTEST / fit.bins.norms(fit.poles))


class DampedSteps:
    """Solutions with more and more added to the diagonal at `index`, which lies in the later part.

    The factor's leading part then stays as it is, and that is seven eighths of the work.
    """

    def __init__(self, equations: Equations, index: NDArray, damping: NDArray) -> None:
        damped = equations.precision.copy()
        damped[index, index] += damping
        self._pull, self._index, self._damping = equations.pull, index, damping
        self._factor, self._scale = scaled_factor(damped)
        self._start = index.min(initial=len(damped))

    def step(self) -> NDArray:
        return _solve_factored(self._factor, self._scale, self._pull)

    def raise_to(self, damping: NDArray) -> None:
        rest, places, start = self._rest.copy(), self._index - self._start, self._start
        rest[places, places] += (damping - self._damping) * self._scale[self._index] ** 2
        factor, scale = scaled_factor(rest)
        self._factor[start:, start:] = factor / scale[:, None]

    @cached_property
    def _rest(self) -> NDArray:
        lower = np.tril(self._factor[self._start :, self._start :])
        return lower @ lower.T


def solve(precision: NDArray, pull: NDArray) -> NDArray:
    return _solve_factored(*scaled_factor(precision), pull)


def _solve_factored(factor: NDArray, scale: NDArray, pull: NDArray) -> NDArray:
    return (cho_solve((factor, True), (pull.T * scale).T, check_finite=False).T * scale).T


def scaled_factor(precision: NDArray) -> tuple[NDArray, NDArray]:
    """The lower Cholesky factor of the matrix scaled to a unit diagonal, and that scale."""
    scale = 1 / np.sqrt(np.diag(precision))
    for ridge in _RIDGE * 100.0 ** np.arange(5):
        scaled = precision * scale
        scaled *= scale[:, None]
        np.fill_diagonal(scaled, 1 + ridge)
        try:
            return cho_factor(scaled.T, lower=True, overwrite_a=True, check_finite=False)[0], scale
        except np.linalg.LinAlgError:
            continue
    raise ValueError("the lines cannot be told apart: try a region")
