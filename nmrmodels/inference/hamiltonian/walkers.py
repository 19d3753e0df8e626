"""Walkers that move in step, so that each evaluation of the model's graphs serves them all."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from nmrmodels.inference.hamiltonian.density import Gaussian
from nmrmodels.inference.hamiltonian.trajectory import ACCEPTANCE, DIVERGENT, acceptance, trajectory
from nmrmodels.inference.hamiltonian.warp import Warped

_FIRST_STEPS, _FEWEST_STEPS, _MOST_STEPS = 3.0, 2.0, 24.0  # in a trajectory
_TURNS = 0.4 * np.pi, 0.6 * np.pi  # varied, so that no direction keeps returning to its start
_START_SPREAD = 0.7  # of the Gaussian's; a walker that starts on a steep wall would stay there
_INERTIA = 30  # draws, which the earlier Gaussian is worth when it is refitted


class Visits(NamedTuple):
    """Over (walker, trajectory, …)."""

    points: NDArray
    log_density: NDArray
    gradient: NDArray
    diverging: NDArray

    def flat(self) -> "Visits":
        return Visits(*(x.reshape(-1, *x.shape[2:]) for x in self))

    def slopes(self) -> tuple[NDArray, NDArray]:
        """All points, and the gradients there."""
        return (flat := self.flat()).points, flat.gradient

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
        self._now = Visits(points, *density.with_gradient(points), np.zeros(count, bool))

    def warm_up(self, n_trajectories: int) -> None:
        """Tune the number of steps, and refit the Gaussian. These draws are not kept."""
        visits = []
        for _ in range(n_trajectories):
            accepted = acceptance(self._move())
            self.steps *= np.exp(np.clip(ACCEPTANCE - accepted, -0.2, 0.3))
            self.steps = float(np.clip(self.steps, _FEWEST_STEPS, _MOST_STEPS))
            visits.append(self._now)
        kept = _stacked(visits[n_trajectories // 4 :])
        self.gaussian = refitted(self.gaussian, *kept.slopes())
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
        """One trajectory for each walker; returns their errors in the energy."""
        self._checkpoint()
        rng, frame, now = self._rng, self.gaussian, self._now
        n_steps = int(self.steps + rng.random())
        angles = rng.uniform(*_TURNS, len(now.points)) / n_steps
        start = frame.whiten(now.points), -now.log_density, -now.gradient @ frame.root
        with np.errstate(all="ignore"):
            end, energy, gradient, errors = trajectory(
                self._energy, frame, *start, angles, n_steps, rng
            )
        points = now.points + (end - start[0]) @ frame.root.T
        gradient = -gradient @ np.linalg.inv(frame.root)
        self._now = Visits(points, -energy, gradient, errors > DIVERGENT)
        return errors

    def _energy(self, frame: Gaussian, position: NDArray) -> tuple[NDArray, NDArray]:
        value, gradient = self.density.with_gradient(frame.colour(position))
        return -value, -gradient @ frame.root


def refitted(gaussian: Gaussian, points: NDArray, gradients: NDArray) -> Gaussian:
    """The Gaussian whose gradient is nearest to the density's at some draws.

    Its covariance is the geometric mean of the draws' and of the inverse of their gradients', as
    in nutpie. For a Gaussian density that is exact with barely more draws than dimensions.
    """
    white, slopes = gaussian.whiten(points), gradients @ gaussian.root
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
