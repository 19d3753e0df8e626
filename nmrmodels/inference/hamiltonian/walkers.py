"""Walkers that move in step, so that each evaluation of the model's graphs serves them all.

In coordinates that a Gaussian whitens, that Gaussian's own motion is a rotation, which is taken
exactly. Only the rest of the density is integrated in steps (Shahbaba and others, 2014).
A quarter turn gives an independent draw, and takes two or three steps if the Gaussian fits well.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from nmrmodels.inference.hamiltonian.density import Gaussian
from nmrmodels.inference.hamiltonian.warp import Warped

_FIRST_STEPS, _FEWEST_STEPS, _MOST_STEPS = 3.0, 2.0, 24.0  # in a trajectory
_ACCEPTANCE = 0.8
_TURNS = 0.4 * np.pi, 0.6 * np.pi  # varied, so that no direction keeps returning to its start
_START_SPREAD = 0.7  # of the Gaussian's; a walker that starts on a steep wall would stay there
_INERTIA = 30  # draws, which the earlier Gaussian is worth when it is refitted


class Visits(NamedTuple):
    """Over (walker, trajectory, …)."""

    points: NDArray
    log_density: NDArray
    gradient: NDArray

    def flat(self) -> "Visits":
        return Visits(*(x.reshape(-1, *x.shape[2:]) for x in self))

    def followed_by(self, later: "Visits") -> "Visits":
        return Visits(*(np.concatenate(pair, axis=1) for pair in zip(self, later, strict=True)))


class Walkers:
    def __init__(
        self,
        density: Warped,
        count: int,
        rng: np.random.Generator,
        checkpoint: Callable[[], None],
    ) -> None:
        size = len(density.slope)
        gaussian = Gaussian(np.zeros(size), np.eye(size))
        self.density, self.gaussian, self._rng, self._checkpoint = (
            density,
            gaussian,
            rng,
            checkpoint,
        )
        self.steps = _FIRST_STEPS
        points = gaussian.draw(count, rng, _START_SPREAD)
        points[~np.isfinite(density(points))] = gaussian.mean
        self._now = Visits(points, *density.with_gradient(points))

    def warm_up(self, n_trajectories: int) -> None:
        """Tune the number of steps, and refit the Gaussian. These draws are not kept."""
        visits = []
        for _ in range(n_trajectories):
            acceptance = self._move()
            self.steps *= np.exp(np.clip(_ACCEPTANCE - acceptance.mean(), -0.2, 0.3))
            self.steps = float(np.clip(self.steps, _FEWEST_STEPS, _MOST_STEPS))
            visits.append(self._now)
        kept = _stacked(visits[n_trajectories // 4 :])
        self.gaussian = refitted(self.gaussian, kept.flat())
        # A walker that never moved is on a wall. It starts again from where another has been.
        is_stuck = (kept.points[:, 0] == kept.points[:, -1]).all(axis=1)
        if is_stuck.any() and not is_stuck.all():
            donors = self._rng.choice(np.flatnonzero(~is_stuck), len(is_stuck))
            sources = np.where(is_stuck, donors, np.arange(len(is_stuck)))
            self._now = Visits(*(x[sources] for x in self._now))

    def walk(self, n_trajectories: int) -> Visits:
        visits = []
        for _ in range(n_trajectories):
            self._move()
            visits.append(self._now)
        return _stacked(visits)

    def _move(self) -> NDArray:
        """One trajectory for each walker; returns their probabilities of acceptance."""
        self._checkpoint()
        rng, frame, now = self._rng, self.gaussian, self._now
        n_steps = int(self.steps + rng.random())
        step = rng.uniform(*_TURNS, (len(now.points), 1)) / n_steps
        position, momentum = frame.whiten(now.points), rng.standard_normal(now.points.shape)
        before, end = now.log_density - (momentum**2).sum(axis=1) / 2, now
        for _ in range(n_steps):
            momentum = momentum + step / 2 * (end.gradient @ frame.root + position)
            position, momentum = (
                np.cos(step) * position + np.sin(step) * momentum,
                np.cos(step) * momentum - np.sin(step) * position,
            )
            points = frame.colour(position)
            end = Visits(points, *self.density.with_gradient(points))
            momentum = momentum + step / 2 * (end.gradient @ frame.root + position)
        with np.errstate(over="ignore"):
            after = end.log_density - (momentum**2).sum(axis=1) / 2
        acceptance = np.exp(np.minimum(after - before, 0))
        moves = rng.random(len(acceptance)) < acceptance
        self._now = Visits(*(np.where(moves, x.T, y.T).T for x, y in zip(end, now, strict=True)))
        return acceptance


def refitted(gaussian: Gaussian, visits: Visits) -> Gaussian:
    """The Gaussian whose gradient is nearest to the density's at some draws.

    Its covariance is the geometric mean of the draws' and of the inverse of their gradients', as
    in nutpie. For a Gaussian density that is exact with barely more draws than dimensions.
    """
    white, slopes = gaussian.whiten(visits.points), visits.gradient @ gaussian.root
    count, size = white.shape
    spread, bend = (
        ((x - x.mean(axis=0)).T @ (x - x.mean(axis=0)) + _INERTIA * np.eye(size))
        / (count + _INERTIA)
        for x in (white, slopes)
    )
    half, inverse_half = _power(bend, 0.5), _power(bend, -0.5)
    covariance = inverse_half @ _power(half @ spread @ half, 0.5) @ inverse_half
    centre = white.mean(axis=0) + covariance @ slopes.mean(axis=0)
    return Gaussian(gaussian.colour(centre), gaussian.root @ _power(covariance, 0.5))


def _power(matrix: NDArray, exponent: float) -> NDArray:
    values, vectors = np.linalg.eigh(matrix)
    return vectors * np.maximum(values, 1e-12) ** exponent @ vectors.T


def _stacked(visits: list[Visits]) -> Visits:
    return Visits(*(np.stack(x, axis=1) for x in zip(*visits, strict=True)))
