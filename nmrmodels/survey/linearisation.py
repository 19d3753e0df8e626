"""The products of a line list's whitened columns, which is most of a search's work.

The columns are the lines, their slopes, the envelope's changes, the transients, any `extra` lines,
and last the residual. They are split as in `core.segments.products`.
"""

from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from nmrmodels.core.observation import sum_sinusoids
from nmrmodels.core.segments.bins import N_NODES, to_spectrum
from nmrmodels.core.segments.covariance import Covariance, SegmentNoise
from nmrmodels.core.segments.lorentzians import enveloped
from nmrmodels.core.threads import spread
from nmrmodels.core.triangles import add_to_upper, mirror, shared_gram
from nmrmodels.survey.lines import LineList

NONE = np.zeros(0, complex)
_MANY = 150  # lines, whose smooth parts' products cost more than all else


def residual_of(fit: LineList) -> NDArray:
    """In the bins."""
    return to_spectrum(fit.bins.values - _signal(fit, _bare_signal(fit)))


def lines_alone(fit: LineList) -> NDArray:
    """The fit's samples without its declared signal."""
    return _signal(fit, _bare_signal(fit) - fit.declared)


def _signal(fit: LineList, bare: NDArray) -> NDArray:
    bins = fit.bins
    envelope = fit.envelope_weights @ bins.envelope_samples
    return bare * envelope + fit.transients @ bins.transient_samples


def lines_at(fit: LineList, poles: NDArray, rotors: NDArray) -> NDArray:
    """Lines under the fit's envelope, and then their slopes."""
    bins = fit.bins
    return enveloped(poles, bins.envelope.poles, fit.envelope_weights, rotors, *bins.sampling)


def _bare_signal(fit: LineList) -> NDArray:
    lines = sum_sinusoids(fit.bins.time, fit.amplitudes[None], fit.poles[None], NONE)[0]
    return lines + fit.declared


class Linearisation:
    """For the steps of one climb, which keep what hardly changes from the first.

    That is the envelope's columns, since the lines' sum stays close to the data; and for many
    lines the products of their smooth parts. Those only shape a step, and never decide on it.
    """

    def __init__(self, fit: LineList, covariance: Covariance) -> None:
        self._first, self._covariance = fit, covariance
        self._smooth_products: NDArray | None = None
        self._smooth = np.zeros((0, 0), complex)

    def products(self, fit: LineList, extra: NDArray = NONE) -> NDArray:
        """Of each column with each; the first factor is the conjugate one."""
        bins, m, (white, along, own_products) = fit.bins, len(fit), self._shared
        poles, residual = np.append(fit.poles, extra), residual_of(fit)
        shared = 2 * m + np.arange(len(white))
        size = 2 * m + len(white) + len(extra) + 1
        column = np.append(np.arange(m), shared[-1] + 1 + np.arange(len(extra)))
        is_near, at_nodes = bins.is_near(poles), lines_at(fit, poles, bins.node_rotors)
        smooth = np.zeros((len(along), size), complex)
        smooth[:, column], smooth[:, m : 2 * m] = (
            at_nodes[: len(poles)].T,
            at_nodes[len(poles) :][:m].T,
        )

        def in_segment(number: int, noise: SegmentNoise) -> tuple[NDArray, NDArray]:
            """The near columns, and the products of their other parts with all that is near."""
            own, nodes = noise.segment.bins, slice(number * N_NODES, (number + 1) * N_NODES)
            near = np.flatnonzero(is_near[number])
            index = np.concatenate([column[near], m + near[near < m], [size - 1]])
            rows = residual[None, own]
            if len(near):
                rows = np.vstack(
                    [lines_at(fit, poles[near], noise.segment.rotors)[: len(index) - 1], rows]
                )
            rows = noise.whiten(rows)
            parts = rows @ noise.smooth.conj()
            smooth[nodes] = noise.from_nodes @ smooth[nodes]
            smooth[nodes, index], smooth[nodes, shared] = parts.T, along[nodes]
            products = rows.conj() @ np.vstack([rows, white[:, own]]).T
            return index, products - parts.conj() @ np.hstack([parts.T, along[nodes]])

        found = spread(in_segment, range(len(self._covariance)), self._covariance)
        upper = self._products_of(smooth, m > _MANY and not len(extra))
        upper[shared[0] : shared[-1] + 1, shared[0] : shared[-1] + 1] += own_products
        for index, products in found:
            add_to_upper(upper, index, np.append(index, shared), products)
        mirror(upper)
        return upper

    def error_in(self, change: NDArray) -> NDArray:
        """What the last products lack when they multiply this change of the columns' weights."""
        if self._smooth_products is None:
            return NONE
        exact = (self._smooth[:, :-1] @ change).conj() @ self._smooth[:, :-1]
        return exact.conj() - self._smooth_products[:-1, :-1] @ change

    def _products_of(self, smooth: NDArray, is_kept: bool) -> NDArray:
        """The upper triangle, at least. The residual's are always its own."""
        self._smooth = smooth
        if self._smooth_products is None:
            upper = shared_gram(smooth)
            if is_kept:
                mirror(upper)
                self._smooth_products = upper.copy()
            return upper
        upper = self._smooth_products.copy()
        upper[:, -1] = (smooth[:, -1].conj() @ smooth).conj()
        return upper

    @cached_property
    def _shared(self) -> tuple[NDArray, NDArray, NDArray]:
        """The envelope's and the transients' whitened columns, smooth parts and other products."""
        fit, bins = self._first, self._first.bins
        changes = to_spectrum(bins.envelope_terms @ bins.envelope_samples * _bare_signal(fit))
        white = np.vstack([changes, bins.transients])

        def whiten(noise: SegmentNoise) -> NDArray:
            white[:, noise.segment.bins] = own = noise.whiten(white[:, noise.segment.bins])
            return own @ noise.smooth.conj()

        along = np.hstack(spread(whiten, self._covariance)).T
        return white, along, white.conj() @ white.T - along.conj().T @ along
