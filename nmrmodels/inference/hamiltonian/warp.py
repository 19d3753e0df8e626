"""Coordinates in which a skewed or curved density is nearly a standard normal one."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from nmrmodels.inference.hamiltonian.density import Density, Gaussian

_REACH = 2.0  # standard deviations, at which each side of an axis is matched
_BEND = np.hypot(1, _REACH) - 1
_PASSES = 8
_RELAXATION, _LONGEST_STEP = 0.6, 0.7  # of Newton's step towards the ridge, and in sd
_MOST_SKEW = 0.8  # of the slope; at 1 the map would not be invertible


@dataclass(frozen=True, eq=False)
class Warped:
    """The density of u, where point = mode + root·(u·slope + (√(1 + u²) − 1)·skew).

    Scales, such as β or a width near zero, have a long tail on one side and a wall on the other,
    and other parameters follow them along a curve. So each scalar variable's axis is stretched to
    fit both sides, as in Geweke's (1989) split normal, and bent to follow the ridge. The matrices
    are triangular, which leaves the Jacobian a product.
    """

    density: Density
    frame: Gaussian
    slope: NDArray
    skew: NDArray

    @classmethod
    def about(cls, density: Density, gaussian: Gaussian) -> "Warped":
        own = sorted(density.model.coordinates.values(), key=np.size)
        order, count = np.concatenate([x.ravel() for x in own]), sum(x.size == 1 for x in own)
        root = np.linalg.qr(gaussian.root[order].T, mode="r").T[np.argsort(order)]
        frame, size = Gaussian(gaussian.mean, root), len(order)
        slope, skew = np.eye(size), np.zeros((size, size))
        if count:
            up, down = np.split(_along_ridges(density, frame, count), 2)
            slope[:count], skew[:count] = (up - down) / (2 * _REACH), (up + down) / (2 * _BEND)
        limits = _MOST_SKEW * np.diag(slope)
        np.fill_diagonal(skew, np.clip(np.diag(skew), -limits, limits))
        return cls(density, frame, slope, skew)

    def points(self, warped: NDArray) -> NDArray:
        return self.frame.colour(warped @ self.slope + (np.hypot(1, warped) - 1) @ self.skew)

    def __call__(self, warped: NDArray) -> NDArray:
        return self.density(self.points(warped)) + self._log_jacobian(self._stretch(warped))

    def with_gradient(self, warped: NDArray) -> tuple[NDArray, NDArray]:
        value, gradient = self.density.with_gradient(self.points(warped))
        pull, length, stretch = (
            gradient @ self.frame.root,
            np.hypot(1, warped),
            self._stretch(warped),
        )
        gradient = pull @ self.slope.T + pull @ self.skew.T * warped / length
        gradient += np.diag(self.skew) / length**3 / stretch
        return value + self._log_jacobian(stretch), gradient

    def _stretch(self, warped: NDArray) -> NDArray:
        return np.diag(self.slope) + np.diag(self.skew) * warped / np.hypot(1, warped)

    def _log_jacobian(self, stretch: NDArray) -> NDArray:
        return np.log(stretch).sum(axis=1) + np.linalg.slogdet(self.frame.root)[1]


def _along_ridges(density: Density, frame: Gaussian, count: int) -> NDArray:
    """Up and then down each of the first axes, the whitened points that are `_REACH` sd away.

    The later axes are free to keep to the ridge, and a distance is judged by the density's drop.
    """
    size = len(frame.mean)
    axes, is_later = np.eye(count, size), np.tile(~np.tri(count, size, dtype=bool), (2, 1))
    probes, top = _REACH * np.vstack([axes, -axes]), density(frame.mean[None])
    for _ in range(_PASSES):
        value, gradient = density.with_gradient(frame.colour(probes))
        pull = gradient @ frame.root * is_later
        length = np.linalg.norm(pull, axis=1, keepdims=True)
        step = pull * np.minimum(_RELAXATION, _LONGEST_STEP / (length + 1e-9))
        drops = np.maximum(top - value - 0.7 * np.vecdot(step, pull), 1e-3)
        # The power is a compromise between an exponential tail and a steep wall.
        factors = np.clip((_REACH**2 / 2 / drops) ** 0.3, 0.8, 1.25)
        probes = (probes + step) * factors[:, None]
    return probes
