"""Memory that one thread reuses from one evaluation to the next."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from nmrmodels.core.kernels.design import END, Design, first_line_signal, is_plain
from nmrmodels.core.parameters import N_FIELDS
from nmrmodels.jit import allocating_kernel, kernel

HAS_ROWS, HAS_NODES = range(2)  # of `Products.solvent_state`


class Products(NamedTuple):
    """Inner products of the signals, kept so that only those that changed are computed."""

    hermitian: NDArray  # Σ conj(u_j)·u_k for k ≤ j
    bilinear: NDArray  # Σ u_j·u_k for k ≤ j, which noise that is not circular needs
    overlaps: NDArray  # both kinds of product with the shape error's functions
    reduced: NDArray  # `hermitian` with the shape error integrated out
    rows: NDArray  # the signals' values; with a closed form, those of lines are not kept
    heads: NDArray  # with a closed form, the lines' values until the noise's filter has settled
    poles: NDArray
    envelope_weights: NDArray
    line_start: NDArray  # each line's first term, then the number of terms
    stale: NDArray
    stale_overlaps: NDArray  # these wait until the shape error is switched on
    stale_reduced: NDArray
    last_shared: NDArray
    last_terms: NDArray
    n_last_terms: NDArray
    scratch: NDArray
    samples: NDArray  # signals at the sample times, before they are whitened
    solvent_state: NDArray  # whether the solvent's rows are up to date, and its values at the nodes
    envelopes: NDArray  # its orthonormal polynomials times its decay, at the nodes
    node_carrier: NDArray
    node_values: NDArray
    recurrence: NDArray  # of those polynomials
    differences: NDArray
    line_row: NDArray  # of a line in closed form, for its products with the solvent's rows


class System(NamedTuple):
    """The normal equations P·A = T over the real columns ``turn · signal``."""

    signal: NDArray
    turn: NDArray
    precision: NDArray  # λ
    is_positive: NDArray
    factor: NDArray  # the lower Cholesky factor L of P
    whitened: NDArray  # L⁻¹T
    amplitudes: NDArray
    coefficients: NDArray  # the complex factor of each signal in the model FID
    residual: NDArray
    order_log_weight: NDArray  # log P(data, n_cos, n_sin)
    sine_block: NDArray
    shape_roots: NDArray  # the root of the shape error's share of the variance along each function
    shape_factor: NDArray  # L of its own block, where the noise is not circular
    shape_state: NDArray  # the parameters of that factor, and its log Occam factor
    shape_parts: NDArray  # the part of L that links it to each column; then to the data, twice
    orthant: NDArray


@allocating_kernel
def new_workspace(design: Design, n_shared: int, n_terms: int) -> tuple[Products, System]:
    """Room for any parameters with at most `n_terms` terms."""
    n_signals = first_line_signal(design) + n_terms
    n_columns, width = 2 * n_signals, design.fixed_rows.shape[2]
    order, n_parts = len(design.order_log_prior), len(design.envelope_poles)
    n_shapes, n_cut = len(design.shape_sizes), n_signals if design.positive else 0
    rows = np.zeros((first_line_signal(design) if design.closed_form else n_signals, 2, width))
    overlaps = np.zeros((2, n_signals, n_shapes), np.complex128)
    for signal in range(len(design.fixed_rows)):
        for part in range(2):
            for n in range(width):
                rows[signal, part, n] = design.fixed_rows[signal, part, n]
            for n in range(n_shapes if design.closed_form else 0):
                overlaps[part, signal, n] = design.shape_fixed[part, signal, n]
    n_samples = 0 if is_plain(design) or design.closed_form else max(order, 1)
    n_nodes = design.solvent_nodes.shape[2]
    products = Products(
        np.zeros((n_signals, n_signals), np.complex128),
        np.zeros((n_signals, n_signals), np.complex128),
        overlaps,
        np.zeros((n_signals, n_signals), np.complex128),
        rows,
        np.zeros((n_signals, len(design.filters) - 1), np.complex128),
        np.zeros((n_terms * n_parts, END + 1), np.complex128),
        np.zeros(n_parts, np.complex128),
        np.zeros(n_terms + 1, np.int64),
        np.zeros(n_signals, np.bool_),
        np.zeros(n_signals, np.bool_),
        np.zeros(n_signals, np.bool_),
        np.zeros(n_shared),
        np.zeros((n_terms, N_FIELDS)),
        np.full(1, -1),
        np.zeros((2, max(width, design.shape_rows.shape[2], design.chirp.shape[2]))),
        np.zeros((n_samples, 2, len(design.time))),
        np.zeros(2, np.bool_),
        np.zeros((order, n_nodes)),
        np.zeros((2, n_nodes)),
        np.zeros((2, n_nodes)),
        np.zeros((4, order)),
        np.zeros((order, order)),
        np.zeros((2, width if order and design.closed_form else 0)),
    )
    system = System(
        np.zeros(n_columns, np.int64),
        np.zeros(n_columns, np.complex128),
        np.zeros(n_columns),
        np.zeros(n_columns, np.bool_),
        np.zeros((n_columns, n_columns)),
        np.zeros(n_columns),
        np.zeros(n_columns),
        np.zeros(n_signals, np.complex128),
        np.zeros((2, width)),
        np.zeros((order, order)),
        np.zeros((order + 1, order + 1)),
        np.zeros(n_shapes),
        np.zeros((0 if design.is_circular else 2 * n_shapes, 2 * n_shapes)),
        np.zeros(4),
        np.zeros((n_columns + 2, 2 * n_shapes)),
        np.zeros((2 * n_cut + 5, 2 * n_cut)),
    )
    return products, system


@kernel
def own_workspace(design: Design, n_shared: int, n_terms: int) -> tuple[Products, System]:
    """`new_workspace` for a caller in Python."""
    return new_workspace(design, n_shared, n_terms)
