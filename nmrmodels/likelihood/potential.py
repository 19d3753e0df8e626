"""The log marginal likelihood, with the solvent's orders summed out."""

import math

import numpy as np
from numpy.typing import NDArray

from nmrmodels.jit import inner_kernel, kernel
from nmrmodels.likelihood.design import N_COLUMNS, RHO, SIGMA, SOLVENT_BETA, Design
from nmrmodels.likelihood.products import refresh
from nmrmodels.likelihood.system import choose_columns, factorise, misfit
from nmrmodels.likelihood.workspace import Products, System, new_workspace


@kernel
def log_likelihood(design: Design, shared: NDArray, terms: NDArray) -> NDArray:
    """log L for each particle: `shared` is (particle, value), `terms` (particle, term, column)."""
    products, system = new_workspace(design, shared.shape[1], terms.shape[1])
    values = np.empty(len(shared))
    for particle in range(len(shared)):
        values[particle] = evaluate(system, products, design, shared[particle], terms[particle])
    return values


@inner_kernel
def evaluate(
    system: System, products: Products, design: Design, shared: NDArray, terms: NDArray
) -> float:
    """log L of one particle; -inf for invalid parameters or a failed factorisation."""
    if not _is_valid(design, shared, terms):
        return -np.inf
    n_lines, order = refresh(products, design, shared, terms), len(design.order_log_prior)
    count = choose_columns(system, products, design, shared, terms, n_lines, (order, order))
    if not factorise(system, products, shared[RHO], count):
        return -np.inf
    squares = misfit(system, products, design, shared, terms, count)
    value = -0.25 * design.n_values * math.log1p(-(shared[RHO] ** 2))
    value += _log_occam_factor(system, count - 2 * order)
    if order:
        value += _sum_over_orders(system, design, shared, squares, count - 2 * order)
    else:
        value += _log_fit(squares, design.n_values, design.integrate_sigma, shared[SIGMA])
    if design.integrate_sigma:
        value += math.lgamma(design.n_values / 2) - math.log(2)
    return value if math.isfinite(value) else -np.inf


@inner_kernel
def _is_valid(design: Design, shared: NDArray, terms: NDArray) -> bool:
    total = 0.0
    for index in range(len(shared)):
        total += shared[index]
    for index in range(len(terms)):
        for column in range(N_COLUMNS):
            total += terms[index, column]
    has_sigma = design.integrate_sigma or shared[SIGMA] > 0
    return math.isfinite(total) and abs(shared[RHO]) < 1 and has_sigma


@inner_kernel
def _log_occam_factor(system: System, count: int) -> float:
    """½ Σ log λ − ½ log|P| over the leading columns, with few calls of the logarithm."""
    total, product = 0.0, 1.0
    for i in range(count):
        product *= system.precision[i] / system.factor[i, i] ** 2
        if not 1e-150 < product < 1e150:
            total, product = total + math.log(product), 1.0
    return 0.5 * (total + math.log(product))


@inner_kernel
def _log_fit(squares: float, n_values: int, integrate_sigma: bool, sigma: float) -> float:
    if integrate_sigma:
        return -0.5 * n_values * math.log(math.pi * squares)
    return -0.5 * (n_values * math.log(2 * math.pi * sigma**2) + squares / sigma**2)


@inner_kernel
def _sum_over_orders(
    system: System, design: Design, shared: NDArray, squares: float, n_other: int
) -> float:
    """Fill `order_log_weight` from the factor of the highest orders, and return its log-sum.

    Dropping trailing sine columns truncates the factor. Dropping the last cosine column
    leaves a spare row, which Givens rotations fold into the sine block. Q only ever grows
    by squares, so nothing cancels, however large the solvent.
    """
    order, block, weights = len(design.order_log_prior), system.sine_block, system.order_log_weight
    first_sine, log_beta = n_other + order, math.log(abs(shared[SOLVENT_BETA]))
    for i in range(order):  # the block is [Lᵀ | L⁻¹T]
        for j in range(i, order):
            block[i, j] = system.factor[first_sine + j, first_sine + i]
        block[i, order] = system.whitened[first_sine + i]
    log_cosine = 0.0
    for i in range(n_other, first_sine):
        log_cosine += log_beta - math.log(system.factor[i, i])

    best = -np.inf
    for cosine in range(order - 1, -1, -1):
        log_occam = log_cosine
        for sine in range(order):
            log_occam += log_beta - math.log(block[sine, sine])
            weights[cosine, sine] = log_occam + design.order_log_prior[cosine, sine]
        truncated = squares
        for sine in range(order - 1, -1, -1):
            weights[cosine, sine] += _log_fit(
                truncated, design.n_values, design.integrate_sigma, shared[SIGMA]
            )
            best = max(best, weights[cosine, sine])
            truncated += block[sine, order] ** 2

        column = n_other + cosine
        for j in range(order):
            block[order, j] = system.factor[first_sine + j, column]
        block[order, order] = system.whitened[column]
        _fold_last_row(block)
        squares += block[order, order] ** 2
        log_cosine -= log_beta - math.log(system.factor[column, column])

    total = 0.0
    for cosine in range(order):
        for sine in range(order):
            if weights[cosine, sine] > best - 40:
                total += math.exp(weights[cosine, sine] - best)
    return best + math.log(total)


@inner_kernel
def _fold_last_row(block: NDArray) -> None:
    size = len(block) - 1
    for i in range(size):
        row, spare = block[i, i:], block[size, i:]
        length = math.sqrt(row[0] ** 2 + spare[0] ** 2)
        cosine, sine = row[0] / length, spare[0] / length
        for j in range(len(row)):
            x, y = row[j], spare[j]
            row[j], spare[j] = cosine * x + sine * y, cosine * y - sine * x
