"""Common phases and delays that suit the phases which the lines show on their own.

Amplitudes are signed, so a line only fixes its phase modulo π. Several delays may then fit
the lines equally well, each with other signs, and each is a mode of its own.
"""

from dataclasses import replace
from itertools import combinations

import numpy as np
from numpy.typing import NDArray

from nmrmodels.core import parameters as slot
from nmrmodels.inference.density.structure import Phasing
from nmrmodels.inference.search.optimise import FINE, Fit, Mode, climb, climb_each

_MAX_DELAYS = 8192
_FARTHEST_DELAY = 72.0  # in log prior: 12 standard deviations
_RIVAL = 30.0  # in log density: a lower mode is no rival, however broad
_SWITCH = 0.8  # the mean size of a binary variable's coordinate


def aligned_modes(mode: Mode, count: int, margin: float) -> list[Mode]:
    """About `count` modes with the lines of `mode`, and the model's own ties between phases.

    Starting points more than `margin` below the best in log density are not climbed from.
    """
    problem, structure, modes = replace(mode.problem, own_phases=False), mode.structure, []
    _, shared, terms = replace(problem, own_phases=True).parameters(mode.point[None])
    fit, point = Fit(problem.target, shared[0], terms[0]), mode.point
    for phasing in structure.phasings if mode.present else []:
        starts = _starting_points(mode, fit, point, phasing, count)
        values = problem.log_density(starts)
        has_twins = phasing.phase is not None and not structure.periods(len(point))[phasing.phase]
        best = np.argsort(-values)[: 3 * count if has_twins else count]
        modes += climb_each(
            problem, starts[best[values[best] >= values.max() - margin]], _RIVAL, FINE
        )
        point = starts[best[0]]
    return modes or [climb(problem, point)]


def _starting_points(mode: Mode, fit: Fit, point: NDArray, phasing: Phasing, count: int) -> NDArray:
    structure, own = mode.structure, np.arange(len(fit.terms))[phasing.terms]
    first = own[fit.terms[own, slot.STARTS_LINE] != 0]
    if not len(first):
        return point[None]
    frequency = fit.terms[first, slot.FREQUENCY]
    angles = np.angle(fit.coefficients[first]) + slot.phases(fit.terms[first])
    # Overlapping lines have large amplitudes, but uncertain phases.
    weights = np.minimum(fit.energies[first], 4 * mode.term_significance[first])
    is_switch = structure.binary & structure.moves_terms[..., slot.OWN_PHASE].any(axis=1)
    switches = np.flatnonzero(is_switch[structure.role_of(np.arange(len(point)))])

    delays, log_prior = fit.terms[first[:1], slot.DELAY], np.zeros(1)
    if phasing.delay is not None:
        axis = structure.axis_of(phasing.delay, first[0], slot.DELAY)
        low, high = axis.value[axis.log_prior > axis.log_prior.max() - _FARTHEST_DELAY][[0, -1]]
        delays = np.linspace(
            low, high, int(min(_MAX_DELAYS, 257 + 64 * np.ptp(frequency) * (high - low)))
        )
        log_prior = np.interp(delays, axis.value, axis.log_prior)
    turns = np.exp(2j * (angles - 2 * np.pi * np.outer(delays, frequency)))
    chosen, phases = [], []
    for subset in _subsets(weights) if len(switches) else [weights]:
        for delay in _best_delays(delays, np.abs(turns @ subset) / 4 + log_prior, count):
            chosen.append(delay)
            phases.append(
                np.angle(np.exp(2j * (angles - 2 * np.pi * delay * frequency)) @ subset) / 2
            )

    period = np.pi if phasing.phase is None else structure.periods(len(point))[phasing.phase]
    twins = np.arange(round(period / np.pi)) if period else np.arange(-1, 3)
    phase = np.add.outer(phases, np.pi * twins).ravel()
    points = np.tile(point, (len(phase), 1))
    if phasing.delay is not None:
        structure.steer(points, phasing.delay, first[0], slot.DELAY, np.repeat(chosen, len(twins)))
    if phasing.phase is not None and period:
        points[:, phasing.phase] = phase
    elif phasing.phase is not None:
        structure.steer(points, phasing.phase, first[0], slot.PHASE, phase)
    if len(switches):
        points = np.array([_with_best_switches(mode, start, switches) for start in points])
    return np.unique(points, axis=0)


def _subsets(weights: NDArray) -> list[NDArray]:
    """Weights for the lines that might share the phase: all, or one or two of the strongest."""
    strongest, identity = np.argsort(-weights)[:4], np.eye(len(weights))
    chosen = [*combinations(strongest, 1), *combinations(strongest, 2)]
    return [weights, *(weights * identity[list(lines)].sum(axis=0) for lines in chosen)]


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
    points[:, switches] = -_SWITCH
    points[1 + np.arange(len(switches)), switches] = _SWITCH
    values = replace(mode.problem, own_phases=False).log_density(points)
    points[0, switches] = np.where(values[1:] > values[0], _SWITCH, -_SWITCH)
    return points[0]
