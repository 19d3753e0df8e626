"""What each coordinate of a model does, found by varying it.

The samplers know a model only as a graph. To search it well they must know which
coordinates move which lines, and to count its modes, which symmetries it has.
"""

from dataclasses import dataclass, replace
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.sparse.csgraph import connected_components

from nmrmodels.inference.density.target import Parameters, Target
from nmrmodels.likelihood import design as layout

_OWN_COLUMNS = [layout.FREQUENCY, layout.DECAY, layout.GAUSSIAN, layout.WEIGHT, layout.OWN_PHASE]
_AXIS_POINTS = 2049


@dataclass(frozen=True, eq=False)
class Unit:
    """Terms that move together, such as a line or a multiplet, and the coordinates they own.

    Units of one `group` are interchangeable. `position` and `width` index `coordinates`.
    """

    terms: NDArray
    coordinates: NDArray
    position: int | None
    width: int | None
    width_column: int
    reach: tuple[float, float]
    group: int


class Axis(NamedTuple):
    """One kernel argument and the log prior along one coordinate, by rising argument."""

    coordinate: NDArray
    value: NDArray
    log_prior: NDArray


class Anatomy:
    """The roles of a target's coordinates. With `any_count`, points may have any length."""

    def __init__(self, target: Target, any_count: bool = False) -> None:
        self.target, self.any_count = target, any_count
        draws = target.prior_draws
        if any_count:  # two lines tell what is shared from what is not
            draws = np.hstack([draws, draws[::-1, target.n_shared :]])
        self.draws, self.binary = draws, target.is_binary(draws.shape[1])
        low, self._centre, high = np.quantile(draws, [0.1, 0.5, 0.9], axis=0)
        self._spread = np.where(self.binary, 1.0, (high - low) / 2.56)

        sample = target.parameters(draws[:64])
        if not np.isfinite(sample.log_prior).any():
            raise ValueError(
                "the model's log density is -inf at every draw from its priors: "
                "does a prior leave out its line's window?"
            )
        self._base = draws[np.argmax(np.isfinite(sample.log_prior))]
        if not np.isfinite(target.parameters(self._centre[None]).log_prior[0]):
            self._centre = self._base
        self.moves_shared, self.moves_terms = self._influences()
        self._units = self._grouped(self._find_units(sample))
        self.phase, self.delay = self._sole_driver(layout.PHASE), self._sole_driver(layout.DELAY)
        self.period = self._phase_period()
        self.phase_is_unknown = bool(
            sample.terms.size and abs(np.exp(1j * sample.terms[..., layout.PHASE]).mean()) < 0.35
        )
        solvent = self.moves_shared[:, [layout.SOLVENT_FREQUENCY, layout.SOLVENT_DECAY]]
        self.solvent = np.flatnonzero(solvent.any(axis=1))
        self.axis = cache(self._tabulate)

    def units(self, size: int) -> list[Unit]:
        """The units of a point with `size` coordinates."""
        if not self.any_count:
            return self._units
        first, stride = self._units[0], self.target.per_line
        return [
            replace(first, terms=first.terms + line, coordinates=first.coordinates + line * stride)
            for line in range(self.target.n_lines(size))
        ]

    def groups(self, size: int) -> list[list[int]]:
        """The indices of each set of two or more interchangeable units."""
        members: dict[int, list[int]] = {}
        for index, unit in enumerate(self.units(size)):
            members.setdefault(unit.group, []).append(index)
        return [group for group in members.values() if len(group) > 1]

    def centre(self, size: int) -> NDArray:
        return self._centre[self.like(np.arange(size))]

    def spread(self, size: int) -> NDArray:
        """The prior's standard deviation in each coordinate, from its quantiles."""
        return self._spread[self.like(np.arange(size))]

    def plausible(self, coordinate: int) -> tuple[float, float]:
        """Bounds well beyond the prior's draws, between which a search may start."""
        like = self.like(np.array(coordinate))
        margin = 1.5 * self._spread[like]
        return self.draws[:, like].min() - margin, self.draws[:, like].max() + margin

    def like(self, coordinates: NDArray) -> NDArray:
        """The coordinates of `draws` that play the same roles as these."""
        start = self.target.n_shared
        if not self.any_count:
            return coordinates
        return np.where(
            coordinates < start, coordinates, start + (coordinates - start) % self.target.per_line
        )

    def loose_coordinates(self) -> NDArray:
        """Coordinates that shape the signal, but that no peak in a spectrum points to."""
        in_basis = self.moves_shared[:, self._first_basis_slot() :].any(axis=1)
        loose = in_basis | self.moves_terms[..., [*_OWN_COLUMNS, layout.PHASE]].any(axis=(1, 2))
        loose[[index for index in (self.phase, self.delay) if index is not None]] = False
        for unit in self._units:
            known = [index for index in (unit.position, unit.width) if index is not None]
            loose[unit.coordinates[known]] = False
        if self.any_count:
            loose[self.target.n_shared :] = False
        return np.flatnonzero(loose & ~self.binary)

    def axis_of(self, coordinate: int, term: int, column: int) -> Axis:
        """How one column of a term follows a coordinate, for points of any length."""
        like = int(self.like(np.array(coordinate)))
        return self.axis(like, (0 if self.any_count else int(term), column))

    def steer(
        self, points: NDArray, coordinate: int, term: int, column: int, wanted: NDArray
    ) -> None:
        """Move one coordinate of each point, in place, until a term's column is as `wanted`."""
        axis = self.axis_of(coordinate, term, column)
        aim = np.array(np.broadcast_to(wanted, len(points)))
        for _ in range(2):  # the table is coarse, and other coordinates may shift the value
            points[:, coordinate] = np.interp(aim, axis.value, axis.coordinate)
            aim += wanted - self.target.parameters(points).terms[:, term, column]
        points[:, coordinate] = np.interp(aim, axis.value, axis.coordinate)

    def _tabulate(self, coordinate: int, slot: int | tuple[int, int]) -> Axis:
        """`slot` indexes ``shared``, or as a pair ``terms``."""
        grid = self._centre[coordinate] + self._spread[coordinate] * np.linspace(
            -12, 12, _AXIS_POINTS
        )
        if coordinate == self.phase and self.period:
            grid = np.linspace(-np.pi, np.pi, _AXIS_POINTS) * (1 - 1e-12)
        points = np.tile(self._centre, (len(grid), 1))
        points[:, coordinate] = grid
        log_prior, shared, terms = self.target.parameters(points)
        value = terms[:, slot[0], slot[1]] if isinstance(slot, tuple) else shared[:, slot]
        order = np.flatnonzero(np.isfinite(value + log_prior))
        order = order[np.unique(value[order], return_index=True)[1]]
        return Axis(grid[order], value[order], log_prior[order])

    def _first_basis_slot(self) -> int:
        design = self.target.design
        return layout.N_HEAD + design.shape_matrix.shape[1] - 1 + len(design.extra_own_phase)

    def _influences(self) -> tuple[NDArray, NDArray]:
        step = np.where(self.binary, -2 * self._base, 0.1 * self._spread)
        _, shared, terms = self.target.parameters(
            np.vstack([self._base, self._base + np.diag(step)])
        )
        return _differs(shared[1:], shared[0]), _differs(terms[1:], terms[0])

    def _find_units(self, sample: Parameters) -> list[Unit]:
        shifts = self.moves_terms[..., layout.FREQUENCY].astype(int)
        count, labels = connected_components(shifts.T @ shifts) if shifts.shape[1] else (0, None)
        in_terms_alone = ~self.moves_shared.any(axis=1) & self.moves_terms.any(axis=(1, 2))
        candidates = in_terms_alone & ~np.delete(self.moves_terms, _OWN_COLUMNS, 2).any(axis=(1, 2))
        steps = self.target.parameters(np.vstack([self._base, self._base + np.diag(self._spread)]))
        travel = np.nan_to_num(steps.terms[1:] - steps.terms[0])

        units = []
        for label in range(count):
            inside = labels == label
            owned = np.flatnonzero(candidates & ~self.moves_terms[:, ~inside].any(axis=(1, 2)))
            moved = np.abs(travel[owned][:, inside].mean(axis=1))
            position = _largest(moved[:, layout.FREQUENCY])
            if position is not None:
                moved[position] = 0
            column = layout.DECAY if moved[:, layout.DECAY].any() else layout.GAUSSIAN
            frequencies = sample.terms[:, inside, layout.FREQUENCY]
            margin = 0.1 * np.ptp(frequencies)
            reach = frequencies.min() - margin, frequencies.max() + margin
            units.append(
                Unit(
                    np.flatnonzero(inside),
                    owned,
                    position,
                    _largest(moved[:, column]),
                    column,
                    reach,
                    label,
                )
            )
        return units

    def _grouped(self, units: list[Unit]) -> list[Unit]:
        """Give one group to units whose exchange leaves the model as it was."""
        points = np.vstack([self._base, self.draws[-2:]])
        before, remaining = self.target.parameters(points), list(range(len(units)))
        while len(remaining) > 1:
            first = units[remaining.pop(0)]
            for index in list(remaining):
                other = units[index]
                if _could_exchange(first, other) and self._exchanges(first, other, points, before):
                    units[index] = replace(other, group=first.group)
                    remaining.remove(index)
        return units

    def _exchanges(self, first: Unit, second: Unit, points: NDArray, before: Parameters) -> bool:
        swapped, terms = points.copy(), before.terms.copy()
        for array, a, b in (
            (swapped, first.coordinates, second.coordinates),
            (terms, first.terms, second.terms),
        ):
            array[:, np.r_[a, b]] = array[:, np.r_[b, a]]
        after = self.target.parameters(swapped)
        same_prior = np.allclose(after.log_prior, before.log_prior, rtol=0, atol=1e-8)
        return (
            same_prior
            and np.isfinite(after.log_prior[0])
            and not _differs(after.terms, terms).any()
        )

    def _sole_driver(self, column: int) -> int | None:
        """The one coordinate that sets this column of every term, and nothing else."""
        drivers = np.flatnonzero(self.moves_terms[..., column].any(axis=1))
        if len(drivers) != 1:
            return None
        moved = self.moves_terms[drivers[0]]
        alone = moved.sum() == moved[:, column].sum() and not self.moves_shared[drivers[0]].any()
        return int(drivers[0]) if alone else None

    def _phase_period(self) -> float | None:
        """π if the phase's coordinate wraps around and its twin is as probable, 2π if not."""
        if self.phase is None:
            return None
        points = np.tile(self._base, (3, 1))
        points[:, self.phase] += [0, np.pi, 2 * np.pi]
        log_prior, _, terms = self.target.parameters(points)
        turned = np.exp(1j * (terms[..., layout.PHASE] - terms[0, :, layout.PHASE]))
        unchanged = np.isclose(log_prior, log_prior[0], rtol=0, atol=1e-8)
        if not (unchanged[2] and np.allclose(turned[2], 1)):
            return None
        return np.pi if unchanged[1] and np.allclose(turned[1] ** 2, 1) else 2 * np.pi


def _differs(new: NDArray, old: NDArray) -> NDArray:
    return ~np.isclose(new, old, rtol=1e-12, atol=0, equal_nan=True)


def _largest(sizes: NDArray) -> int | None:
    return int(np.argmax(sizes)) if (sizes > 1e-9 * np.abs(sizes).max(initial=0)).any() else None


def _could_exchange(first: Unit, second: Unit) -> bool:
    alike = len(first.terms) == len(second.terms) and len(first.coordinates) == len(
        second.coordinates
    )
    return alike and len(first.coordinates) > 0 and overlaps(first, second)


def overlaps(first: Unit, second: Unit) -> bool:
    """Whether two units can lie at the same frequency."""
    return first.reach[0] <= second.reach[1] and second.reach[0] <= first.reach[1]
