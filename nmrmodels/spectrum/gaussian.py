"""Draws from a mixture of Gaussian approximations: one for each choice of the doubtful lines."""

from itertools import product

import numpy as np
from numpy.typing import NDArray
from scipy.sparse.csgraph import connected_components
from scipy.special import gammaln, softmax

from nmrmodels.spectrum.equations import Equations
from nmrmodels.spectrum.odds import RATE, log_density, log_odds, log_priors, to_nothing

_CERTAIN = 9.0  # log odds, beyond which a line would be absent from no draw
_LINKED = 0.2  # a smaller correlation changes another line's odds by a few percent
_LARGEST_GROUP = 8  # doubtful lines, whose 256 choices are all weighed


def doubtful_lines(equations: Equations) -> NDArray:
    return np.flatnonzero(log_odds(equations) < _CERTAIN)


def draw(equations: Equations, count: int, rng: np.random.Generator) -> tuple[NDArray, NDArray]:
    """Steps from the fit, and which lines exist."""
    white, root = rng.standard_normal((count, len(equations.pull))), equations.root
    exists, vanishing = draw_existence(equations, count, rng), to_nothing(equations.fit)
    choices, choice_of_draw = np.unique(exists, axis=0, return_inverse=True)
    for number, present in enumerate(choices):  # Matheron's rule conditions a Gaussian draw
        own, rows = choice_of_draw == number, root[equations.of_lines[~present].ravel()]
        gaps = vanishing[~present].ravel() - white[own] @ rows.T
        white[own] += np.linalg.solve(rows @ rows.T, gaps.T).T @ rows
    return white @ root.T, exists


def draw_existence(equations: Equations, count: int, rng: np.random.Generator) -> NDArray:
    fit, index = equations.fit, equations.of_lines
    exists, priors, vanishing = np.ones((count, len(fit)), bool), log_priors(fit), to_nothing(fit)
    for group in _groups(equations, doubtful_lines(equations), _LINKED):
        choices, weights = np.array(list(product([True, False], repeat=len(group)))), [0.0]
        covariance = equations.covariance(index[group].ravel())
        for is_absent in ~choices[1:]:
            absent, own = group[is_absent], np.repeat(is_absent, index.shape[1])
            density = log_density(vanishing[absent].ravel(), covariance[np.ix_(own, own)])
            weights.append(density - priors[absent].sum())
        exists[:, group] = rng.choice(choices, count, p=softmax(weights))
    return exists


def log_volume(equations: Equations) -> float:
    """Laplace's log evidence, summed over the counts, without the likelihood's constant."""
    fit, m = equations.fit, len(equations.fit)
    lines = log_priors(fit) + fit.width_prior()[1] / 2 + np.logaddexp(0, -log_odds(equations))
    count = gammaln(m + 1) - m * np.log(m) + np.log1p(-RATE)
    sds = np.append(np.full(len(fit.envelope), fit.beliefs.envelope_sd), fit.bins.transient_sds)
    shared = -np.log(2 * np.pi * sds**2).sum() - np.log((2 * np.pi) ** 1.5 * fit.beliefs.delay_sd)
    spread = np.log(np.sqrt(2 * np.pi) * np.diag(equations.root)).sum()
    return float(lines.sum() + count + shared + spread - equations.value / 2)


def _groups(equations: Equations, lines: NDArray, linked: float) -> list[NDArray]:
    """Lines whose amplitudes are correlated; a group that is too large is cut at its weak links."""
    count, labels = connected_components(equations.are_linked(lines, linked))
    groups: list[NDArray] = []
    for group in (lines[labels == label] for label in range(count)):
        groups += (
            [group] if len(group) <= _LARGEST_GROUP else _groups(equations, group, 1.3 * linked)
        )
    return groups
