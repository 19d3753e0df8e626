"""Memory that one thread reuses from one evaluation to the next."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from nmrmodels.jit import kernel
from nmrmodels.likelihood.design import N_COLUMNS, Design, first_line_signal


class Products(NamedTuple):
    """Inner products of the signals, kept so that only those that changed are computed."""

    hermitian: NDArray  # Σ conj(u_j)·u_k for k ≤ j
    bilinear: NDArray  # Σ u_j·u_k for k ≤ j, which correlated channels need
    rows: NDArray  # the signals' values; with a closed form, those of lines are not kept
    poles: NDArray  # each exponential's pole·dwell, value at t₀, and growth over 1 and N dwells
    shape_weights: NDArray
    line_start: NDArray  # each line's first term, then the number of terms
    stale: NDArray
    last_shared: NDArray
    last_terms: NDArray
    n_last_terms: NDArray
    scratch: NDArray


class System(NamedTuple):
    """The normal equations P·A = T over the real columns ``turn · signal``."""

    signal: NDArray
    turn: NDArray
    precision: NDArray  # λ
    factor: NDArray  # the lower Cholesky factor L of P
    whitened: NDArray  # L⁻¹T
    amplitudes: NDArray
    coefficients: NDArray  # the complex factor of each signal in the model FID
    residual: NDArray
    order_log_weight: NDArray  # log P(data, n_cos, n_sin)
    sine_block: NDArray


@kernel
def new_workspace(design: Design, n_shared: int, n_terms: int) -> tuple[Products, System]:
    """Room for any parameters with at most `n_terms` terms."""
    n_signals = first_line_signal(design) + n_terms
    n_columns, width = 2 * n_signals, design.fixed_rows.shape[2]
    order, n_shape = len(design.order_log_prior), len(design.shape_poles)
    rows = np.zeros((first_line_signal(design) if design.closed_form else n_signals, 2, width))
    for signal in range(len(design.fixed_rows)):
        for channel in range(2):
            for n in range(width):
                rows[signal, channel, n] = design.fixed_rows[signal, channel, n]
    products = Products(
        np.zeros((n_signals, n_signals), np.complex128),
        np.zeros((n_signals, n_signals), np.complex128),
        rows,
        np.zeros((n_terms * n_shape, 4), np.complex128),
        np.zeros(n_shape, np.complex128),
        np.zeros(n_terms + 1, np.int64),
        np.zeros(n_signals, np.bool_),
        np.zeros(n_shared),
        np.zeros((n_terms, N_COLUMNS)),
        np.full(1, -1),
        np.zeros((2, width)),
    )
    system = System(
        np.zeros(n_columns, np.int64),
        np.zeros(n_columns, np.complex128),
        np.zeros(n_columns),
        np.zeros((n_columns, n_columns)),
        np.zeros(n_columns),
        np.zeros(n_columns),
        np.zeros(n_signals, np.complex128),
        np.zeros((2, width)),
        np.zeros((order, order)),
        np.zeros((order + 1, order + 1)),
    )
    return products, system
