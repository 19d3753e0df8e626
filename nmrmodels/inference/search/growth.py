"""Searching for the best set of lines, of any size."""

import numpy as np
from numpy.typing import NDArray

from nmrmodels.inference.density.anatomy import Anatomy
from nmrmodels.inference.search.alignment import aligned_modes
from nmrmodels.inference.search.modes import best_aligned, coincide, first_mode
from nmrmodels.inference.search.optimise import Mode, Problem, climb
from nmrmodels.inference.search.placement import (
    DOUBTFUL,
    ROUGH,
    clear_peaks,
    doubtful_pairs,
    place,
    put_on_peaks,
    shaken,
    splits,
)
from nmrmodels.inference.search.shadows import shade_on_lines, unshaded_peaks
from nmrmodels.inference.search.solvent import solvent_modes, with_spare_terms
from nmrmodels.likelihood.design import FREQUENCY, OWN_PHASE

_MAX_RIVALS = 12
_RIVAL_MARGIN = 9.0  # in log posterior


class Growth:
    """Adds and removes lines while Laplace's estimate of the posterior of their count rises.

    `screened` keeps the best such estimate of the log evidence for each count that was tried.
    """

    def __init__(self, anatomy: Anatomy, log_order: NDArray, rng: np.random.Generator) -> None:
        self.anatomy, self.log_order, self.rng = anatomy, log_order, rng
        self.screened: dict[int, float] = {}
        terms = anatomy.target.parameters(anatomy.draws[:32]).terms
        self._always_own_phases = terms[..., OWN_PHASE].all()

    def search(self, spare_solvent_terms: bool) -> Mode:
        # Lines are found with a phase each, since the common phase is unknown until they are.
        size = self.anatomy.target.n_shared
        mode = first_mode(Problem(self.anatomy, own_phases=True), size, self.rng)
        if spare_solvent_terms:
            mode = with_spare_terms(mode)
        mode = self.improve(best_aligned(self._grow(mode)))
        for _ in range(3 * spare_solvent_terms):  # what the solvent needs depends on the lines
            self.screened.clear()
            count, mode = len(mode.units), self.improve(with_spare_terms(mode))
            if len(mode.units) == count:
                break
        return mode

    def improve(self, mode: Mode) -> Mode:
        """The best mode within reach of this one by adding and removing lines."""
        for _ in range(5):
            grown = self._grow(mode)
            mode = self._prune(grown)
            if mode is grown:
                break
        return climb(mode.problem, mode.point)

    def rivals(self, mode: Mode) -> list[Mode]:
        """Modes of comparable merit: another delay or solvent, a pair rearranged, a line split."""
        count, found = len(mode.units), solvent_modes(mode, self.rng)
        if count > 1 and self.anatomy.phase is not None:
            found += aligned_modes(mode, _MAX_RIVALS // 2, margin=4 * _RIVAL_MARGIN)
        for pair in doubtful_pairs(mode)[: _MAX_RIVALS // 2]:
            found.append(merged := self._without(mode, pair[0]))
            if self.merit(merged) > self.merit(mode) - 3 * _RIVAL_MARGIN:
                found += shaken(mode, pair, self.rng)
        tangled = [x for x in doubtful_pairs(mode) if mode.unit_significance(x[1]) < DOUBTFUL / 3]
        for pair in tangled[:2]:
            found += self._as_three(mode, pair)
        if count + 1 < len(self.log_order):
            for line in self._lines_under_peaks(mode):
                found.append(split := self._split(mode, line, max_steps=8))
                if count == 1:  # a pair may then have quite another phase than the one line
                    found += shaken(split, (line, count), self.rng)
        return self.worthy(mode, found)

    def worthy(self, mode: Mode, others: list[Mode]) -> list[Mode]:
        """The best distinct modes among `others` that come close to `mode` in merit."""
        kept, floor = [mode], self.merit(mode) - _RIVAL_MARGIN
        for other in sorted(others, key=self.merit, reverse=True):
            if self.merit(other) > floor and not any(coincide(other, known) for known in kept):
                kept.append(other)
        return kept[1 : 1 + _MAX_RIVALS]

    def merit(self, mode: Mode) -> float:
        count = len(mode.units)
        if not np.isfinite(mode.score):
            return -np.inf
        if not (count and mode.problem.own_phases) or self._always_own_phases:
            self.screened[count] = max(self.screened.get(count, -np.inf), mode.score)
        return mode.score + self.log_order[count] - shade_on_lines(mode).sum()

    def _grow(self, mode: Mode) -> Mode:
        start, best, setbacks = mode, mode, 0
        while len(mode.units) + 1 < len(self.log_order) and setbacks < 2 and not mode.fit.is_exact:
            mode = self._extended(mode)
            if self.merit(mode) > self.merit(best):
                best, setbacks = mode, 0
            else:  # one more is tried only while the residual still holds a peak
                peaks = unshaded_peaks(mode, 1, mode.units[0].reach)
                setbacks += 1 if peaks and peaks[0].gain > DOUBTFUL / 3 else 2
        return best if best is start else climb(best.problem, best.point, ROUGH)

    def _extended(self, mode: Mode) -> Mode:
        count, point = len(mode.units), self._with_room(mode.point, 1)
        unit = self.anatomy.units(len(point))[-1]
        peaks = clear_peaks(mode, unit.reach, len(self.log_order) - 1 - count)
        if len(peaks) < 2:
            return place(mode, mode.problem, point, unit, self.rng)
        point = self._with_room(mode.point, len(peaks))
        return put_on_peaks(mode.problem, point, self.anatomy.units(len(point))[count:], peaks)

    def _prune(self, mode: Mode) -> Mode:
        while True:
            shade = shade_on_lines(mode)
            doubtful = [
                i for i in mode.present if mode.unit_significance(i) < DOUBTFUL / 3 + 2 * shade[i]
            ]
            for index in sorted(doubtful, key=mode.unit_significance)[:4]:
                fewer = self._without(mode, index)
                if self.merit(fewer) > self.merit(mode):
                    mode = fewer
                    break
            else:
                return mode

    def _as_three(self, mode: Mode, pair: tuple[int, int]) -> list[Mode]:
        """Modes with a doubtful pair rearranged together with its nearest line, or a new one."""
        count, frequency = len(mode.units), mode.fit.terms[:, FREQUENCY]
        distance = (
            np.abs(frequency - frequency[list(pair)].mean())
            / mode.fit.half_widths[list(pair)].sum()
        )
        distance[list(pair)] = np.inf
        modes = (
            shaken(mode, (*pair, int(np.argmin(distance))), self.rng) if distance.min() < 2 else []
        )
        if count + 1 < len(self.log_order):
            more = self._split(mode, pair[1], max_steps=0)
            modes += shaken(more, (*pair, count), self.rng)
        return modes

    def _split(self, mode: Mode, line: int, max_steps: int) -> Mode:
        point = self._with_room(mode.point, 1)
        points = splits(
            mode.problem, point, self.anatomy.units(len(point))[-1], mode.units[line], mode
        )
        start = points[np.argmax(mode.problem.log_density(points))]
        return climb(mode.problem, start, ROUGH, max_steps)

    def _without(self, mode: Mode, line: int) -> Mode:
        point = np.delete(mode.point, mode.units[line].coordinates)
        return climb(mode.problem, point, ROUGH, max_steps=15)

    def _lines_under_peaks(self, mode: Mode) -> list[int]:
        """The few lines with the most residual power within their own width."""
        power = []
        for frequency, width in zip(
            mode.fit.terms[:, FREQUENCY], mode.fit.half_widths, strict=True
        ):
            peaks = mode.fit.periodogram.peaks(1, (frequency - 2 * width, frequency + 2 * width))
            power.append(peaks[0].gain if peaks else 0)
        return [line for line in np.argsort(power)[::-1][:3].tolist() if power[line] > 2]

    def _with_room(self, point: NDArray, n_lines: int) -> NDArray:
        centre = self.anatomy.centre(len(point) + n_lines * self.anatomy.target.per_line)
        return np.append(point, centre[len(point) :])
