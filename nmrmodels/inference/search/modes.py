"""The modes of a model with a given set of lines."""

from itertools import combinations

import numpy as np
from numpy.typing import NDArray

from nmrmodels.inference.density.anatomy import Anatomy, overlaps
from nmrmodels.inference.search.alignment import aligned_modes
from nmrmodels.inference.search.optimise import LinearFit, Mode, Problem, climb
from nmrmodels.inference.search.placement import (
    DOUBTFUL,
    ROUGH,
    aim,
    clear_peaks,
    doubtful_pairs,
    place,
    put_on_peaks,
    shaken,
)
from nmrmodels.inference.search.solvent import solvent_modes
from nmrmodels.likelihood import design as layout
from nmrmodels.likelihood.sums import expand_about

_MAX_MODES = 24
_MAX_EXPLORED = 5
_SPARE_ORDERS = 3
_NEGLIGIBLE = 10.0  # in log evidence, below the best mode


def find_modes(anatomy: Anatomy, rng: np.random.Generator) -> list[Mode]:
    """The modes that hold the posterior's mass, best first.

    Lines that the data do not pin down wander over their prior instead of having a mode.
    They are the `absent` units of a mode's problem.
    """
    size = anatomy.draws.shape[1]
    everything = frozenset(range(len(anatomy.units(size))))
    mode = first_mode(Problem(anatomy, everything, own_phases=True), size, rng)
    mode = _fill(mode, rng)[-1]
    mode = best_aligned(mode)
    speed_up_near(mode)
    modes = solvent_modes(mode, rng)
    modes += _fill(max([mode, *modes], key=weight), rng, keep_rejected=True)
    modes = _distinct(modes)
    explored: set[Mode] = set()
    while len(explored) < _MAX_EXPLORED:
        waiting = [mode for mode in modes if mode not in explored]
        if not waiting or weight(waiting[0]) < weight(modes[0]) - _NEGLIGIBLE / 3:
            break
        explored.add(waiting[0])
        modes = _distinct(modes + _alternatives(waiting[0], rng))
    speed_up_near(modes[0])
    return modes


def first_mode(problem: Problem, size: int, rng: np.random.Generator) -> Mode:
    """The mode before any line is placed: that of the solvent, or of a user's basis."""
    anatomy = problem.anatomy
    searched = np.union1d(anatomy.solvent, anatomy.loose_coordinates())
    points = np.tile(anatomy.centre(size), (128 if len(searched) else 1, 1))
    points[1:, searched] = anatomy.draws[: len(points) - 1, searched]
    mode = climb(problem, points[np.argmax(problem.log_density(points))], ROUGH)
    if not np.isfinite(mode.log_density):
        raise ValueError("the model's log density is -inf at every point tried: check its priors")
    return max([mode, *_scanned(mode, rng)], key=weight)


def best_aligned(mode: Mode) -> Mode:
    """The best mode that has the lines of `mode` and the model's own ties between phases."""
    return max(aligned_modes(mode, count=3, margin=np.inf), key=weight)


def speed_up_near(mode: Mode) -> None:
    """Expand the likelihood about a mode's lines, and skip solvent orders far above its own."""
    target, terms = mode.problem.anatomy.target, mode.fit.terms
    design = expand_about(target.full_design, terms[:, layout.FREQUENCY], terms[:, layout.DECAY])
    if design.order_log_prior.size:
        log_weight = LinearFit(design, mode.fit.shared, terms).system.order_log_weight
        size = np.argwhere(log_weight > log_weight.max() - 2 * _NEGLIGIBLE).max() + _SPARE_ORDERS
        design = design._replace(order_log_prior=design.order_log_prior[:size, :size].copy())
    target.design = design


def weight(mode: Mode) -> float:
    """A mode's score, less the Occam factor β that each column of a wandering line costs."""
    terms = mode.fit.terms[[mode.units[index].terms[0] for index in mode.problem.absent]]
    beta = terms[:, layout.BETA] if mode.present else np.maximum(terms[:, layout.BETA], 0.1)
    value = mode.score + np.log(np.minimum(beta, 1)) @ (1 + terms[:, layout.OWN_PHASE])
    return value if np.isfinite(value) else -np.inf


def _fill(mode: Mode, rng: np.random.Generator, keep_rejected: bool = False) -> list[Mode]:
    """Place absent units, the most needed first, while that helps; the last mode is the best."""
    rejected, hopeless = [], set()
    while waiting := [
        i for i in sorted(mode.problem.absent) if mode.units[i].group not in hopeless
    ]:
        firsts = {mode.units[index].group: index for index in reversed(waiting)}
        index = max(firsts.values(), key=lambda index: _need(mode, index))
        unit = mode.units[index]
        alike = [other for other in waiting if mode.units[other].group == unit.group]
        peaks = clear_peaks(mode, unit.reach, len(alike)) if len(unit.terms) == 1 else []
        if len(peaks) > 1:
            chosen = alike[: len(peaks)]
            units = [mode.units[other] for other in chosen]
            grown = put_on_peaks(mode.problem.including(*chosen), mode.point, units, peaks)
        else:
            grown = place(mode, mode.problem.including(index), mode.point, unit, rng)
        if weight(grown) > weight(mode):
            mode = grown
        else:
            hopeless.add(unit.group)
            rejected.append(grown)
    if not keep_rejected:
        return [mode]
    return [climb(found.problem, found.point) for found in (*rejected, mode)]


def _need(mode: Mode, index: int) -> float:
    peaks = mode.fit.periodogram.peaks(1, mode.units[index].reach)
    return peaks[0].gain if peaks else 0.0


def _alternatives(mode: Mode, rng: np.random.Generator) -> list[Mode]:
    modes = [*_thinned(mode, rng), *_swapped(mode), *_scanned(mode, rng)]
    modes += _flipped(mode)
    for pair in doubtful_pairs(mode)[:3]:
        modes += shaken(mode, pair, rng)
    if mode.problem.absent:
        modes += _fill(mode, rng, keep_rejected=True)
    anatomy = mode.problem.anatomy
    if anatomy.phase is not None or anatomy.delay is not None or anatomy.binary.any():
        modes += aligned_modes(mode, count=_MAX_MODES, margin=4 * _NEGLIGIBLE)
    return modes


def _thinned(mode: Mode, rng: np.random.Generator) -> list[Mode]:
    """Modes without one or more of the doubtful lines, or with one of them somewhere else."""
    modes, floor = [], weight(mode) - _NEGLIGIBLE
    for round_number in range(len(mode.units)):
        fewer = []
        for rank, index in enumerate(sorted(mode.present, key=mode.unit_significance)[:12]):
            problem = mode.problem.without(index)
            loss = mode.log_density - problem.log_density(mode.point[None])[0]
            needed_elsewhere = round_number == 0 and rank < 3 and _need(mode, index) > DOUBTFUL / 3
            if needed_elsewhere or min(mode.unit_significance(index), loss) < DOUBTFUL:
                fewer.append(climb(problem, mode.point, ROUGH))
                if round_number == 0:
                    moved = place(fewer[-1], mode.problem, fewer[-1].point, mode.units[index], rng)
                    modes += [climb(moved.problem, moved.point)] if weight(moved) > floor else []
        fewer = [climb(found.problem, found.point) for found in fewer if weight(found) > floor]
        if not fewer:
            break
        modes += fewer
        mode = max(fewer, key=weight)
    return modes


def _flipped(mode: Mode) -> list[Mode]:
    """Modes with one binary variable changed, or with all of them 0."""
    idle = [c for index in mode.problem.absent for c in mode.units[index].coordinates]
    switches = np.setdiff1d(
        np.flatnonzero(mode.problem.anatomy.target.is_binary(len(mode.point))), idle
    )
    if not len(switches):
        return []
    points = np.tile(mode.point, (len(switches) + 1, 1))
    points[np.arange(len(switches)), switches] *= -1
    points[-1, switches] = -np.abs(mode.point[switches])
    values = mode.problem.log_density(points)
    return [climb(mode.problem, x) for x in points[values > mode.log_density - 3 * _NEGLIGIBLE]]


def _swapped(mode: Mode) -> list[Mode]:
    """Modes in which two lines that are not interchangeable have traded places."""
    modes, terms = [], mode.fit.terms
    for pair in combinations([mode.units[index] for index in mode.present], 2):
        centres = [terms[unit.terms, layout.FREQUENCY].mean() for unit in pair]
        reachable = all(
            u.reach[0] < f < u.reach[1] for u, f in zip(pair, centres[::-1], strict=True)
        )
        if pair[0].group != pair[1].group and overlaps(*pair) and reachable:
            points = mode.point[None].copy()
            for unit, other, shift in zip(
                pair, pair[::-1], np.diff(centres) * [1, -1], strict=True
            ):
                frequency = terms[unit.terms[:1], layout.FREQUENCY] + shift
                aim(
                    mode.problem,
                    points,
                    unit,
                    frequency,
                    terms[other.terms[:1], other.width_column],
                )
            modes.append(climb(mode.problem, points[0]))
    return modes


def _scanned(mode: Mode, rng: np.random.Generator) -> list[Mode]:
    """Modes found by sweeping each loose coordinate through its prior, from the best so far."""
    anatomy, modes = mode.problem.anatomy, []
    idle = [c for index in mode.problem.absent for c in mode.units[index].coordinates]
    for coordinate in np.setdiff1d(anatomy.loose_coordinates(), idle):
        in_basis = anatomy.moves_shared[coordinate].any()
        count = min(3 * anatomy.target.design.n_samples, 4096) if in_basis else 256
        points = np.tile(mode.point, (count, 1))
        levels = (np.arange(count) + rng.random()) / count
        points[:, coordinate] = np.quantile(anatomy.draws[:, coordinate], levels)
        chunks = np.array_split(points, 1 + count // 256)
        values = np.concatenate([mode.problem.log_density(chunk) for chunk in chunks])
        modes += [climb(mode.problem, points[index]) for index in _summits(values)[:2]]
        mode = max([mode, *modes], key=weight)
    return modes


def _summits(values: NDArray) -> NDArray:
    """The indices of the local maxima, highest first."""
    padded = np.pad(values, 1, constant_values=-np.inf)
    top = np.flatnonzero((values > padded[:-2]) & (values >= padded[2:]))
    return top[np.argsort(-values[top])]


def _distinct(modes: list[Mode]) -> list[Mode]:
    """The modes that matter, best first; of two that coincide, the earlier one is kept."""
    kept: list[Mode] = []
    floor = max(map(weight, modes)) - _NEGLIGIBLE
    for mode in modes:
        if weight(mode) >= floor and not any(coincide(mode, other) for other in kept):
            kept.append(mode)
    return sorted(kept, key=weight, reverse=True)[:_MAX_MODES]


def coincide(first: Mode, second: Mode) -> bool:
    """Whether two modes are one, but for labels and the phase's twin."""
    anatomy = first.problem.anatomy
    if len(first.present) != len(second.present):
        return False
    # Put the first mode's lines in the second one's order.
    point = first.point.copy()
    for group in anatomy.groups(len(point)):
        source, destination = (_by_frequency(mode, group) for mode in (first, second))
        point[destination] = first.point[source]
    gap = point - second.point
    if anatomy.period:
        gap[anatomy.phase] -= anatomy.period * np.rint(gap[anatomy.phase] / anatomy.period)
    return bool(gap @ second.precision @ gap < 1)


def _by_frequency(mode: Mode, group: list[int]) -> NDArray:
    def key(index: int) -> tuple[bool, float]:
        return index in mode.problem.absent, mode.fit.terms[
            mode.units[index].terms[0], layout.FREQUENCY
        ]

    return np.concatenate([mode.units[index].coordinates for index in sorted(group, key=key)])
