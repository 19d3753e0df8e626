"""Inner products of the signals, brought up to date with new parameters."""

import cmath
import math

from numpy.typing import NDArray

from nmrmodels.jit import inner_kernel
from nmrmodels.likelihood.design import (
    DELAY,
    N_HEAD,
    SOLVENT_DECAY,
    SOLVENT_FREQUENCY,
    STARTS_LINE,
    Design,
    first_basis_value,
    first_line_signal,
    first_solvent_signal,
)
from nmrmodels.likelihood.rows import add_line, fill_solvent, term_pole, term_weight
from nmrmodels.likelihood.sums import (
    clear_row,
    expanded_transform,
    geometric_sum,
    row_product,
    transform,
)
from nmrmodels.likelihood.workspace import Products

_STEP, _START, _RATIO, _END = range(4)


@inner_kernel
def refresh(products: Products, design: Design, shared: NDArray, terms: NDArray) -> int:
    """Recompute what the parameters have changed, and return the number of lines."""
    n_lines = update_signals(products, design, shared, terms)
    solvent, first_line = first_solvent_signal(design), first_line_signal(design)
    rows, stale = products.rows, products.stale
    for j in range(first_line if design.closed_form else first_line + n_lines):
        for k in range(j + 1):
            if not (stale[j] or stale[k]):
                continue
            if solvent <= k and j < first_line:
                products.hermitian[j, k] = 1.0 if j == k else 0.0
            else:
                products.hermitian[j, k] = row_product(rows[j], rows[k], -1.0)
            if design.correlated:
                products.bilinear[j, k] = row_product(rows[j], rows[k], 1.0)
    if design.closed_form:
        _closed_form_products(products.hermitian, True, products, design, n_lines)
        if design.correlated:
            _closed_form_products(products.bilinear, False, products, design, n_lines)
    return n_lines


@inner_kernel
def update_signals(products: Products, design: Design, shared: NDArray, terms: NDArray) -> int:
    """Rebuild the signals whose parameters changed, mark them stale, and count the lines."""
    reshaped = _update_shared(products, design, shared)
    start, n_lines = products.line_start, 0
    for index in range(len(terms)):
        if terms[index, STARTS_LINE] != 0:
            start[n_lines] = index
            n_lines += 1
    start[n_lines] = len(terms)

    first_line = first_line_signal(design)
    for line in range(n_lines):
        begin, end, signal = start[line], start[line + 1], first_line + line
        stale = reshaped or end > products.n_last_terms[0]
        # The phase and delay of a single term only turn its line.
        n_watched = STARTS_LINE + 1 if end - begin == 1 else DELAY + 1
        for index in range(begin, end):
            stale |= _take_changes(products.last_terms[index], terms[index], 0, n_watched)
        products.stale[signal] = stale
        if stale and design.closed_form:
            _fill_poles(products, design, terms[begin:end], begin)
        elif stale:
            row = products.rows[signal]
            clear_row(row)
            add_line(
                row, 1 + 0j, terms[begin:end], products.shape_weights, design, products.scratch
            )
    products.n_last_terms[0] = len(terms)
    return n_lines


@inner_kernel
def _take_changes(last: NDArray, new: NDArray, begin: int, end: int) -> bool:
    changed = False
    for index in range(begin, end):
        changed |= last[index] != new[index]
        last[index] = new[index]
    return changed


@inner_kernel
def _update_shared(products: Products, design: Design, shared: NDArray) -> bool:
    """Rebuild the signals that are not lines; return whether the lineshape changed."""
    unused, last = products.n_last_terms[0] < 0, products.last_shared
    solvent, first_line = first_solvent_signal(design), first_line_signal(design)
    for signal in range(solvent):
        products.stale[signal] = unused
        if signal >= len(design.fixed_rows):
            begin, count = first_basis_value(design, signal), design.n_samples
            products.stale[signal] |= _take_changes(last, shared, begin, begin + 2 * count)
            for n in range(count):
                products.rows[signal, 0, n] = shared[begin + n]
                products.rows[signal, 1, n] = shared[begin + count + n]

    moved = _take_changes(last, shared, SOLVENT_FREQUENCY, SOLVENT_DECAY + 1) or unused
    for signal in range(solvent, first_line):
        products.stale[signal] = moved
    if moved and solvent < first_line:
        pole = complex(-shared[SOLVENT_DECAY], 2 * math.pi * shared[SOLVENT_FREQUENCY])
        fill_solvent(products.rows[solvent:first_line], pole, design, products.scratch)

    n_parts, n_coefficients = design.shape_matrix.shape[0], design.shape_matrix.shape[1] - 1
    for part in range(n_parts):
        weight = design.shape_matrix[part, 0]
        for index in range(n_coefficients):
            weight += design.shape_matrix[part, 1 + index] * shared[N_HEAD + index]
        products.shape_weights[part] = weight
    return _take_changes(last, shared, N_HEAD, N_HEAD + n_coefficients) or unused


@inner_kernel
def _fill_poles(products: Products, design: Design, terms: NDArray, first_term: int) -> None:
    n_parts = len(design.shape_poles)
    for index in range(len(terms)):
        for part in range(n_parts):
            pole = term_pole(terms[index]) + design.shape_poles[part]
            weight = term_weight(terms, index) * products.shape_weights[part]
            if design.time[0] != 0:
                weight *= cmath.exp(pole * design.time[0])
            step = pole * design.dwell
            out = products.poles[(first_term + index) * n_parts + part]
            out[_STEP], out[_START], out[_RATIO] = step, weight, cmath.exp(step)
            vanishes = step.real * design.n_samples < -40
            out[_END] = 0j if vanishes else cmath.exp(step * design.n_samples)


@inner_kernel
def _closed_form_products(
    out: NDArray, conjugate: bool, products: Products, design: Design, n_lines: int
) -> None:
    """Products of each line with the other signals; between lines they are geometric series."""
    first_line, n_parts = first_line_signal(design), len(design.shape_poles)
    poles, start, stale = products.poles, products.line_start, products.stale
    sign = -1.0 if conjugate else 1.0
    for line in range(n_lines):
        j = first_line + line
        for a in range(start[line] * n_parts, start[line + 1] * n_parts):
            carry = a > start[line] * n_parts
            step = complex(poles[a, _STEP].real, sign * poles[a, _STEP].imag)
            weight = complex(poles[a, _START].real, sign * poles[a, _START].imag)
            ratio = complex(poles[a, _RATIO].real, sign * poles[a, _RATIO].imag)
            end = complex(poles[a, _END].real, sign * poles[a, _END].imag)
            for k in range(j + 1):
                if not (stale[j] or stale[k]):
                    continue
                total = 0j
                if k < first_line:
                    total = expanded_transform(step, design.expansions, a) if k == 0 else math.nan
                    if math.isnan(total.real):
                        total = transform(step, products.rows[k], products.scratch)
                else:
                    other = k - first_line
                    for b in range(start[other] * n_parts, start[other + 1] * n_parts):
                        gap = 1 - ratio * poles[b, _RATIO]
                        size = gap.real * gap.real + gap.imag * gap.imag
                        if size > 1e-3:
                            series = (1 - end * poles[b, _END]) * gap.conjugate() * (1 / size)
                        else:
                            series = geometric_sum(step + poles[b, _STEP], design.n_samples)
                        total += poles[b, _START] * series
                out[j, k] = weight * total + (out[j, k] if carry else 0j)
