"""Whitened columns by segments, and their products.

A line is exact in the segments near it. Elsewhere it is a polynomial through a few nodes, so only
the smooth part of the other columns meets it there.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from nmrmodels.core.segments.bins import N_NODES, Bins
from nmrmodels.core.segments.covariance import Covariance, SegmentNoise
from nmrmodels.core.segments.lorentzians import enveloped
from nmrmodels.core.threads import spread
from nmrmodels.core.triangles import add_to_upper, gram, mirror, shared_gram


@dataclass(frozen=True, eq=False)
class WhiteColumns:
    """`smooth` has the columns' polynomial parts in all segments, over (node, column).

    `local` has for each segment the rest of the columns at its `indices`, over (column, bin).
    """

    smooth: NDArray
    local: list[NDArray]
    indices: list[NDArray]

    @classmethod
    def of_spectra(cls, covariance: Covariance, spectra: NDArray) -> "WhiteColumns":
        along, local = zip(*(x.split(spectra[:, x.segment.bins]) for x in covariance), strict=True)
        return cls(np.hstack(along).T, list(local), [np.arange(len(spectra))] * len(covariance))

    @classmethod
    def of_lines(
        cls,
        bins: Bins,
        covariance: Covariance,
        envelope_weights: NDArray,
        poles: NDArray,
        mixture: sparse.sparray,
        centres: NDArray | None = None,
    ) -> "WhiteColumns":
        """Sums of lines under the envelope, and of their slopes by the pole.

        `mixture` is over (column, line), with the slopes after all the lines. A line counts as
        near to the segments that its pole in `centres` is near to.
        """
        mixture = sparse.csc_array(mixture)
        is_near = bins.is_near(poles if centres is None else centres)

        def lines(own: NDArray, rotors: NDArray) -> NDArray:
            return enveloped(own, bins.envelope.poles, envelope_weights, rotors, *bins.sampling)

        is_far = np.tile(np.repeat(~is_near.T, N_NODES, axis=1), (2, 1))
        smooth = np.ascontiguousarray((mixture @ (lines(poles, bins.node_rotors) * is_far)).T)

        def in_segment(number: int, noise: SegmentNoise) -> tuple[NDArray, NDArray]:
            nodes = slice(number * N_NODES, (number + 1) * N_NODES)
            smooth[nodes] = noise.from_nodes @ smooth[nodes]
            if not len(near := np.flatnonzero(is_near[number])):
                return np.zeros((0, len(noise.segment.omega)), complex), near
            weights = mixture[:, np.append(near, near + len(poles))]
            index = np.unique(weights.indices).astype(int)
            along, rest = noise.split((weights @ lines(poles[near], noise.segment.rotors))[index])
            smooth[nodes, index] += along.T
            return rest, index

        found = spread(in_segment, range(len(covariance)), covariance)
        return cls(smooth, [x[0] for x in found], [x[1] for x in found])

    @classmethod
    def joined(cls, parts: Sequence["WhiteColumns"]) -> "WhiteColumns":
        starts = np.cumsum([0, *map(len, parts[:-1])])
        shifted = [[x + start for x in part.indices] for part, start in zip(parts, starts)]  # noqa: B905
        return cls(
            np.hstack([x.smooth for x in parts]),
            [np.vstack(x) for x in zip(*(part.local for part in parts), strict=True)],
            [np.concatenate(x) for x in zip(*shifted, strict=True)],
        )

    def __len__(self) -> int:
        return self.smooth.shape[1]

    def products(self) -> NDArray:
        """Of each with each; the first factor is the conjugate one."""
        upper = shared_gram(self.smooth)
        for index, products in zip(
            self.indices, spread(gram, [x.T for x in self.local]), strict=True
        ):
            mirror(products)
            add_to_upper(upper, index, index, products)
        mirror(upper)
        return upper

    def squares(self) -> NDArray:
        """The diagonal of `products`."""
        total = np.vecdot(self.smooth.T, self.smooth.T).real
        for index, rows in zip(self.indices, self.local, strict=True):
            total[index] += np.vecdot(rows, rows).real
        return total

    def products_with(self, other: "WhiteColumns") -> NDArray:
        """Over (own column, the other's column)."""
        total = self.smooth.conj().T @ other.smooth
        for number, (ours, theirs) in enumerate(zip(self.local, other.local, strict=True)):
            total[np.ix_(self.indices[number], other.indices[number])] += ours.conj() @ theirs.T
        return total
