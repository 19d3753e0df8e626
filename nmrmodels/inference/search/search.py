"""The search for a posterior's modes, with a given set of lines or with any number."""

from collections import Counter
from time import monotonic

import numpy as np
from numpy.typing import NDArray

from nmrmodels.core import parameters as slot
from nmrmodels.inference.density.splines import is_separable, use_splines
from nmrmodels.inference.density.target import Target
from nmrmodels.inference.search.alignment import aligned_modes
from nmrmodels.inference.search.optimise import ROUGH, Mode, Problem, climb
from nmrmodels.inference.search.placement import (
    DOUBTFUL,
    NOTICEABLE,
    Room,
    as_triplets,
    bare_peaks,
    clear_peaks,
    doubtful_pairs,
    place,
    put_on_peaks,
    rearranged,
    split,
)
from nmrmodels.inference.search.solvent import solvent_coordinates, solvent_modes
from nmrmodels.inference.search.variations import coincide, exchanged, flipped, scanned, swapped

NEGLIGIBLE = 10.0  # in log posterior, below the best mode

_MOST_MODES = 48  # each costs the samplers time at every step
_MOST_EXPLORED = 5  # the neighbours of lesser modes are nearly always known already
_MOST_PAIRS = 6  # of doubtful lines that are rearranged
_STARTS = 128  # prior draws, of parameters that no peak points to
_DECISIVE = 5.0  # in log posterior, by which shape error must beat exact lines to be preferred
_CATCHING_UP = 4  # further lines, within which exact lines must overtake shape error


class Impossible(ValueError):
    def __str__(self) -> str:
        return (
            "the model's log density is -inf at every point tried: check its priors and Potentials"
        )


class Search:
    """Adds, removes and rearranges lines while Laplace's estimate of a mode's mass rises.

    With a `log_count_prior`, lines are added to a point and taken out of it, and `screened` keeps
    the best estimate of each count's log evidence. Otherwise the model's lines are all there, and
    those that the data do not pin down are `absent` from a mode: they wander over their prior.
    Past the `deadline`, on the clock of `monotonic`, it keeps to the lines that it has.
    The search only proposes. Whatever it simplifies, the samplers correct with the exact density.
    """

    def __init__(
        self,
        target: Target,
        rng: np.random.Generator,
        log_count_prior: NDArray | None = None,
        deadline: float = np.inf,
    ) -> None:
        self.target, self.structure, self.rng = target, target.structure, rng
        if self.structure.any_count and is_separable(self.structure):
            use_splines(self.structure)
        self.log_count_prior, self.deadline = log_count_prior, deadline
        self.screened: dict[int, float] = {}
        self.was_close = False  # whether exact lines were preferred to about as good a shape error
        self._always_own_phases = (
            target.parameters(self.structure.draws[:32]).terms[..., slot.OWN_PHASE].all()
        )
        starts = np.array([part.shared.start for part in target.parts], int)
        switches = self.structure.movers_of(starts + slot.MISSHAPEN)
        self._switches = switches[self.structure.binary[switches]]
        self._sizes = self.structure.movers_of(
            np.add.outer(starts, [slot.SHAPE_ERROR, slot.SMOOTHNESS]).ravel()
        )

    @property
    def is_late(self) -> bool:
        return monotonic() > self.deadline

    def best(self, start: NDArray | None = None) -> Mode:
        """The best mode within reach of `start`, or of no lines at all."""
        if start is None:
            # Lines are found with a phase each, since the common phase is unknown until they are.
            mode = max(aligned_modes(self._grow(self._first_mode()), 3, np.inf), key=self.merit)
        else:
            mode = climb(Problem(self.target), start)
        mode = self.improve(mode.quickened())
        if (mode.point[self._switches] > 0).any() and not self.is_late:
            exact = mode.point.copy()
            exact[self._switches] *= -1
            other = self._grow(climb(mode.problem, exact, ROUGH, max_steps=5), rival=mode)
            if self.merit(other) > self.merit(mode) - _DECISIVE:
                rival, mode = self.merit(mode), self.improve(other)
                self.was_close = rival > self.merit(mode) - _DECISIVE
        return mode

    def without_shape_error(self, mode: Mode) -> NDArray | None:
        """A mode's point in the model of exact lines, if its own shape error is switched off."""
        if not (mode.point[self._switches] < 0).any():
            return None
        return np.delete(mode.point, np.append(self._switches, self._sizes))

    def modes(
        self, most_explored: int = _MOST_EXPLORED, start: NDArray | None = None
    ) -> list[Mode]:
        """All that hold the posterior's mass, best first."""
        mode = self.best(start)
        if self.is_late:
            return [mode]
        modes, explored = self.contenders([mode, *solvent_modes(mode, self.rng)]), set[Mode]()
        while waiting := [
            x
            for x in modes
            if x not in explored and self.merit(x) > self.merit(modes[0]) - NEGLIGIBLE / 2
        ]:
            found = swapped(waiting[0]) + exchanged(waiting[0])
            if len(explored) < most_explored:
                found += self.neighbours(waiting[0])
            explored.add(waiting[0])
            modes = self.contenders(modes + found)
            if len(explored) > _MOST_MODES and found:
                raise ValueError(
                    "the lines can trade places in too many ways to sample exactly: give them "
                    "windows that overlap less, or give those that overlap the same priors"
                )
        return modes[:_MOST_MODES]

    def improve(self, mode: Mode) -> Mode:
        """The best mode within reach of this one by adding and removing lines."""
        for _ in range(5):
            if self.is_late:
                break
            grown = self._grow(mode)
            if (mode := self._prune(grown)) is grown:
                break
        return climb(mode.problem, mode.point)

    def neighbours(self, mode: Mode) -> list[Mode]:
        """Modes that may rival this one: another delay, a pair rearranged, a line more or fewer."""
        if self.is_late:
            return []
        floor, pairs = self.merit(mode) - NEGLIGIBLE, doubtful_pairs(mode)[:_MOST_PAIRS]
        found = scanned(mode, self.rng) + flipped(
            mode, self._switches if self.structure.any_count else None
        )
        if len(mode.present) > self.structure.any_count and (
            self.structure.binary.any() or not self._always_own_phases
        ):
            found += aligned_modes(
                mode, _MOST_PAIRS if self.structure.any_count else _MOST_MODES // 2, 4 * NEGLIGIBLE
            )
        for pair in pairs:
            found.append(merged := self._without(mode, pair[0]))
            if self.merit(merged) > floor - 2 * NEGLIGIBLE or not self.structure.any_count:
                found += rearranged(mode, pair, self.rng)
        for pair in [pair for pair in pairs if mode.significance(pair[1]) < NOTICEABLE][:2]:
            found += self._as_three(mode, pair)
        if not self.structure.any_count:  # a chain that jumps between counts does this by itself
            found += self._thinned(mode)
            found += [place(mode, room, self.rng) for room in self._rooms(mode, 1)]
            return [climb(x.problem, x.point) for x in found if self.merit(x) > floor - NEGLIGIBLE]
        for room in self._rooms(mode, 1):
            for line in _under_peaks(mode):
                found.append(divided := split(mode, room, line, max_steps=8))
                if (
                    len(mode.lines) == 1
                ):  # a pair may then have quite another phase than the one line
                    found += rearranged(divided, (0, 1), self.rng)
        return found

    def contenders(self, modes: list[Mode]) -> list[Mode]:
        """The distinct modes that matter, best first; of two that coincide, the earlier is kept."""
        kept: list[Mode] = []
        floor = max(map(self.merit, modes)) - NEGLIGIBLE
        for mode in modes:
            if self.merit(mode) >= floor and not any(coincide(mode, other) for other in kept):
                kept.append(mode)
        return sorted(kept, key=self.merit, reverse=True)

    def merit(self, mode: Mode) -> float:
        """The log of a mode's posterior mass, roughly."""
        if not np.isfinite(mode.score):
            return -np.inf
        if self.log_count_prior is None:  # each column of a wandering line costs a factor β
            terms = mode.fit.terms[[mode.lines[index].terms[0] for index in mode.problem.absent]]
            beta = np.clip(terms[:, slot.BETA], 0 if mode.present else 0.1, 1)
            return mode.score + np.log(beta) @ (1 + terms[:, slot.OWN_PHASE])
        count = len(mode.lines)
        if not (count and mode.problem.own_phases) or self._always_own_phases:
            self.screened[count] = max(self.screened.get(count, -np.inf), mode.score)
        return mode.score + self.log_count_prior[count]

    def _first_mode(self) -> Mode:
        """Before any line is placed: that of the solvent, or of a user's basis."""
        structure = self.structure
        size = self.target.model.n_shared if structure.any_count else structure.draws.shape[1]
        problem = Problem(
            self.target, frozenset(range(len(structure.lines(size)))), own_phases=True
        )
        searched = np.r_[
            solvent_coordinates(structure),
            structure.loose_coordinates(),
            np.flatnonzero(structure.moves_extra[:size]),
        ]
        points = np.tile(structure.centre(size), (_STARTS if len(searched) else 1, 1))
        points[1:, searched] = structure.draws[: len(points) - 1, searched]
        mode = climb(problem, points[np.argmax(problem.log_density(points))], ROUGH)
        if not np.isfinite(mode.log_density):
            raise Impossible
        return max([mode, *scanned(mode, self.rng)], key=self.merit)

    def _rooms(self, mode: Mode, limit: int) -> list[Room]:
        """For each group that can take more lines, room for up to `limit` of them."""
        if self.log_count_prior is not None:
            limit = min(limit, len(self.log_count_prior) - 1 - len(mode.lines))
            stride = self.target.model.per_line
            point = np.append(
                mode.point,
                self.structure.centre(len(mode.point) + limit * stride)[len(mode.point) :],
            )
            return [
                Room(mode.problem, point, self.structure.lines(len(point))[len(mode.lines) :])
            ] * (limit > 0)
        waiting: dict[int, list[int]] = {}
        for index in sorted(mode.problem.absent):
            waiting.setdefault(mode.lines[index].group, []).append(index)
        return [
            Room(mode.problem.including(*x[:limit]), mode.point, [mode.lines[i] for i in x[:limit]])
            for x in waiting.values()
        ]

    def _grow(self, mode: Mode, rival: Mode | None = None) -> Mode:
        """Add lines where they are most needed. With a `rival`, stop if it is out of reach."""
        start, best, setbacks = mode, mode, Counter[int]()
        while not all(part.is_exact for part in mode.fit.parts):
            rooms = [room for room in self._rooms(mode, 1) if setbacks[room.lines[0].group] < 2]
            if not rooms or (self.is_late and mode.present):
                break
            before, line = self.merit(mode), max(rooms, key=lambda room: _need(mode, room)).lines[0]
            mode = self._extended(mode, line.group, rival)
            if self.merit(mode) > self.merit(best):
                best, setbacks[line.group] = mode, 0
            else:  # one more is tried only while the residual still holds a peak
                peaks = mode.fit.peaks(1, line)
                setbacks[line.group] += 1 if peaks and peaks[0].gain > NOTICEABLE else 2
                mode = best if setbacks[line.group] > 1 else mode
            # The last line that exact lines lack gains far more than those before it.
            if rival is not None and len(mode.present) >= len(start.present) + _CATCHING_UP:
                within_reach = _CATCHING_UP * max(self.merit(mode) - before, 0)
                if self.merit(best) + within_reach < self.merit(rival) - NEGLIGIBLE:
                    break
        if not self.is_late:
            best = max([best, *self._tripled(best)], key=self.merit)
        if rival is None:
            best = max([best, *self._misshapen(best)], key=self.merit)
        return best if best is start else climb(best.problem, best.point, ROUGH)

    def _extended(self, mode: Mode, group: int, rival: Mode | None) -> Mode:
        def room(limit: int) -> Room:
            return next(x for x in self._rooms(mode, limit) if x.lines[0].group == group)

        most = room(
            len(self.log_count_prior if self.log_count_prior is not None else mode.lines)
        ).lines
        peaks = clear_peaks(mode, most[0], len(most)) if len(most[0].terms) == 1 else []
        if len(peaks) > 1:
            return put_on_peaks(room(len(peaks)), peaks)
        # What is left under the lines may be their shapes' error, or further lines.
        others = self._misshapen(mode) if rival is None and not peaks else []
        if len(bare := bare_peaks(mode, most[0])[: len(most)]) > 1 and len(most[0].terms) == 1:
            filled = put_on_peaks(room(len(bare)), bare)
            if self.merit(filled) > self.merit(mode):
                return filled
        goal = max((x.log_density for x in (*others, rival) if x), default=-np.inf) - NEGLIGIBLE
        return max([place(mode, room(1), self.rng, goal), *others], key=self.merit)

    def _tripled(self, mode: Mode) -> list[Mode]:
        if (mode.point[self._switches] > 0).any():  # shape error has taken up any shoulders
            return []
        rooms = [room for room in self._rooms(mode, 2) if len(room.lines) == 2]
        return [x for room in rooms for x in as_triplets(mode, room, _under_peaks(mode))]

    def _misshapen(self, mode: Mode) -> list[Mode]:
        """The mode with shape error, if it has none and might gain by it."""
        if (mode.point[self._switches] > 0).all():
            return []
        points = np.tile(mode.point, (16, 1))
        points[:, self._switches] = np.abs(mode.point[self._switches])
        points[:, self._sizes] = self.structure.draws[: len(points), self._sizes]
        values = mode.problem.log_density(points)
        return (
            [climb(mode.problem, points[np.argmax(values)], ROUGH)]
            if values.max() > mode.log_density
            else []
        )

    def _prune(self, mode: Mode) -> Mode:
        doubtful = [index for index in mode.present if mode.significance(index) < NOTICEABLE]
        for index in sorted(doubtful, key=mode.significance)[:4]:
            if self.merit(fewer := self._without(mode, index)) > self.merit(mode):
                return self._prune(fewer)
        return mode

    def _without(self, mode: Mode, line: int) -> Mode:
        if self.structure.any_count:
            return climb(
                mode.problem, np.delete(mode.point, mode.lines[line].coordinates), ROUGH, 15
            )
        return climb(mode.problem.without(line), mode.point, ROUGH)

    def _thinned(self, mode: Mode) -> list[Mode]:
        """Modes without one or more of the doubtful lines, or with one of them somewhere else."""
        modes, floor, is_first = [], self.merit(mode) - NEGLIGIBLE, True
        while True:
            fewer = []
            for rank, index in enumerate(
                sorted(mode.present, key=mode.significance)[: 2 * _MOST_PAIRS]
            ):
                room = Room(mode.problem, mode.point, [mode.lines[index]])
                loss = (
                    mode.log_density - mode.problem.without(index).log_density(mode.point[None])[0]
                )
                is_needed_elsewhere = is_first and rank < 3 and _need(mode, room) > NOTICEABLE
                if is_needed_elsewhere or min(mode.significance(index), loss) < DOUBTFUL:
                    fewer.append(self._without(mode, index))
                    modes += (
                        [place(fewer[-1], room._replace(point=fewer[-1].point), self.rng)]
                        if is_first
                        else []
                    )
            if not (fewer := [found for found in fewer if self.merit(found) > floor]):
                return modes
            modes, mode, is_first = modes + fewer, max(fewer, key=self.merit), False

    def _as_three(self, mode: Mode, pair: tuple[int, int]) -> list[Mode]:
        """Modes with a doubtful pair rearranged together with its nearest line, or a new one."""
        centre, width = np.mean([mode.place_of(index) for index in pair], axis=0)
        near = [
            i
            for i in mode.present
            if i not in pair and abs(mode.place_of(i)[0] - centre) < 4 * width
        ]
        nearest = sorted(near, key=lambda index: abs(mode.place_of(index)[0] - centre))[:1]
        modes = rearranged(mode, (*pair, *nearest), self.rng) if nearest else []
        for room in self._rooms(mode, 1) if self.structure.any_count else []:
            modes += rearranged(
                split(mode, room, pair[1], max_steps=0), (*pair, len(mode.lines)), self.rng
            )
        return modes


def _need(mode: Mode, room: Room) -> float:
    return sum(peak.gain for peak in mode.fit.peaks(1, room.lines[0]))


def _under_peaks(mode: Mode) -> list[int]:
    """The few lines with the most residual power within their own width."""
    periodogram, power = mode.fit.parts[0].periodogram, []
    for frequency, width in map(mode.place_of, mode.present):
        power.append(
            sum(
                peak.gain
                for peak in periodogram.peaks(1, (frequency - 2 * width, frequency + 2 * width))
            )
        )
    return [line for line in np.argsort(power)[::-1][:3].tolist() if power[line] > 2]
