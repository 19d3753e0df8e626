"""Whitening noise that has a few strong, correlated components."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from nmrmodels.core.triangles import gram, inverse_root, times_triangle

_NEGLIGIBLE = 0.02  # a variance, over that of the noise


@dataclass(frozen=True, eq=False)
class Whitener:
    """It divides by `sds`, and then applies a `triangle` or takes off a part along a `basis`."""

    sds: NDArray
    triangle: NDArray | None
    basis: NDArray
    duals: NDArray

    @classmethod
    def of(cls, functions: NDArray, sds: NDArray) -> "Whitener":
        """For the covariance diag(sds²) + Σ function·functionᴴ."""
        functions, size = functions / sds, len(sds)
        if len(functions) > size / 3:
            inverse = inverse_root(gram(functions) + np.eye(size))
            return cls(sds, inverse, functions[:0], functions[:0])
        variances, vectors = np.linalg.eigh(functions.conj() @ functions.T)
        vectors, variances = vectors[:, variances > _NEGLIGIBLE], variances[variances > _NEGLIGIBLE]
        basis = (vectors / np.sqrt(variances)).T @ functions
        return cls(sds, None, basis, basis.conj().T * (1 - 1 / np.sqrt(1 + variances)))

    @property
    def is_diagonal(self) -> bool:
        return self.triangle is None and not len(self.basis)

    def __call__(self, rows: NDArray) -> NDArray:
        rows = rows * (1 / self.sds)
        if self.is_diagonal:
            return rows
        if self.triangle is None:
            return rows - (rows @ self.duals) @ self.basis
        return times_triangle(rows, self.triangle)

    def in_single_precision(self) -> "Whitener":
        triangle = None if self.triangle is None else self.triangle.astype(np.complex64)
        basis, duals = self.basis.astype(np.complex64), self.duals.astype(np.complex64)
        return Whitener(self.sds.astype(np.float32), triangle, basis, duals)

    def matrix(self) -> NDArray:
        """What it multiplies rows by."""
        return self(np.eye(len(self.sds), dtype=complex))

    def solve(self, values: NDArray) -> NDArray:
        """The inverse covariance times `values`."""
        white = self(values[None])[0]
        if self.triangle is None:
            return (white - (white @ self.duals) @ self.basis) / self.sds
        return (self.triangle @ white.conj()).conj() / self.sds

    def log_determinant(self) -> float:
        """Of the covariance."""
        if self.triangle is None:
            gains = 1 - np.linalg.norm(self.duals, axis=0)
        else:
            gains = np.diag(self.triangle).real
        return float(2 * (np.log(self.sds).sum() - np.log(gains).sum()))

    def precisions(self) -> NDArray:
        """The inverse covariance's diagonal."""
        if self.triangle is None:
            kept = 1 - np.linalg.norm(self.duals, axis=0)
            return (1 - (1 - kept**2) @ np.abs(self.basis) ** 2) / self.sds**2
        return (np.linalg.norm(self.triangle, axis=1) / self.sds) ** 2
