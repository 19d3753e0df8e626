"""A `Description` as the flat arrays that the kernels take.

The data, each extra function, each solvent polynomial and each line is a complex *signal*,
numbered in that order. A *row* holds a signal's whitened real parts, then its imaginary parts.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from nmrmodels.jit import inner_kernel

LANES = 64  # rows are padded to a multiple of this, and summed this many points at a time

# What `Design.extras` says of each extra function. A constant one has no VALUES, and -1 there.
HAS_OWN_PHASE, BETA_SLOT, VALUES_SLOT = range(3)

# What is kept of each exponential: pole·dwell, its value at the first sample, its whitened
# value where the noise's filter has settled, and from there its growth over 1 and all dwells.
STEP, START, TAIL, RATIO, END = range(5)


class Design(NamedTuple):
    time: NDArray
    fixed_rows: NDArray  # the data, then the extra functions: (signal, 2, padded sample)
    dual_rows: NDArray  # those times the inverse covariance, to project unwhitened sinusoids on
    extras: NDArray
    relative_betas: NDArray  # each extra function's factor on the value in its BETA_SLOT
    bin_table: NDArray  # exp(-2πik/N) and the weight of each bin k; empty in the time domain
    chirp: NDArray  # see `nmrmodels.core.kernels.bins`
    filters: NDArray  # of coloured noise in the time domain
    order_log_prior: NDArray  # over the solvent's (n_cos, n_sin); empty with no solvent
    envelope_poles: NDArray
    envelope_matrix: NDArray
    solvent_nodes: NDArray  # see `nmrmodels.core.kernels.nodes`; empty until a fit is known
    expansions: NDArray  # Taylor series of the data's transform; see `expand_about`
    shape_expansions: NDArray  # likewise of the products with the shape error's functions
    shape_rows: NDArray  # the shape error's functions; in closed form, their weights on
    shape_poles: NDArray  # these exponentials, and then their first values
    shape_sizes: NDArray  # each one's size, ceiling and roughness
    shape_fixed: NDArray  # in closed form, their two products with each fixed row
    shape_bilinear: NDArray  # their products with each other, unconjugated
    dwell: float  # 0 for uneven times
    first_bin: int
    n_samples: int  # complex points, or bins
    n_values: int  # real values, those of the noise sample included
    noise_power: float  # Σ|x|² of the noise sample
    noise_cross: float  # Im Σx² of the noise sample
    log_jacobian: float
    envelope_slot: int  # where in `shared` the envelope's coefficients begin
    solvent_slot: int
    closed_form: bool  # inner products of lines are geometric series
    is_circular: bool
    is_real: bool
    integrate_sigma: bool
    positive: bool


def as_rows(functions: NDArray) -> NDArray:
    """Complex functions of shape (signal, sample) as padded rows."""
    count, n_samples = functions.shape
    rows = np.zeros((count, 2, -(-n_samples // LANES) * LANES))
    rows[:, 0, :n_samples], rows[:, 1, :n_samples] = functions.real, functions.imag
    return rows


def from_rows(rows: NDArray, n_samples: int) -> NDArray:
    return rows[..., 0, :n_samples] + 1j * rows[..., 1, :n_samples]


@inner_kernel
def first_solvent_signal(design: Design) -> int:
    return len(design.fixed_rows)


@inner_kernel
def first_line_signal(design: Design) -> int:
    return len(design.fixed_rows) + len(design.order_log_prior)


@inner_kernel
def is_plain(design: Design) -> bool:
    """Whether a row is just the values at the sample times."""
    return len(design.filters) == 1 and not design.bin_table.size


@inner_kernel
def channel_metric(design: Design, rho: float) -> tuple[float, complex]:
    """a and b such that the noise's inner product of x and y is Re Σ (a·conj(x)·y + b·x·y)."""
    if design.is_real:
        return 0.5, 0.5 + 0j
    return 1 / (1 - rho * rho), 1j * rho / (1 - rho * rho)
