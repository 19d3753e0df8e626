"""The two arrays that hold a model's nonlinear parameters.

``terms`` has a row for each damped sinusoid. Consecutive terms may share one amplitude, as the
members of a multiplet do. ``shared`` holds all else: the noise's parameters, and then those of
each kind of column, at the places that `Description.slots` gives.
"""

import numpy as np
from numpy.typing import NDArray

# The fields of a term. Terms that share an amplitude take OWN_PHASE and BETA from the first.
# DECAY is without the line broadening, as the solvers see data that were divided by it.
FREQUENCY, DECAY, GAUSSIAN, WEIGHT, STARTS_LINE, PHASE, DELAY, OWN_PHASE, BETA = range(9)
N_FIELDS = 9

# The head of `shared`. The size of the shape error is MISSHAPEN times SHAPE_ERROR.
SIGMA, RHO, MISSHAPEN, SHAPE_ERROR, SMOOTHNESS = range(5)
N_NOISE = 5


def shape_error(shared: NDArray) -> NDArray:
    """ε"""
    return shared[..., MISSHAPEN] * shared[..., SHAPE_ERROR]


def poles(terms: NDArray) -> NDArray:
    return 2j * np.pi * terms[..., FREQUENCY] - terms[..., DECAY]


def phases(terms: NDArray) -> NDArray:
    """At t = 0."""
    return terms[..., PHASE] + 2 * np.pi * terms[..., FREQUENCY] * terms[..., DELAY]


def half_widths(terms: NDArray, duration: float | NDArray) -> NDArray:
    """In Hz, with the resolution of a record of this `duration` added."""
    rates = np.abs(terms[..., DECAY]) + np.abs(terms[..., GAUSSIAN])
    return (rates + 1 / duration) / (2 * np.pi)


def amplitude_of_term(terms: NDArray) -> NDArray:
    """Which of the lines' amplitudes each term has a share in."""
    return np.cumsum(terms[:, STARTS_LINE]).astype(int) - 1
