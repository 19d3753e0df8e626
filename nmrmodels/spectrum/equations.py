"""The model, linearised about a fit: Gauss and Newton's equations for all its parameters.

The complex unknowns are the steps in each line's phased amplitude, in each pole over its width,
in the envelope and in the transients, and then the amplitudes of any `extra` lines. Their real
and imaginary parts alternate, and the phase and the delay, in dwell times, come last.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import blas, cho_factor, cho_solve

from nmrmodels.spectrum.bins import N_NODES, N_TRANSIENTS
from nmrmodels.spectrum.covariance import Block
from nmrmodels.spectrum.fit import DELAY_SD, Fit
from nmrmodels.spectrum.lorentzians import enveloped

NONE = np.zeros(0, complex)
_RIDGE = 1e-11  # relative; it stands in for the digits that the products lose
_FAINTEST = 5.0  # σ: a weaker line's phase is as loose as that of one this strong
_LOOSE = 0.3  # the precision, in widths and radians, of steps that neither data nor priors limit


@dataclass(frozen=True, eq=False)
class Products:
    """The whitened inner products of the columns and, last, of the residual.

    `local` has for each segment the whitened columns of the lines near it and then the residual,
    all without their smooth parts.
    """

    matrix: NDArray
    residual: NDArray
    local: list[NDArray]

    @classmethod
    def of(cls, fit: Fit, blocks: list[Block], extra: NDArray = NONE) -> "Products":
        bins, m, weights = fit.bins, len(fit), fit.envelope_weights
        poles, amplitudes = np.append(fit.poles, extra), np.append(fit.amplitudes, 0 * extra)
        shapes = bins.envelope.matrix[:, 1 : 1 + len(fit.envelope)].T
        shared = 2 * m + np.arange(len(shapes) + N_TRANSIENTS)
        column = np.append(np.arange(m), shared[-1] + 1 + np.arange(len(extra)))
        size = shared[-1] + len(extra) + 2

        def lines(index: NDArray | slice, rotors: NDArray) -> tuple[NDArray, NDArray, NDArray]:
            envelope = bins.envelope.poles, weights
            return enveloped(poles[index], amplitudes[index], *envelope, rotors, *bins.sampling)

        values, slopes, sums = lines(slice(None), bins.node_rotors)
        at_nodes = np.zeros((values.shape[1], size), complex)
        at_nodes[:, column], at_nodes[:, m : 2 * m] = values.T, slopes[:m].T
        matrix, residual, local = np.zeros((size, size), complex), bins.spectrum.copy(), []
        for number, (block, is_near) in enumerate(zip(blocks, bins.is_near(poles), strict=True)):
            segment, nodes = block.segment, slice(number * N_NODES, (number + 1) * N_NODES)
            near, own = np.flatnonzero(is_near), np.flatnonzero(is_near[:m])
            values, slopes, terms = lines(near, segment.rotors)
            distant = sums[:, nodes] - lines(own, bins.node_rotors[:, nodes].copy())[2]
            terms += distant @ segment.interpolation
            first = bins.transients[:, segment.bins]
            residual[segment.bins] -= weights @ terms + fit.transients @ first
            rows = [shapes @ terms, first, values[len(own) :], values[: len(own)]]
            white = block.whiten(np.vstack([*rows, slopes[: len(own)], residual[segment.bins]]))
            index = np.concatenate([shared, column[near[len(own) :]], own, m + own, [size - 1]])

            # Only the smooth part of these rows meets the distant lines.
            smooth = white @ block.smooth.conj()
            white -= smooth @ block.smooth.T
            at_nodes[nodes] = block.from_nodes @ at_nodes[nodes]
            at_nodes[nodes, index] = smooth.T
            matrix[np.ix_(index, index)] += white.conj() @ white.T
            local.append(white[-2 * len(own) - 1 :])
        lower = blas.zherk(1, at_nodes.T, lower=1)
        return cls(matrix + lower.conj() + np.tril(lower, -1).T, residual, local)


@dataclass(frozen=True, eq=False)
class Equations:
    """Twice the negative log posterior is about value − 2·pull·step + step·precision·step."""

    fit: Fit
    products: Products
    precision: NDArray
    pull: NDArray
    value: float
    sizes: NDArray

    @classmethod
    def of(cls, fit: Fit, products: Products, sizes: NDArray, extra: NDArray = NONE) -> "Equations":
        """`sizes` are the amplitudes that scale each line's phase error; a climb holds them."""
        m, bins, n = len(fit), fit.bins, len(products.matrix) - 1
        others = np.ones(len(fit.envelope) + N_TRANSIENTS)
        units = np.hstack(
            [fit.turns(fit.poles), fit.amplitudes * fit.widths, others, fit.turns(extra)]
        )
        gram = products.matrix[:n, :n] * np.outer(units.conj(), units)
        precision = np.zeros((2 * n + 2, 2 * n + 2))
        precision[:-2:2, :-2:2] = precision[1:-2:2, 1:-2:2] = gram.real
        precision[1:-2:2, :-2:2], precision[:-2:2, 1:-2:2] = gram.imag, -gram.imag
        pull = np.append((products.matrix[:n, n] * units.conj()).view(float), [0, 0])

        # Independent normal priors, as precisions and the present offsets from their means.
        sds = np.append(np.full(len(fit.envelope), fit.envelope_sd), bins.transient_sds)
        log_width, width_penalty, width_precision = fit.width_prior()
        largest = np.abs(bins.spectrum).max() * np.sqrt(bins.duration * bins.width) + _FAINTEST
        weights = np.hstack(
            [
                np.repeat((bins.norms(fit.poles) / largest) ** 2, 2),
                np.column_stack([width_precision, np.full(m, _LOOSE)]).ravel(),
                np.repeat(np.append(1 / sds, bins.norms(extra) / largest) ** 2, 2),
                [_LOOSE, DELAY_SD**-2],
            ]
        )
        offsets = np.hstack([fit.phased, -log_width, fit.envelope, fit.transients, 0 * extra])
        offsets = np.append(offsets.view(float), [0, fit.delay / bins.dwell])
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
        value = products.matrix[n, n].real + penalty + tight @ fit.phased.imag**2
        return cls(fit, products, precision, pull, float(value), sizes)

    @cached_property
    def of_lines(self) -> NDArray:
        """Over (line, 4): where its amplitude's parts, its narrowing and its shift are."""
        m = len(self.fit)
        return 2 * np.arange(m)[:, None] + [0, 1, 2 * m, 2 * m + 1]

    @cached_property
    def covariance(self) -> NDArray:
        return solve(self.precision, np.eye(len(self.pull)))

    def are_linked(self, lines: NDArray, correlation: float) -> NDArray:
        """Over (line, line): whether their amplitudes are more correlated than this."""
        index = self.of_lines[lines, 0]
        covariance = self.covariance[np.ix_(index, index)]
        sds = np.sqrt(np.diag(covariance))
        return np.abs(covariance) > correlation * np.outer(sds, sds)

    def with_best_amplitudes(self) -> "Equations":
        """The same poles and envelope; the linear parameters need no new products."""
        fit, n = self.fit, len(self.products.matrix) - 1
        linear = np.r_[: 2 * len(fit), 2 * (n - N_TRANSIENTS) : 2 * n]
        step = np.zeros(len(self.pull))
        step[linear] = solve(self.precision[np.ix_(linear, linear)], self.pull[linear])
        change = step[:-2].view(complex)
        change[: len(fit)] *= fit.turns(fit.poles)
        matrix = self.products.matrix.copy()
        matrix[:, n] -= matrix[:, :n] @ change
        matrix[n, n] -= change.conj() @ matrix[:n, n]
        matrix[n, :n] = matrix[:n, n].conj()
        amplitudes, first = (
            fit.amplitudes + change[: len(fit)],
            fit.transients + change[-N_TRANSIENTS:],
        )
        fit = replace(fit, amplitudes=amplitudes, transients=first)
        return Equations.of(fit, replace(self.products, matrix=matrix), self.sizes)


def phase_links(fit: Fit) -> NDArray:
    """How each line's quadrature part changes with the common phase and delay."""
    return -fit.phased.real[:, None] * np.vander(fit.poles.imag * fit.bins.dwell, 2, True)


def amplitude_sizes(fit: Fit) -> NDArray:
    return np.hypot(np.abs(fit.amplitudes), _FAINTEST / fit.bins.norms(fit.poles))


def solve(precision: NDArray, pull: NDArray) -> NDArray:
    factor, scale = scaled_factor(precision)
    return (cho_solve((factor, True), (pull.T * scale).T, check_finite=False).T * scale).T


def scaled_factor(precision: NDArray) -> tuple[NDArray, NDArray]:
    """The lower Cholesky factor of the matrix scaled to a unit diagonal, and that scale."""
    scale = 1 / np.sqrt(np.diag(precision))
    scaled = precision * np.outer(scale, scale)
    for ridge in _RIDGE * 100.0 ** np.arange(5):
        np.fill_diagonal(scaled, 1 + ridge)
        try:
            return cho_factor(scaled.T, lower=True, check_finite=False)[0], scale
        except np.linalg.LinAlgError:
            continue
    raise ValueError("the lines cannot be told apart: try a region")
