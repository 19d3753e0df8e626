"""Fitting the first `Reference` to a set of modes, by importance sampling."""

import numpy as np
from numpy.typing import NDArray

from nmrmodels.inference.search.optimise import Mode
from nmrmodels.inference.search.placement import aim
from nmrmodels.inference.smc.moves import weigh
from nmrmodels.inference.smc.reference import Patch, Reference, with_floor
from nmrmodels.inference.smc.student import Student, StudentMixture, log_sum_exp
from nmrmodels.inference.tempering import next_temperature
from nmrmodels.likelihood import design as layout
from nmrmodels.likelihood.peaks import duration

_PILOT_DRAWS = 500


def reference_for(modes: list[Mode], rng: np.random.Generator) -> Reference:
    patches = [Patch.about(mode) for mode in modes]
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


def _fit_wanderer(
    mode: Mode, group: int, coordinates: NDArray, rng: np.random.Generator
) -> StudentMixture:
    """A mixture for an absent unit's posterior, with all else held at the mode."""
    anatomy, problem, size = mode.problem.anatomy, mode.problem, len(mode.point)
    prior = Student(
        anatomy.centre(size)[coordinates], np.diag(anatomy.spread(size)[coordinates] ** 2)
    )
    index = next(i for i in sorted(problem.absent) if mode.units[i].group == group)
    problem, seeds = problem.including(index), _likely_places(mode, index, prior)
    weights = np.array([max(len(seeds), 1), *[1] * len(seeds)])
    mixture = StudentMixture([prior, *seeds], weights / weights.sum())
    if not mode.present:  # β and the phase at the mode mean nothing yet
        return mixture

    points, at_full_strength = np.tile(mode.point, (_PILOT_DRAWS, 1)), 0
    for _ in range(6):
        points[:, coordinates] = draws = mixture.draw(_PILOT_DRAWS, rng)
        log_weights = problem.log_density(points) - mixture.log_density(draws)
        temperature = next_temperature(log_weights, 0.0, fraction=0.1)
        weights = np.exp(temperature * (log_weights - log_weights.max()))
        mixture = mixture.refit(draws, weights * weights.sum() / (weights @ weights), rng)
        at_full_strength += temperature == 1
        if at_full_strength == 2:
            break
    return mixture


def _likely_places(mode: Mode, index: int, prior: Student) -> list[Student]:
    """Proposals on the residual's peaks, and about the lines that the unit could hide behind."""
    unit, fit = mode.units[index], mode.fit
    present = fit.terms[fit.terms[:, layout.WEIGHT] != 0]
    places = [peak[:2] for peak in fit.periodogram.peaks(8, unit.reach)]
    places += [
        (frequency, decay + gaussian)
        for frequency, decay, gaussian in present[
            :, [layout.FREQUENCY, layout.DECAY, layout.GAUSSIAN]
        ]
        if unit.reach[0] < frequency < unit.reach[1]
    ][:24]
    if not places or unit.position is None:
        return []
    frequency, decay = np.transpose(places)
    half_width = (decay + 1 / duration(fit.design)) / (2 * np.pi)
    low, high = np.tile(mode.point, (2, len(places), 1))
    aim(mode.problem, low, unit, frequency - half_width, decay / 2)
    aim(mode.problem, high, unit, frequency + half_width, decay * 2)
    centres, sd = (high + low)[:, unit.coordinates] / 2, np.abs(high - low)[:, unit.coordinates] / 2
    variances = np.where(sd > 0, sd**2, np.diag(prior.scale))
    return [Student(c, np.diag(v)) for c, v in zip(centres, variances, strict=True)]
