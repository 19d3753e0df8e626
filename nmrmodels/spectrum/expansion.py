"""χ² near a fit as a quadratic form, so that a draw costs nothing for the number of bins.

A line of half-width w whose pole moves by y·w is a power series in u = y/(2 − y),

    line(u) = (1 + u)·Σ uᵏ·Lₖ

whose Lₖ are orthogonal and of equal size: they are Laguerre's functions. Five terms hold a line to
1e-5 at a typical draw.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from nmrmodels.spectrum.covariance import Block
from nmrmodels.spectrum.equations import Columns, Equations
from nmrmodels.spectrum.fit import Fit

_N_TERMS = 5
# The terms after the slope come from the line at these u, by Cauchy's formula.
_NODES = 0.1 * np.exp(2j * np.pi * np.arange(_N_TERMS - 2) / (_N_TERMS - 2))
_REACH = 2.0  # standard deviations of u, at which a term is judged
_NEGLIGIBLE = 0.03  # σ: a term that is smaller there is left out, since it changes χ² by 0.001


@dataclass(frozen=True, eq=False)
class Expansion:
    """χ² = (c, −1)ᴴ·products·(c, −1), for the `kept` terms' changes c and then the shared ones."""

    amplitudes: NDArray
    products: NDArray
    kept: NDArray  # into an array over (term, line)

    @classmethod
    def of(cls, equations: Equations, blocks: list[Block]) -> "Expansion":
        fit, m = equations.fit, len(equations.fit)
        extra = (fit.poles + np.outer(2 * _NODES / (1 + _NODES), fit.widths)).ravel()
        products = Columns.of(fit, blocks, extra).products()
        change = _to_terms(fit, len(products))
        products = change.conj() @ (change @ products.T).T
        spread = np.linalg.norm(equations.root[equations.of_lines[:, 2:]], axis=(1, 2)) / 2
        sizes = np.sqrt(np.abs(np.diag(products)[: _N_TERMS * m])).reshape(_N_TERMS, m)
        sizes *= np.abs(fit.amplitudes) * np.vander(_REACH * spread, _N_TERMS, True).T
        kept = np.flatnonzero((sizes > _NEGLIGIBLE) | (np.arange(_N_TERMS)[:, None] < 2))
        index = np.r_[kept, _N_TERMS * m : len(products)]
        return cls(fit.amplitudes, products[np.ix_(index, index)], kept)

    @cached_property
    def _rough_products(self) -> NDArray:
        return self.products.astype(np.complex64)

    def __call__(
        self, amplitudes: NDArray, moves: NDArray, shared: NDArray, is_rough: bool
    ) -> tuple[NDArray, NDArray, NDArray, NDArray]:
        """χ²/2 for each row, and its derivatives by the real + i·imaginary part of each argument.

        `moves` are the y, and `shared` the changes of the envelope and the transients. A rough
        answer is in single precision, which halves its cost.
        """
        count, u = len(amplitudes), moves / (2 - moves)
        terms, slopes = np.empty((2, count, _N_TERMS, u.shape[1]), complex)
        terms[:, 0], slopes[:, 0] = 1 + u, 1
        for k in range(1, _N_TERMS):
            terms[:, k], slopes[:, k] = terms[:, k - 1] * u, slopes[:, k - 1] * u + terms[:, k - 1]
        changes = terms * amplitudes[:, None]
        changes[:, 0] -= self.amplitudes
        changes = np.hstack(
            [changes.reshape(count, -1)[:, self.kept], shared, -np.ones((count, 1))]
        )
        products = self._rough_products if is_rough else self.products
        pulls = (changes.astype(products.dtype) @ products.T).astype(complex)
        by_term = np.zeros((count, terms[0].size), complex)
        by_term[:, self.kept] = pulls[:, : len(self.kept)].conj()
        by_term = by_term.reshape(terms.shape)
        return (
            np.vecdot(changes, pulls).real / 2,
            (by_term * terms).sum(axis=1).conj(),
            ((by_term * slopes).sum(axis=1) * amplitudes * (1 + u) ** 2 / 2).conj(),
            pulls[:, len(self.kept) : -1],
        )


def _to_terms(fit: Fit, size: int) -> sparse.csr_array:
    """From `Columns` with lines at the nodes, to the Lₖ, the shared columns and the residual."""
    m, n_extra = len(fit), len(_NODES) * len(fit)
    columns = sparse.eye_array(size, dtype=complex, format="csr")
    first = columns[:m]
    second = sparse.diags_array(2 * fit.widths) @ columns[m : 2 * m] - first
    rests = [
        columns[size - 1 - n_extra + k * m :][:m] / (1 + u) - first - u * second
        for k, u in enumerate(_NODES)
    ]
    higher = [
        sum(rest / u**power for rest, u in zip(rests, _NODES, strict=True)) / len(_NODES)
        for power in range(2, _N_TERMS)
    ]
    others = columns[np.r_[2 * m : size - 1 - n_extra, size - 1]]
    return sparse.vstack([first, second, *higher, others], format="csr")
