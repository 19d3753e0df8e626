"""Sequential Monte Carlo from a `Reference` to the exact posterior."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import brentq

from nmrmodels.inference.moves import Mover, Particles, weigh
from nmrmodels.inference.reference import Reference
from nmrmodels.inference.student import log_sum_exp

_MAX_STAGES = 40


class Run(NamedTuple):
    """One independent run. Copies of one particle stay adjacent, so ArviZ's ESS sees them."""

    points: NDArray
    log_evidence: float
    log_evidence_variance: float  # from the weights alone, as if the moves mixed perfectly
    n_stages: int
    memory: float  # how much the last moves left of the resampled particles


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
        raise ValueError("the model's log density is -inf all around its mode: check its priors")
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
    return Run(particles.points, float(log_evidence), float(variance), stage, memory)


def next_temperature(log_weight: NDArray, temperature: float, fraction: float) -> float:
    """The highest temperature up to 1 at which this `fraction` of the particles stays effective."""
    finite = log_weight[np.isfinite(log_weight)]
    finite = finite - finite.max()

    def surplus(log_rise: float) -> float:
        weights = np.exp(np.exp(log_rise) * finite)
        return weights.sum() ** 2 / (weights @ weights) - fraction * len(finite)

    if surplus(np.log(1 - temperature)) >= 0:
        return 1.0
    if surplus(-30) <= 0:
        return temperature + np.exp(-30)
    return temperature + np.exp(brentq(surplus, -30, np.log(1 - temperature), xtol=0.01))


def resample(weights: NDArray, count: int, rng: np.random.Generator) -> NDArray:
    """Systematic resampling, which keeps the particles in order."""
    edges = np.cumsum(weights)
    return np.searchsorted(edges / edges[-1], (np.arange(count) + rng.random()) / count, "right")


def rejuvenate(
    particles: Particles, mover: Mover, step: float, max_moves: int, checkpoint: Callable[[], None]
) -> tuple[Particles, float, float]:
    """Move the particles until they have forgotten their start; also tune the `step`."""
    memory = np.ones(len(particles.points))
    wandering = max(len(patch.wandering) for patch in mover.reference.patches)
    for _ in range(0, max_moves, 4):
        checkpoint()
        particles, moved = mover.independent(particles)
        memory[moved] = 0
        if memory.mean() < 0.15:
            break
        particles, moved = mover.crank_nicolson(particles, step)
        if not wandering and len(mover.reference.patches) == 1:
            memory[moved] *= np.sqrt(1 - step**2)
        step = float(np.clip(step * np.exp(1.5 * (moved.mean() - 0.3)), 1e-3, 1))
        if memory.mean() < 0.15:
            break
        particles, _ = mover.redraw_block(particles)
        particles, _ = mover.walk(particles)
    return particles, step, float(memory.mean())
