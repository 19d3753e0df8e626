"""One move of Hamiltonian Monte Carlo, for walkers in step. It runs in Python and in kernels.

In coordinates that a Gaussian whitens, that Gaussian's own motion is a rotation, which is taken
exactly. Only the rest of the density is integrated in steps (Shahbaba, Lan, Johnson and Neal,
Stat. Comput. 24, 339, 2014). A quarter turn gives an independent draw, and takes two or three steps
if the Gaussian fits well.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numba.extending import register_jitable
from numpy.typing import NDArray

ACCEPTANCE = 0.8  # that the step is tuned to
DIVERGENT = 1000.0  # an error in the energy, as in PyMC and Stan


@register_jitable
def trajectory(
    energy_of: Callable[[Any, NDArray], tuple[NDArray, NDArray]],
    arguments: Any,
    position: NDArray,
    energy: NDArray,
    gradient: NDArray,
    angles: NDArray,
    n_steps: int,
    rng: np.random.Generator,
) -> tuple[NDArray, NDArray, NDArray, NDArray]:
    """The next position, its energy and gradient, and each proposal's error in the energy.

    ``energy_of(arguments, position)`` gives −log density and its gradient, over walkers. Each
    turns by its own of the `angles` in a step.
    """
    momentum = rng.standard_normal(position.shape)
    errors = -energy - _kinetic(momentum)
    end, end_energy, end_gradient = position.copy(), energy, gradient
    half, cosine, sine = angles[:, None] / 2, np.cos(angles)[:, None], np.sin(angles)[:, None]
    for _ in range(n_steps):
        momentum = momentum - half * (end_gradient - end)
        end, momentum = cosine * end + sine * momentum, cosine * momentum - sine * end
        end_energy, end_gradient = energy_of(arguments, end)
        momentum = momentum - half * (end_gradient - end)
    errors = errors + end_energy + _kinetic(momentum)
    for walker in range(len(errors)):
        if np.isnan(errors[walker]):
            errors[walker] = np.inf
        if not errors[walker] < rng.standard_exponential():
            end_energy[walker] = energy[walker]
            for index in range(end.shape[1]):
                end[walker, index] = position[walker, index]
                end_gradient[walker, index] = gradient[walker, index]
    return end, end_energy, end_gradient, errors


def acceptance(errors: NDArray) -> float:
    return float(np.exp(-np.maximum(errors, 0)).mean()) if len(errors) else ACCEPTANCE


@register_jitable
def _kinetic(momentum: NDArray) -> NDArray:
    return (momentum * momentum).sum(axis=1) / 2
