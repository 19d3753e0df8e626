"""The log marginal likelihood, with the solvent's orders summed out."""

import math

import numpy as np
from numpy.typing import NDArray

from nmrmodels.core.kernels.design import Design
from nmrmodels.core.kernels.orthant import ORDERS_CHECKED, log_orthant
from nmrmodels.core.kernels.products import refresh
from nmrmodels.core.kernels.shape import LOG_OCCAM, shape_size
from nmrmodels.core.kernels.sums import dot
from nmrmodels.core.kernels.system import choose_columns, factorise, misfit
from nmrmodels.core.kernels.workspace import Products, System, new_workspace
from nmrmodels.core.parameters import N_FIELDS, RHO, SIGMA
from nmrmodels.jit import inner_kernel, kernel, separate_kernel

_NEGLIGIBLE = 40.0  # in log weight: exp(-40) is below rounding


@kernel
def log_likelihood(design: Design, shared: NDArray, terms: NDArray) -> NDArray:
    """log L for each particle: `shared` is (particle, value), `terms` (particle, term, column)."""
    products, system = new_workspace(design, shared.shape[1], terms.shape[1])
    values = np.empty(len(shared))
    for particle in range(len(shared)):
        values[particle] = evaluate(system, products, design, shared[particle], terms[particle])
    return values


@separate_kernel
def evaluate(
    system: System, products: Products, design: Design, shared: NDArray, terms: NDArray
) -> float:
    """log L of one particle; -inf for invalid parameters or a failed factorisation."""
    if not _is_valid(design, shared, terms):
        return -np.inf
    n_lines, order = refresh(products, design, shared, terms), len(design.order_log_prior)
    count = choose_columns(system, products, design, shared, terms, n_lines, (order, order))
    if not factorise(system, products, design, shared, count):
        return -np.inf
    squares = misfit(system, products, design, shared, terms, count)
    value = design.log_jacobian - 0.25 * design.n_values * math.log1p(-(shared[RHO] ** 2))
    value += _log_occam_factor(system, count - 2 * order)
    value += system.shape_state[LOG_OCCAM] if shape_size(design, shared) != 0 else 0.0
    if order:
        _weigh_orders(system, design, shared, squares, count - 2 * order)
        if design.positive:
            _cut_orders(system, products, design, shared, terms, n_lines)
        value += _log_sum(system.order_log_weight)
    else:
        value += _log_fit(squares, design.n_values, design.integrate_sigma, shared[SIGMA])
        value += _log_cut(system, design, shared, squares, count) if design.positive else 0.0
    if design.integrate_sigma:
        value += math.lgamma(design.n_values / 2) - math.log(2)
    return value if math.isfinite(value) else -np.inf


@separate_kernel
def _log_cut(system: System, design: Design, shared: NDArray, squares: float, count: int) -> float:
    """What cutting the solved amplitudes' prior at zero adds: K·log 2 + log P(A ≥ 0 | data)."""
    factor, work, size = system.factor, system.orthant, 0
    sigma = math.sqrt(squares / design.n_values) if design.integrate_sigma else shared[SIGMA]
    for i in range(count):
        size += system.is_positive[i]
    place = 0
    for i in range(count):
        if system.is_positive[i]:
            root = work[len(work) - 1 - place, :count]  # a column of L⁻¹
            for j in range(count):
                root[j] = (
                    0.0 if j < i else ((j == i) - dot(factor[j, i:j], root[i:j])) / factor[j, j]
                )
            for other in range(place + 1):
                work[place, other] = work[other, place] = dot(root, work[len(work) - 1 - other])
            work[size, place] = system.amplitudes[i] / sigma
            place += 1
    return size * math.log(2) + log_orthant(work, size, design.n_values * design.integrate_sigma)


@separate_kernel
def _cut_orders(
    system: System,
    products: Products,
    design: Design,
    shared: NDArray,
    terms: NDArray,
    n_lines: int,
) -> None:
    """Add `_log_cut` to the weight of each pair of the solvent's orders."""
    weights, order, best = system.order_log_weight, len(system.order_log_weight), 0
    for cell in range(order * order):
        best = (
            cell
            if weights[cell // order, cell % order] > weights[best // order, best % order]
            else best
        )
    floor, at_best = weights[best // order, best % order] - ORDERS_CHECKED, 0.0
    for step in range(order * order):
        cosine, sine = divmod((best + step) % (order * order), order)
        value = at_best
        if weights[cosine, sine] > floor:
            count = choose_columns(
                system, products, design, shared, terms, n_lines, (cosine + 1, sine + 1)
            )
            factorise(system, products, design, shared, count)
            value = _log_cut(
                system,
                design,
                shared,
                misfit(system, products, design, shared, terms, count),
                count,
            )
        at_best = at_best if step else value
        weights[cosine, sine] += value


@inner_kernel
def _is_valid(design: Design, shared: NDArray, terms: NDArray) -> bool:
    total = 0.0
    for index in range(len(shared)):
        total += shared[index]
    for index in range(len(terms)):
        for column in range(N_FIELDS):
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


@separate_kernel
def _weigh_orders(
    system: System, design: Design, shared: NDArray, squares: float, n_other: int
) -> None:
    """Fill `order_log_weight` from the factor of the highest orders.

    Dropping trailing sine columns truncates the factor. Dropping the last cosine column
    leaves a spare row, which Givens rotations fold into the sine block. Q only ever grows
    by squares, so nothing cancels, however large the solvent.
    """
    order, block, weights = len(design.order_log_prior), system.sine_block, system.order_log_weight
    first_sine, precision = n_other + order, system.precision[n_other:]
    for i in range(order):  # the block is [Lᵀ | L⁻¹T]
        for j in range(i, order):
            block[i, j] = system.factor[first_sine + j, first_sine + i]
        block[i, order] = system.whitened[first_sine + i]
    log_cosine = 0.0
    for i in range(n_other, first_sine):
        log_cosine += 0.5 * math.log(system.precision[i] / system.factor[i, i] ** 2)

    for cosine in range(order - 1, -1, -1):
        log_occam = log_cosine
        for sine in range(order):
            log_occam += 0.5 * math.log(precision[sine] / block[sine, sine] ** 2)
            weights[cosine, sine] = log_occam + design.order_log_prior[cosine, sine]
        truncated = squares
        for sine in range(order - 1, -1, -1):
            weights[cosine, sine] += _log_fit(
                truncated, design.n_values, design.integrate_sigma, shared[SIGMA]
            )
            truncated += block[sine, order] ** 2

        column = n_other + cosine
        for j in range(order):
            block[order, j] = system.factor[first_sine + j, column]
        block[order, order] = system.whitened[column]
        _fold_last_row(block)
        squares += block[order, order] ** 2
        log_cosine -= 0.5 * math.log(precision[cosine] / system.factor[column, column] ** 2)


@separate_kernel
def _log_sum(weights: NDArray) -> float:
    best, total = -np.inf, 0.0
    for row in weights:
        for weight in row:
            best = max(best, weight)
    for row in weights:
        for weight in row:
            total += math.exp(weight - best) if weight > best - _NEGLIGIBLE else 0.0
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
