"""Moves that keep the number of lines."""

import math

import numpy as np
from numpy.typing import NDArray

from nmrmodels.core.parameters import MISSHAPEN, SHAPE_ERROR
from nmrmodels.inference.jumps.state import (
    BLOCK,
    NO_MOVE,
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

_MATCHING_DISTANCE = 8.0  # in posterior standard deviations


@separate_kernel
def follow_direction(walker: Walker, index: int, rng: np.random.Generator) -> Proposal:
    """Step along one whitened direction of the mode, in the lines that match the mode's."""
    if rng.random() > walker.guide.step_rates[index]:
        return NO_MOVE
    count = begin_trial(walker)
    match_anchors(walker.matches[0], walker, walker.state, count)
    step = (2.4 if rng.random() < 0.7 else any_scale(0.05, 2.0, rng)) * rng.standard_normal()
    if shift_matched(walker, walker.guide.directions[index], step) and same_matches(walker, count):
        return count, 0.0
    return NO_MOVE


@separate_kernel
def redraw_block(walker: Walker, block: int, rng: np.random.Generator) -> Proposal:
    """Propose a block of directions afresh from Laplace's Gaussian, given all the others."""
    count, guide, steps = begin_trial(walker), walker.guide, walker.white
    match_anchors(walker.matches[0], walker, walker.state, count)
    first, log_ratio = block * BLOCK, 0.0
    for index in range(first, min(first + BLOCK, len(guide.pulls))):
        noise = rng.standard_normal()
        steps[index - first] = noise - _offset(walker, walker.state, guide.pulls[index])
        shift_matched(walker, guide.directions[index], steps[index - first])
        log_ratio += noise**2 / 2
    for index in range(first, min(first + BLOCK, len(guide.pulls))):
        noise = _offset(walker, walker.trial, guide.pulls[index]) - steps[index - first]
        log_ratio -= noise**2 / 2
    return (count, log_ratio) if same_matches(walker, count) else NO_MOVE


@inner_kernel
def _offset(walker: Walker, values: NDArray, pull: NDArray) -> float:
    """How many standard deviations the matched lines lie from the mode, along one direction."""
    priors, centre, total = walker.priors, walker.guide.centre, 0.0
    for index in range(priors.n_shared):
        gap = values[index] - centre[index]
        total += pull[index] * (gap - np.rint(gap / math.pi) * math.pi * (index == priors.phase))
    for anchor, line in enumerate(walker.matches[0]):
        source, start = start_of(priors, anchor), start_of(priors, line)
        for index in range(priors.stride if line >= 0 else 0):
            total += pull[source + index] * (values[start + index] - centre[source + index])
    return total


@separate_kernel
def shift_matched(walker: Walker, direction: NDArray, step: float) -> bool:
    """Move the trial's shared parameters and matched lines; return whether any moved."""
    priors, trial, matches, moved = walker.priors, walker.trial, walker.matches[0], False
    for index in range(priors.n_shared):
        trial[index] += step * direction[index]
        moved |= direction[index] != 0
    for anchor in range(len(matches)):
        if matches[anchor] >= 0:
            source, start = start_of(priors, anchor), start_of(priors, matches[anchor])
            for index in range(priors.stride):
                trial[start + index] += step * direction[source + index]
                moved |= direction[source + index] != 0
    return moved


@inner_kernel
def same_matches(walker: Walker, count: int) -> bool:
    """Whether the step back from the trial would move the same lines."""
    before, after, same = walker.matches[0], walker.matches[1], True
    match_anchors(after, walker, walker.trial, count)
    for anchor in range(len(before)):
        same &= before[anchor] == after[anchor]
    return same


@separate_kernel
def match_anchors(out: NDArray, walker: Walker, values: NDArray, count: int) -> None:
    """For each anchor in turn the nearest of the first `count` lines that is free, or -1."""
    priors, anchors = walker.priors, walker.guide.anchors
    for anchor in range(len(anchors)):
        centre, sd = anchors[anchor, 0], anchors[anchor, 2]
        best, least = -1, _MATCHING_DISTANCE**2
        for line in range(count):
            start = priors.n_shared + line * priors.stride
            gap = abs(values[start + priors.position] - centre)
            if gap < _MATCHING_DISTANCE * sd:
                log_gap = math.log(width_of(values, priors, start)) - anchors[anchor, 1]
                distance = (gap / sd) ** 2 + (log_gap / anchors[anchor, 3]) ** 2
                for earlier in range(anchor):
                    distance = np.inf if out[earlier] == line else distance
                if distance < least:
                    best, least = line, distance
        out[anchor] = best


@separate_kernel
def nudge_line(walker: Walker, loose: bool, rng: np.random.Generator) -> Proposal:
    """Step in one line's frequency and width, at a random scale."""
    priors, count, trial = walker.priors, begin_trial(walker), walker.trial
    line, among = pick_line(walker, trial, count, loose, rng)
    if not among:
        return NO_MOVE
    start, log_ratio = start_of(priors, line), 0.0
    scale = any_scale(0.1 if loose else walker.guide.finest, 2.0, rng)
    width = width_of(trial, priors, start)
    if priors.width >= 0:
        log_ratio = scale * rng.standard_normal()
        trial[start + priors.width] += width * math.expm1(log_ratio)
    # The geometric mean of the two widths is the same on the way back.
    half_width = width * math.exp(log_ratio / 2) / (2 * math.pi)
    trial[start + priors.position] += scale * half_width * rng.standard_normal()
    return NO_MOVE if loose and not is_loose(walker, trial, line) else (count, log_ratio)


@separate_kernel
def nudge_parameter(
    walker: Walker, index: int, parameter: int, rng: np.random.Generator
) -> Proposal:
    """Redraw one value from its prior, or step in it, by a factor or by an amount."""
    priors, count, trial, kind = walker.priors, begin_trial(walker), walker.trial, rng.random()
    scale, log_ratio = any_scale(walker.guide.finest, 2.0, rng) * rng.standard_normal(), 0.0
    if kind < 0.4:
        log_ratio = log_prior_of(priors, parameter, trial[index], False)
        trial[index] = prior_quantile(priors, parameter, rng.random())
        log_ratio -= log_prior_of(priors, parameter, trial[index], False)
    elif priors.edges[parameter, 0] >= 0 and kind < 0.8:
        log_ratio = any_scale(0.1, 2.0, rng) * rng.standard_normal()
        trial[index] *= math.exp(log_ratio)
    else:
        quartiles = prior_quantile(priors, parameter, 0.25), prior_quantile(priors, parameter, 0.75)
        trial[index] += scale * (quartiles[1] - quartiles[0])
    return count, log_ratio


@separate_kernel
def toggle_shape_error(walker: Walker, rng: np.random.Generator) -> Proposal:
    """Switch it on or off, with a size from the prior, which is what it has while it is off."""
    priors, count, trial = walker.priors, begin_trial(walker), walker.trial
    switch, size = priors.shared_source[MISSHAPEN], priors.shared_source[SHAPE_ERROR]
    if switch >= 0 and size >= 0 and rng.random() < walker.guide.toggle_rate:
        log_ratio = log_prior_of(priors, size, trial[size], False)
        trial[switch] = (trial[switch] + 1) % 2
        trial[size] = prior_quantile(priors, size, rng.random())
        return count, log_ratio - log_prior_of(priors, size, trial[size], False)
    return NO_MOVE


@separate_kernel
def pivot_delay(walker: Walker, rng: np.random.Generator) -> Proposal:
    """Change the delay and keep one line's phase; at times so far that another line flips sign."""
    priors, count, trial = walker.priors, begin_trial(walker), walker.trial
    if priors.phase < 0 or priors.delay < 0 or count == 0:
        return NO_MOVE
    pivot = trial[start_of(priors, pick(count, rng)) + priors.position]
    other = trial[start_of(priors, pick(count, rng)) + priors.position]
    spread = prior_quantile(priors, priors.delay, 0.84) - prior_quantile(priors, priors.delay, 0.5)
    change = spread * any_scale(0.05, 2.0, rng) * rng.standard_normal()
    if abs(other - pivot) * spread > 0.1:
        change = math.copysign(1 + pick(2, rng), change) / (2 * (other - pivot))
    trial[priors.delay] += change
    trial[priors.phase] -= 2 * math.pi * pivot * change
    return count, 0.0
