"""Jumps straight between two known modes that differ in a few neighbouring lines.

A doublet that is barely resolved is far, for local moves, from the single line that nearly
fits it. A trade replaces the lines nearest a frequency by draws from the other mode's Laplace
fit, and shifts everything else by the difference between the modes. Modes that differ in their
delay need the shift alone.
"""

import math

import numpy as np
from numpy.typing import NDArray

from nmrmodels.inference.jumps.between import (
    draw_from_prior,
    log_prior_of_rest,
    set_width,
    swap_lines,
)
from nmrmodels.inference.jumps.state import (
    NO_MOVE,
    Priors,
    Proposal,
    Side,
    Walker,
    begin_trial,
    pick,
    start_of,
    width_of,
)
from nmrmodels.inference.jumps.within import match_anchors, same_matches, shift_matched
from nmrmodels.jit import inner_kernel, separate_kernel

_DOF = 4.0  # tails heavy enough for a Laplace fit that is only rough


@separate_kernel
def trade(walker: Walker, rng: np.random.Generator) -> Proposal:
    priors, guide, trial = walker.priors, walker.guide, walker.trial
    index, forward = pick(len(guide.trade_centres), rng), pick(2, rng)
    old, new = 2 * index + 1 - forward, 2 * index + forward
    sides, centre = guide.trade_sides, guide.trade_centres[index]
    kept = walker.n_lines[0] - sides.n_lines[old]
    count = kept + sides.n_lines[new]
    if kept < 0 or count >= len(priors.log_count_prior):
        return NO_MOVE
    begin_trial(walker)
    for last in range(walker.n_lines[0] - 1, kept - 1, -1):
        swap_lines(trial, priors, _nearest(trial, priors, last + 1, centre), last)
    _sort(trial, priors, kept, walker.n_lines[0])
    log_ratio = _log_side_density(trial, priors, kept, sides, old, walker.white)

    match_anchors(walker.matches[0], walker, trial, kept)
    shift_matched(walker, guide.trade_shifts[index], 1.0 if forward else -1.0)
    _draw_side(trial, priors, kept, sides, new, walker.white, rng)
    if not (_sort(trial, priors, kept, count) and same_matches(walker, kept)):
        return NO_MOVE
    if kept:  # the way back must pick the new lines
        limit = _distance(trial, priors, _nearest(trial, priors, kept, centre), centre)
        for line in range(kept, count):
            if _distance(trial, priors, line, centre) >= limit:
                return NO_MOVE
    log_ratio -= _log_side_density(trial, priors, kept, sides, new, walker.white)
    return count, log_ratio + math.lgamma(count + 1) - math.lgamma(walker.n_lines[0] + 1)


@inner_kernel
def _distance(values: NDArray, priors: Priors, line: int, centre: float) -> float:
    return abs(values[start_of(priors, line) + priors.position] - centre)


@inner_kernel
def _nearest(values: NDArray, priors: Priors, count: int, centre: float) -> int:
    best = 0
    for line in range(1, count):
        if _distance(values, priors, line, centre) < _distance(values, priors, best, centre):
            best = line
    return best


@inner_kernel
def _draw_side(
    values: NDArray,
    priors: Priors,
    first: int,
    sides: Side,
    side: int,
    white: NDArray,
    rng: np.random.Generator,
) -> None:
    radius = math.sqrt(_DOF / rng.chisquare(_DOF))
    for i in range(2 * sides.n_lines[side]):
        white[i], value = radius * rng.standard_normal(), sides.mean[side, i]
        for j in range(i + 1):
            value += sides.root[side, i, j] * white[j]
        start = start_of(priors, first + i // 2)
        if i % 2 == 0:
            draw_from_prior(values, priors, start, rng)
            values[start + priors.position] = value
        else:
            set_width(values, priors, start, math.exp(value))


@separate_kernel
def _log_side_density(
    values: NDArray, priors: Priors, first: int, sides: Side, side: int, white: NDArray
) -> float:
    """Of the lines from `first` on, under a Student-t in frequency and log width."""
    count, squares, value = sides.n_lines[side], 0.0, 0.0
    for i in range(2 * count):
        start = start_of(priors, first + i // 2)
        if i % 2:
            gap = math.log(width_of(values, priors, start))
            value += log_prior_of_rest(values, priors, start) - gap - math.log(math.pi * _DOF)
        else:
            gap = values[start + priors.position]
        gap -= sides.mean[side, i]
        for j in range(i):
            gap -= sides.root[side, i, j] * white[j]
        white[i] = gap / sides.root[side, i, i]
        squares += white[i] ** 2
        value -= math.log(sides.root[side, i, i])
    value += math.lgamma(_DOF / 2 + count) - math.lgamma(_DOF / 2)
    return value - (_DOF / 2 + count) * math.log1p(squares / _DOF)


@inner_kernel
def _sort(values: NDArray, priors: Priors, first: int, end: int) -> bool:
    """Put some lines in order of frequency; return whether they were in order before."""
    were_sorted = True
    for line in range(first + 1, end):
        for place in range(line, first, -1):
            at = start_of(priors, place) + priors.position
            if values[at] < values[at - priors.stride]:
                swap_lines(values, priors, place, place - 1)
                were_sorted = False
    return were_sorted
