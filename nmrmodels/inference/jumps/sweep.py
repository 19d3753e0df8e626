"""The chain's sweep over all its moves."""

import numpy as np
from numpy.typing import NDArray

from nmrmodels.inference.jumps.between import birth_or_death, relocate, split_or_merge
from nmrmodels.inference.jumps.state import (
    NO_MOVE,
    Proposal,
    Walker,
    decide,
    log_posterior,
    pick,
    start_of,
)
from nmrmodels.inference.jumps.trades import trade
from nmrmodels.inference.jumps.within import (
    follow_direction,
    nudge_line,
    nudge_parameter,
    pivot_delay,
    redraw_block,
    toggle_shape_error,
)
from nmrmodels.jit import inner_kernel, kernel, separate_kernel

(REDRAW, STEP, BIRTH, SPLIT, RELOCATE, TRADE, NUDGE_LINE, NUDGE_OWN, NUDGE_SHARED, PIVOT,
 TOGGLE) = KINDS = range(11)  # fmt: skip


@kernel
def run_sweeps(
    walker: Walker, thinning: int, states: NDArray, trace: NDArray, rng: np.random.Generator
) -> None:
    """After every `thinning` passes, fill a row of `states`, and of `trace` with m and log p.

    A pass is a sweep, or one of the guide's `n_passes` parts of one.
    """
    _run_sweeps(walker, thinning, states, trace, rng)


@separate_kernel
def _run_sweeps(
    walker: Walker, thinning: int, states: NDArray, trace: NDArray, rng: np.random.Generator
) -> None:
    walker.log_posterior[0] = log_posterior(walker, walker.state, walker.n_lines[0])
    repeats, n_passes = walker.guide.repeats, walker.guide.n_passes
    for row in range(len(states)):
        for _ in range(thinning):
            walker.passes[0] += 1
            for kind in range(len(repeats)):
                for index in range((walker.passes[0] + kind) % n_passes, repeats[kind], n_passes):
                    if decide(walker, _propose(walker, kind, index, rng), rng) and kind == REDRAW:
                        walker.redrawn[index] += 1
        for index in range(states.shape[1]):
            states[row, index] = walker.state[index]
        trace[row, 0], trace[row, 1] = walker.n_lines[0], walker.log_posterior[0]


@inner_kernel
def _propose(walker: Walker, kind: int, index: int, rng: np.random.Generator) -> Proposal:
    priors, count = walker.priors, walker.n_lines[0]
    if kind == REDRAW:
        return redraw_block(walker, index, rng)
    if kind == STEP:
        return follow_direction(walker, index, rng)
    if kind == BIRTH:
        return birth_or_death(walker, index % 4 > 0, rng)
    if kind == SPLIT:
        return split_or_merge(walker, rng)
    if kind == RELOCATE:
        return relocate(walker, rng)
    if kind == TRADE:
        return trade(walker, rng)
    # Lines are picked at random, since their order reflects the chain's past.
    if kind == NUDGE_LINE:
        return nudge_line(walker, index % 2 > 0, rng)
    if kind == NUDGE_OWN and count:
        own = pick(priors.stride, rng)
        while own == priors.position or own == priors.width:
            own = pick(priors.stride, rng)
        place = start_of(priors, pick(count, rng)) + own
        return nudge_parameter(walker, place, priors.n_shared + own, rng)
    if kind == NUDGE_SHARED:
        shared = pick(priors.n_shared, rng)
        return nudge_parameter(walker, shared, shared, rng)
    if kind == PIVOT:
        return pivot_delay(walker, rng)
    return toggle_shape_error(walker, rng) if kind == TOGGLE else NO_MOVE
