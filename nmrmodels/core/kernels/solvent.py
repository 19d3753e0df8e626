"""The solvent's inner products, in a design whose lines have a closed form.

Near a known solvent all its functions are polynomials of a modest degree times one carrier. Sums
over the samples are then sums over the few nodes of a Gauss quadrature, and a line further off is
summed by parts. Both are exact to rounding. Whatever they do not reach takes the samples.
"""

import cmath
import math

import numpy as np
from numpy.typing import NDArray

from nmrmodels.core.kernels.design import (
    START,
    STEP,
    Design,
    first_line_signal,
    first_solvent_signal,
)
from nmrmodels.core.kernels.nodes import (
    CARRIER,
    CONSTANTS,
    FIRST_FIXED,
    GRID,
    LEFT_OUT,
    is_polynomial,
)
from nmrmodels.core.kernels.rows import add_line, fill_solvent_rows, solvent_pole
from nmrmodels.core.kernels.sums import clear_row, complex_expm1, dot, row_product
from nmrmodels.core.kernels.workspace import HAS_NODES, Products, System
from nmrmodels.jit import inner_kernel, separate_kernel

# The rows of `Products.recurrence`. An envelope is a polynomial times the solvent's decay.
_CENTRE, _LENGTH, _AT_START, _PAST_END = range(4)

# Summing by parts magnifies rounding by about exp(order² / |step·n_samples|).
_MOST_LOG_GROWTH = 4.0


@separate_kernel
def update_solvent(products: Products, design: Design) -> None:
    """The products of a solvent that has moved with itself, the data and the extra functions."""
    solvent, first_line = first_solvent_signal(design), first_line_signal(design)
    has_nodes = products.solvent_state[HAS_NODES] = _fill_nodes(products, design)
    if not has_nodes:
        fill_solvent_rows(products, design)
    for j in range(solvent, first_line):
        products.hermitian[j, j] = 1.0
    for k in range(solvent):
        if has_nodes:
            _turn_back(products.node_values, design.solvent_nodes[FIRST_FIXED + k], products)
        for j in range(solvent, first_line):
            if has_nodes:
                products.hermitian[j, k] = _node_sum(products, j - solvent)
            else:
                products.hermitian[j, k] = row_product(products.rows[j], products.rows[k], -1.0)


@separate_kernel
def update_line_and_solvent(products: Products, design: Design, terms: NDArray, line: int) -> None:
    """Σ conj(line)·function for each of the solvent's functions."""
    solvent, first_line = first_solvent_signal(design), first_line_signal(design)
    out = products.hermitian[first_line + line, solvent:first_line]
    begin, end = products.line_start[line], products.line_start[line + 1]
    if products.solvent_state[HAS_NODES] and _sum_line(out, products, design, begin, end):
        return
    fill_solvent_rows(products, design)
    row = products.line_row
    clear_row(row)
    add_line(row, 1 + 0j, terms[begin:end], products.envelope_weights, design, products.scratch)
    for order in range(len(out)):
        out[order] = row_product(row, products.rows[solvent + order], -1.0)


@separate_kernel
def power_beside_solvent(system: System, products: Products, design: Design) -> float:
    """Σ|data − solvent|² at the solved coefficients, from the nodes, so that nothing cancels."""
    solvent, values = first_solvent_signal(design), products.node_values
    _turn_back(values, design.solvent_nodes[FIRST_FIXED], products)
    real, imag = values[0], values[1]
    for order in range(len(products.envelopes)):
        coefficient, envelope = system.coefficients[solvent + order], products.envelopes[order]
        for node in range(len(envelope)):
            real[node] -= coefficient.real * envelope[node]
            imag[node] -= coefficient.imag * envelope[node]
    return design.solvent_nodes[CONSTANTS, 0, LEFT_OUT] + dot(real, real) + dot(imag, imag)


@separate_kernel
def _fill_nodes(products: Products, design: Design) -> bool:
    """The solvent's carrier and envelopes at the nodes; False if these cannot hold it."""
    table, order = design.solvent_nodes, len(products.envelopes)
    if not table.size:
        return False
    pole, places, roots = solvent_pole(products, design), table[GRID, 0], table[GRID, 1]
    step = pole * design.dwell - 1j * table[CONSTANTS, 0, CARRIER]
    if not is_polynomial(step, step.real, design.n_samples, len(places) - order):
        return False
    for node in range(len(places)):
        turn = cmath.rect(1.0, pole.imag * design.time[0] + step.imag * places[node])
        products.node_carrier[0, node], products.node_carrier[1, node] = turn.real, turn.imag
        products.envelopes[0, node] = roots[node] * math.exp(step.real * places[node])
    products.recurrence[_AT_START, 0] = 1.0
    products.recurrence[_PAST_END, 0] = math.exp(step.real * design.n_samples)
    _fill_envelopes(products.envelopes, products.recurrence, places, design.n_samples)
    _fill_differences(products.differences, products.recurrence)
    return True


@separate_kernel
def _fill_envelopes(
    envelopes: NDArray, recurrence: NDArray, places: NDArray, n_samples: int
) -> None:
    """Stieltjes' recurrence from the first envelope, at the nodes and at the record's two ends."""
    at_start, past_end = recurrence[_AT_START], recurrence[_PAST_END]
    for order in range(len(envelopes)):
        own, squares, moment = envelopes[order], 0.0, 0.0
        for node in range(len(places)):
            squares += own[node] * own[node]
            moment += own[node] * own[node] * places[node]
        length, centre = math.sqrt(squares), moment / squares
        recurrence[_CENTRE, order], recurrence[_LENGTH, order] = centre, length
        at_start[order] /= length
        past_end[order] /= length
        for node in range(len(places)):
            own[node] /= length
        if order + 1 == len(envelopes):
            break
        last, link = max(order - 1, 0), length if order else 0.0
        following, before = envelopes[order + 1], envelopes[last]
        for node in range(len(places)):
            following[node] = (places[node] - centre) * own[node] - link * before[node]
        at_start[order + 1] = -centre * at_start[order] - link * at_start[last]
        past_end[order + 1] = (n_samples - centre) * past_end[order] - link * past_end[last]


@separate_kernel
def _fill_differences(differences: NDArray, recurrence: NDArray) -> None:
    """Row k holds Pₖ(n + 1) − Pₖ(n) as weights on the lower polynomials, and then zeros."""
    centres, lengths = recurrence[_CENTRE], recurrence[_LENGTH]
    for k in range(len(differences) - 1):
        following, own, before = differences[k + 1], differences[k], differences[max(k - 1, 0)]
        for j in range(k + 1):
            value = (centres[j] + 1 - centres[k]) * own[j] + lengths[j + 1] * own[j + 1]
            value += lengths[j] * own[j - 1] if j else 0.0
            following[j] = (value - lengths[k] * before[j]) / lengths[k + 1]
        following[k] += 1 / lengths[k + 1]


@separate_kernel
def _sum_line(out: NDArray, products: Products, design: Design, begin: int, end: int) -> bool:
    """The products of the line with these terms; False if one is out of the nodes' reach."""
    pole, n_parts = solvent_pole(products, design), len(design.envelope_poles)
    own_step, count, order = pole * design.dwell, design.n_samples, len(out)
    degree = 2 * design.solvent_nodes.shape[2] - order
    for k in range(order):
        out[k] = 0
    for index in range(begin * n_parts, end * n_parts):
        step = products.poles[index, STEP].conjugate() + own_step
        step -= 2j * math.pi * np.rint(step.imag / (2 * math.pi))
        weight = products.poles[index, START].conjugate()
        weight *= cmath.rect(1.0, pole.imag * design.time[0])
        if order**2 < _MOST_LOG_GROWTH * abs(step) * count:
            _add_by_parts(out, weight, step, own_step.real, count, products)
        elif is_polynomial(step, own_step.real, count, degree):
            _add_by_nodes(out, weight, step - own_step.real, design.solvent_nodes[GRID], products)
        else:
            return False
    return True


@separate_kernel
def _add_by_parts(
    out: NDArray, weight: complex, step: complex, damping: float, count: int, products: Products
) -> None:
    """out[k] += weight·Σ Pₖ(n)·zⁿ with z = exp(step), which includes the solvent's `damping`.

    Shifting n by one gives (1 − z)·Σ Pₖ·zⁿ = Pₖ(0) − Pₖ(N)·zᴺ + z·Σ ΔPₖ·zⁿ, and ΔPₖ has a lower
    degree.
    """
    inverse_gap = -1 / complex_expm1(step)
    ratio, end = inverse_gap - 1, cmath.exp((step - damping) * count) * inverse_gap
    recurrence, real, imag = products.recurrence, products.node_values[0], products.node_values[1]
    for k in range(len(out)):
        lower = products.differences[k, :k]
        value = inverse_gap * recurrence[_AT_START, k] - end * recurrence[_PAST_END, k]
        value += ratio * complex(dot(lower, real), dot(lower, imag))
        real[k], imag[k] = value.real, value.imag
        out[k] += weight * value


@separate_kernel
def _add_by_nodes(
    out: NDArray, weight: complex, step: complex, grid: NDArray, products: Products
) -> None:
    """out[k] += weight·Σ envelopeₖ(n)·exp(step·n)"""
    for node in range(grid.shape[1]):
        value = grid[1, node] * cmath.exp(step * grid[0, node])
        products.node_values[0, node], products.node_values[1, node] = value.real, value.imag
    for order in range(len(out)):
        out[order] += weight * _node_sum(products, order)


@inner_kernel
def _turn_back(out: NDArray, row: NDArray, products: Products) -> None:
    """A row at the nodes, over the solvent's carrier."""
    cosines, sines = products.node_carrier[0], products.node_carrier[1]
    for node in range(len(cosines)):
        x, y = row[0, node], row[1, node]
        out[0, node] = cosines[node] * x + sines[node] * y
        out[1, node] = cosines[node] * y - sines[node] * x


@inner_kernel
def _node_sum(products: Products, order: int) -> complex:
    envelope, values = products.envelopes[order], products.node_values
    return complex(dot(envelope, values[0]), dot(envelope, values[1]))
