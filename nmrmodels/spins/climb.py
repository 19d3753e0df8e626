"""Levenberg and Marquardt's method for spin systems, and its trials of exchanges."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from nmrmodels.spins.exchanges import Exchange, exchanges, slips
from nmrmodels.spins.views import View

_LEAST_DAMPING, _RISE, _RETRIES = 0.1, 6.0, 4
_CHORD_STEPS, _SETTLED = 5, 0.2  # and the gain in the log posterior that is not worth one
_AT_ONCE = 24  # points
MOST_PENALTY = 16.0  # in the log prior, of an exchange that is tried
_FOLLOWED = 4  # exchanges in each round, which get a climb of their own
_MOST_ROUNDS = 12


@dataclass(frozen=True, eq=False)
class Fit:
    view: View
    point: NDArray
    residual: NDArray

    @classmethod
    def at(cls, view: View, point: NDArray) -> "Fit":
        return cls(view, point, view.data - view.models(point[None])[0])

    @cached_property
    def loss(self) -> float:
        return self.view.loss(self.residual)[0]

    @cached_property
    def value(self) -> float:
        """−log posterior."""
        value = self.loss + self.view.unknowns.penalty(self.point)
        return value if np.isfinite(value) else np.inf

    @cached_property
    def slopes(self) -> NDArray:
        return self.view.slopes(self.point)

    @cached_property
    def weighted_slopes(self) -> NDArray:
        return self.slopes * self.view.loss(self.residual)[1]

    @cached_property
    def information(self) -> NDArray:
        return self.weighted_slopes @ self.slopes.T

    def is_like(self, other: "Fit") -> bool:
        """Whether no shift or coupling differs by what the view resolves."""
        own = slice(self.view.unknowns.at.parameters.stop)
        return bool((np.abs(self.point - other.point) < self.view.steps / 2)[own].all())


class Tried(NamedTuple):
    exchange: Exchange
    point: NDArray
    value: float


def climb(fit: Fit, n_steps: int, least_gain: float = 0.3) -> Fit:
    view, damping = fit.view, _LEAST_DAMPING
    for _ in range(n_steps):
        pull = fit.weighted_slopes @ fit.residual
        for _ in range(_RETRIES):
            step, damping = _step(view, fit.point, fit.information, pull, damping)
            if (moved := Fit.at(view, fit.point + step)).value < fit.value:
                break
            damping = max(_RISE * damping, (fit.weighted_slopes @ fit.residual) @ step)
        else:
            break
        gain, fit, damping = fit.value - moved.value, moved, max(damping / _RISE, _LEAST_DAMPING)
        if gain < least_gain:
            break
    return fit


def _step(
    view: View, point: NDArray, information: NDArray, pull: NDArray, damping: float
) -> tuple[NDArray, float]:
    """With at least this damping, and more for any unknown that would go beyond its slope."""
    precision, prior_pull = view.unknowns.penalty_equations(point)
    precision = (precision + information) * np.outer(view.steps, view.steps)
    pull, dampings = (pull + prior_pull) * view.steps, np.full(len(point), damping)
    for _ in range(8):
        step = np.linalg.solve(precision + np.diag(dampings), pull)
        if (is_long := np.abs(step) > 1.5).sum() == 0:
            break
        dampings[is_long] = 4 * dampings[is_long] + np.diag(precision)[is_long] / 30
    return np.clip(step, -1.5, 1.5) * view.steps, damping


def tried(fit: Fit, starts: list[tuple[Exchange, NDArray]], margin: float) -> list[Tried]:
    """Exchanges from these points, refitted with the slopes of `fit`, as if those still held.

    One whose likelihood stays behind by more than the `margin` is given up. The best is first.
    """
    view, results = fit.view, [Tried(*start, np.inf) for start in starts]
    pending = {number: x.point for number, x in enumerate(results)}
    for _ in range(_CHORD_STEPS):
        numbers, points, pending = list(pending), np.array(list(pending.values())), {}
        for first in range(0, len(numbers), _AT_ONCE):
            residuals = view.data - view.models(points[first : first + _AT_ONCE])
            pulls = residuals @ fit.weighted_slopes.T
            for index, (residual, pull) in enumerate(zip(residuals, pulls, strict=True), first):
                best, here = results[numbers[index]], Fit(view, points[index], residual)
                if here.value < best.value:
                    results[numbers[index]] = Tried(best.exchange, here.point, here.value)
                information = best.exchange(best.exchange(fit.information).T)
                step = _step(view, here.point, information, best.exchange(pull), _LEAST_DAMPING)[0]
                change = step @ best.exchange(np.eye(len(step))) @ fit.slopes
                there = Fit(view, here.point + step, residual - change)
                # These slopes may be far off, so a step may gain twice what they promise.
                gain = here.value - there.value
                if gain > _SETTLED and there.loss - gain < fit.loss + margin:
                    pending[numbers[index]] = there.point
    return sorted(results, key=lambda x: x.value)


def exchanged(fit: Fit, margin: float) -> Fit:
    """Exchanges and slips are made for as long as one gains. Those within `margin` climb."""
    unknowns = fit.view.unknowns
    for _ in range(_MOST_ROUNDS):
        starts = [(x, x(fit.point)) for x in exchanges(unknowns, fit.point, MOST_PENALTY)]
        starts += [
            (Exchange.none(unknowns.size), x)
            for x in slips(unknowns, fit.point, fit.view.resolution)
        ]
        results, best, followed = tried(fit, starts, margin), fit, 0
        for result in results:
            if result.value > fit.value + margin or followed == _FOLLOWED:
                break
            if best is not fit:  # others that gained may gain again, unless they conflict
                again = result.point + result.exchange(best.point - fit.point)
                if (
                    result.value < fit.value
                    and (both := Fit.at(fit.view, again)).value < best.value
                ):
                    best = both
                continue
            other = Fit.at(fit.view, result.point)
            if other.value > fit.value - 1 and not other.is_like(fit):
                other, followed = climb(other, 3), followed + 1
            best = other if other.value < fit.value - 1 else best
        if best is fit:
            break
        fit = climb(best, 4)
    return fit
