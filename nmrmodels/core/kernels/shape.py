"""Shape error in the normal equations.

Its functions are columns like any other, but come first and are eliminated as a block. They are
orthonormal, so with circular noise that block is diagonal, whatever ε is.
"""

import math

from numpy.typing import NDArray

from nmrmodels.core.kernels.design import Design, channel_metric, first_line_signal
from nmrmodels.core.kernels.expansions import find_expansion
from nmrmodels.core.kernels.orthant import back_substitute
from nmrmodels.core.kernels.rows import term_pole, term_weight
from nmrmodels.core.kernels.sums import dot, row_product, tail_product
from nmrmodels.core.kernels.workspace import Products, System
from nmrmodels.core.parameters import MISSHAPEN, RHO, SHAPE_ERROR, SMOOTHNESS
from nmrmodels.jit import inner_kernel, separate_kernel

_SIZE, _SMOOTHNESS, _RHO, LOG_OCCAM = range(4)  # of `System.shape_state`


@inner_kernel
def shape_size(design: Design, shared: NDArray) -> float:
    return shared[MISSHAPEN] * shared[SHAPE_ERROR] if len(design.shape_sizes) else 0.0


@separate_kernel
def update_overlaps(
    products: Products, design: Design, shared: NDArray, terms: NDArray, n_signals: int
) -> None:
    """The signals' products with the shape error's functions, if there is any shape error."""
    stale, first_line = products.stale_overlaps, first_line_signal(design)
    is_needed = shape_size(design, shared) != 0
    for signal in range(first_line if design.closed_form else 0, n_signals):
        stale[signal] |= products.stale[signal]
        if not (stale[signal] and is_needed):
            continue
        stale[signal], products.stale_reduced[signal] = False, True
        for kind in range(1 if design.is_circular else 2):
            sign = 2.0 * kind - 1
            if kind == 0 and signal >= first_line and _expand(products, design, terms, signal):
                continue
            if design.closed_form:
                _fill_sums(products, design, signal, sign)
            row = products.scratch if design.closed_form else products.rows[signal]
            for index in range(len(design.shape_sizes)):
                products.overlaps[kind, signal, index] = row_product(
                    design.shape_rows[index], row, sign
                )


@separate_kernel
def _expand(products: Products, design: Design, terms: NDArray, signal: int) -> bool:
    """Take a line's overlaps from Taylor series, if those reach all its sinusoids."""
    line, n_parts = signal - first_line_signal(design), len(design.envelope_poles)
    first, out = products.line_start[line], products.overlaps[0, signal]
    own = terms[first : products.line_start[line + 1]]
    if not len(design.shape_expansions):
        return False
    for r in range(len(out)):
        out[r] = 0
    for index in range(len(own) * n_parts):
        term, part = divmod(index, n_parts)
        step = (term_pole(own[term]) + design.envelope_poles[part]).conjugate() * design.dwell
        series, x = find_expansion(step, design.expansions, first * n_parts + index)
        if series < 0:
            return False
        factor = term_weight(own, term) * products.envelope_weights[part]
        for power in range(design.shape_expansions.shape[1]):
            coefficients = design.shape_expansions[series, power]
            for r in range(len(out)):
                out[r] += factor * coefficients[r]
            factor *= x.conjugate()
    return True


@separate_kernel
def _fill_sums(products: Products, design: Design, signal: int, sign: float) -> None:
    """A line's product with each of the shape error's exponentials, and then its head."""
    line, n_parts = signal - first_line_signal(design), len(design.envelope_poles)
    out, head, n_poles = products.scratch, products.heads[signal], len(design.shape_poles)
    begin, end = products.line_start[line] * n_parts, products.line_start[line + 1] * n_parts
    for index in range(design.shape_rows.shape[2]):
        total = head[index - n_poles] if n_poles <= index < n_poles + len(head) else 0j
        for own in range(begin, end if index < n_poles else begin):
            total += tail_product(
                design.shape_poles[index], sign, products.poles[own], design.n_samples - len(head)
            )
        out[0, index], out[1, index] = total.real, total.imag


@separate_kernel
def reduce_products(system: System, products: Products, n_signals: int, everything: bool) -> None:
    """With circular noise, the products that are left once the shape error is integrated out."""
    overlaps, roots, stale = products.overlaps[0], system.shape_roots, products.stale_reduced
    for j in range(n_signals):
        for k in range(j + 1):
            if everything or stale[j] or stale[k]:
                left, right, total = overlaps[j], overlaps[k], 0j
                for r in range(len(roots)):
                    total += left[r].conjugate() * right[r] * (roots[r] * roots[r])
                products.reduced[j, k] = products.hermitian[j, k] - total
    for j in range(len(stale)):
        stale[j] = j >= n_signals  # an absent signal misses these updates


@separate_kernel
def fill_shape_parts(
    system: System, products: Products, design: Design, shared: NDArray, count: int
) -> None:
    """For the first `count` columns, and for the data."""
    direct, crossed = channel_metric(design, shared[RHO])
    factor, roots, half = system.shape_factor, system.shape_roots, len(design.shape_sizes)
    for column in range(-1, count):
        signal, turn = (0, 1 + 0j) if column < 0 else (system.signal[column], system.turn[column])
        out, hermitian = system.shape_parts[column], products.overlaps[0, signal]
        if design.is_circular:
            for r in range(half):
                value = turn * hermitian[r]
                out[r], out[half + r] = value.real * roots[r], value.imag * roots[r]
            continue
        for r in range(half):
            x, y = direct * turn * hermitian[r], crossed * turn * products.overlaps[1, signal, r]
            out[r], out[half + r] = x.real + y.real, x.imag - y.imag
        for r in range(2 * half):
            out[r] = (out[r] - dot(factor[r, :r], out)) / factor[r, r]


@separate_kernel
def factorise_shape(system: System, design: Design, shared: NDArray) -> bool:
    """The shape error's own block; return whether its parameters had changed."""
    size, state, factor = shape_size(design, shared), system.shape_state, system.shape_factor
    if (
        state[_SIZE] == size
        and state[_SMOOTHNESS] == shared[SMOOTHNESS]
        and state[_RHO] == shared[RHO]
    ):
        return False
    direct, crossed = channel_metric(design, shared[RHO])
    half, total = len(design.shape_sizes), 0.0
    for i in range(half if design.is_circular else 2 * half):
        own, ceiling = design.shape_sizes[i % half, 0], design.shape_sizes[i % half, 1]
        own *= size * design.shape_sizes[i % half, 2] ** shared[SMOOTHNESS]
        variance = min(abs(own), ceiling) ** 2
        system.shape_roots[i % half] = math.sqrt(variance / (1 + variance))
        if design.is_circular:
            total -= math.log1p(variance)
            continue
        for j in range(i + 1):
            turns = (1j if i >= half else 1 + 0j) * (1j if j >= half else 1 + 0j)
            value = (crossed * turns * design.shape_bilinear[i % half, j % half]).real
            value -= dot(factor[i, :j], factor[j])
            factor[i, j] = (
                value / factor[j, j] if j < i else math.sqrt(value + direct + 1 / variance)
            )
        total -= 0.5 * math.log(variance * factor[i, i] ** 2)
    state[_SIZE], state[_RHO], state[LOG_OCCAM] = size, shared[RHO], total
    state[_SMOOTHNESS] = shared[SMOOTHNESS]
    return True


@separate_kernel
def fill_remainder(
    system: System, products: Products, design: Design, shared: NDArray, count: int
) -> None:
    """The part that links the shape error to what the solved amplitudes leave of the data."""
    if design.is_circular:  # the factorisation had no need of them
        fill_shape_parts(system, products, design, shared, count)
    parts = system.shape_parts
    out = parts[-2]
    for r in range(len(out)):
        out[r] = parts[-1, r]
    for column in range(count):
        for r in range(len(out)):
            out[r] -= system.amplitudes[column] * parts[column, r]


@separate_kernel
def fill_departures(
    out: NDArray,
    noise: NDArray,
    system: System,
    products: Products,
    design: Design,
    shared: NDArray,
    count: int,
) -> None:
    """The functions' amplitudes given the others: their mean, plus white `noise` for a draw."""
    if shape_size(design, shared) == 0:
        return
    fill_remainder(system, products, design, shared, count)
    values, half = system.shape_parts[-2], len(out)
    for r in range(2 * half):
        values[r] = (values[r] + noise[r]) * (
            system.shape_roots[r % half] if design.is_circular else 1
        )
    if not design.is_circular:
        back_substitute(values, system.shape_factor, 2 * half)
    for r in range(half):
        out[r] = complex(values[r], values[half + r])
