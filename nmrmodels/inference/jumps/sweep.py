"""The chain's sweep over all its moves."""

import numpy as np
from numpy.typing import NDArray

from nmrmodels.inference.jumps.between import birth_or_death, relocate, split_or_merge
from nmrmodels.inference.jumps.state import Walker, log_posterior, pick, start_of
from nmrmodels.inference.jumps.trades import trade
from nmrmodels.inference.jumps.within import (
    follow_directions,
    nudge_line,
    nudge_parameter,
    pivot_delay,
)
from nmrmodels.jit import kernel


@kernel
def run_sweeps(
    walker: Walker, thinning: int, states: NDArray, trace: NDArray, rng: np.random.Generator
) -> None:
    """After every `thinning` sweeps, fill a row of `states`, and of `trace` with m and log p."""
    priors = walker.priors
    walker.log_posterior[0] = log_posterior(walker, walker.state, walker.n_lines[0])
    n_jumps = 4 + len(walker.guide.anchors) // 2
    for row in range(len(states)):
        for _ in range(thinning):
            follow_directions(walker, rng)
            for _ in range(n_jumps):
                birth_or_death(walker, rng)
                split_or_merge(walker, rng)
            for _ in range(1 + n_jumps // 4):
                relocate(walker, rng)
            for _ in range(2 * len(walker.guide.trade_centres)):
                trade(walker, rng)
            # Lines are picked at random, since their order reflects the chain's past.
            for _ in range(walker.n_lines[0]):
                line = pick(walker.n_lines[0], rng)
                nudge_line(walker, line, rng)
                for index in range(priors.stride):
                    if index != priors.position and index != priors.width:
                        start = start_of(priors, line)
                        nudge_parameter(walker, start + index, priors.n_shared + index, rng)
            for _ in range(min(priors.n_shared, 4)):
                index = pick(priors.n_shared, rng)
                nudge_parameter(walker, index, index, rng)
            for _ in range(2):
                pivot_delay(walker, rng)
        for index in range(states.shape[1]):
            states[row, index] = walker.state[index]
        trace[row, 0], trace[row, 1] = walker.n_lines[0], walker.log_posterior[0]
