"""Searching for the best set of lines, of any size."""

import numpy as np
from numpy.typing import NDArray

from nmrmodels.inference.anatomy import Anatomy
from nmrmodels.inference.optimise import Mode, Problem, climb
from nmrmodels.inference.placement import ROUGH, clear_peaks, place, put_on_peaks
from nmrmodels.inference.search import DOUBTFUL, best_aligned, first_mode
from nmrmodels.likelihood.design import OWN_PHASE


class Growth:
    """Adds and removes lines while Laplace's estimate of the posterior of their count rises.

    `screened` keeps the best such estimate of the log evidence for each count that was tried.
    """

    def __init__(self, anatomy: Anatomy, log_order: NDArray, rng: np.random.Generator) -> None:
        self.anatomy, self.log_order, self.rng = anatomy, log_order, rng
        self.screened: dict[int, float] = {}
        terms = anatomy.target.parameters(anatomy.draws[:32]).terms
        self._always_own_phases = terms[..., OWN_PHASE].all()

    def search(self) -> Mode:
        # Lines are found with a phase each, since the common phase is unknown until they are.
        size = self.anatomy.target.n_shared
        mode = self._grow(first_mode(Problem(self.anatomy, own_phases=True), size, self.rng))
        return self.improve(best_aligned(mode))

    def improve(self, mode: Mode) -> Mode:
        """The best mode within reach of this one by adding and removing lines."""
        for _ in range(5):
            grown = self._grow(mode)
            mode = self._prune(grown)
            if mode is grown:
                break
        return climb(mode.problem, mode.point)

    def merit(self, mode: Mode) -> float:
        count = len(mode.units)
        if not np.isfinite(mode.score):
            return -np.inf
        if not mode.problem.own_phases or self._always_own_phases:
            self.screened[count] = max(self.screened.get(count, -np.inf), mode.score)
        return mode.score + self.log_order[count]

    def _grow(self, mode: Mode) -> Mode:
        best, setbacks = mode, 0
        while len(mode.units) + 1 < len(self.log_order) and setbacks < 2:
            mode = self._extended(mode)
            if self.merit(mode) > self.merit(best):
                best, setbacks = mode, 0
            else:  # one more is tried only while the residual still holds a peak
                peaks = mode.fit.periodogram.peaks(1, mode.units[0].reach)
                setbacks += 1 if peaks and peaks[0].gain > DOUBTFUL / 3 else 2
        return best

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
            doubtful = [i for i in mode.present if mode.unit_significance(i) < DOUBTFUL / 3]
            for index in sorted(doubtful, key=mode.unit_significance)[:4]:
                point = np.delete(mode.point, mode.units[index].coordinates)
                fewer = climb(mode.problem, point, ROUGH, max_steps=15)
                if self.merit(fewer) > self.merit(mode):
                    mode = fewer
                    break
            else:
                return mode

    def _with_room(self, point: NDArray, n_lines: int) -> NDArray:
        centre = self.anatomy.centre(len(point) + n_lines * self.anatomy.target.per_line)
        return np.append(point, centre[len(point) :])
