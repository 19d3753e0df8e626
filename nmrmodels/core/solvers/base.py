"""What a solver does, whichever way it stores the problem."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import solve_triangular

from nmrmodels.core import parameters as slot
from nmrmodels.core.description import Description
from nmrmodels.core.peaks import Periodogram

_ROUNDING = 1e-17  # of the data's energy: what is left of data that are fitted exactly


@dataclass(frozen=True, eq=False)
class LinearFit:
    """The best amplitudes at one set of parameters, with no constraint on their signs."""

    description: Description
    shared: NDArray
    terms: NDArray
    coefficients: NDArray  # each signal's complex factor; a line's is on top of its own phase
    norms: NDArray  # Σ|signal|²
    signal_of_column: NDArray
    turns: NDArray  # each real column is its signal times this
    amplitudes: NDArray  # of the real columns
    factor: NDArray  # the lower Cholesky factor of P
    misfit: float  # Q
    residual: NDArray  # whitened and mixed, with the shape error taken out

    @property
    def variance(self) -> float:
        if self.description.integrate_sigma:
            return self.misfit / self.description.n_values
        return self.shared[slot.SIGMA] ** 2

    @property
    def is_exact(self) -> bool:
        return self.misfit < _ROUNDING * np.linalg.norm(self.description.data) ** 2

    @cached_property
    def noise(self) -> NDArray:
        """The residual, with as much noise put back as the fitted shape error took out of it."""
        shape = self.description.shape_error
        if shape is None or not slot.shape_error(self.shared):
            return self.residual
        real, imag = np.random.default_rng(0).standard_normal((2, len(shape.sizes)))
        taken = shape.combine(
            np.sqrt(self.variance * shape.shares(self.shared)) * (real + 1j * imag)
        )
        return self.residual + self.description.whitening.mix(taken, 0.0)

    @property
    def noise_fid(self) -> NDArray:
        """`noise` as it lies in the FID."""
        whitening = self.description.whitening
        return whitening.as_fid(whitening.mix(self.noise, self.shared[slot.RHO], power=0.5)[None])[
            0
        ]

    @cached_property
    def signal_of_term(self) -> NDArray:
        own = slot.amplitude_of_term(self.terms)
        return own + len(self.coefficients) - 1 - own.max(initial=0)

    @cached_property
    def periodogram(self) -> Periodogram:
        return Periodogram(self.description.observation.as_series(self.residual), self.variance)


class Draws(NamedTuple):
    """From the linear part's posterior, for each particle."""

    coefficients: NDArray  # as in `LinearFit`
    departures: NDArray  # the complex amplitudes of the shape error's functions
    sigma: NDArray
    cells: NDArray  # of the flattened (n_cos, n_sin) table
    cell_probabilities: NDArray  # averaged over the particles

    @classmethod
    def without_orders(cls, coefficients: NDArray, sigma: NDArray) -> "Draws":
        """Of a problem with no solvent and no columns of shape error."""
        count = len(sigma)
        return cls(coefficients, np.zeros((count, 0)), sigma, np.zeros(count, int), np.ones(1))


class Solver(ABC):
    """Batches of parameters are `shared` (particle, value) and `terms` (particle, term, field)."""

    def __init__(self, description: Description) -> None:
        self.description = description

    @abstractmethod
    def log_likelihood(self, shared: NDArray, terms: NDArray) -> NDArray:
        """With the amplitudes integrated out; -inf where the parameters are impossible."""

    @abstractmethod
    def value_and_gradient(self, shared: NDArray, terms: NDArray) -> tuple[NDArray, ...]:
        """log L of a batch, and its derivatives with respect to `shared` and `terms`."""

    @abstractmethod
    def fit(self, shared: NDArray, terms: NDArray) -> LinearFit:
        """For one particle, at the solvent's most probable orders."""

    @abstractmethod
    def draw(self, shared: NDArray, terms: NDArray, rng: np.random.Generator) -> Draws:
        """The solvent's orders, then σ, then the amplitudes."""

    def slope_products(
        self, fit: LinearFit, shared: NDArray, terms: NDArray
    ) -> tuple[NDArray, ...]:
        """⟨slope, slope⟩ and ⟨slope, column⟩ under the noise, shape error included.

        Particles come in pairs about the fit. A slope is how much the first one's signal exceeds
        the second one's, at the fit's amplitudes.
        """
        description = self.description

        def signals(*parameters: NDArray) -> NDArray:
            return np.vstack([block.values for block in description.whitened(*parameters)])

        fids = [
            fit.coefficients @ signals(*particle) + description.mean(particle[0])
            for particle in zip(shared, terms, strict=True)
        ]
        pairs = np.reshape(fids, (-1, 2, len(fit.residual)))
        columns = fit.turns[:, None] * signals(fit.shared, fit.terms)[fit.signal_of_column]
        return self._products(fit, pairs[:, 0] - pairs[:, 1], columns)

    def near(self, fit: LinearFit) -> "Solver":
        """A solver with the same answers, which may be quicker close to this fit."""
        return self

    def _products(self, fit: LinearFit, slopes: NDArray, columns: NDArray) -> tuple[NDArray, ...]:
        """`slope_products` from whitened, complex values."""
        description, rho = self.description, fit.shared[slot.RHO]
        mix, shape = description.whitening.mix, description.shape_error
        rows = np.ascontiguousarray(mix(np.vstack([slopes, columns]), rho))
        products = rows[: len(slopes)].view(float) @ rows.view(float).T
        if shape is not None and slot.shape_error(fit.shared):
            if description.is_circular:
                overlaps = (rows.conj() @ shape.functions.T) * np.sqrt(shape.shares(fit.shared))
                overlaps = overlaps.view(float)
            else:
                scaled = shape.spreads(fit.shared)[:, None] * shape.functions
                basis = np.ascontiguousarray(mix(np.vstack([scaled, 1j * scaled]), rho)).view(float)
                root = np.linalg.cholesky(basis @ basis.T + np.eye(len(basis)))
                overlaps = solve_triangular(root, basis @ rows.view(float).T, lower=True).T
            products -= overlaps[: len(slopes)] @ overlaps.T
        return products[:, : len(slopes)], products[:, len(slopes) :]
