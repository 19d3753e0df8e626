"""Coordinates in which a stack's lines and data are white: the samples, or far fewer."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy import linalg

_NODES = 8  # about each pole; the error of a line is its displacement to this power
_TOLERANCE = 1e-3  # σ, of a line that is interpolated
_WIDEST = 0.35  # of the circle that is held, in u; at 1 a line would not decay
_INNER = 0.3  # the nodes' circle over that one, so that they alias nothing of note
_RATES_PER_DECADE, _DIGITS = 24, 1e-14  # span every exponential to rounding
_VALUES_PER_CHUNK = 2_000_000


@dataclass(frozen=True, eq=False)
class Space:
    """`lines` maps poles to rows, for those that it `holds`.

    `data` is over (trace, coordinate), and `drifts` over (trace, kind, coordinate). `leftover` is
    the energy of the data that lie outside. `gram` gives the lines' products in closed form.
    """

    lines: Callable[[NDArray], NDArray]
    data: NDArray
    drifts: NDArray
    leftover: float = 0.0
    holds: Callable[[NDArray], NDArray] = np.isfinite
    gram: Callable[[NDArray], NDArray] | None = None

    @cached_property
    def _targets(self) -> NDArray:
        rows = np.concatenate([self.data[:, None], self.drifts], axis=1)
        return rows.reshape(-1, self.data.shape[1]).conj().T

    def products(self, poles: NDArray) -> tuple[NDArray, NDArray]:
        """For poles over (particle, term): with each other, and with each trace and its drifts."""
        (count, size), (n_traces, length) = poles.shape, self.data.shape
        distinct, index = np.unique(poles, return_inverse=True)  # a search moves few at a time
        if (
            count > 1
            and len(distinct) * max(length, len(distinct) * bool(self.gram)) > _VALUES_PER_CHUNK
        ):
            halves = zip(*map(self.products, np.array_split(poles, 2)), strict=True)
            gram, projections = map(np.concatenate, halves)
            return gram, projections
        rows, index = self.lines(distinct), index.reshape(poles.shape)
        if self.gram:
            gram = self.gram(distinct)[index[..., None], index[:, None]]
        elif len(distinct) ** 2 < count * size**2:
            gram = (rows.conj() @ rows.T)[index[..., None], index[:, None]]
        else:
            gram = rows[index].conj() @ rows[index].mT
        projections = (rows @ self._targets).conj()[index]
        return gram, projections.reshape(count, size, n_traces, 1 + self.drifts.shape[1])

    def spanned_by(
        self, rows: NDArray, weights: Callable[[NDArray], NDArray], holds: Callable = np.isfinite
    ) -> "Space":
        """The part in which lines are ``weights(poles) @ rows``."""
        basis, triangle = linalg.qr(rows.T, mode="economic")
        data, drifts = self.data @ basis.conj(), self.drifts @ basis.conj()
        leftover = self.leftover + np.linalg.norm(self.data - data @ basis.T) ** 2
        return Space(lambda poles: weights(poles) @ triangle.T, data, drifts, leftover, holds)

    def near(self, centres: NDArray, widths: NDArray, strengths: NDArray) -> "Space":
        """For poles close to these. A line is analytic in u = δ/(2·width − δ), for a move δ."""
        radii = np.minimum((_TOLERANCE / (1 + strengths)) ** (1 / _NODES), _WIDEST)
        nodes = _INNER * radii[:, None] * np.exp(2j * np.pi * np.arange(_NODES) / _NODES)
        values = self.lines((centres + 2 * widths * (nodes / (1 + nodes)).T).T.ravel())
        values = values.reshape(*nodes.shape, -1) / (1 + nodes[..., None])
        series = np.fft.fft(values, axis=1, norm="forward") / _INNER ** np.arange(_NODES)[:, None]

        def places(poles: NDArray) -> tuple[NDArray, NDArray]:
            moves = poles[..., None] - centres
            scaled = moves / (2 * widths - moves) / radii
            nearest = np.abs(scaled).argmin(axis=-1)
            return nearest, np.take_along_axis(scaled, nearest[..., None], -1)[..., 0]

        def weights(poles: NDArray) -> NDArray:
            (nearest, scaled), table = places(poles), np.zeros((len(poles), *nodes.shape), complex)
            factors = 1 + scaled * radii[nearest]
            table[np.arange(len(poles)), nearest] = factors[:, None] * np.vander(
                scaled, _NODES, True
            )
            return table.reshape(len(poles), nodes.size)

        rows = series.reshape(nodes.size, -1)
        return self.spanned_by(rows, weights, lambda poles: np.abs(places(poles)[1]) <= 1)


def rate_grid(x: NDArray) -> NDArray:
    """0, and then from rates that hardly show over x to those that reach its first value alone."""
    elapsed = np.unique(x - x.min())
    decades = np.log10([1e-2 / elapsed[-1], 40 / elapsed[1]])
    return np.append(
        0, np.logspace(decades[0], decades[1], int(_RATES_PER_DECADE * np.ptp(decades)))
    )


def exponentials(x: NDArray, values: NDArray) -> Space:
    """Of exp(pole·x) for poles of 0 or less. A few of the x determine it at all the others."""
    rates = rate_grid(x)
    full = Space(lambda poles: np.exp(np.outer(poles.real, x)) + 0j, values, values[:, None][:, :0])
    if len(x) < len(rates):
        return full
    triangle, order = linalg.qr(np.exp(-np.outer(rates, x - x.min())), mode="r", pivoting=True)
    rank = np.count_nonzero(np.abs(np.diag(triangle)) > _DIGITS * abs(triangle[0, 0]))
    rows = linalg.solve_triangular(triangle[:rank, :rank], triangle[:rank])[:, np.argsort(order)]
    chosen = x[order[:rank]]
    return full.spanned_by(rows, lambda poles: np.exp(np.outer(poles.real, chosen)) + 0j)
