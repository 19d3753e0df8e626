"""The normal equations of the amplitudes: assembled, factorised and solved."""

import cmath
import math

from numpy.typing import NDArray

from nmrmodels.core.columns import solvent as solvent_slot
from nmrmodels.core.kernels.design import (
    BETA_SLOT,
    HAS_OWN_PHASE,
    Design,
    channel_metric,
    first_line_signal,
    first_solvent_signal,
)
from nmrmodels.core.kernels.orthant import back_substitute
from nmrmodels.core.kernels.rows import add_line, fill_solvent_rows, term_phase
from nmrmodels.core.kernels.shape import (
    factorise_shape,
    fill_remainder,
    fill_shape_parts,
    reduce_products,
    shape_size,
)
from nmrmodels.core.kernels.solvent import power_beside_solvent
from nmrmodels.core.kernels.sums import add_row, clear_row, dot, row_product
from nmrmodels.core.kernels.workspace import HAS_NODES, Products, System
from nmrmodels.core.parameters import BETA, OWN_PHASE, RHO
from nmrmodels.jit import inner_kernel, separate_kernel

# Beyond this signal energy, in units of σ², ⟨d,d⟩ − TᵀP⁻¹T is off by over 1e-5 in log L.
_CANCELLING_ENERGY = 1e10
_SMALLEST_PIVOT = 1e-14  # relative; below it a pivot is rounding


@separate_kernel
def choose_columns(
    system: System,
    products: Products,
    design: Design,
    shared: NDArray,
    terms: NDArray,
    n_lines: int,
    orders: tuple[int, int],
) -> int:
    """List the real columns, the solvent's cosine and then sine terms last; return how many."""
    solvent, first_line = first_solvent_signal(design), first_line_signal(design)
    if shape_size(design, shared) != 0:
        has_changed = factorise_shape(system, design, shared)
        if design.is_circular:
            reduce_products(system, products, first_line + n_lines, has_changed)
    count = 0
    for signal in range(1, first_line + n_lines):
        if signal < solvent:
            beta = shared[design.extras[signal - 1, BETA_SLOT]] * design.relative_betas[signal - 1]
            own_phase, turn = design.extras[signal - 1, HAS_OWN_PHASE] != 0, 1 + 0j
        elif signal >= first_line:
            term = terms[products.line_start[signal - first_line]]
            beta, turn = term[BETA], cmath.rect(1.0, term_phase(term))
            own_phase = term[OWN_PHASE] != 0
        else:
            continue
        norm = products.hermitian[signal, signal].real
        if norm == 0:  # a line of weight zero is absent
            continue
        if design.is_real:
            norm = (
                norm + (0.0 if own_phase else (turn**2 * products.bilinear[signal, signal]).real)
            ) / 2
        for _ in range(2 if own_phase else 1):
            system.signal[count], system.turn[count] = signal, turn
            system.precision[count] = beta * beta * norm
            system.is_positive[count] = design.positive and not own_phase
            count, turn = count + 1, 1j * turn
    for block in range(2):
        beta = shared[design.solvent_slot + solvent_slot.BETA] if orders[block] else 0.0
        for order in range(orders[block]):
            system.signal[count], system.turn[count] = solvent + order, 1j if block else 1 + 0j
            system.precision[count], system.is_positive[count] = beta * beta, False
            count, beta = count + 1, beta / shared[design.solvent_slot + solvent_slot.TAPER]
    return count


@separate_kernel
def factorise(
    system: System, products: Products, design: Design, shared: NDArray, count: int
) -> bool:
    """Find L and L⁻¹T; return False where P is numerically singular."""
    signal, turn, factor, whitened = system.signal, system.turn, system.factor, system.whitened
    hermitian, bilinear, parts = products.hermitian, products.bilinear, system.shape_parts
    direct, crossed = channel_metric(design, shared[RHO])
    misshapen = shape_size(design, shared) != 0
    if misshapen and design.is_circular:
        hermitian, misshapen = products.reduced, False
    elif misshapen:
        fill_shape_parts(system, products, design, shared, count)
    for i in range(count):
        row, a, left = factor[i], signal[i], turn[i].conjugate()
        for j in range(i + 1):
            b = signal[j]
            product = hermitian[a, b] if b <= a else hermitian[b, a].conjugate()
            row[j] = (left * turn[j] * product).real
        projection = (left * hermitian[a, 0]).real
        if crossed != 0:
            for j in range(i + 1):
                cross = turn[i] * turn[j] * bilinear[max(a, signal[j]), min(a, signal[j])]
                row[j] = direct * row[j] + (crossed * cross).real
            projection = direct * projection + (crossed * turn[i] * bilinear[a, 0]).real
        if misshapen:
            for j in range(i + 1):
                row[j] -= dot(parts[i], parts[j])
            projection -= dot(parts[i], parts[-1])
        row[i] += system.precision[i]
        whitened[i] = projection
    return _decompose(factor, whitened, count)


@separate_kernel
def _decompose(factor: NDArray, whitened: NDArray, count: int) -> bool:
    """Turn P into L and T into L⁻¹T in place, column by column."""
    for j in range(count):
        above = factor[j, :j]
        pivot = factor[j, j] - dot(above, above)
        if not pivot > _SMALLEST_PIVOT * factor[j, j]:
            return False
        factor[j, j] = math.sqrt(pivot)
        inverse = 1 / factor[j, j]
        whitened[j] = (whitened[j] - dot(above, whitened)) * inverse
        # Four rows at a time, since one short sum leaves the processor waiting.
        n_single = (count - j - 1) % 4
        for i in range(j + 1, j + 1 + n_single):
            factor[i, j] = (factor[i, j] - dot(above, factor[i])) * inverse
        for i in range(j + 1 + n_single, count, 4):
            first, second, third, fourth = factor[i], factor[i + 1], factor[i + 2], factor[i + 3]
            a = b = c = d = 0.0
            for k in range(j):
                a += above[k] * first[k]
                b += above[k] * second[k]
                c += above[k] * third[k]
                d += above[k] * fourth[k]
            first[j], second[j] = (first[j] - a) * inverse, (second[j] - b) * inverse
            third[j], fourth[j] = (third[j] - c) * inverse, (fourth[j] - d) * inverse
    return True


@inner_kernel
def solve(system: System, count: int) -> None:
    """Set the amplitudes to L⁻ᵀ·whitened, and `gather` them."""
    amplitudes = system.amplitudes
    for i in range(count):
        amplitudes[i] = system.whitened[i]
    back_substitute(amplitudes, system.factor, count)
    gather(system, count)


@separate_kernel
def gather(system: System, count: int) -> None:
    """Sum the columns' amplitudes into the signals' coefficients."""
    for signal in range(len(system.coefficients)):
        system.coefficients[signal] = 0
    for i in range(count):
        system.coefficients[system.signal[i]] += system.amplitudes[i] * system.turn[i]


@separate_kernel
def add_signal(
    out: NDArray, factor: complex, signal: int, products: Products, design: Design, terms: NDArray
) -> None:
    """out += factor · a signal of the parameters that `products` was last updated with"""
    if first_solvent_signal(design) <= signal < first_line_signal(design):
        fill_solvent_rows(products, design)
    if signal < len(products.rows):
        add_row(out, factor, products.rows[signal])
    else:
        line = signal - first_line_signal(design)
        members = terms[products.line_start[line] : products.line_start[line + 1]]
        add_line(out, factor, members, products.envelope_weights, design, products.scratch)


@separate_kernel
def fill_residual(system: System, products: Products, design: Design, terms: NDArray) -> None:
    """Subtract the signals, times their coefficients, from the data."""
    clear_row(system.residual)
    add_row(system.residual, 1 + 0j, products.rows[0])
    for signal in range(1, len(system.coefficients)):
        if system.coefficients[signal] != 0:
            factor = -system.coefficients[signal]
            add_signal(system.residual, factor, signal, products, design, terms)


@separate_kernel
def misfit(
    system: System, products: Products, design: Design, shared: NDArray, terms: NDArray, count: int
) -> float:
    """Q, from the residual itself where the short formula would cancel."""
    rho, parts, misshapen = shared[RHO], system.shape_parts, shape_size(design, shared) != 0
    power = products.hermitian[0, 0].real
    value = _mapped_power(power, products.bilinear[0, 0], rho, design)
    if misshapen:
        value -= (
            power - products.reduced[0, 0].real if design.is_circular else dot(parts[-1], parts[-1])
        )
    solve(system, count)
    for i in range(count):
        value -= system.whitened[i] ** 2
        signal = system.signal[i]
        power += system.amplitudes[i] ** 2 * products.hermitian[signal, signal].real
    if value * _CANCELLING_ENERGY > power * design.n_values:
        return value

    penalty = 0.0
    for i in range(count):
        penalty += system.precision[i] * system.amplitudes[i] ** 2
    if products.solvent_state[HAS_NODES]:
        value = _misfit_beside_solvent(system, products, design, power) + penalty
        if not math.isnan(value):
            return value

    fill_residual(system, products, design, terms)
    residual = system.residual
    cross = 0j if design.is_circular else row_product(residual, residual, 1.0)
    value = _mapped_power(row_product(residual, residual, -1.0).real, cross, rho, design)
    if misshapen:
        fill_remainder(system, products, design, shared, count)
        value -= dot(parts[-2], parts[-2])
    return value + penalty


@separate_kernel
def _misfit_beside_solvent(
    system: System, products: Products, design: Design, power: float
) -> float:
    """The residual's power, with the solvent taken off first; NaN if the rest cancels too.

    `power` is that of the data and all the signals.
    """
    solvent, first_line = first_solvent_signal(design), first_line_signal(design)
    coefficients, hermitian = system.coefficients, products.hermitian
    value = rest = power_beside_solvent(system, products, design)
    for j in range(1, len(coefficients)):
        if coefficients[j] == 0 or solvent <= j < first_line:
            continue
        pull = -2 * hermitian[j, 0]
        for k in range(1, len(coefficients)):
            if coefficients[k] != 0:
                product = hermitian[j, k] if k <= j else hermitian[k, j].conjugate()
                pull += (2 if solvent <= k < first_line else 1) * product * coefficients[k]
        value += (coefficients[j].conjugate() * pull).real
        rest += abs(coefficients[j]) ** 2 * hermitian[j, j].real
    value += design.noise_power
    is_accurate = value * _CANCELLING_ENERGY > math.sqrt(power * rest) * design.n_values
    return value if is_accurate else math.nan


@inner_kernel
def _mapped_power(power: float, cross: complex, rho: float, design: Design) -> float:
    """Sum of squares, with the noise sample's, after the channels are mixed."""
    direct, crossed = channel_metric(design, rho)
    sample = (design.noise_power - rho * design.noise_cross) / (1 - rho * rho)
    return direct * power + (crossed * cross).real + sample
