"""Common phases and delays that suit the phases which the lines show on their own.

Amplitudes are signed, so a line only fixes its phase modulo π. Several delays may then fit
the lines equally well, each with other signs, and each is a mode of its own.
"""

from dataclasses import replace
from itertools import combinations

import numpy as np
from numpy.typing import NDArray

from nmrmodels.inference.search.optimise import LinearFit, Mode, climb
from nmrmodels.likelihood import design as layout

_MAX_DELAYS = 8192


def aligned_modes(mode: Mode, count: int, margin: float) -> list[Mode]:
    """Up to `count` modes with the lines of `mode`, and the model's own ties between phases.

    Starting points more than `margin` below the best in log density are not climbed from.
    """
    problem, anatomy = replace(mode.problem, own_phases=False), mode.problem.anatomy
    starts = _starting_points(mode, count) if mode.present else mode.point[None]
    values = problem.log_density(starts)
    best = np.argsort(-values)[:count]
    if anatomy.period is None and anatomy.phase is not None:
        best = np.argsort(-values)[: 3 * count]  # each twin is a mode of its own
    return [
        climb(problem, starts[index]) for index in best if values[index] >= values.max() - margin
    ]


def _starting_points(mode: Mode, count: int) -> NDArray:
    anatomy = mode.problem.anatomy
    _, shared, terms = replace(mode.problem, own_phases=True).parameters(mode.point[None])
    fit = LinearFit(anatomy.target.design, shared[0], terms[0])
    first = np.flatnonzero(fit.terms[:, layout.STARTS_LINE])
    signals, frequency = fit.signal_of_term[first], fit.terms[first, layout.FREQUENCY]
    coefficients = fit.system.coefficients[signals]
    weights = (
        np.abs(coefficients) ** 2 * fit.products.hermitian[signals, signals].real / fit.variance
    )
    # Overlapping lines have large amplitudes, but uncertain phases.
    weights = np.minimum(weights, 4 * mode.significance[signals])
    angles = np.angle(coefficients)

    switches = np.flatnonzero(anatomy.target.is_binary(len(mode.point)))
    subsets = _subsets(weights) if len(switches) else [weights]
    delays, log_prior = _delay_grid(mode, np.ptp(frequency))
    turns = np.exp(2j * (angles - 2 * np.pi * np.outer(delays, frequency)))
    chosen, phases = [], []
    for subset in subsets:
        for delay in _best_delays(delays, np.abs(turns @ subset) / 4 + log_prior, count):
            chosen.append(delay)
            phases.append(
                np.angle(np.exp(2j * (angles - 2 * np.pi * delay * frequency)) @ subset) / 2
            )

    twins = {None: [0, -1, 1, 2], np.pi: [0], 2 * np.pi: [0, 1]}[anatomy.period]
    twins = [0] if anatomy.phase is None else twins
    delay, phase = (
        np.repeat(chosen, len(twins)),
        np.add.outer(phases, np.pi * np.array(twins)).ravel(),
    )
    points = np.tile(mode.point, (len(delay), 1))
    if anatomy.delay is not None:
        anatomy.steer(points, anatomy.delay, 0, layout.DELAY, delay)
    if anatomy.period:
        points[:, anatomy.phase] = phase
    elif anatomy.phase is not None:
        anatomy.steer(points, anatomy.phase, 0, layout.PHASE, phase)
    if len(switches):
        points = np.array([_with_best_switches(mode, point, switches) for point in points])
    return np.unique(points, axis=0)


def _subsets(weights: NDArray) -> list[NDArray]:
    """Weights for the lines that might share the phase: all, or one or two of the strongest."""
    strongest, identity = np.argsort(-weights)[:4], np.eye(len(weights))
    chosen = [*combinations(strongest, 1), *combinations(strongest, 2)]
    return [weights, *(weights * identity[list(lines)].sum(axis=0) for lines in chosen)]


def _delay_grid(mode: Mode, span: float) -> tuple[NDArray, NDArray]:
    anatomy = mode.problem.anatomy
    if anatomy.delay is None:
        return mode.fit.terms[:1, layout.DELAY], np.zeros(1)
    axis = anatomy.axis(anatomy.delay, (0, layout.DELAY))
    count = int(min(_MAX_DELAYS, 257 + 64 * span * np.ptp(axis.value)))
    delays = np.linspace(axis.value[0], axis.value[-1], count)
    return delays, np.interp(delays, axis.value, axis.log_prior)


def _best_delays(delays: NDArray, gain: NDArray, count: int) -> NDArray:
    """The highest local maxima, refined by parabolas."""
    left, middle, right = gain[:-2], gain[1:-1], gain[2:]
    top = np.flatnonzero((middle > left) & (middle >= right))
    if not len(top):
        return delays[[np.argmax(gain)]]
    shift = 0.5 * (right - left)[top] / (2 * middle - left - right)[top]
    height = middle[top] + shift * (right - left)[top] / 4
    return (delays[1 + top] + shift * (delays[1] - delays[0]))[np.argsort(-height)[:count]]


def _with_best_switches(mode: Mode, point: NDArray, switches: NDArray) -> NDArray:
    """From each line having its own phase, let those share the common one that gain by it."""
    points = np.tile(point, (1 + len(switches), 1))
    points[:, switches] = -0.8
    points[1 + np.arange(len(switches)), switches] = 0.8
    values = replace(mode.problem, own_phases=False).log_density(points)
    points[0, switches] = np.where(values[1:] > values[0], 0.8, -0.8)
    return points[0]
