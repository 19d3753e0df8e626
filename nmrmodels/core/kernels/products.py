"""Inner products of the signals, brought up to date with new parameters."""

import cmath
import math

from numpy.typing import NDArray

from nmrmodels.core.columns import solvent as solvent_slot
from nmrmodels.core.kernels.design import (
    END,
    RATIO,
    START,
    STEP,
    TAIL,
    VALUES_SLOT,
    Design,
    first_line_signal,
    first_solvent_signal,
    is_plain,
)
from nmrmodels.core.kernels.expansions import expanded_transform
from nmrmodels.core.kernels.rows import add_line, fill_solvent_rows, term_pole, term_weight, whiten
from nmrmodels.core.kernels.shape import update_overlaps
from nmrmodels.core.kernels.solvent import update_line_and_solvent, update_solvent
from nmrmodels.core.kernels.sums import clear_row, row_product, tail_product, transform
from nmrmodels.core.kernels.workspace import HAS_ROWS, Products
from nmrmodels.core.parameters import DELAY, STARTS_LINE
from nmrmodels.jit import inner_kernel, separate_kernel


@separate_kernel
def refresh(products: Products, design: Design, shared: NDArray, terms: NDArray) -> int:
    """Recompute what the parameters have changed, and return the number of lines."""
    n_lines = update_signals(products, design, shared, terms)
    solvent, first_line = first_solvent_signal(design), first_line_signal(design)
    rows, stale, orthonormal = products.rows, products.stale, is_plain(design)
    for j in range(solvent if design.closed_form else first_line + n_lines):
        for k in range(j + 1):
            if not (stale[j] or stale[k]):
                continue
            if orthonormal and solvent <= k and j < first_line:
                products.hermitian[j, k] = 1.0 if j == k else 0.0
            else:
                products.hermitian[j, k] = row_product(rows[j], rows[k], -1.0)
            if not design.is_circular:
                products.bilinear[j, k] = row_product(rows[j], rows[k], 1.0)
    if design.closed_form and solvent < first_line:
        if stale[solvent]:
            update_solvent(products, design)
        for line in range(n_lines):
            if stale[solvent] or stale[first_line + line]:
                update_line_and_solvent(products, design, terms, line)
    if design.closed_form:
        _closed_form_products(products.hermitian, -1.0, products, design, n_lines)
        if not design.is_circular:
            _closed_form_products(products.bilinear, 1.0, products, design, n_lines)
    if len(design.shape_sizes):
        update_overlaps(products, design, shared, terms, first_line + n_lines)
    return n_lines


@separate_kernel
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
            _fill_poles(products, design, terms[begin:end], begin, signal)
        elif stale:
            row = products.rows[signal]
            clear_row(row)
            add_line(
                row, 1 + 0j, terms[begin:end], products.envelope_weights, design, products.scratch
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


@separate_kernel
def _update_shared(products: Products, design: Design, shared: NDArray) -> bool:
    """Rebuild the signals that are not lines; return whether the envelope changed."""
    unused, last, rows = products.n_last_terms[0] < 0, products.last_shared, products.rows
    solvent, first_line = first_solvent_signal(design), first_line_signal(design)
    plain, count = is_plain(design), len(design.time)
    for signal in range(solvent):
        products.stale[signal] = unused
        begin = design.extras[signal - 1, VALUES_SLOT] if signal else -1
        if begin >= 0 and (_take_changes(last, shared, begin, begin + 2 * count) or unused):
            products.stale[signal] = True
            samples = rows[signal] if plain else products.samples[0]
            for n in range(count):
                samples[0, n], samples[1, n] = shared[begin + n], shared[begin + count + n]
            if not plain:
                whiten(rows[signal], samples, design, products.scratch)

    if solvent < first_line:
        frequency = design.solvent_slot + solvent_slot.FREQUENCY
        decay = design.solvent_slot + solvent_slot.DECAY
        moved = _take_changes(last, shared, frequency, decay + 1) or unused
        for signal in range(solvent, first_line):
            products.stale[signal] = moved
        if moved:
            products.solvent_state[HAS_ROWS] = False
            if not design.closed_form:
                fill_solvent_rows(products, design)

    matrix, begin = design.envelope_matrix, design.envelope_slot
    reshaped = _take_changes(last, shared, begin, begin + matrix.shape[1] - 1) or unused
    for part in range(len(matrix) if reshaped else 0):
        weight = matrix[part, 0]
        for index in range(1, matrix.shape[1]):
            weight += matrix[part, index] * shared[begin + index - 1]
        products.envelope_weights[part] = weight
    return reshaped


@separate_kernel
def _fill_poles(
    products: Products, design: Design, terms: NDArray, first_term: int, signal: int
) -> None:
    n_parts, filters, head = len(design.envelope_poles), design.filters, products.heads[signal]
    for n in range(len(head)):
        head[n] = 0
    for index in range(len(terms)):
        for part in range(n_parts):
            pole = term_pole(terms[index]) + design.envelope_poles[part]
            weight = term_weight(terms, index) * products.envelope_weights[part]
            if design.time[0] != 0:
                weight *= cmath.exp(pole * design.time[0])
            step, count = pole * design.dwell, design.n_samples - len(head)
            out = products.poles[(first_term + index) * n_parts + part]
            out[STEP], out[START], out[RATIO] = step, weight, cmath.exp(step)
            out[END] = 0j if step.real * count < -40 else cmath.exp(step * count)
            for n in range(len(filters)):
                value = 0j
                for lag in range(n + 1):  # by Horner's rule
                    value = value * out[RATIO] + filters[n, lag]
                if n < len(head):
                    head[n] += weight * value
                else:
                    out[TAIL] = weight * value


@separate_kernel
def _closed_form_products(
    out: NDArray, sign: float, products: Products, design: Design, n_lines: int
) -> None:
    """Products of each line, conjugated if `sign` is -1, with fixed rows and earlier lines."""
    solvent, first_line = first_solvent_signal(design), first_line_signal(design)
    n_parts = len(design.envelope_poles)
    poles, start, stale, heads = products.poles, products.line_start, products.stale, products.heads
    count = design.n_samples - heads.shape[1]
    for line in range(n_lines):
        j = first_line + line
        for k in range(j + 1):
            if not (stale[j] or stale[k]) or solvent <= k < first_line:
                continue
            total, other = 0j, k - first_line
            for a in range(start[line] * n_parts, start[line + 1] * n_parts):
                if other >= 0:
                    for b in range(start[other] * n_parts, start[other + 1] * n_parts):
                        total += tail_product(poles[a], sign, poles[b], count)
                    continue
                step = complex(poles[a, STEP].real, sign * poles[a, STEP].imag)
                value = expanded_transform(step, design.expansions, a) if k == 0 else math.nan
                if math.isnan(value.real):
                    value = transform(step, design.dual_rows[k], products.scratch)
                total += complex(poles[a, START].real, sign * poles[a, START].imag) * value
            for n in range(heads.shape[1] if other >= 0 else 0):
                total += heads[j, n].conjugate() * heads[k, n]
            out[j, k] = total
