"""The distribution that SMC starts from: heavy-tailed fits to the posterior's modes.

Relabelling lines, or turning the common phase by π, copies a mode many times. Each `Patch`
therefore maps a point to its own copy first, and shares its mass equally among the copies.
Its density is then that of the whole labelled space, and the evidence counts every copy once.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from nmrmodels.inference.labels import match_greedily
from nmrmodels.inference.search.optimise import Mode
from nmrmodels.inference.smc.student import Student, StudentMixture, log_sum_exp

Wanderers = Mapping[int, StudentMixture]

_WORTH_OF_A_PARTICLE = 0.3  # in draws, as particles are not independent
_FLOOR = 0.05  # of the weight, shared equally so that every patch is tried


@dataclass(frozen=True, eq=False)
class Patch:
    """One mode: a Student-t in the `anchored` coordinates, and blocks that wander on their own."""

    mode: Mode
    anchored: NDArray  # periodic ones come last
    student: Student
    wandering: list[tuple[int, NDArray]]  # each absent line's group and coordinates

    @classmethod
    def about(cls, mode: Mode) -> "Patch":
        size = len(mode.point)
        lines = [mode.lines[index] for index in sorted(mode.problem.absent)]
        wandering = [(line.group, line.coordinates) for line in lines if len(line.coordinates)]
        anchored = np.setdiff1d(np.arange(size), mode.idle).astype(int)
        anchored = anchored[np.argsort(mode.structure.periods(size)[anchored] > 0, kind="stable")]
        # A binary variable's coordinate is half-normal, with this standard deviation.
        narrowing = np.where(mode.structure.model.is_binary(size), 0.6, 1.0)
        scale = (mode.covariance * np.outer(narrowing, narrowing))[np.ix_(anchored, anchored)]
        return cls(mode, anchored, Student(mode.point[anchored], scale), wandering)

    def own_copy(self, points: NDArray) -> NDArray:
        """The equivalent points whose labels and phase are those of this patch."""
        points = points.copy()
        for coordinates, centres, scales in self._anchors:
            lines = points[:, coordinates]
            matches = match_greedily(lines, centres, scales)
            points[:, coordinates] = np.take_along_axis(lines, matches[..., None], axis=1)
        periods = self.mode.structure.periods(points.shape[1])
        for index in np.flatnonzero(periods):
            gap = points[:, index]
            for place in np.flatnonzero(self.anchored == index):
                # A phase is wrapped about its mean given the rest, as it is tied to the delay.
                gap = (
                    self.student.whiten(points[:, self.anchored])[:, place]
                    * self.student.root[place, place]
                )
            points[:, index] -= periods[index] * np.rint(gap / periods[index])
        return points

    def holds(self, points: NDArray) -> NDArray:
        return (self.own_copy(points) == points).all(axis=1)

    def log_density(self, points: NDArray, wanderers: Wanderers) -> NDArray:
        points = self.own_copy(points)
        total = self.student.log_density(points[:, self.anchored]) - self.mode.log_copies
        for key, coordinates in self.wandering:
            total += wanderers[key].log_density(points[:, coordinates])
        return total

    def draw(self, count: int, wanderers: Wanderers, rng: np.random.Generator) -> NDArray:
        points = np.empty((count, len(self.mode.point)))
        points[:, self.anchored] = self.student.draw(count, rng)
        for key, coordinates in self.wandering:
            points[:, coordinates] = wanderers[key].draw(count, rng)
        return points

    @cached_property
    def _anchors(self) -> list[tuple[NDArray, NDArray, NDArray]]:
        """For each group: its lines' coordinates, anchored lines first, and where those lie."""
        mode, anchors = self.mode, []
        mean, sd = np.zeros((2, len(mode.point)))
        mean[self.anchored] = self.student.mean
        sd[self.anchored] = np.diag(self.student.scale) ** 0.5
        sd[mode.structure.periods(len(sd)) > 0] = np.inf  # a twin must not change the match
        for group in mode.structure.groups(len(mode.point)):
            present = [index for index in group if index not in mode.problem.absent]
            present.sort(key=mode.significance, reverse=True)
            absent = [index for index in group if index in mode.problem.absent]
            coordinates = np.array([mode.lines[index].coordinates for index in present + absent])
            anchors.append(
                (coordinates, mean[coordinates[: len(present)]], sd[coordinates[: len(present)]])
            )
        return anchors


@dataclass(frozen=True, eq=False)
class Reference:
    """A mixture of patches. Draws that leave their patch's copy are void, and have weight zero."""

    patches: list[Patch]
    weights: NDArray
    wanderers: Wanderers

    def log_parts(self, points: NDArray) -> NDArray:
        """Each patch's weighted log density, of shape (point, patch)."""
        parts = [patch.log_density(points, self.wanderers) for patch in self.patches]
        return np.array(parts).T + np.log(self.weights)

    def draw(self, count: int, rng: np.random.Generator) -> tuple[NDArray, NDArray]:
        """Points, and which of them are not void."""
        counts = rng.multinomial(count, self.weights)
        blocks = [p.draw(n, self.wanderers, rng) for p, n in zip(self.patches, counts, strict=True)]
        valid = [patch.holds(block) for patch, block in zip(self.patches, blocks, strict=True)]
        shuffled = rng.permutation(count)
        return np.vstack(blocks)[shuffled], np.concatenate(valid)[shuffled]

    def refit(
        self, points: NDArray, rng: np.random.Generator, weights: NDArray | None = None
    ) -> "Reference":
        """One step of EM towards draws from the posterior, or towards weighted points.

        The `weights` sum to the points' worth in independent draws.
        """
        parts = self.log_parts(points)
        shares = np.exp(parts - log_sum_exp(parts)[:, None])
        shares *= _WORTH_OF_A_PARTICLE if weights is None else weights[:, None]
        patches = []
        visits: dict[int, tuple[list, list]] = {key: ([], []) for key in self.wanderers}
        for patch, share in zip(self.patches, shares.T, strict=True):
            own, share = patch.own_copy(points[share > 1e-3]), share[share > 1e-3]
            patches.append(
                replace(patch, student=patch.student.refit(own[:, patch.anchored], share))
            )
            for key, coordinates in patch.wandering:
                visits[key][0].append(own[:, coordinates])
                visits[key][1].append(share)
        wanderers = {
            key: self.wanderers[key].refit(np.vstack(places), np.concatenate(worth), rng)
            for key, (places, worth) in visits.items()
        }
        return Reference(patches, with_floor(shares.sum(axis=0)), wanderers)


def with_floor(weights: NDArray) -> NDArray:
    """Normalised weights, none so small that its patch would never be tried."""
    return (1 - _FLOOR) * weights / weights.sum() + _FLOOR / len(weights)
