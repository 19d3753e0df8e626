"""The modes of a solvent's frequency and decay.

Polynomials make up for any small error in these two, at the price of further terms. Wherever
the last term happens to vanish there is a narrow mode, so that climbing alone finds a poor one.
"""

import numpy as np
from numpy.typing import NDArray

from nmrmodels.inference.density.structure import Structure
from nmrmodels.inference.search.optimise import Mode, climb
from nmrmodels.inference.tempering import next_temperature, resample

_PARTICLES, _MOVES = 192, 3  # enough to cover a valley in two dimensions
_MAX_MODES = 8
_LOWEST_START = 8.0  # in log density, below the best particle
_SAME_MODE = 4.0  # standard deviations
_LAST_TEMPERATURE = 0.7  # below 1, so that lesser modes keep some particles


def solvent_coordinates(structure: Structure) -> NDArray:
    slots = [
        part.shared.start + index
        for part in structure.model.parts
        if (solvent := part.marginal.description.solvent)
        for index in np.r_[part.marginal.description.slots[solvent]][solvent.shaping]
    ]
    return structure.movers_of(slots)


def solvent_modes(mode: Mode, rng: np.random.Generator) -> list[Mode]:
    """Modes that differ from this one in the solvent alone; none if it has no free solvent."""
    block = solvent_coordinates(mode.structure)
    modes: list[Mode] = []
    if not len(block):
        return []
    points, values = _anneal(mode, block, rng)
    floor = values.max() - _LOWEST_START
    while len(modes) < _MAX_MODES and values.max() > floor:
        best = np.argmax(values)
        modes.append(found := climb(mode.problem, points[best]))
        precision = np.linalg.inv(found.covariance[np.ix_(block, block)])
        for centre in (found.point, points[best]):
            gap = (points - centre)[:, block]
            values[np.einsum("pi,ij,pj->p", gap, precision, gap) < _SAME_MODE**2] = -np.inf
    return modes


def _anneal(mode: Mode, block: NDArray, rng: np.random.Generator) -> tuple[NDArray, NDArray]:
    """Particles tempered from the prior of `block`, with all else held, and their log densities."""
    problem, draws = mode.problem, mode.structure.draws

    def evaluate(points: NDArray) -> tuple[NDArray, NDArray]:
        parameters = problem.parameters(points)
        values = problem.target.log_likelihood(parameters)
        return parameters.log_prior, np.where(parameters.log_prior > -np.inf, values, -np.inf)

    points = np.tile(mode.point, (_PARTICLES, 1))
    points[1:, block] = draws[rng.integers(len(draws), size=_PARTICLES - 1)][:, block]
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
