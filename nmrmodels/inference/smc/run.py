"""Sequential Monte Carlo from a `Reference` to the exact posterior."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from nmrmodels.inference.smc.moves import Mover, Particles, weigh
from nmrmodels.inference.smc.reference import Reference
from nmrmodels.inference.smc.student import log_sum_exp
from nmrmodels.inference.tempering import next_temperature, resample

_MAX_STAGES = 40  # a start that needs more is refitted sooner than followed
_FORGOTTEN = 0.2  # the share of their start that moved particles may still remember
_QUICK = 0.25  # fresh draws that erase this share of that memory do more than local moves would


class Run(NamedTuple):
    """One independent run. Copies of one particle stay adjacent, so ArviZ's ESS sees them."""

    points: NDArray
    log_evidence: float
    log_evidence_variance: float  # from the weights alone, as if the moves mixed perfectly
    was_easy: bool  # it took few stages, and the last moves refreshed the particles


def run_smc(
    reference: Reference,
    n_particles: int,
    max_moves: int,
    rng: np.random.Generator,
    checkpoint: Callable[[], None],
) -> Run:
    """Temper from the reference to the posterior, with at most `max_moves` moves a stage."""
    # Fresh draws are cheap beside moves, and they set the evidence's error.
    particles = weigh(reference, *reference.draw(2 * n_particles, rng))
    if not np.isfinite(particles.log_weight).any():
        raise ValueError(
            "no draw about the model's mode is usable: check its priors, or if it has dozens "
            "of overlapping lines, use find_resonances"
        )
    temperature = log_evidence = variance = 0.0
    stage, step = 0, 0.7
    while temperature < 1:
        stage += 1
        following = (
            next_temperature(particles.log_weight, temperature, 0.5) if stage < _MAX_STAGES else 1.0
        )
        log_weights = (following - temperature) * particles.log_weight
        log_total = log_sum_exp(log_weights)
        weights = np.exp(log_weights - log_total)
        log_evidence += log_total - np.log(len(weights))
        variance += weights @ weights - 1 / len(weights)
        particles, temperature = particles.take(resample(weights, n_particles, rng)), following
        mover = Mover(reference, temperature, rng)
        particles, step, memory = rejuvenate(particles, mover, step, max_moves, checkpoint)
    return Run(
        particles.points, float(log_evidence), float(variance), stage <= 2 and memory < _FORGOTTEN
    )


def rejuvenate(
    particles: Particles, mover: Mover, step: float, max_moves: int, checkpoint: Callable[[], None]
) -> tuple[Particles, float, float]:
    """Move the particles until they have forgotten their start; also tune the `step`."""
    memory = np.ones(len(particles.points))
    enough = _FORGOTTEN if mover.temperature == 1 else 2 * _FORGOTTEN
    wandering = max(len(patch.wandering) for patch in mover.reference.patches)
    n_moves = 0
    while n_moves < max_moves:
        checkpoint()
        particles, moved = mover.independent(particles)
        is_quick = memory[moved].sum() > _QUICK * memory.sum()
        memory[moved], n_moves = 0, n_moves + (1 if is_quick else 4)
        if memory.mean() < enough:
            break
        if is_quick:
            continue
        particles, moved = mover.crank_nicolson(particles, step)
        if not wandering and len(mover.reference.patches) == 1:
            memory[moved] *= np.sqrt(1 - step**2)
        step = float(np.clip(step * np.exp(1.5 * (moved.mean() - 0.3)), 1e-3, 1))
        if memory.mean() < enough:
            break
        particles, _ = mover.redraw_block(particles)
        particles, _ = mover.walk(particles)
    return particles, step, float(memory.mean())
