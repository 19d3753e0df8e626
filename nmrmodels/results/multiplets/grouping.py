"""Which lines belong to one multiplet. Where in doubt they stay together, with no pattern."""

from dataclasses import dataclass, replace
from functools import cache
from itertools import combinations, pairwise

import numpy as np
from numpy.typing import NDArray

from nmrmodels.fid import Window
from nmrmodels.results.multiplets.draws import LineDraws
from nmrmodels.results.multiplets.patterns import RESOLVED, Pattern, Shape
from nmrmodels.results.multiplets.satellites import copies, flanks
from nmrmodels.results.multiplets.sums import best_sum
from nmrmodels.results.tables import spread_evenly

_LOWEST = 0.025  # of the tallest line's height: a nonet's second line is in, and a satellite out
_UNLIKE = 4.0  # the ratio of widths beyond which two lines are not of one multiplet
_ONE_PEAK = 1.5  # widths: with no coupling to resolve, closer lines are the shape of one peak
_DOMINANT = 2.5  # times the next height; in a first-order pattern no line exceeds 2
_MAJOR = 0.2  # of the tallest height
_TWIN = 2.0  # the ratio of areas within which two peaks may be mirror images
_WINGS = 0.1  # of the area; smaller mirrored pairs may be spinning sidebands
_OVER_WINGS = 3.3  # in height; a quartet's inner lines have 3
BROAD = 3.5  # Hz: wider lines resolve no vicinal coupling, so distinct ones are distinct signals
_APART = 1.2  # times its largest coupling: a pattern this far from the other lines stands alone
_PART_MISFIT = 0.6  # of what a whole cluster may have, as among its many parts some fit by chance
_PARTNER = 0.05  # of a group's area: a weaker line is too weak to be coupled to it
_MOST_INTERLEAVED = 12  # peaks; among more, some pattern is always found by chance
_MOST_SUMMED = 20  # peaks
_WORTH_SUMMING = 0.85  # the quantile of the lines' areas, below which a cluster is a trace
_DRAWS = 300  # give a standard deviation to 4%
_LONGEST = 4.0  # time constants of a broadened line, which hold all but 0.03% of its energy

Peaks = tuple[tuple[int, ...], ...]  # the lines of each resolved peak, in order of frequency


@dataclass(frozen=True)
class Group:
    """Lines, and draws of their centre, width and couplings. With no pattern the width is NaN."""

    lines: NDArray
    name: str
    centre: NDArray
    width: NDArray
    couplings: NDArray
    span: NDArray  # the outermost lines
    wings: tuple[int, ...] = ()  # second-order lines, which add to the area alone
    share: NDArray | None = None  # of the lines' area, where another group has them too


def group_lines(
    draws: LineDraws, largest_coupling: float, bands: list[Window]
) -> list[tuple[Group, NDArray]]:
    """Each multiplet, in order of frequency, with draws of its area.

    They are formed from the tallest line down, of the like lines that couplings could tie to it.
    """
    area = draws.area
    height, is_free, groups = np.abs(area) / draws.width, area != 0, []
    while is_free.any():
        seed = int(np.argmax(height * is_free))
        is_like = is_free & (area * area[seed] > 0) & (height >= _LOWEST * height[seed])
        is_like &= np.abs(np.log(draws.width / draws.width[seed])) < np.log(_UNLIKE)
        lines = np.flatnonzero(is_like)
        reach = np.maximum(largest_coupling, _unresolved(draws.width[lines], largest_coupling))
        runs = np.split(lines, 1 + np.flatnonzero(np.diff(draws.frequency[lines]) > reach))
        cluster = _Cluster(draws, next(x for x in runs if seed in x), largest_coupling, bands)
        found = cluster.groups(cluster.peaks)
        is_free[[line for x in found for line in (*x.lines, *x.wings)]] = False
        areas: dict[tuple[int, ...], NDArray] = {}
        for group in found:
            if (key := tuple(group.lines)) not in areas:
                is_free[near := flanks(draws, group.lines, np.flatnonzero(is_free))] = False
                far = copies(draws, group.lines, np.flatnonzero(is_free), cluster.edges)
                is_free[far] = False
                areas[key] = draws.areas[:, [*key, *group.wings, *near, *far]].sum(axis=1)
            share = 1 if group.share is None else np.resize(group.share, len(areas[key]))
            groups.append((group, share * areas[key]))
    return sorted(groups, key=lambda pair: pair[0].centre.mean())


def _unresolved(width: NDArray, largest_coupling: float) -> NDArray:
    """The largest gap at which each line and the next show no dip."""
    return (RESOLVED if largest_coupling else _ONE_PEAK) * (width[1:] + width[:-1]) / 2


class _Cluster:
    def __init__(
        self, draws: LineDraws, lines: NDArray, largest_coupling: float, bands: list[Window]
    ) -> None:
        self.draws, self.largest_coupling = draws, largest_coupling
        self.area = np.abs(draws.area)
        frequency, width = draws.frequency[lines], draws.width[lines]
        runs = np.split(
            lines, 1 + np.flatnonzero(np.diff(frequency) > _unresolved(width, largest_coupling))
        )
        self.peaks: Peaks = tuple(tuple(run.tolist()) for run in runs)
        self.carrier = frequency[[0, -1]].mean()
        self.edges = next((x for x in bands if x[0] <= self.carrier <= x[1]), (-np.inf, np.inf))
        self.width = float(np.exp(np.average(np.log(width), weights=self.area[lines])))
        dwell = 0.5 / (np.ptp(frequency) + 20 * self.width)
        self.time = np.arange(dwell / 2, _LONGEST / (2 * np.pi * self.width), dwell)
        self.kept = spread_evenly(len(draws.owner), min(_DRAWS, len(draws.owner)))
        # Broadening makes the misfit one of areas and places, and forgives unequal widths.
        fading = np.exp(-np.pi * self.width * self.time)
        self.signals = {
            line: draws.signal(line, self.kept, self.time, self.carrier) * fading for line in lines
        }
        self.pattern, self._place = cache(self._pattern), cache(self._centre_of_area)

    def groups(self, peaks: Peaks) -> list[Group]:
        """Groups for some of these peaks, at least one. The rest are looked at again later."""
        if len(peaks) == 1:
            return [self._group(peaks, self.pattern(peaks, False) if peaks[0][1:] else None)]
        heights = np.array([sum(self.area[list(x)] / self.draws.width[list(x)]) for x in peaks])
        if winged := self._as_winged(peaks, heights):
            return winged
        pattern = self.pattern(peaks, False)
        if (explained := self._explained(peaks, pattern) if pattern else ()) == peaks:
            return [self._group(peaks, pattern)]
        if both := self._as_coupled_pair(peaks) or self._as_sum(peaks) or self._as_two(peaks):
            return both
        if explained and not self._has_wings(explained, peaks):
            return self.groups(explained)
        gaps = np.diff([self._place(peak) for peak in peaks])
        cut = 1 + int(np.argmax(gaps))
        for side in (peaks[:cut], peaks[cut:]):
            if (own := self._split(side)) and gaps.max() > _APART * own.couplings.max():
                return [self._group(side, own)]
        if prominent := self._prominent(peaks, heights):
            return self.groups(prominent)
        if len(run := self._about_the_tallest(peaks, heights)) < len(peaks):
            return self.groups(run)
        if self.width > BROAD or len(peaks) == 2:
            return self.groups((peaks[np.argmax(heights)],))
        return [self._group(peaks, None)]

    def _as_winged(self, peaks: Peaks, heights: NDArray) -> list[Group]:
        """Half of AA′XX′, as on a para-substituted ring, which chemists list as a doublet."""
        first, second = np.sort(np.argsort(heights)[-2:])
        own, rest = (peaks[first], peaks[second]), np.delete(heights, [first, second])
        span = self._place(peaks[-1]) - self._place(peaks[0])
        if not len(rest) or heights[[first, second]].min() < _OVER_WINGS * rest.max():
            return []
        pattern = self._split(own) if self._has_wings(own, peaks) else None
        if pattern is None or span > 2 * pattern.couplings.sum() + self.width:
            return []
        wings = tuple(line for peak in peaks if peak not in own for line in peak)
        return [replace(self._group(own, pattern), wings=wings)]

    def _prominent(self, peaks: Peaks, heights: NDArray) -> Peaks:
        """The most peaks about the tallest that have a pattern, and tower over those near them."""
        places = np.array([self._place(peak) for peak in peaks])
        for level in np.sort(heights)[1:]:
            tall = np.flatnonzero(heights >= level)
            runs = np.split(tall, 1 + np.flatnonzero(np.diff(places[tall]) > self.largest_coupling))
            run = next(run for run in runs if np.argmax(heights) in run)
            is_near = np.abs(places[:, None] - places[run]).min(axis=1) <= self.largest_coupling
            is_near[run], own = False, tuple(peaks[index] for index in run)
            if (
                heights[run].min() > _DOMINANT * heights[is_near].max(initial=0)
                and (len(own) == 1 or self._split(own))
                and not self._has_wings(own, peaks)
            ):
                return own
        return ()

    def _about_the_tallest(self, peaks: Peaks, heights: NDArray) -> Peaks:
        """Minor peaks, as of an impurity, do not bridge a gap that no coupling could."""
        places = np.array([self._place(peak) for peak in peaks])
        major, gaps = np.flatnonzero(heights > _MAJOR * heights.max()), np.diff(places)
        cuts = [
            1 + low + np.argmax(gaps[low:high])
            for low, high in pairwise(major)
            if places[high] - places[low] > self.largest_coupling
        ]
        run = next(x for x in np.split(np.arange(len(peaks)), cuts) if np.argmax(heights) in x)
        return peaks[run[0] : run[-1] + 1]

    def _has_wings(self, own: Peaks, peaks: Peaks) -> bool:
        """Whether other peaks lie in mirrored pairs about these, and so belong to them."""
        others = [peak for peak in peaks if peak not in own]
        offsets = np.array([self._place(peak) - self._middle(own) for peak in others])
        areas = np.array([self.area[list(peak)].sum() for peak in others])
        is_twin = (np.abs(offsets[:, None] + offsets) < self.width) & (
            offsets[:, None] * offsets < 0
        )
        is_twin &= np.abs(np.log(areas[:, None] / areas)) < np.log(_TWIN)
        is_twin &= (
            np.abs(offsets) < self._place(own[-1]) - self._middle(own) + self.largest_coupling
        )
        paired = (is_twin * np.minimum(areas[:, None], areas)).max(axis=1).sum()
        return paired > _WINGS * self.area[np.concatenate(own)].sum()

    def _as_coupled_pair(self, peaks: Peaks) -> list[Group]:
        """Two patterns side by side that share a coupling, and so may lean on each other."""
        for cut in range(2, len(peaks) - 1):
            sides = peaks[:cut], peaks[cut:]
            if (first := self._split(sides[0], True)) and (second := self._split(sides[1], True)):
                gaps = np.abs(first.couplings[:, None] - second.couplings)
                if gaps[0].min() < self.width / 2 and gaps[:, 0].min() < self.width / 2:
                    return [self._group(sides[0], first), self._group(sides[1], second)]
        return []

    def _as_two(self, peaks: Peaks) -> list[Group]:
        """Two unrelated patterns, side by side or else interleaved."""
        parts = [peaks[:cut] for cut in range(2, len(peaks) - 1)]
        if len(peaks) <= _MOST_INTERLEAVED:
            parts += [part for size in range(2, 5) for part in combinations(peaks, size)]
        for part in parts:
            rest = tuple(peak for peak in peaks if peak not in part)
            if not (rest and self._is_even(part) and self._is_even(rest)):
                continue
            if abs(self._middle(part) - self._middle(rest)) < self.width / 2:
                continue
            if (first := self._split(part)) and (second := self._split(rest)):
                return [self._group(part, first), self._group(rest, second)]
        return []

    def _as_sum(self, peaks: Peaks) -> list[Group]:
        """Two patterns that share peaks. Both have all the lines, and a share of their area."""
        if not 2 < len(peaks) <= _MOST_SUMMED or self._is_even(peaks):
            return []
        places = np.array([self._place(peak) for peak in peaks]) - self.carrier
        areas, shape = np.array([self.area[list(x)].sum() for x in peaks]), self._shape(peaks)
        if areas.sum() < np.quantile(self.area, _WORTH_SUMMING):
            return []
        pair, single = (
            best_sum(shape, places, areas, self.largest_coupling),
            self.pattern(peaks, False),
        )
        if pair is None or (single and shape.score(single) < shape.score(*pair)):
            return []
        values = shape.parameter_draws(*pair)
        return [
            replace(
                self._fitted(peaks, pattern, own), share=own[:, 0] / sum(x[:, 0] for x in values)
            )
            for pattern, own in zip(pair, values, strict=True)
        ]

    def _split(self, peaks: Peaks, leans_inward: bool = False) -> Pattern | None:
        """The pattern, with a coupling, that has just these peaks."""
        if len(peaks) < 2 or not self._is_even(peaks):
            return None
        pattern = self.pattern(peaks, leans_inward)
        if not (pattern and pattern.spins and pattern.misfit < _PART_MISFIT):
            return None
        return pattern if self._explained(peaks, pattern) == peaks else None

    def _is_even(self, peaks: Peaks) -> bool:
        """Whether the peaks are their own mirror image, but for roofing."""
        places = np.array([self._place(peak) for peak in peaks])
        areas = np.array([self.area[list(peak)].sum() for peak in peaks])
        return bool(np.ptp(places + places[::-1]) < self.width and (areas < 5 * areas[::-1]).all())

    def _middle(self, peaks: Peaks) -> float:
        return (self._place(peaks[0]) + self._place(peaks[-1])) / 2

    def _centre_of_area(self, peak: tuple[int, ...]) -> float:
        return np.average(self.draws.frequency[list(peak)], weights=self.area[list(peak)])

    def _explained(self, peaks: Peaks, pattern: Pattern) -> Peaks:
        """Without the peaks where the pattern has no line, which are small enough to pass."""
        lines = self.carrier + pattern.frequencies
        reach = max(self.width, pattern.parameters[2] - self.width)
        return tuple(peak for peak in peaks if np.abs(lines - self._place(peak)).min() < reach)

    def _pattern(self, peaks: Peaks, leans_inward: bool) -> Pattern | None:
        return self._shape(peaks, leans_inward).best_pattern(self.largest_coupling)

    def _shape(self, peaks: Peaks, leans_inward: bool = False) -> Shape:
        """Any two lines pass for a steep doublet, so only on request may the cluster roof it."""
        lines, frequency = np.concatenate(peaks), self.draws.frequency
        total = self.draws.areas[self.kept][:, lines].sum(axis=1).mean()
        low, high = frequency[lines[[0, -1]]]
        is_partner = self.area > _PARTNER * abs(total)
        is_partner[np.concatenate(self.peaks)] &= leans_inward
        others = np.append(frequency[is_partner], self.edges)
        below, above = others[others < low].max(initial=-np.inf), others[others > high]
        return Shape(
            frequency[lines] - self.carrier,
            self.area[lines],
            self.width,
            self.time,
            np.sum([self.signals[line] for line in lines], axis=0) / (total or 1),
            ((low + high) / 2 - below, above.min(initial=np.inf) - (low + high) / 2),
        )

    def _fitted(self, peaks: Peaks, pattern: Pattern, values: NDArray) -> Group:
        """From draws of the pattern's parameters."""
        centre, width = self.carrier + values[:, 1], values[:, 2] - self.width
        couplings, lines = values[:, 3 : 3 + len(pattern.spins)], np.concatenate(peaks)
        span = self.carrier + pattern.frequencies[[0, -1]]
        return Group(lines, pattern.name, centre, width, couplings, span)

    def _group(self, peaks: Peaks, pattern: Pattern | None) -> Group:
        lines = np.concatenate(peaks)
        if pattern is not None:
            return self._fitted(peaks, pattern, *self._shape(peaks).parameter_draws(pattern))
        draws = self.draws
        weights = np.abs(draws.drawn_amplitude) * np.isin(draws.owner, lines)
        present = weights.any(axis=1)
        centre, width = (
            np.average(x[present], axis=1, weights=weights[present])
            for x in (draws.drawn_frequency, draws.drawn_width)
        )
        name = "s" if len(lines) == 1 else "m"
        width, span = width if name == "s" else np.nan * width, draws.frequency[lines[[0, -1]]]
        return Group(lines, name, centre, width, np.zeros((1, 0)), span)
