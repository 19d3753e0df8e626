"""Modes that differ from a known one in a switch, in two lines' places, or in one coordinate."""

from itertools import combinations

import numpy as np
from numpy.typing import NDArray

from nmrmodels.core import parameters as slot
from nmrmodels.inference.search.optimise import Mode, climb
from nmrmodels.inference.search.placement import aim

_WITHIN_REACH = 30.0  # in log density: a start this far down may still climb to a rival
_SAME_LIKELIHOOD = 1e-3  # in its log: far above rounding, and seldom met by chance
_SCAN_POINTS, _MOST_SCAN_POINTS = 256, 4096  # the first for a parameter that is no frequency


def flipped(mode: Mode, switches: NDArray | None = None) -> list[Mode]:
    """With one of these binary coordinates changed, or with all of them 0; by default any."""
    if switches is None:
        switches = np.setdiff1d(np.flatnonzero(mode.structure.binary), mode.idle).astype(int)
    points = np.tile(mode.point, (len(switches) + 1, 1))
    points[np.arange(len(switches)), switches] *= -1
    points[-1, switches] = -np.abs(mode.point[switches])
    points = points[(points != mode.point).any(axis=1)]
    values = mode.problem.log_density(points) if len(points) else np.zeros(0)
    return [climb(mode.problem, x) for x in points[values > mode.log_density - _WITHIN_REACH]]


def swapped(mode: Mode) -> list[Mode]:
    """With two lines that are not interchangeable, of which one may be absent, trading places."""
    modes, terms, absent = [], mode.fit.terms, mode.problem.absent
    centres = [terms[line.terms, slot.FREQUENCY].mean() for line in mode.lines]
    for pair in combinations(range(len(mode.lines)), 2):
        first, second = (mode.lines[index] for index in pair)
        moves = [(new, old) for new, old in (pair, pair[::-1]) if old not in absent]
        is_reachable = all(
            mode.lines[new].reach[0] < centres[old] < mode.lines[new].reach[1] for new, old in moves
        )
        if first.group == second.group or not (moves and is_reachable and first.overlaps(second)):
            continue
        points = mode.point[None].copy()
        problem = mode.problem.without(*pair).including(*dict(moves))
        for new, old in moves:
            line, source = mode.lines[new], mode.lines[old]
            frequency = terms[line.terms[:1], slot.FREQUENCY] + centres[old] - centres[new]
            aim(problem, points, line, frequency, terms[source.terms[:1], source.width_field])
        modes.append(climb(problem, points[0]))
    return modes


def exchanged(mode: Mode) -> list[Mode]:
    """With two elements of the model's vectors exchanged, where that leaves the likelihood as is.

    These are relabellings that no line shows, as where one expression mixes all the frequencies.
    """
    target, loose = mode.problem.target, mode.structure.loose_coordinates()
    vectors, points = [x for x in target.model.coordinates.values() if x.ndim == 1], [mode.point]
    for vector in (x for x in vectors if np.isin(x, loose).any()):
        for pair in map(list, combinations(range(len(vector)), 2)):
            for moved in (vector[None], np.array([x for x in vectors if len(x) == len(vector)])):
                points.append(mode.point.copy())
                points[-1][moved[:, pair]] = mode.point[moved[:, pair[::-1]]]
    first, *values = target.log_likelihood(mode.problem.parameters(np.array(points)))
    same = np.array(points)[1:][np.abs(values - first) < _SAME_LIKELIHOOD]
    return [climb(mode.problem, point) for point in np.unique(same, axis=0)]


def scanned(mode: Mode, rng: np.random.Generator) -> list[Mode]:
    """From sweeping each loose coordinate through its prior, about the best mode so far."""
    structure, modes = mode.structure, []
    n_samples = max(part.description.observation.size for part in mode.fit.parts)
    for coordinate in np.setdiff1d(structure.loose_coordinates(), mode.idle).astype(int):
        count = (
            min(3 * n_samples, _MOST_SCAN_POINTS)
            if structure.moves_shared[coordinate].any()
            else _SCAN_POINTS
        )
        points = np.tile(mode.point, (count, 1))
        points[:, coordinate] = np.quantile(
            structure.draws[:, coordinate], (np.arange(count) + rng.random()) / count
        )
        chunks = np.array_split(points, 1 + count // _SCAN_POINTS)
        values = np.concatenate([[-np.inf], *map(mode.problem.log_density, chunks), [-np.inf]])
        tops = np.flatnonzero((values[1:-1] > values[:-2]) & (values[1:-1] >= values[2:]))
        modes += [
            climb(mode.problem, points[index]) for index in tops[np.argsort(-values[1 + tops])[:2]]
        ]
        mode = max([mode, *modes], key=lambda found: found.log_density)
    return modes


def coincide(first: Mode, second: Mode) -> bool:
    """Whether two modes are one, but for labels and the phases' twins."""
    structure, point = first.structure, first.point.copy()
    groups = [sorted(mode.lines[index].group for index in mode.present) for mode in (first, second)]
    if groups[0] != groups[1]:
        return False
    for group in structure.groups(
        len(point)
    ):  # put the first mode's lines in the second one's order
        source, destination = (_by_frequency(mode, group) for mode in (first, second))
        point[destination] = first.point[source]
    gap, periods = point - second.point, structure.periods(len(point))
    gap -= periods * np.rint(gap / np.where(periods, periods, 1))
    return bool(gap @ second.precision @ gap < 1)


def _by_frequency(mode: Mode, group: list[int]) -> NDArray:
    ranked = sorted(group, key=lambda index: (index in mode.problem.absent, mode.place_of(index)))
    return np.concatenate([mode.lines[index].coordinates for index in ranked])
