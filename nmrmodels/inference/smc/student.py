"""Student-t distributions and their mixtures, as proposals with heavy tails."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import solve_triangular
from scipy.special import gammaln

_MAX_PARTS = 20  # each costs time at every move
_DEFENSIVE_WEIGHT = 0.05  # of the broad part, which bounds the importance weights


def log_sum_exp(values: NDArray) -> NDArray:
    """Over the last axis; several times quicker than SciPy's on small arrays."""
    top = np.nan_to_num(values.max(axis=-1), neginf=0)
    with np.errstate(divide="ignore"):
        return top + np.log(np.exp(values - top[..., None]).sum(axis=-1))


@dataclass(frozen=True, eq=False)
class Student:
    mean: NDArray
    scale: NDArray  # a matrix, close to the covariance

    @property
    def dof(self) -> float:
        # With few degrees of freedom in many dimensions, most draws have the wrong radius.
        return max(6.0, len(self.mean))

    @cached_property
    def root(self) -> NDArray:
        sd = np.sqrt(np.diag(self.scale))
        correlation = self.scale / np.outer(sd, sd) + 1e-13 * np.eye(len(sd))
        return sd[:, None] * np.linalg.cholesky(correlation)

    @cached_property
    def _inverse_root(self) -> NDArray:
        return solve_triangular(self.root, np.eye(len(self.mean)), lower=True)

    def whiten(self, points: NDArray) -> NDArray:
        return (points - self.mean) @ self._inverse_root.T

    def colour(self, white: NDArray) -> NDArray:
        return self.mean + white @ self.root.T

    def log_density(self, points: NDArray) -> NDArray:
        white, size, dof = self.whiten(points), len(self.mean), self.dof
        constant = gammaln((dof + size) / 2) - gammaln(dof / 2) - size / 2 * np.log(np.pi * dof)
        constant -= np.log(np.diag(self.root)).sum()
        return constant - (dof + size) / 2 * np.log1p(np.einsum("ij,ij->i", white, white) / dof)

    def draw(self, count: int, rng: np.random.Generator) -> NDArray:
        radius = np.sqrt(self.dof / rng.chisquare(self.dof, (count, 1)))
        return self.colour(radius * rng.standard_normal((count, len(self.mean))))

    def refit(self, points: NDArray, weights: NDArray) -> "Student":
        """Match weighted points, whose weights sum to their worth in independent draws."""
        total, inertia = weights.sum(), len(self.mean) + 1
        mean = (weights @ points + inertia * self.mean) / (total + inertia)
        centred = points - mean
        return Student(
            mean, ((centred.T * weights) @ centred + inertia * self.scale) / (total + inertia)
        )


@dataclass(frozen=True, eq=False)
class StudentMixture:
    """Its first part is broad and never refitted, so that no region is ever left out."""

    parts: list[Student]
    weights: NDArray

    def log_density(self, points: NDArray) -> NDArray:
        return log_sum_exp(self._log_parts(points))

    def draw(self, count: int, rng: np.random.Generator) -> NDArray:
        counts = rng.multinomial(count, self.weights)
        draws = [part.draw(n, rng) for part, n in zip(self.parts, counts, strict=True)]
        return rng.permutation(np.vstack(draws))

    def refit(
        self, points: NDArray, weights: NDArray, rng: np.random.Generator
    ) -> "StudentMixture":
        """Add a few parts where the points cluster, then take some steps of EM."""
        if weights.sum() < 10:
            return self
        seeds = rng.choice(len(points), 3, p=weights / weights.sum())
        parts = [*self.parts, *(self._about(points[seed], points, weights) for seed in seeds)]
        mixture = StudentMixture(parts, np.append(0.7 * self.weights, [0.1] * 3))
        for _ in range(4):
            log_parts = mixture._log_parts(points)
            shares = np.exp(log_parts - log_sum_exp(log_parts)[:, None]) * weights[:, None]
            mass = shares.sum(axis=0) / weights.sum()
            kept = [i for i in np.argsort(-mass[1:])[: _MAX_PARTS - 1] + 1 if mass[i] > 1e-3]
            parts = [self.parts[0], *(mixture.parts[i].refit(points, shares[:, i]) for i in kept)]
            mass = np.array([mass[0] + _DEFENSIVE_WEIGHT, *(mass[kept] + 2e-3)])
            mixture = StudentMixture(parts, mass / mass.sum())
        return mixture

    def _about(self, centre: NDArray, points: NDArray, weights: NDArray) -> Student:
        """A part the size of the nearest fifth of the points' weight."""
        sd = np.sqrt(np.diag(self.parts[0].scale))
        order = np.argsort((((points - centre) / sd) ** 2).sum(axis=1))
        near = order[: max(8, np.searchsorted(np.cumsum(weights[order]), weights.sum() / 5))]
        variance = np.mean((points[near] - centre) ** 2, axis=0) + (1e-9 * sd) ** 2
        return Student(centre, np.diag(variance))

    def _log_parts(self, points: NDArray) -> NDArray:
        return np.array([part.log_density(points) for part in self.parts]).T + np.log(self.weights)
