"""What each coordinate of a model does, and which symmetries the model has.

Whatever bears on the answer is read from the graph: which arguments a coordinate moves, which
lines are interchangeable, and which phases repeat. Draws from the prior only supply scales.
"""

from dataclasses import dataclass, replace
from functools import cache
from itertools import product
from math import prod
from typing import NamedTuple

import numpy as np
import pymc as pm
from numpy.typing import NDArray
from pymc.distributions.transforms import CircularTransform
from scipy.sparse.csgraph import connected_components

from nmrmodels.core import parameters as slot
from nmrmodels.inference.density.graph import GraphFunction
from nmrmodels.inference.density.labellings import (
    MOST_LABELLINGS,
    Labellings,
    assignments,
    count_assignments,
)
from nmrmodels.inference.density.model import ModelFunction
from nmrmodels.inference.density.tracing import PRIME

AXIS_POINTS = 2049

_AXIS_END = 5.0  # sinh of this is how many of the prior's sd an axis reaches, 74
_ALIKE = 3.0  # lines whose priors' widths differ by more are best searched for as different lines
_COMMON_FIELDS = [slot.PHASE, slot.DELAY, slot.BETA]


@dataclass(frozen=True, eq=False)
class Line:
    """Terms whose frequencies move together, such as a multiplet, and the coordinates they own.

    Lines of one `group` are interchangeable in the target, and those of one `kind` in the model
    too. `position` and `width` index `coordinates`; `reach` is where the prior lets the line lie.
    """

    terms: NDArray
    coordinates: NDArray
    position: int | None
    width: int | None
    width_field: int
    reach: tuple[float, float]
    parts: tuple[int, ...]  # the marginals that it is in
    group: int
    kind: int

    @property
    def is_single(self) -> bool:
        return len(self.terms) == len(self.parts)

    def overlaps(self, other: "Line") -> bool:
        is_near = self.reach[0] <= other.reach[1] and other.reach[0] <= self.reach[1]
        return is_near and self.parts == other.parts


class Phasing(NamedTuple):
    """The coordinates that alone set some terms' common phase and delay, if any do."""

    phase: int | None
    delay: int | None
    terms: NDArray | slice


class Axis(NamedTuple):
    """One of the solvers' arguments and the log prior along one coordinate, by rising argument."""

    coordinate: NDArray
    value: NDArray
    log_prior: NDArray


class Structure:
    """With `any_count` the model has two lines, and stands for one with any number."""

    def __init__(self, model: ModelFunction, any_count: bool = False) -> None:
        self.model, self.any_count, self.draws = model, any_count, model.prior_draws.copy()
        size = self.draws.shape[1]
        self.binary = model.is_binary(size)
        self._start = np.random.default_rng(0).integers(PRIME, size=size)
        self._prints = prints = model.fingerprints(self._start + np.eye(1 + size, size, -1, int))
        self.moves_priors, self.moves_extra, self.moves_shared, self.moves_terms = (
            x[1:] != x[0] for x in prints[:4]
        )
        for rising in model.ordered:
            self.moves_extra[rising] = True
        # How many different entries of `shared` each coordinate sets; copies of one count once.
        self.n_moved = np.array(
            [len(np.unique(prints.shared[0, moved])) for moved in self.moves_shared]
        )
        self._measure_priors()
        self._lines, self.labellings = self._with_symmetries(self._find_lines())
        owned = [coordinate for line in self._lines for coordinate in line.coordinates]
        self.couples_lines = self.labellings is not None or bool(self.moves_extra[owned].any())
        self.phasings, self._periods = self._find_phasings(owned), self._find_periods()
        self.axis = cache(self._tabulate)
        self.quick_parameters = model.parameters  # for searches and proposals; see `use_splines`

    def lines(self, size: int) -> list[Line]:
        """The lines of a point with `size` coordinates."""
        if not self.any_count:
            return self._lines
        first, stride = self._lines[0], self.model.per_line
        return [
            replace(first, terms=first.terms + line, coordinates=first.coordinates + line * stride)
            for line in range(self.model.n_lines(size))
        ]

    def groups(self, size: int, by: str = "group") -> list[list[int]]:
        """The indices of each set of two or more lines of one group, or of one kind."""
        members: dict[int, list[int]] = {}
        for index, line in enumerate(self.lines(size)):
            members.setdefault(getattr(line, by), []).append(index)
        return [group for group in members.values() if len(group) > 1]

    def centre(self, size: int) -> NDArray:
        return self._centre[self.role_of(np.arange(size))]

    def spread(self, size: int) -> NDArray:
        """The prior's standard deviation in each coordinate, from its quantiles."""
        return self._spread[self.role_of(np.arange(size))]

    def periods(self, size: int) -> NDArray:
        """After how much the density repeats in each coordinate; 0 where it does not."""
        return self._periods[self.role_of(np.arange(size))]

    def role_of(self, coordinates: NDArray) -> NDArray:
        """The coordinates of `draws` that play the same roles as these."""
        if not self.any_count:
            return coordinates
        start, stride = self.model.n_shared, self.model.per_line
        return np.where(coordinates < start, coordinates, start + (coordinates - start) % stride)

    def movers_of(self, slots: NDArray | list[int]) -> NDArray:
        """The coordinates that move any of these entries of ``shared``."""
        return np.flatnonzero(self.moves_shared[:, slots].any(axis=1))

    def loose_coordinates(self) -> NDArray:
        """Those that shape the signal, but that no peak in a spectrum points to."""
        loose = np.delete(self.moves_terms, [slot.DELAY, slot.BETA], axis=2).any(axis=(1, 2))
        for part in self.model.parts:
            description = part.marginal.description
            for block in description.extras:
                loose[
                    self.movers_of(
                        part.shared.start + np.r_[description.slots[block]][block.shaping]
                    )
                ] = True
        known = [
            x.coordinates[i] for x in self._lines for i in (x.position, x.width) if i is not None
        ]
        loose[[*known, *(x.phase for x in self.phasings if x.phase is not None)]] = False
        if self.any_count:
            loose[self.model.n_shared :] = False
        return np.flatnonzero(loose & ~self.binary)

    def axis_of(self, coordinate: int, term: int, field: int) -> Axis:
        """How one field of a term follows a coordinate, for points of any length."""
        return self.axis(
            int(self.role_of(np.array(coordinate))), (0 if self.any_count else int(term), field)
        )

    def steer(
        self, points: NDArray, coordinate: int, term: int, field: int, wanted: NDArray
    ) -> None:
        """Move one coordinate of each point, in place, until a term's field is as `wanted`."""
        axis = self.axis_of(coordinate, term, field)
        aim = np.array(np.broadcast_to(wanted, len(points)))
        for _ in range(2):  # the table is coarse, and other coordinates may shift the value
            points[:, coordinate] = np.interp(aim, axis.value, axis.coordinate)
            aim += wanted - self.quick_parameters(points).terms[:, term, field]
        points[:, coordinate] = np.interp(aim, axis.value, axis.coordinate)

    def _tabulate(self, coordinate: int, place: int | tuple[int, int]) -> Axis:
        """`place` indexes ``shared``, or as a pair ``terms``."""
        steps = np.linspace(-1, 1, AXIS_POINTS)
        grid = self._centre[coordinate] + self._spread[coordinate] * np.sinh(_AXIS_END * steps)
        grid = np.pi * (1 - 1e-12) * steps if self._periods[coordinate] else grid
        points = np.tile(self._centre, (len(grid), 1))
        points[:, coordinate] = grid
        _, shared, terms = self.model.parameters(points)
        log_prior = self.model.own_log_prior(points)
        value = terms[:, place[0], place[1]] if isinstance(place, tuple) else shared[:, place]
        kept = np.flatnonzero(np.isfinite(value + log_prior))
        kept = kept[np.unique(value[kept], return_index=True)[1]]
        return Axis(grid[kept], value[kept], log_prior[kept])

    def _measure_priors(self) -> None:
        low, self._centre, high = np.quantile(self.draws, [0.1, 0.5, 0.9], axis=0)
        self._spread = np.where(self.binary, 1.0, (high - low) / 2.56)
        self._centre, self._spread = self.centre(len(low)), self.spread(len(low))
        allowed = np.isfinite(self.model.own_log_prior(np.vstack([self._centre, self.draws[:64]])))
        if not allowed.any():
            raise ValueError(
                "the model's log density is -inf at every draw from its priors: "
                "does a prior leave out its line's window?"
            )
        self._centre = self._centre if allowed[0] else self.draws[np.argmax(allowed) - 1]

    def _find_lines(self) -> list[Line]:
        moves = self.moves_terms
        shifts = moves[..., slot.FREQUENCY].astype(int)
        count, labels = connected_components(shifts.T @ shifts) if shifts.shape[1] else (0, None)
        candidates = ~self.moves_shared.any(axis=1) & moves.any(axis=(1, 2))
        if count == 1:  # a lone line's phase, delay and β are as good as common ones
            candidates &= ~moves[..., _COMMON_FIELDS].any(axis=(1, 2))
        sample = self.model.parameters(self.draws[:64]).terms
        steps = self.model.parameters(
            self._centre + np.eye(1 + len(moves), len(moves), -1) * self._spread
        ).terms
        travel, part_of_term = np.nan_to_num(steps[1:] - steps[0]), np.zeros(shifts.shape[1], int)
        for index, part in enumerate(self.model.parts):
            part_of_term[part.terms] = index

        lines = []
        for label in range(count):
            inside = labels == label
            owned = np.flatnonzero(candidates & ~moves[:, ~inside].any(axis=(1, 2)))
            if not self.any_count:  # so that like lines list their coordinates alike
                owned = owned[np.argsort(moves[owned].any(axis=1).argmax(axis=1), kind="stable")]
            moved = np.abs(travel[owned][:, inside].mean(axis=1))
            if (position := _largest(moved[:, slot.FREQUENCY])) is not None:
                moved[position] = 0
            field = slot.DECAY if moved[:, slot.DECAY].any() else slot.GAUSSIAN
            frequencies = sample[:, inside, slot.FREQUENCY]
            margin = 0.1 * np.ptp(frequencies)  # which 64 draws fall short by
            reach = frequencies.min() - margin, frequencies.max() + margin
            terms, parts = np.flatnonzero(inside), tuple(np.unique(part_of_term[inside]).tolist())
            lines.append(
                Line(
                    terms,
                    owned,
                    position,
                    _largest(moved[:, field]),
                    field,
                    reach,
                    parts,
                    label,
                    label,
                )
            )
        return lines

    def _with_symmetries(self, lines: list[Line]) -> tuple[list[Line], Labellings | None]:
        """Set each line's group and kind, by which exchanges leave the graphs as they were."""
        in_order = np.concatenate([[], *self.model.ordered])
        for index, first in enumerate(lines):
            rest = [
                i
                for i in range(index + 1, len(lines))
                if lines[i].kind == i and self._are_alike(first, lines[i])
            ]
            if lines[index].kind != index or not rest:
                continue
            for i, (in_likelihood, in_prior) in zip(
                rest, self._exchanges(first, [lines[i] for i in rest]), strict=True
            ):
                is_free = not np.isin([first.coordinates, lines[i].coordinates], in_order).any()
                group = lines[index].group if in_likelihood else lines[i].group
                lines[i] = replace(
                    lines[i],
                    group=group,
                    kind=index if in_likelihood and in_prior and is_free else i,
                )

        choices: list[list[tuple[NDArray, NDArray]]] = []
        ordered, rng = [], np.random.default_rng(0)
        for group in sorted({line.group for line in lines if line.group != line.kind}):
            members = sorted((x for x in lines if x.group == group), key=lambda line: line.kind)
            table = np.array([x.coordinates for x in members])
            sizes = np.unique([x.kind for x in members], return_counts=True)[1].tolist()
            if rising := [
                x
                for x in self.model.ordered
                if len(x) == len(table) and np.isin(table, x).all(axis=0).any()
            ]:
                role = int(np.isin(table, rising[0]).all(axis=0).argmax())
                ordered.append((table[[list(table[:, role]).index(x) for x in rising[0]]], role))
            elif prod([len(x) for x in choices]) * count_assignments(sizes) <= MOST_LABELLINGS:
                choices.append(
                    [(table, table[list(x)]) for x in assignments(sizes, tuple(range(len(table))))]
                )
            elif self.moves_extra[table].any():
                raise ValueError(
                    f"a Potential tells {len(table)} otherwise equal lines apart, which have too "
                    "many labellings to sum over: give them windows, or use an ordered transform"
                )
            else:
                lines = [replace(x, group=x.kind) if x.group == group else x for x in lines]
                continue
            shuffled = rng.permuted(np.tile(np.arange(len(table)), (len(self.draws), 1)), axis=1)
            self.draws[:, table] = np.take_along_axis(
                self.draws[:, table], shuffled[..., None], axis=1
            )
            reach = min(x.reach[0] for x in members), max(x.reach[1] for x in members)
            lines = [replace(x, reach=reach) if x.group == group else x for x in lines]
        for rising in self.model.ordered:
            if not any(np.isin(rising, table).all() for table, _ in ordered):
                self.draws[:, rising] = np.sort(self.draws[:, rising])
        if choices or self.model.ordered:
            self._measure_priors()
        permutations = np.tile(np.arange(len(self._centre)), (prod(map(len, choices)), 1))
        for permutation, chosen in zip(permutations, product(*choices), strict=True):
            for places, sources in chosen:
                permutation[places] = sources
        return lines, Labellings(permutations, tuple(ordered)) if choices or ordered else None

    def _are_alike(self, first: Line, second: Line) -> bool:
        shapes = [(len(line.terms), len(line.coordinates)) for line in (first, second)]
        if shapes[0] != shapes[1] or not shapes[0][1] or not first.overlaps(second):
            return False
        ratios = self._spread[first.coordinates] / self._spread[second.coordinates]
        return bool((np.abs(np.log(ratios)) < np.log(_ALIKE)).all())

    def _exchanges(self, first: Line, others: list[Line]) -> list[tuple[bool, bool]]:
        """Whether exchanging `first` with each other line keeps the likelihood, and the prior."""
        points, before = np.tile(self._start, (len(others), 1)), self._prints
        terms = np.tile(before.terms[0], (len(others), 1, 1))
        for row, other in enumerate(others):
            for array, a, b in (
                (points, first.coordinates, other.coordinates),
                (terms, first.terms, other.terms),
            ):
                array[row, np.r_[a, b]] = array[row, np.r_[b, a]]
        after = self.model.fingerprints(points)
        old, new = ((x.priors.sum(axis=1) + x.extra) % PRIME for x in (before, after))
        return list(zip((after.terms == terms).all(axis=(1, 2)), new == old[0], strict=True))

    def _find_phasings(self, owned: list[int]) -> list[Phasing]:
        def sole_mover(term: int, field: int) -> int | None:
            movers = np.flatnonzero(self.moves_terms[:, term, field])
            if len(movers) != 1 or movers[0] in owned or self.moves_shared[movers[0]].any():
                return None
            return (
                None
                if np.delete(self.moves_terms[movers[0]], field, axis=1).any()
                else int(movers[0])
            )

        found: dict[tuple, list[int]] = {}
        for term in range(self.moves_terms.shape[1]):
            found.setdefault(
                (sole_mover(term, slot.PHASE), sole_mover(term, slot.DELAY)), []
            ).append(term)
        return [
            Phasing(phase, delay, slice(None) if self.any_count else np.array(x))
            for (phase, delay), x in found.items()
        ]

    def _find_periods(self) -> NDArray:
        """2π for a circular variable, and π for a uniform one that only turns signed amplitudes."""
        periods, prints = np.zeros(len(self._centre)), self._prints
        is_signed = not any(part.marginal.description.positive for part in self.model.parts)
        starts = self.model.parameters(self.draws[:1]).terms[0]
        for rv, coordinates in self.model.coordinates.items():
            if not isinstance(self.model.model.rvs_to_transforms[rv], CircularTransform):
                continue
            for index in coordinates.ravel():
                moved = self.moves_terms[index]
                turned, amplitudes = moved[:, slot.PHASE], slot.amplitude_of_term(starts)
                has_twin = (
                    is_signed
                    and _is_whole_circle(rv)
                    and self.moves_priors[index].sum() <= 1
                    and not (self.moves_extra[index] or self.moves_shared[index].any())
                    and moved.sum() == turned.sum() == np.isin(amplitudes, amplitudes[turned]).sum()
                    and (prints.terms[0, turned, slot.PHASE] == prints.values[0, index]).all()
                )
                periods[index] = np.pi if has_twin else 2 * np.pi
        return periods


def _is_whole_circle(rv: pm.Distribution) -> bool:
    if not isinstance(rv.owner.op, pm.Uniform):
        return False
    graph = GraphFunction([], rv.owner.op.dist_params(rv.owner), np.random.default_rng(0))
    low, high = graph()
    return not graph.steps and bool((low <= -np.pi).all() and (high >= np.pi).all())


def _largest(sizes: NDArray) -> int | None:
    return int(np.argmax(sizes)) if (sizes > 1e-9 * np.abs(sizes).max(initial=0)).any() else None
