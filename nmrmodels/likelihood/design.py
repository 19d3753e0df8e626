"""What the kernels are given: the fixed `Design`, and two arrays of parameters.

``terms`` has a row for each damped sinusoid. Consecutive terms may share one amplitude, as
the members of a multiplet do; they are then one *line* to the kernels. ``shared`` holds all
other parameters. The data, each extra function (offset, baseline or user's basis), each
solvent polynomial and each line is a complex *signal*, numbered in that order.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from nmrmodels.jit import inner_kernel

# Columns of `terms`. A line takes OWN_PHASE and BETA from its first term.
FREQUENCY, DECAY, GAUSSIAN, WEIGHT, STARTS_LINE, PHASE, DELAY, OWN_PHASE, BETA = range(9)
N_COLUMNS = 9

# The head of `shared`. After it come the lineshape's coefficients, a β for each extra
# function, and the real and imaginary values of each extra function that is not fixed.
SIGMA, RHO, SOLVENT_FREQUENCY, SOLVENT_DECAY, SOLVENT_BETA = range(5)
N_HEAD = 5

LANES = 64  # rows are padded to a multiple of this, and summed this many points at a time


class Design(NamedTuple):
    """The data and the model's structure. Rows hold real parts, then imaginary parts."""

    time: NDArray
    fixed_rows: NDArray  # the data, then the fixed extra functions: (signal, 2, padded sample)
    rotors: NDArray  # exp(-2πik/N) for each kept Fourier bin k; empty in the time domain
    extra_own_phase: NDArray  # whether each extra function has a complex amplitude
    order_log_prior: NDArray  # over the solvent's (n_cos, n_sin); empty with no solvent
    shape_poles: NDArray  # every line is multiplied by Σ weight·exp(pole·t), where
    shape_matrix: NDArray  # weights = shape_matrix @ (1, *coefficients)
    gaussian_fit: NDArray  # poles and weights of exp(-x²) ≈ Σ weight·exp(pole·x), for bins
    expansions: NDArray  # Taylor series of the data's transform; see `expand_about`
    dwell: float  # 0 for uneven times
    first_bin: int
    n_samples: int  # complex points, or bins
    n_values: int  # real values, those of the noise sample included
    noise_power: float  # Σ|x|² of the noise sample
    noise_cross: float  # Im Σx² of the noise sample
    closed_form: bool  # inner products of lines are geometric series
    correlated: bool
    integrate_sigma: bool

    @property
    def data(self) -> NDArray:
        """The complex samples that are modelled."""
        return self.values(self.fixed_rows[0])

    def values(self, rows: NDArray) -> NDArray:
        """Padded rows as complex functions."""
        return rows[..., 0, : self.n_samples] + 1j * rows[..., 1, : self.n_samples]


def as_rows(functions: NDArray) -> NDArray:
    """Complex functions of shape (signal, sample) as the kernels' padded rows."""
    count, n_samples = functions.shape
    rows = np.zeros((count, 2, -(-n_samples // LANES) * LANES))
    rows[:, 0, :n_samples], rows[:, 1, :n_samples] = functions.real, functions.imag
    return rows


@inner_kernel
def first_solvent_signal(design: Design) -> int:
    return 1 + len(design.extra_own_phase)


@inner_kernel
def first_line_signal(design: Design) -> int:
    return 1 + len(design.extra_own_phase) + len(design.order_log_prior)


@inner_kernel
def first_extra_beta(design: Design) -> int:
    """Where in `shared` the extra functions' β begin."""
    return N_HEAD + design.shape_matrix.shape[1] - 1


@inner_kernel
def first_basis_value(design: Design, signal: int) -> int:
    """Where in `shared` the values of an extra function that is not fixed begin."""
    start = first_extra_beta(design) + len(design.extra_own_phase)
    return start + 2 * design.n_samples * (signal - len(design.fixed_rows))
