"""Metropolis-Hastings moves that leave reference^(1−T) · posterior^T unchanged.

A local move first draws the patch that each particle belongs to, and works in its frame.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from nmrmodels.inference.smc.reference import Patch, Reference
from nmrmodels.inference.smc.student import log_sum_exp

Proposal = Callable[[Patch, NDArray], NDArray]


class Particles(NamedTuple):
    points: NDArray
    log_parts: NDArray  # of the reference, by patch
    log_weight: NDArray  # log posterior − log reference

    def take(self, index: NDArray) -> "Particles":
        return Particles(*(array[index] for array in self))


def weigh(reference: Reference, points: NDArray, valid: NDArray) -> Particles:
    parts = reference.log_parts(points)
    log_weight = np.full(len(points), -np.inf)
    if valid.any():
        target = reference.patches[0].mode.problem.target
        log_weight[valid] = target.log_density(points[valid]) - log_sum_exp(parts[valid])
    return Particles(points, parts, np.nan_to_num(log_weight, nan=-np.inf, neginf=-np.inf))


class Mover:
    """The moves at one temperature. Each returns the new particles, and which of them moved."""

    def __init__(self, reference: Reference, temperature: float, rng: np.random.Generator) -> None:
        self.reference, self.temperature, self.rng = reference, temperature, rng

    def independent(self, particles: Particles) -> tuple[Particles, NDArray]:
        """Propose fresh draws from the reference."""
        proposed = weigh(self.reference, *self.reference.draw(len(particles.points), self.rng))
        return self._accept(particles, proposed, 0.0)

    def crank_nicolson(self, particles: Particles, step: float) -> tuple[Particles, NDArray]:
        """Refresh all anchored coordinates in part; a `step` of 1 refreshes them wholly."""
        return self._local(particles, lambda patch, x: self._refresh(patch, x, step), False)

    def redraw_block(self, particles: Particles) -> tuple[Particles, NDArray]:
        """Redraw a wandering block, or a few neighbouring anchored coordinates."""
        return self._local(particles, self._redraw, False)

    def walk(self, particles: Particles) -> tuple[Particles, NDArray]:
        """Step at a random scale in one block, which reaches what the reference leaves out."""
        return self._local(particles, self._step, True)

    def _refresh(self, patch: Patch, points: NDArray, step: float | NDArray) -> NDArray:
        student, points = patch.student, points.copy()
        white = student.whiten(points[:, patch.anchored])
        dof = student.dof + white.shape[1]
        radius = np.sqrt(
            (student.dof + (white**2).sum(axis=1)) / self.rng.chisquare(dof, len(white))
        )
        noise = radius[:, None] * self.rng.standard_normal(white.shape)
        points[:, patch.anchored] = student.colour(np.sqrt(1 - step**2) * white + step * noise)
        return points

    def _redraw(self, patch: Patch, points: NDArray) -> NDArray:
        block = self._choose_blocks(patch, len(points))
        points = self._refresh(patch, points, 1.0 * self._window(patch, block < 0))
        for index, (key, coordinates) in enumerate(patch.wandering):
            rows = np.flatnonzero(block == index)
            points[np.ix_(rows, coordinates)] = self.reference.wanderers[key].draw(
                len(rows), self.rng
            )
        return points

    def _step(self, patch: Patch, points: NDArray) -> NDArray:
        rng, (count, size) = self.rng, points.shape
        block, points = self._choose_blocks(patch, count), points.copy()
        binary = np.flatnonzero(patch.mode.structure.model.is_binary(size))
        flips = np.flatnonzero(rng.random(count) < (0.3 if len(binary) else 0))
        points[flips, rng.choice(binary, len(flips))] *= -1
        block[flips] = len(patch.wandering)

        white = self._window(patch, block < 0) * rng.standard_normal((count, len(patch.anchored)))
        points[:, patch.anchored] += (
            10 ** rng.uniform(-1, 0.7, (count, 1)) * white @ patch.student.root.T
        )
        for index, (_, coordinates) in enumerate(patch.wandering):
            rows = np.flatnonzero(block == index)
            shape = len(rows), len(coordinates)
            scale = patch.mode.structure.spread(size)[coordinates] * 10 ** rng.uniform(
                -3.5, 0, shape
            )
            points[np.ix_(rows, coordinates)] += scale * rng.standard_normal(shape)
        return points

    def _choose_blocks(self, patch: Patch, count: int) -> NDArray:
        """For each particle a wandering block, or a negative number for the anchored ones."""
        return self.rng.integers(-max(1, len(patch.wandering) // 2), len(patch.wandering), count)

    def _window(self, patch: Patch, chosen: NDArray) -> NDArray:
        """For the `chosen` particles, a mask over a short run of whitened coordinates."""
        size = len(patch.anchored)
        start = self.rng.integers(max(size, 1), size=(len(chosen), 1))
        length = self.rng.integers(1, 3 + size // 6, size=(len(chosen), 1))
        return ((np.arange(size) - start) % max(size, 1) < length) & chosen[:, None]

    def _local(
        self, particles: Particles, propose: Proposal, symmetric: bool
    ) -> tuple[Particles, NDArray]:
        """`propose` is either symmetric or reversible with respect to the patch."""
        count = len(particles.points)
        choice = np.argmax(
            particles.log_parts + self.rng.gumbel(size=particles.log_parts.shape), axis=1
        )
        points, valid = np.empty_like(particles.points), np.empty(count, bool)
        for index in np.unique(choice):
            patch, rows = self.reference.patches[index], choice == index
            points[rows] = propose(patch, patch.own_copy(particles.points[rows]))
            valid[rows] = patch.holds(points[rows])
        proposed = weigh(self.reference, points, valid)
        change = (proposed.log_parts - particles.log_parts)[np.arange(count), choice]
        return self._accept(particles, proposed, change if symmetric else 0.0)

    def _accept(
        self, particles: Particles, proposed: Particles, log_ratio: NDArray | float
    ) -> tuple[Particles, NDArray]:
        log_ratio = log_ratio + self.temperature * (proposed.log_weight - particles.log_weight)
        accepted = -self.rng.standard_exponential(len(particles.points)) < log_ratio
        arrays = [
            np.where(accepted, new.T, old.T).T for new, old in zip(proposed, particles, strict=True)
        ]
        return Particles(*arrays), accepted
