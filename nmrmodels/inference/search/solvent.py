"""The modes of a solvent's frequency and decay.

Polynomials make up for any small error in these two, at the price of further terms. Wherever
the last term happens to vanish there is a narrow mode, so that climbing alone finds a poor one.
"""

import numpy as np
from numpy.typing import NDArray

from nmrmodels.inference.search.optimise import LinearFit, Mode, climb
from nmrmodels.inference.tempering import next_temperature, resample

_PARTICLES = 192
_MOVES = 3
_SPARE_TERMS = 1
_MAX_MODES = 8
_LAST_TEMPERATURE = 0.7  # below 1, so that lesser modes keep some particles


def solvent_modes(mode: Mode, rng: np.random.Generator) -> list[Mode]:
    """Modes that differ from this one in the solvent alone; none if it has no free solvent."""
    block = mode.problem.anatomy.solvent
    modes: list[Mode] = []
    if not len(block):
        return []
    points, values = _anneal(mode, block, rng)
    floor = values.max() - 8
    while len(modes) < _MAX_MODES and values.max() > floor:
        best = np.argmax(values)
        modes.append(found := climb(mode.problem, points[best]))
        precision = np.linalg.inv(found.covariance[np.ix_(block, block)])
        for centre in (found.point, points[best]):
            gap = (points - centre)[:, block]
            values[np.einsum("pi,ij,pj->p", gap, precision, gap) < 16] = -np.inf
    return modes


def with_spare_terms(mode: Mode) -> Mode:
    """Exclude all solvent orders up to those that this mode needs, and climb again.

    One β scales all the solvent's terms, so that even its faintest costs far more evidence than
    a little line does. A search for lines would otherwise trade such terms for false lines.
    """
    target = mode.problem.anatomy.target
    design = target.about.design
    log_weight = LinearFit(design, mode.fit.shared, mode.fit.terms).system.order_log_weight
    needed = 1 + max(divmod(int(np.argmax(log_weight)), len(log_weight)))
    first_kept = min(needed + _SPARE_TERMS, len(log_weight)) - 1 if needed > 1 else 0
    log_prior = design.order_log_prior.copy()
    log_prior[:first_kept] = log_prior[:, :first_kept] = -np.inf
    target.design = target.full_design = design._replace(order_log_prior=log_prior)
    return climb(mode.problem, mode.point)


def _anneal(mode: Mode, block: NDArray, rng: np.random.Generator) -> tuple[NDArray, NDArray]:
    """Particles tempered from the prior of `block`, with all else held, and their log densities."""
    problem, anatomy = mode.problem, mode.problem.anatomy

    def evaluate(points: NDArray) -> tuple[NDArray, NDArray]:
        parameters = problem.parameters(points)
        total = anatomy.target.add_likelihood(parameters)
        return parameters.log_prior, np.where(
            total > -np.inf, total - parameters.log_prior, -np.inf
        )

    points = np.tile(mode.point, (_PARTICLES, 1))
    points[1:, block] = anatomy.draws[rng.integers(len(anatomy.draws), size=_PARTICLES - 1)][
        :, block
    ]
    (log_prior, log_likelihood), temperature = evaluate(points), 0.0
    while temperature < _LAST_TEMPERATURE:
        following = min(next_temperature(log_likelihood, temperature, 0.5), _LAST_TEMPERATURE)
        weights = np.exp((following - temperature) * (log_likelihood - log_likelihood.max()))
        kept, temperature = resample(weights, _PARTICLES, rng), following
        points, log_prior, log_likelihood = points[kept], log_prior[kept], log_likelihood[kept]
        for _ in range(_MOVES):
            # Differences between particles follow the valley that the modes lie along.
            first, second = rng.integers(_PARTICLES, size=(2, _PARTICLES))
            steps = (points[first] - points[second])[:, block]
            steps += 0.1 * points[:, block].std(axis=0) * rng.standard_normal(steps.shape)
            trial = points.copy()
            trial[:, block] += 10 ** rng.uniform(-1.3, 0.2, (_PARTICLES, 1)) * steps
            new_prior, new_likelihood = evaluate(trial)
            gain = new_prior - log_prior + temperature * (new_likelihood - log_likelihood)
            moved = -rng.standard_exponential(_PARTICLES) < gain
            points[moved], log_prior[moved] = trial[moved], new_prior[moved]
            log_likelihood[moved] = new_likelihood[moved]
    return points, log_prior + log_likelihood
