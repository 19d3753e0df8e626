"""A model's parameters from splines, where each coordinate has its own prior and argument.

A search asks for hundreds of small batches, and running the graphs would be most of its cost.
Searches and proposals only say where to look, so they may use these. Samplers never do.
"""

import numpy as np
from numpy.typing import NDArray
from scipy.interpolate import CubicSpline, PPoly

from nmrmodels.inference.density.model import Parameters
from nmrmodels.inference.density.structure import AXIS_POINTS, Structure
from nmrmodels.jit import kernel

_TOLERANCE = 1e-7  # in log prior, and of each argument's range; a prior with a kink exceeds it
_FARTHEST_SWITCH = 10.0  # a binary variable's coordinate is half-normal in size

Place = int | tuple[int, int]  # an index into ``shared``, or as a pair into ``terms``


def is_separable(structure: Structure) -> bool:
    """Whether the graph shows that each coordinate sets one argument and has its own prior."""
    n_shared, shared, terms = (
        structure.model.n_shared,
        structure.moves_shared,
        structure.moves_terms,
    )
    lines = structure.lines(len(structure.binary))
    return bool(
        len(structure.groups(len(shared), "kind")) == 1
        and structure.labellings is None
        and lines[0].position is not None
        and not structure.moves_extra.any()
        and (structure.moves_priors.sum(axis=0) <= 1).all()
        and (structure.n_moved + terms.any(axis=1).sum(axis=1) == 1).all()
        and max(shared.sum(axis=0).max(), terms.sum(axis=0).max()) == 1
        and (terms[:n_shared, 0] == terms[:n_shared, 1]).all()
        and (terms[n_shared:].any(axis=2).sum(axis=1) == 1).all()
    )


def places_of(structure: Structure) -> list[Place]:
    """The argument that each shared coordinate sets, and then each of the first line's."""
    size = structure.model.n_shared + structure.model.per_line
    return [
        int(shared.argmax()) if shared.any() else (0, int(fields.argmax()))
        for shared, fields in zip(
            structure.moves_shared[:size], structure.moves_terms[:size, 0], strict=True
        )
    ]


def use_splines(structure: Structure) -> None:
    """Give a separable model splines as its `quick_parameters`, if they hold at prior draws."""
    if (splines := Splines(structure)).hold_at(structure.draws):
        structure.quick_parameters = splines.parameters_anywhere


class Splines:
    """For any number of lines, from a curve for each shared coordinate and each of one line's.

    A curve gives the coordinate's argument, and its log prior up to a constant.
    """

    def __init__(self, structure: Structure) -> None:
        self._model, self._places = structure.model, places_of(structure)
        count = len(self._places)
        self._is_circular = structure.periods(count) > 0
        self._knots = np.full((count, AXIS_POINTS + 1), np.inf)
        self._cubics = np.full((count, AXIS_POINTS, 4, 2), np.nan)
        for index, place in enumerate(self._places):
            if curve := _curve(structure, index, place):
                self._knots[index, : len(curve.x)] = curve.x
                self._cubics[index, : len(curve.x) - 1] = curve.c.transpose(1, 0, 2)

        # The graphs supply all that is constant, from a point with one line and one with two.
        points = [structure.centre(size)[None] for size in (count, len(structure.binary))]
        exact = [self._model.parameters(point) for point in points]
        self._shared, self._term = exact[0].shared[0], exact[0].terms[0, 0]
        self._constant = self._per_line = 0.0
        one, two = (
            known.log_prior[0] - self.parameters(point).log_prior[0]
            for known, point in zip(exact, points, strict=True)
        )
        self._constant, self._per_line = 2 * one - two, two - one

    def parameters(self, points: NDArray) -> Parameters:
        """The log prior is NaN at points beyond the curves."""
        n_shared, stride = self._model.n_shared, self._model.per_line
        n_lines = self._model.n_lines(points.shape[1])
        values, log_prior = _evaluate(
            np.ascontiguousarray(points, float),
            self._knots,
            self._cubics,
            self._is_circular,
            n_shared,
        )
        shared = np.empty((len(points), len(self._shared)))
        terms = np.empty((len(points), n_lines, len(self._term)))
        shared[:], terms[:] = self._shared, self._term
        for index, place in enumerate(self._places):
            if not isinstance(place, tuple):
                shared[:, place] = values[:, index]
            elif index < n_shared:
                terms[..., place[1]] = values[:, index, None]
            else:
                terms[..., place[1]] = values[:, index::stride]
        return Parameters(log_prior + (self._constant + n_lines * self._per_line), shared, terms)

    def parameters_anywhere(self, points: NDArray) -> Parameters:
        """From the graphs, where the curves do not reach."""
        parameters = self.parameters(points)
        is_beyond = np.isnan(parameters.log_prior).any()
        return self._model.parameters(points) if is_beyond else parameters

    def hold_at(self, points: NDArray) -> bool:
        """Whether they give what the graphs do."""
        own, exact = self.parameters(points), self._model.parameters(points)
        limits = [_TOLERANCE, *(_TOLERANCE * np.ptp(values, axis=0) for values in exact[1:])]
        with np.errstate(invalid="ignore"):
            return all(
                (np.abs(first - second) <= limit).all()
                for first, second, limit in zip(own, exact, limits, strict=True)
            )


def _curve(structure: Structure, coordinate: int, place: Place) -> PPoly | None:
    if structure.binary[coordinate]:
        return _switch_curve(structure, coordinate, place)
    axis = structure.axis(coordinate, place)
    rising, values = np.argsort(axis.coordinate), np.column_stack([axis.value, axis.log_prior])
    return CubicSpline(axis.coordinate[rising], values[rising]) if len(rising) > 1 else None


def _switch_curve(structure: Structure, coordinate: int, place: Place) -> PPoly:
    """A step in the argument at zero, and a parabola in the log prior on each side."""
    points = np.tile(structure.centre(len(structure.binary)), (2, 1))
    points[:, coordinate] = -1, 1
    log_prior, shared, terms = structure.model.parameters(points)
    knots, cubics = _FARTHEST_SWITCH * np.array([-1, 0, 1]), np.zeros((4, 2, 2))
    cubics[3, :, 0] = terms[:, place[0], place[1]] if isinstance(place, tuple) else shared[:, place]
    cubics[1:, :, 1] = [-0.5, -0.5], -knots[:2], log_prior - knots[:2] ** 2 / 2
    return PPoly(cubics, knots)


@kernel
def _evaluate(
    points: NDArray, knots: NDArray, cubics: NDArray, is_circular: NDArray, n_shared: int
) -> tuple[NDArray, NDArray]:
    """Each coordinate's argument, and the sum of the log priors."""
    values, log_prior = np.empty(points.shape), np.zeros(len(points))
    role = 0
    for index in range(points.shape[1]):
        edges, low = knots[role], 0
        for point in range(len(points)):
            x = points[point, index]
            if is_circular[role]:
                x = (x + np.pi) % (2 * np.pi) - np.pi
            if not edges[low] <= x < edges[low + 1]:  # a batch's points mostly lie close together
                low, high = 0, len(edges) - 1
                while high - low > 1:
                    middle = (low + high) // 2
                    low, high = (middle, high) if edges[middle] <= x else (low, middle)
            offset, value, own = x - edges[low] if x >= edges[low] else np.nan, 0.0, 0.0
            for power in range(4):
                value = value * offset + cubics[role, low, power, 0]
                own = own * offset + cubics[role, low, power, 1]
            values[point, index] = value
            log_prior[point] += own
        role = role + 1 if role + 1 < len(knots) else n_shared
    return values, log_prior
