"""Two first-order patterns that overlap, and may share peaks, fitted together.

The outermost peak belongs to one of them, whose centre lies halfway to some other peak. What is
symmetric about that centre starts the one pattern, and what is left starts the other.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import least_squares

from nmrmodels.results.multiplets.patterns import MOST_STEPS, Pattern, Shape

_TOLERANCE = 0.05  # in relative RMS misfit; two patterns can mimic much, and so must fit well
_MOST_COUPLINGS = 5  # different ones, in both together
_LEAST_SHARE = 0.08  # of the area; a smaller pattern would hide in the tolerance
_REFINED = 4  # of the starts that fit best

Pair = tuple[Pattern, Pattern]


def best_sum(shape: Shape, places: NDArray, areas: NDArray, largest_coupling: float) -> Pair | None:
    """For a shape with peaks at these places, or None if no pair fits."""
    starts = sorted(_starts(shape, places, areas / areas.sum()), key=lambda x: shape.score(*x))
    supported = [
        pair
        for start in starts[:_REFINED]
        for pair in _simplifications(shape, start)
        if shape.squared_misfit(*pair) < _TOLERANCE**2
        and sum(len(x.spins) for x in pair) <= _MOST_COUPLINGS
        and all(x.parameters[0] > _LEAST_SHARE and shape.allows(x, largest_coupling) for x in pair)
        and abs(pair[0].parameters[1] - pair[1].parameters[1]) > shape.width / 2
    ]
    return min(supported, key=lambda pair: shape.score(*pair), default=None)


def _starts(shape: Shape, places: NDArray, areas: NDArray) -> Iterator[Pair]:
    for total in np.unique(places[[0, -1], None] + places):
        is_image = np.abs(places[:, None] + places - total) < shape.width / 2
        own = np.minimum(areas, is_image @ areas)
        if _LEAST_SHARE < own.sum() < 1 - _LEAST_SHARE:
            firsts, seconds = (list(_patterns(shape, places, x)) for x in (own, areas - own))
            pairs = [(first, second) for first in firsts for second in seconds]
            yield from sorted(pairs, key=lambda pair: shape.score(*pair))[:2]


def _patterns(shape: Shape, places: NDArray, areas: NDArray) -> Iterator[Pattern]:
    is_left = areas > _LEAST_SHARE * areas.max()
    for start in replace(shape, frequency=places[is_left], area=areas[is_left]).starts():
        yield replace(start, parameters=np.append(areas.sum(), start.parameters[1:]))


def _simplifications(shape: Shape, start: Pair) -> Iterator[Pair]:
    """The refined pair, and those in which couplings that are hardly different are made equal."""
    yield (pair := _refined(shape, start))
    for index, pattern in enumerate(pair):
        if shape.has_like_couplings(pattern):
            yield from _simplifications(shape, (shape.merged(pattern), pair[1 - index]))
            break


def _refined(shape: Shape, start: Pair) -> Pair:
    def pair(values: NDArray) -> Pair:
        first, second = np.split(values, [len(start[0].parameters)])
        return replace(start[0], parameters=first), replace(start[1], parameters=second)

    limits = np.hstack([shape.limits(pattern) for pattern in start])
    found = least_squares(
        lambda x: shape.residual(*pair(x)).view(float),
        np.clip(np.concatenate([pattern.parameters for pattern in start]), *limits),
        lambda x: np.hstack([pattern.slopes(shape.time) for pattern in pair(x)]),
        limits,
        x_scale="jac",
        ftol=1e-3,
        max_nfev=MOST_STEPS,
    )
    first, second = pair(found.x)
    return first.ordered(), second.ordered()
