"""A normal distribution cut to positive values: its mass, its moments, and draws from it."""

import math

import numpy as np
from numpy.typing import NDArray

from nmrmodels.jit import inner_kernel, kernel, separate_kernel

# In log weight. Less probable orders of a solvent take the best one's P(positive).
ORDERS_CHECKED = 7.0

_CERTAIN = 7.0  # standard deviations, beyond which the cut removes less than 1e-11
_TOLERANCE = 1e-7  # of the last change to a mean, in its standard deviations
_MOST_SWEEPS = 50
_PLAIN_TRIES = 10  # draws from the uncut normal, any of which is exact if it is positive
_TRAJECTORIES = 12  # each all but forgets its start
_MOST_BOUNCES = 100_000


@kernel
def cut_normal(mean: NDArray, covariance: NDArray, freedom: int) -> tuple[float, NDArray, NDArray]:
    """`log_orthant`, with the mean and covariance of what lies in the orthant."""
    count = len(mean)
    work = np.zeros((count + 5, count))
    for i in range(count):
        work[count, i] = mean[i]
        for j in range(count):
            work[i, j] = covariance[i, j]
    value = log_orthant(work, count, freedom)
    return value, work[count], work[:count]


@separate_kernel
def log_orthant(work: NDArray, count: int, freedom: int) -> float:
    """log P(x ≥ 0) by expectation propagation (Cunningham, Hennig and Lacoste-Julien, 2011).

    `work` holds the covariance in its first `count` rows and the mean in the next, and ends with
    those of the cut distribution. With `freedom`, the scale σ is uncertain as well, and is
    integrated out with the log mass taken as linear in 1/σ², which it is far out in the tail.
    """
    mean = work[count]
    precisions = work[count + 1]
    shifts = work[count + 2]
    column = work[count + 3]
    for i in range(count):
        precisions[i] = shifts[i] = 0.0
        work[count + 4, i] = mean[i]

    log_mass = 0.0  # of the normal times all sites exp(−precision·x²/2 + shift·x)
    for _ in range(_MOST_SWEEPS):
        log_sites = change = 0.0
        for i in range(count):
            variance = 1 / (1 / work[i, i] - precisions[i])  # without its own site
            centre = variance * (mean[i] / work[i, i] - shifts[i])
            if not variance > 0:
                return -np.inf
            z = centre / math.sqrt(variance)
            if z > _CERTAIN and precisions[i] == 0:
                continue
            log_share, cut_mean, cut_variance = _cut_standard(z)
            precision = (1 / cut_variance - 1) / variance
            shift = (cut_mean / cut_variance - z) / math.sqrt(variance)
            log_sites += log_share - _log_site_mass(centre, variance, precision, shift)

            more, further = precision - precisions[i], shift - shifts[i]
            precisions[i], shifts[i] = precision, shift
            log_mass += _log_site_mass(mean[i], work[i, i], more, further)
            scale = 1 / (1 + more * work[i, i])
            step = (further - more * mean[i]) * scale
            change = max(change, abs(step) * math.sqrt(work[i, i]), abs(1 - scale))
            for j in range(count):
                column[j] = work[i, j]
            for j in range(count):
                mean[j] += step * column[j]
                for k in range(count):
                    work[j, k] -= more * scale * column[j] * column[k]
        if change < _TOLERANCE:
            break
    slope = 0.0  # of the log mass, against −1/σ²
    for i in range(count):
        slope += work[count + 4, i] * (precisions[i] * mean[i] - shifts[i]) / 2
    widening = slope - freedom / 2 * math.log1p(2 * slope / freedom) if freedom else 0.0
    return log_mass + log_sites + widening


@inner_kernel
def _log_site_mass(mean: float, variance: float, precision: float, shift: float) -> float:
    """log ∫ Normal(x; mean, variance)·exp(−precision·x²/2 + shift·x) dx"""
    scale = 1 + precision * variance
    exponent = variance * shift**2 + 2 * mean * shift - precision * mean**2
    return exponent / (2 * scale) - 0.5 * math.log(scale)


@inner_kernel
def _cut_standard(z: float) -> tuple[float, float, float]:
    """The log mass, mean and variance of Normal(z, 1) above zero."""
    log_density = -0.5 * (z * z + math.log(2 * math.pi))
    if z > -20:
        log_share = math.log(0.5 * math.erfc(-z / math.sqrt(2)))
        ratio = math.exp(log_density - log_share)
        return log_share, z + ratio, 1 - ratio * (z + ratio)
    small = 1 / (z * z)  # the asymptotic series, as the differences above would cancel
    mean = -(1 - small * (2 - small * (10 - 74 * small))) / z
    return (
        log_density - math.log(mean - z),
        mean,
        small * (1 - small * (6 - small * (50 - 518 * small))),
    )


@kernel
def draw_in_orthant(
    factor: NDArray,
    mean: NDArray,
    is_positive: NDArray,
    misfit: float,
    n_values: int,
    known_sigma: float,
    rng: np.random.Generator,
) -> tuple[NDArray, float]:
    """Amplitudes from Normal(mean, σ²·(L·Lᵀ)⁻¹) cut where `is_positive`, and σ unless it is known.

    Where plain draws fail, this is Pakman and Paninski's exact Hamiltonian Monte Carlo, in which
    the amplitudes move on ellipses and bounce off the walls at zero.
    """
    count, sigma = len(mean), known_sigma
    position, velocity, wall = np.zeros(count), np.zeros(count), np.zeros(count)  # about the mean
    for _ in range(_PLAIN_TRIES):
        if known_sigma == 0:
            sigma = math.sqrt(misfit / 2 / rng.standard_gamma(n_values / 2))
        _scatter(position, factor, sigma, rng)
        inside = True
        for i in range(count):
            if is_positive[i] and mean[i] + position[i] < 0:
                position[i], inside = 1e-3 * sigma / factor[i, i] - mean[i], False
        if inside:
            break

    for _ in range(0 if inside else _TRAJECTORIES):
        if known_sigma == 0:
            squares = misfit
            for j in range(count):
                white = 0.0
                for i in range(j, count):
                    white += factor[i, j] * position[i]
                squares += white * white
            sigma = math.sqrt(squares / 2 / rng.standard_gamma((n_values + count) / 2))
        _scatter(velocity, factor, sigma, rng)
        _bounce(position, velocity, wall, factor, mean, is_positive)
    for i in range(count):
        position[i] = abs(mean[i] + position[i]) if is_positive[i] else mean[i] + position[i]
    return position, sigma


@inner_kernel
def _scatter(out: NDArray, factor: NDArray, sigma: float, rng: np.random.Generator) -> None:
    for i in range(len(out)):
        out[i] = sigma * rng.standard_normal()
    back_substitute(out, factor, len(out))


@separate_kernel
def _bounce(
    position: NDArray,
    velocity: NDArray,
    wall: NDArray,
    factor: NDArray,
    mean: NDArray,
    is_positive: NDArray,
) -> None:
    """Move for a quarter of a period, after which an unhindered draw is independent."""
    count, remaining = len(mean), math.pi / 2
    for _ in range(_MOST_BOUNCES):
        hit, time = -1, remaining
        for i in range(count):
            radius = math.hypot(position[i], velocity[i])
            if is_positive[i] and radius > abs(mean[i]):
                # When mean + radius·cos(t − angle) next falls through zero.
                arrival = math.atan2(velocity[i], position[i]) + math.acos(-mean[i] / radius)
                if arrival < time and (arrival > 0 or velocity[i] < 0):
                    hit, time = i, max(arrival, 0.0)
        cosine, sine = math.cos(time), math.sin(time)
        for i in range(count):
            x, v = position[i], velocity[i]
            position[i], velocity[i] = cosine * x + sine * v, cosine * v - sine * x
        if hit < 0:
            return
        remaining -= time
        for i in range(count):  # the wall's normal is a column of the covariance
            value = 1.0 if i == hit else 0.0
            for j in range(i):
                value -= factor[i, j] * wall[j]
            wall[i] = value / factor[i, i]
        back_substitute(wall, factor, count)
        push = 2 * velocity[hit] / wall[hit]
        for i in range(count):
            velocity[i] -= push * wall[i]


@separate_kernel
def back_substitute(values: NDArray, factor: NDArray, count: int) -> None:
    """values = L⁻ᵀ·values, over the first `count`"""
    for i in range(count - 1, -1, -1):
        row = factor[i]
        value = values[i] = values[i] / row[i]
        for k in range(i):
            values[k] -= row[k] * value
