"""Moves that change the number of lines: birth and death, split and merge.

The lines are an unordered set, whose density is m! times that of labelled lines.
Proposals are made in frequency and log width, where width = decay + 1/duration.
"""

import math

import numpy as np
from numpy.typing import NDArray

from nmrmodels.inference.jumps.state import (
    NO_MOVE,
    Priors,
    Proposal,
    Walker,
    any_scale,
    begin_trial,
    is_loose,
    log_prior_of,
    pick,
    pick_line,
    prior_quantile,
    start_of,
    width_of,
)
from nmrmodels.jit import inner_kernel, separate_kernel

# A new line comes from the prior, from a birthplace in the residual, or beside another line.
_FROM_PRIOR, _FROM_BIRTHPLACE, _BESIDE = 0.2, 0.45, 0.35
_LOG_WIDTH_SD = 0.8  # of a new line's width about its neighbour's
_GAP_SCALES = (0.1, 0.35, 1.0, 2.5)  # of a split, in half-widths and in log width


@separate_kernel
def birth_or_death(walker: Walker, loose: bool, rng: np.random.Generator) -> Proposal:
    """Of any line, or only of `loose` ones, which spends no deaths on lines that cannot die."""
    priors, count, trial = walker.priors, begin_trial(walker), walker.trial
    if rng.random() < 0.5:
        if count + 1 == len(priors.log_count_prior):
            return NO_MOVE
        _draw_line(walker, trial, count, rng)
        if loose and not is_loose(walker, trial, count):
            return NO_MOVE
        among = pick_line(walker, trial, count + 1, loose, rng)[1]
        return count + 1, math.log((count + 1) / among) - _log_birth_density(walker, trial, count)
    line, among = pick_line(walker, trial, count, loose, rng)
    if not among:
        return NO_MOVE
    swap_lines(trial, priors, line, count - 1)
    return count - 1, math.log(among / count) + _log_birth_density(walker, trial, count - 1)


@separate_kernel
def relocate(walker: Walker, rng: np.random.Generator) -> Proposal:
    """A death and a birth at once, which moves a loose line from one place to another."""
    count, trial = begin_trial(walker), walker.trial
    line, among = pick_line(walker, trial, count, True, rng)
    if not among:
        return NO_MOVE
    swap_lines(trial, walker.priors, line, count - 1)
    log_ratio = _log_birth_density(walker, trial, count - 1)
    _draw_line(walker, trial, count - 1, rng)
    log_ratio -= _log_birth_density(walker, trial, count - 1)
    swap_lines(trial, walker.priors, line, count - 1)
    return (count, log_ratio) if is_loose(walker, trial, line) else NO_MOVE


@separate_kernel
def split_or_merge(walker: Walker, rng: np.random.Generator) -> Proposal:
    """Trade a line for two neighbours in frequency that straddle it.

    The two differ by a random gap, a random `share` of which lies on the first one's side,
    and both are narrowed a little. Share and narrowing are drawn alike in both directions.
    """
    priors, count, trial = walker.priors, begin_trial(walker), walker.trial
    splitting, share = rng.random() < 0.5, rng.random()
    narrowing = any_scale(walker.guide.finest, 0.7, rng) * (0.5 + rng.standard_normal())
    if count == 0 or (splitting and count + 1 == len(priors.log_count_prior)):
        return NO_MOVE
    line = pick(count, rng)
    first, at = start_of(priors, line), priors.position
    if splitting:
        second, width = start_of(priors, count), width_of(trial, priors, first)
        gap = _GAP_SCALES[pick(4, rng)] * rng.standard_normal() * width / (2 * math.pi)
        contrast = _GAP_SCALES[pick(3, rng)] * rng.standard_normal()
        draw_from_prior(trial, priors, second, rng)
        trial[first + at] -= share * gap
        trial[second + at] = trial[first + at] + gap
        set_width(trial, priors, first, width * math.exp(-narrowing - share * contrast))
        set_width(trial, priors, second, width_of(trial, priors, first) * math.exp(contrast))
        if _neighbour(trial, priors, count + 1, line, gap) == count:
            return count + 1, _log_split_ratio(trial, priors, first, second, width, count)
        return NO_MOVE

    other = _neighbour(trial, priors, count, line, rng.random() - 0.5)
    if other >= 0:
        second, width = start_of(priors, other), width_of(trial, priors, first)
        if priors.width >= 0:
            width *= (width_of(trial, priors, second) / width) ** share * math.exp(narrowing)
        log_ratio = -_log_split_ratio(trial, priors, first, second, width, count - 1)
        trial[first + at] += share * (trial[second + at] - trial[first + at])
        set_width(trial, priors, first, width)
        swap_lines(trial, priors, other, count - 1)
        return count - 1, log_ratio
    return NO_MOVE


@inner_kernel
def _log_split_ratio(
    values: NDArray, priors: Priors, first: int, second: int, parent_width: float, count: int
) -> float:
    """For splitting one of `count` lines into the two that begin at `first` and `second`."""
    half_width = parent_width / (2 * math.pi)
    gap = (values[second + priors.position] - values[first + priors.position]) / half_width
    log_ratio = math.log(count / 2 * half_width / _gap_density(gap, 4))
    if priors.width >= 0:
        a, b = width_of(values, priors, first), width_of(values, priors, second)
        log_ratio += math.log(a * b / parent_width / _gap_density(math.log(b / a), 3))
    return log_ratio - log_prior_of_rest(values, priors, second)


@inner_kernel
def _gap_density(gap: float, n_scales: int) -> float:
    total = 0.0
    for index in range(n_scales):
        total += _normal(gap, _GAP_SCALES[index])
    return total / n_scales


@inner_kernel
def _normal(x: float, sd: float) -> float:
    return math.exp(-0.5 * (x / sd) ** 2) / (sd * math.sqrt(2 * math.pi))


@inner_kernel
def _neighbour(values: NDArray, priors: Priors, count: int, line: int, side: float) -> int:
    """The next line up or down in frequency, by the sign of `side`; -1 if there is none."""
    best, least = -1, np.inf
    here = values[start_of(priors, line) + priors.position]
    for other in range(count):
        distance = side * (values[priors.n_shared + other * priors.stride + priors.position] - here)
        if 0 < distance < least:
            best, least = other, distance
    return best


@separate_kernel
def _draw_line(walker: Walker, values: NDArray, count: int, rng: np.random.Generator) -> None:
    """Propose line number `count`, given those before it."""
    priors, birthplaces = walker.priors, walker.guide.birthplaces
    start, source = start_of(priors, count), rng.random()
    draw_from_prior(values, priors, start, rng)
    if source < _FROM_BIRTHPLACE:
        place = birthplaces[pick(len(birthplaces), rng)]
        values[start + priors.position] = place[0] + place[2] * rng.standard_normal()
        set_width(values, priors, start, math.exp(place[1] + place[3] * rng.standard_normal()))
    elif source < _FROM_BIRTHPLACE + _BESIDE and count > 0:
        other = start_of(priors, pick(count, rng))
        width = width_of(values, priors, other)
        offset = width / (2 * math.pi) * rng.standard_cauchy()
        values[start + priors.position] = values[other + priors.position] + offset
        set_width(values, priors, start, width * math.exp(_LOG_WIDTH_SD * rng.standard_normal()))


@separate_kernel
def _log_birth_density(walker: Walker, values: NDArray, count: int) -> float:
    """The density with which `_draw_line` proposes line number `count`."""
    priors, birthplaces = walker.priors, walker.guide.birthplaces
    start, free_width = start_of(priors, count), priors.width >= 0
    frequency, width = values[start + priors.position], width_of(values, priors, start)
    log_width, guided = math.log(width), 0.0
    for place in birthplaces:
        if abs(frequency - place[0]) < 9 * place[2]:
            density = _FROM_BIRTHPLACE / len(birthplaces) * _normal(frequency - place[0], place[2])
            guided += density * (_normal(log_width - place[1], place[3]) if free_width else 1)
    for line in range(count):
        other = start_of(priors, line)
        other_width = width_of(values, priors, other)
        offset = 2 * math.pi * (frequency - values[other + priors.position]) / other_width
        density = _BESIDE / count * 2 / (other_width * (1 + offset * offset))
        contrast = math.log(width / other_width)
        guided += density * (_normal(contrast, _LOG_WIDTH_SD) if free_width else 1)

    log_prior = log_prior_of(priors, priors.n_shared + priors.position, frequency, False)
    if free_width:
        decay = values[start + priors.width]
        log_prior += log_prior_of(priors, priors.n_shared + priors.width, decay, False)
        guided /= width
    unguided = (_FROM_PRIOR if count else _FROM_PRIOR + _BESIDE) * math.exp(log_prior)
    return math.log(unguided + guided) + log_prior_of_rest(values, priors, start)


@inner_kernel
def log_prior_of_rest(values: NDArray, priors: Priors, start: int) -> float:
    """Of a line's parameters other than frequency and width, which are proposed from it."""
    total = 0.0
    for index in range(priors.stride):
        if index != priors.position and index != priors.width:
            total += log_prior_of(priors, priors.n_shared + index, values[start + index], False)
    return total


@inner_kernel
def draw_from_prior(values: NDArray, priors: Priors, start: int, rng: np.random.Generator) -> None:
    for index in range(priors.stride):
        values[start + index] = prior_quantile(priors, priors.n_shared + index, rng.random())


@inner_kernel
def set_width(values: NDArray, priors: Priors, start: int, width: float) -> None:
    if priors.width >= 0:
        values[start + priors.width] = width - priors.least_width


@inner_kernel
def swap_lines(values: NDArray, priors: Priors, line: int, other: int) -> None:
    a, b = start_of(priors, line), start_of(priors, other)
    for index in range(priors.stride):
        values[a + index], values[b + index] = values[b + index], values[a + index]
