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
    toggle_shape_error,
)
from nmrmodels.jit import inner_kernel, kernel


@kernel
def run_sweeps(
    walker: Walker, thinning: int, states: NDArray, trace: NDArray, rng: np.random.Generator
) -> None:
    """After every `thinning` sweeps, fill a row of `states`, and of `trace` with m and log p."""
    walker.log_posterior[0] = log_posterior(walker, walker.state, walker.n_lines[0])
    guide, n_lines = walker.guide, len(walker.guide.anchors)
    n_jumps = 4 + n_lines // 2
    repeats = (
        len(guide.directions), n_jumps, 2 + n_jumps // 2, 1 + n_jumps // 4,
        2 * len(guide.trade_centres), n_lines + 1,
        (n_lines + 1) * (walker.priors.stride - 1 - (walker.priors.width >= 0)),
        min(walker.priors.n_shared, 4), 2, 1,
    )  # fmt: skip
    for row in range(len(states)):
        for _ in range(thinning):
            for kind in range(len(repeats)):
                for index in range(repeats[kind]):
                    decide(walker, _propose(walker, kind, index, rng), rng)
        for index in range(states.shape[1]):
            states[row, index] = walker.state[index]
        trace[row, 0], trace[row, 1] = walker.n_lines[0], walker.log_posterior[0]


@inner_kernel
def _propose(walker: Walker, kind: int, index: int, rng: np.random.Generator) -> Proposal:
    """The kinds of move, in the order of `repeats`."""
    priors, count = walker.priors, walker.n_lines[0]
    if kind == 0:
        return follow_direction(walker, index, rng)
    if kind == 1:
        return birth_or_death(walker, index % 4 > 0, rng)
    if kind == 2:
        return split_or_merge(walker, rng)
    if kind == 3:
        return relocate(walker, rng)
    if kind == 4:
        return trade(walker, rng)
    # Lines are picked at random, since their order reflects the chain's past.
    if kind == 5:
        return nudge_line(walker, index % 2 > 0, rng)
    if kind == 6 and count:
        own = pick(priors.stride, rng)
        while own == priors.position or own == priors.width:
            own = pick(priors.stride, rng)
        return nudge_parameter(
            walker, start_of(priors, pick(count, rng)) + own, priors.n_shared + own, rng
        )
    if kind == 7:
        shared = pick(priors.n_shared, rng)
        return nudge_parameter(walker, shared, shared, rng)
    if kind == 8:
        return pivot_delay(walker, rng)
    return toggle_shape_error(walker, rng) if kind == 9 else NO_MOVE
