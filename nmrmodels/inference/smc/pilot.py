"""Fitting the first `Reference` to a set of modes, by importance sampling."""

import numpy as np
from numpy.typing import NDArray

from nmrmodels.core import parameters as slot
from nmrmodels.inference.chains import Chains
from nmrmodels.inference.search.optimise import Mode
from nmrmodels.inference.search.placement import aim
from nmrmodels.inference.smc.moves import Particles, weigh
from nmrmodels.inference.smc.reference import Patch, Reference, with_floor
from nmrmodels.inference.smc.student import Student, StudentMixture, log_sum_exp
from nmrmodels.inference.tempering import next_temperature

_PILOT_DRAWS = 500
_BATCHES = (500, *[2000] * 4)  # of draws; the first shows that most models need no more
_LEAST_EFFECTIVE = 0.1  # of those draws; weights that leave fewer are tempered
_PEAKS, _HIDING_PLACES = 8, 24  # where a wandering line is first looked for; refits add more


def reference_for(modes: list[Mode], rng: np.random.Generator) -> Reference:
    patches = [Patch.about(mode) for mode in (modes[0].quickened(), *modes[1:])]
    wanderers: dict[int, StudentMixture] = {}
    for patch in patches:
        for group, coordinates in patch.wandering:
            if group not in wanderers:
                wanderers[group] = _fit_wanderer(patch.mode, group, coordinates, rng)
    reference = Reference(patches, np.full(len(patches), 1 / len(patches)), wanderers)
    if len(patches) == 1:
        return reference

    particles = weigh(reference, *reference.draw(100 * len(patches), rng))
    if not np.isfinite(particles.log_weight).any():  # so tangled that every draw was void
        return reference
    log_shares = particles.log_parts - log_sum_exp(particles.log_parts)[:, None]
    log_mass = log_sum_exp(log_shares.T + particles.log_weight)
    return Reference(patches, with_floor(np.exp(log_mass - log_mass.max())), wanderers)


def adapted(reference: Reference, chains: Chains) -> Reference:
    """Refitted to its own weighted draws, for as long as that brings it closer to the posterior.

    Gauss-Newton's curvature misses skew, and any link between parameters such as two β. A few
    batches of draws mend that for much less than a round of SMC that has to be repeated.
    """
    previous = None
    for batch, count in enumerate(_BATCHES, start=1):
        chains.checkpoint()
        particles = weigh(reference, *reference.draw(count, chains.rng))
        particles = particles.take(np.isfinite(particles.log_weight))
        if not len(particles.points):
            return previous or reference
        if previous and _gain_over(previous, particles) < 0:
            return previous
        if batch == len(_BATCHES) or next_temperature(particles.log_weight, 0.0, 0.5) == 1:
            break
        temperature = next_temperature(particles.log_weight, 0.0, _LEAST_EFFECTIVE)
        weights = np.exp(temperature * (particles.log_weight - particles.log_weight.max()))
        worth = weights * weights.sum() / (weights @ weights)
        previous, reference = reference, reference.refit(particles.points, chains.rng, worth)
    return reference


def _gain_over(other: Reference, particles: Particles) -> float:
    """By how much the particles' own reference beats another, in its posterior mean log density."""
    weights = np.exp(particles.log_weight - log_sum_exp(particles.log_weight))
    gains = log_sum_exp(particles.log_parts) - log_sum_exp(other.log_parts(particles.points))
    return float(weights @ gains)


def _fit_wanderer(
    mode: Mode, group: int, coordinates: NDArray, rng: np.random.Generator
) -> StudentMixture:
    """A mixture for an absent line's posterior, with all else held at the mode."""
    structure, problem, size = mode.structure, mode.problem, len(mode.point)
    prior = Student(
        structure.centre(size)[coordinates], np.diag(structure.spread(size)[coordinates] ** 2)
    )
    index = next(i for i in sorted(problem.absent) if mode.lines[i].group == group)
    problem, seeds = problem.including(index), _likely_places(mode, index, prior)
    weights = np.array([max(len(seeds), 1), *[1] * len(seeds)])
    mixture = StudentMixture([prior, *seeds], weights / weights.sum())
    if not mode.present:  # β and the phase at the mode mean nothing yet
        return mixture

    points, at_full_strength = np.tile(mode.point, (_PILOT_DRAWS, 1)), 0
    for _ in range(6):
        points[:, coordinates] = draws = mixture.draw(_PILOT_DRAWS, rng)
        log_weights = problem.log_density(points) - mixture.log_density(draws)
        if not np.isfinite(log_weights).any():
            break
        temperature = next_temperature(log_weights, 0.0, fraction=0.1)
        weights = np.exp(temperature * (log_weights - log_weights.max()))
        mixture = mixture.refit(draws, weights * weights.sum() / (weights @ weights), rng)
        at_full_strength += temperature == 1
        if at_full_strength == 2:
            break
    return mixture


def _likely_places(mode: Mode, index: int, prior: Student) -> list[Student]:
    """Proposals on the residual's peaks, and about the lines that the line could hide behind."""
    line, fit = mode.lines[index], mode.fit
    present = fit.terms[fit.terms[:, slot.WEIGHT] != 0][
        :, [slot.FREQUENCY, slot.DECAY, slot.GAUSSIAN]
    ]
    hiding = [
        (x, decay + gaussian) for x, decay, gaussian in present if line.reach[0] < x < line.reach[1]
    ]
    places = [peak[:2] for peak in fit.peaks(_PEAKS, line)] + hiding[:_HIDING_PLACES]
    if not places or line.position is None:
        return []
    frequency, decay = np.transpose(places)
    half_width = (decay + fit.parts[line.parts[0]].periodogram.resolution) / (2 * np.pi)
    low, high = np.tile(mode.point, (2, len(places), 1))
    aim(mode.problem, low, line, frequency - half_width, decay / 2)
    aim(mode.problem, high, line, frequency + half_width, decay * 2)
    centres, sd = (high + low)[:, line.coordinates] / 2, np.abs(high - low)[:, line.coordinates] / 2
    variances = np.where(sd > 0, sd**2, np.diag(prior.scale))
    return [Student(c, np.diag(v)) for c, v in zip(centres, variances, strict=True)]
