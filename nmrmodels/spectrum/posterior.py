"""Draws from a mixture of Gaussian approximations: one for each choice of the doubtful lines."""

from itertools import product
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import solve_triangular
from scipy.sparse.csgraph import connected_components
from scipy.special import softmax

from nmrmodels.spectrum.bins import N_TRANSIENTS
from nmrmodels.spectrum.equations import Equations, scaled_factor
from nmrmodels.spectrum.odds import log_density, log_odds, log_priors, to_nothing

_CERTAIN = 9.0  # log odds, beyond which a line would be absent from no draw
_LINKED = 0.2  # a smaller correlation changes another line's odds by a few percent
_LARGEST_GROUP = 8  # doubtful lines, whose 256 choices are all weighed


class Draws(NamedTuple):
    """Over draw, and then line or term. An absent line has no amplitude."""

    poles: NDArray
    amplitudes: NDArray  # with the common phase taken off
    exists: NDArray
    envelope: NDArray
    phase: NDArray
    delay: NDArray


def draw(equations: Equations, count: int, rng: np.random.Generator) -> Draws:
    fit, index, covariance = equations.fit, equations.of_lines, equations.covariance
    factor, scale = scaled_factor(equations.precision)
    noise = rng.standard_normal((len(scale), count))
    steps = solve_triangular(factor, noise, lower=True, trans="T", check_finite=False).T * scale
    exists, vanishing = _existence(equations, count, rng), to_nothing(fit)
    choices, choice_of_draw = np.unique(exists, axis=0, return_inverse=True)
    for number, present in enumerate(choices):  # Matheron's rule conditions a Gaussian draw
        rows, fixed = np.flatnonzero(choice_of_draw == number), index[~present].ravel()
        gaps = vanishing[~present].ravel() - steps[np.ix_(rows, fixed)]
        steps[rows] += (
            np.linalg.solve(covariance[np.ix_(fixed, fixed)], gaps.T).T @ covariance[fixed]
        )

    m, (turn, lag) = len(fit), steps[:, -2:].T
    unknowns = np.ascontiguousarray(steps[:, :-2]).view(complex)
    amplitudes, moves, envelope, _ = np.split(unknowns, [m, 2 * m, -N_TRANSIENTS], axis=1)
    decays = np.maximum(fit.widths * np.exp(-moves.real) - 1 / fit.bins.duration, 0)
    turns = turn[:, None] + np.outer(lag * fit.bins.dwell, fit.poles.imag)
    return Draws(
        1j * (fit.poles.imag + fit.widths * moves.imag) - decays,
        (fit.phased + amplitudes) * np.exp(-1j * turns) * exists,
        exists,
        fit.envelope + envelope,
        fit.phase + turn,
        fit.delay + lag * fit.bins.dwell,
    )


def _existence(equations: Equations, count: int, rng: np.random.Generator) -> NDArray:
    fit, index, covariance = equations.fit, equations.of_lines, equations.covariance
    exists, priors, vanishing = np.ones((count, len(fit)), bool), log_priors(fit), to_nothing(fit)
    for group in _groups(equations, np.flatnonzero(log_odds(equations) < _CERTAIN), _LINKED):
        choices, weights = np.array(list(product([True, False], repeat=len(group)))), [0.0]
        for absent in (group[~choice] for choice in choices[1:]):
            own = covariance[np.ix_(index[absent].ravel(), index[absent].ravel())]
            weights.append(log_density(vanishing[absent].ravel(), own) - priors[absent].sum())
        exists[:, group] = rng.choice(choices, count, p=softmax(weights))
    return exists


def _groups(equations: Equations, lines: NDArray, linked: float) -> list[NDArray]:
    """Lines whose amplitudes are correlated; a group that is too large is cut at its weak links."""
    count, labels = connected_components(equations.are_linked(lines, linked))
    groups: list[NDArray] = []
    for group in (lines[labels == label] for label in range(count)):
        groups += (
            [group] if len(group) <= _LARGEST_GROUP else _groups(equations, group, 1.3 * linked)
        )
    return groups
