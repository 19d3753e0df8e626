"""The moves of one block of lines, as kernels: a trajectory, and jumps of its doubtful lines."""

from typing import Any, NamedTuple

import numpy as np
from numba.extending import register_jitable
from numpy.typing import NDArray

from nmrmodels.inference.hamiltonian.energy import (
    Energy,
    arguments_at,
    coefficients_of,
    energy_at,
)
from nmrmodels.inference.hamiltonian.trajectory import trajectory
from nmrmodels.jit import inner_kernel, kernel

_JITTER = (0.5, 1.2)  # of the step, so that a walker in a narrow place gets out


class Frame(NamedTuple):
    """White coordinates z = (point − centre) @ duals.T, which move a point along `directions`."""

    centre: NDArray
    directions: NDArray
    duals: NDArray


class Jumps(NamedTuple):
    """Proposals for the doubtful `lines`, each of which has some of the block's coordinates.

    A line that exists has those from a Gaussian. An absent one has no amplitude, and the others
    from logistic distributions like their priors. Its neighbours make up for the change of its
    coefficients c by a step of Re(c @ responses), which preserves volume.
    """

    lines: NDArray
    rates: NDArray  # of trying to switch, in place of to move
    sizes: NDArray
    coordinates: NDArray  # over (line, own), with the amplitude's parts first
    means: NDArray
    roots: NDArray  # lower triangles
    prior_centres: NDArray
    prior_scales: NDArray
    responses: NDArray  # over (coefficient, coordinate)
    owners: NDArray  # each coordinate's line, or -1


@register_jitable
def _whitened_energy(arguments: Any, position: NDArray) -> tuple[NDArray, NDArray]:
    form, directions, origin, exists, pull, misfit = arguments
    energy, gradient = energy_at(form, origin + position @ directions, exists, pull, misfit)
    return energy, gradient @ directions.T


@kernel
def glide(
    form: Energy,
    frame: Frame,
    points: NDArray,
    exists: NDArray,
    pull: NDArray,
    misfit: float,
    step: float,
    n_steps: int,
    rng: np.random.Generator,
) -> tuple[NDArray, NDArray, NDArray, NDArray, NDArray]:
    """The points after a trajectory and their rise in energy; and what the `trajectory` gave."""
    position = (points - frame.centre) @ frame.duals.T
    arguments = form, frame.directions, points - position @ frame.directions, exists, pull, misfit
    energy, gradient = _whitened_energy(arguments, position)
    angles = step * rng.uniform(_JITTER[0], _JITTER[1], len(points))
    end, reached, gradient, errors = trajectory(
        _whitened_energy, arguments, position, energy, gradient, angles, n_steps, rng
    )
    return points + (end - position) @ frame.directions, reached - energy, end, gradient, errors


@kernel
def jump(
    form: Energy,
    jumps: Jumps,
    order: NDArray,
    points: NDArray,
    exists: NDArray,
    pull: NDArray,
    rng: np.random.Generator,
) -> NDArray:
    """Try to switch or to move each doubtful line, in this order and in place.

    Returns the rise in energy.
    """
    energy, white = energy_at(form, points, exists, pull, 0.0)[0], np.zeros(jumps.means.shape[1])
    before_all = energy.copy()
    for number in order:
        line, tried, there = jumps.lines[number], points.copy(), exists.copy()
        log_ratios = np.zeros(len(points))
        for walker in range(len(points)):
            was, memory = exists[walker, line], 0.0
            log_ratios[walker] = _log_proposal(jumps, number, points[walker], was, white)
            if rng.random() < jumps.rates[number]:
                there[walker, line] = 1 - was
            elif was:
                memory = np.cos(rng.uniform(0, np.pi / 2))
            for i in range(jumps.sizes[number]):
                at = jumps.coordinates[number, i]
                if there[walker, line]:
                    white[i] = memory * white[i] + np.sqrt(1 - memory**2) * rng.standard_normal()
                    tried[walker, at] = jumps.means[number, i]
                    for k in range(i + 1):
                        tried[walker, at] += jumps.roots[number, i, k] * white[k]
                elif i < 2:
                    tried[walker, at] = 0.0
                else:
                    tried[walker, at] = rng.logistic(
                        jumps.prior_centres[at], jumps.prior_scales[at]
                    )
            now = there[walker, line]
            log_ratios[walker] -= _log_proposal(jumps, number, tried[walker], now, white)

        before = coefficients_of(form, arguments_at(form, points)[0], exists)
        after = coefficients_of(form, arguments_at(form, tried)[0], there)
        first, end = form.starts[form.term_starts[line]], form.starts[form.term_starts[line + 1]]
        for walker in range(len(points)):
            for k in range(first, end):
                change = after[walker, k] - before[walker, k]
                for i in range(points.shape[1]):
                    if jumps.owners[i] >= 0 and exists[walker, jumps.owners[i]]:
                        tried[walker, i] += (change * jumps.responses[k, i]).real

        new_energy = energy_at(form, tried, there, pull, 0.0)[0]
        for walker in range(len(points)):
            if (
                new_energy[walker] - energy[walker] - log_ratios[walker]
                < rng.standard_exponential()
            ):
                energy[walker], exists[walker, line] = new_energy[walker], there[walker, line]
                for i in range(points.shape[1]):
                    points[walker, i] = tried[walker, i]
    return energy - before_all


@inner_kernel
def _log_proposal(jumps: Jumps, number: int, point: NDArray, exists: int, white: NDArray) -> float:
    """The density of a line's own coordinates. If it exists, they are left whitened in `white`."""
    total = 0.0
    for i in range(jumps.sizes[number]):
        at = jumps.coordinates[number, i]
        if exists:
            rest = point[at] - jumps.means[number, i]
            for k in range(i):
                rest -= jumps.roots[number, i, k] * white[k]
            white[i] = rest / jumps.roots[number, i, i]
            total -= white[i] ** 2 / 2 + np.log(np.sqrt(2 * np.pi) * jumps.roots[number, i, i])
        elif i >= 2:
            z = abs(point[at] - jumps.prior_centres[at]) / jumps.prior_scales[at]
            total -= z + 2 * np.log1p(np.exp(-z)) + np.log(jumps.prior_scales[at])
    return total
