"""The chain's state, and the Metropolis-Hastings step that all its moves share.

The state lists the parameters' values in the order of the target's coordinates: the shared
ones, then `stride` for each line. A switch is the whole part of a value from 0 to 2. Priors come
as tables, read off the model's graph.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from nmrmodels.core.kernels.design import Design
from nmrmodels.core.kernels.potential import evaluate
from nmrmodels.core.kernels.workspace import Products, System
from nmrmodels.core.parameters import MISSHAPEN, N_FIELDS, OWN_PHASE
from nmrmodels.jit import inner_kernel, separate_kernel

MOST_TRADED = 4  # lines on each side of a trade
BLOCK = 2 * MOST_TRADED  # directions that are redrawn together; more would seldom be accepted

_FIRM = 5.0  # standard deviations, within which a line is one of the mode's


# A move fills the trial, and returns its number of lines and the log ratio of the proposal
# densities, with any Jacobian.
Proposal = tuple[int, float]
NO_MOVE = (0, -np.inf)


class Priors(NamedTuple):
    """Each parameter's prior as a histogram, and where its value goes in the kernels' arguments."""

    edges: NDArray  # (parameter, cell + 1)
    cumulative: NDArray
    log_density: NDArray  # (parameter, cell), of proposals drawn from the histogram
    slope: NDArray  # of the prior's log density within each cell
    log_count_prior: NDArray  # by number of lines
    shared_source: NDArray  # the parameter that fills each slot, or -1 for a constant
    field_source: NDArray
    n_shared: int
    stride: int
    position: int  # which of a line's parameters is its frequency,
    width: int  # and which its decay; -1 if that is fixed
    least_width: float  # 1/duration, plus the decay if that is fixed
    phase: int
    delay: int


class Side(NamedTuple):
    """Laplace fits to a few lines each, in frequency and log width, by rising frequency."""

    n_lines: NDArray
    mean: NDArray
    root: NDArray


class Guide(NamedTuple):
    """What a mode says about good proposals."""

    birthplaces: NDArray  # likely lines: frequency, log width, and the sd of each
    anchors: NDArray  # the same for the mode's own lines, most significant first
    n_firm: int  # how many of those are too strong to die
    directions: NDArray  # (direction, parameter of the mode): steps of one posterior sd
    centre: NDArray  # the mode's parameters
    pulls: NDArray  # times a state less the centre, how far it lies along the leading directions
    repeats: NDArray  # how often a sweep makes each kind of move
    n_passes: int  # among which those moves are shared out
    step_rates: NDArray  # how often in a sweep each direction is stepped along
    finest: float  # the smallest useful step, relative to a line's width
    toggle_rate: float  # how often in a sweep the shape error is switched
    trade_centres: NDArray  # the frequencies at which rival modes differ from this one
    trade_shifts: NDArray  # (trade, parameter of the mode)
    trade_sides: Side  # two for each trade: the mode's lines, then the rival's


class Walker(NamedTuple):
    design: Design
    products: Products
    system: System
    priors: Priors
    guide: Guide
    shared: NDArray
    terms: NDArray
    state: NDArray
    trial: NDArray
    memo: NDArray  # the last value of each parameter, and its log prior
    n_lines: NDArray
    log_posterior: NDArray
    matches: NDArray
    white: NDArray
    redrawn: NDArray  # how many redraws of each block were accepted
    passes: NDArray  # how many have been made


@separate_kernel
def log_prior_of(priors: Priors, parameter: int, value: float, smooth: bool) -> float:
    """The density of `prior_quantile`'s draws, or if `smooth` that of the prior itself."""
    edges = priors.edges[parameter]
    low, high = 0, len(edges) - 1
    if not edges[low] <= value < edges[high]:
        return -np.inf
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if edges[middle] <= value else (low, middle)
    offset = value - (edges[low] + edges[high]) / 2 if smooth else 0.0
    return priors.log_density[parameter, low] + priors.slope[parameter, low] * offset


@separate_kernel
def prior_quantile(priors: Priors, parameter: int, level: float) -> float:
    cumulative, edges = priors.cumulative[parameter], priors.edges[parameter]
    low, high = 0, len(edges) - 1
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if cumulative[middle] <= level else (low, middle)
    share = (level - cumulative[low]) / (cumulative[high] - cumulative[low])
    return edges[low] + share * (edges[high] - edges[low])


@inner_kernel
def start_of(priors: Priors, line: int) -> int:
    """Where a line's parameters begin."""
    return priors.n_shared + line * priors.stride


@inner_kernel
def width_of(values: NDArray, priors: Priors, start: int) -> float:
    """The decay of the line that begins at `start`, plus 1/duration."""
    return priors.least_width + (values[start + priors.width] if priors.width >= 0 else 0.0)


@separate_kernel
def log_posterior(walker: Walker, values: NDArray, n_lines: int) -> float:
    """Of labelled lines, with the prior of their number."""
    priors, memo = walker.priors, walker.memo
    total, parameter = priors.log_count_prior[n_lines], 0
    if priors.phase >= 0:
        low, high = priors.edges[priors.phase, 0], priors.edges[priors.phase, -1]
        if abs(high - low - 2 * math.pi) < 1e-6 and not low <= values[priors.phase] < high:
            values[priors.phase] = low + (values[priors.phase] - low) % (2 * math.pi)
    for index in range(priors.n_shared + n_lines * priors.stride):
        if values[index] != memo[0, index]:
            memo[0, index] = values[index]
            memo[1, index] = log_prior_of(priors, parameter, values[index], True)
        total += memo[1, index]
        parameter = parameter + 1 if parameter + 1 < len(priors.edges) else priors.n_shared
    if total == -np.inf:
        return total

    shared, terms = walker.shared, walker.terms
    for slot in range(len(shared)):
        if priors.shared_source[slot] >= 0:
            value = values[priors.shared_source[slot]]
            shared[slot] = math.floor(value) if slot == MISSHAPEN else value
    for field in range(N_FIELDS):
        source = priors.field_source[field]
        if source >= 0:
            stride = priors.stride if source >= priors.n_shared else 0
            for line in range(n_lines):
                value = values[source + line * stride]
                terms[line, field] = math.floor(value) if field == OWN_PHASE else value
    return total + evaluate(walker.system, walker.products, walker.design, shared, terms[:n_lines])


@separate_kernel
def begin_trial(walker: Walker) -> int:
    """Copy the state into the trial, for a move to change; return the number of lines."""
    state, trial = walker.state, walker.trial
    for index in range(walker.priors.n_shared + walker.n_lines[0] * walker.priors.stride):
        trial[index] = state[index]
    return walker.n_lines[0]


@separate_kernel
def decide(walker: Walker, proposal: Proposal, rng: np.random.Generator) -> bool:
    """Whether the trial was accepted."""
    n_lines, log_ratio = proposal
    if not math.isfinite(log_ratio):
        return False
    value = log_posterior(walker, walker.trial, n_lines)
    accepted = -rng.standard_exponential() < value - walker.log_posterior[0] + log_ratio
    if accepted:
        state, trial = walker.state, walker.trial
        for index in range(walker.priors.n_shared + n_lines * walker.priors.stride):
            state[index] = trial[index]
        walker.n_lines[0], walker.log_posterior[0] = n_lines, value
    return accepted


@separate_kernel
def is_loose(walker: Walker, values: NDArray, line: int) -> bool:
    """Whether a line lies away from all the mode's firm ones. Moves mostly attend to such lines."""
    priors, anchors, start = walker.priors, walker.guide.anchors, start_of(walker.priors, line)
    for anchor in range(walker.guide.n_firm):
        if abs(values[start + priors.position] - anchors[anchor, 0]) < _FIRM * anchors[anchor, 2]:
            log_width = math.log(width_of(values, priors, start))
            if abs(log_width - anchors[anchor, 1]) < _FIRM * anchors[anchor, 3]:
                return False
    return True


@separate_kernel
def pick_line(
    walker: Walker, values: NDArray, count: int, loose: bool, rng: np.random.Generator
) -> tuple[int, int]:
    """One of the first `count` lines, or of the `loose` ones among them; and of how many."""
    chosen, among = -1, 0
    for line in range(count):
        if not loose or is_loose(walker, values, line):
            among += 1
            chosen = line if rng.random() * among < 1 else chosen
    return chosen, among


@inner_kernel
def pick(count: int, rng: np.random.Generator) -> int:
    return int(rng.random() * count)


@inner_kernel
def any_scale(low: float, high: float, rng: np.random.Generator) -> float:
    """A log-uniform number, for steps whose right size is unknown."""
    return low * (high / low) ** rng.random()
