"""The normal equations of the amplitudes: assembled, factorised and solved."""

import cmath
import math

from numpy.typing import NDArray

from nmrmodels.jit import inner_kernel
from nmrmodels.likelihood.design import (
    BETA,
    OWN_PHASE,
    RHO,
    SOLVENT_BETA,
    Design,
    first_extra_beta,
    first_line_signal,
    first_solvent_signal,
)
from nmrmodels.likelihood.rows import add_line, term_phase
from nmrmodels.likelihood.sums import add_row, clear_row, row_product
from nmrmodels.likelihood.workspace import Products, System

# Beyond this signal energy, in units of σ², ⟨d,d⟩ − TᵀP⁻¹T has lost too many digits.
_CANCELLING_ENERGY = 3e8
_SMALLEST_PIVOT = 1e-14


@inner_kernel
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
    count = 0
    for signal in range(1, first_line + n_lines):
        if signal < solvent:
            beta, turn = shared[first_extra_beta(design) + signal - 1], 1 + 0j
            own_phase = design.extra_own_phase[signal - 1]
        elif signal >= first_line:
            term = terms[products.line_start[signal - first_line]]
            beta, turn = term[BETA], cmath.rect(1.0, term_phase(term))
            own_phase = term[OWN_PHASE] != 0
        else:
            continue
        norm = products.hermitian[signal, signal].real
        if norm == 0:  # a line of weight zero is absent
            continue
        for _ in range(2 if own_phase else 1):
            system.signal[count], system.turn[count] = signal, turn
            system.precision[count] = beta * beta * norm
            count, turn = count + 1, 1j * turn
    for block in range(2):
        for order in range(orders[block]):
            system.signal[count], system.turn[count] = solvent + order, 1j if block else 1 + 0j
            system.precision[count] = shared[SOLVENT_BETA] ** 2
            count += 1
    return count


@inner_kernel
def factorise(system: System, products: Products, rho: float, count: int) -> bool:
    """Find L and L⁻¹T; return False where P is numerically singular."""
    signal, turn, factor, whitened = system.signal, system.turn, system.factor, system.whitened
    hermitian, bilinear, scale = products.hermitian, products.bilinear, 1 / (1 - rho * rho)
    inverse_pivot = system.amplitudes  # free until `solve`
    for i in range(count):
        row, a, left = factor[i], signal[i], turn[i].conjugate()
        for j in range(i + 1):
            b = signal[j]
            product = hermitian[a, b] if b <= a else hermitian[b, a].conjugate()
            row[j] = (left * turn[j] * product).real
        projection = (left * hermitian[a, 0]).real
        if rho != 0:
            for j in range(i + 1):
                cross = turn[i] * turn[j] * bilinear[max(a, signal[j]), min(a, signal[j])]
                row[j] = (row[j] - rho * cross.imag) * scale
            projection = (projection - rho * (turn[i] * bilinear[a, 0]).imag) * scale

        pivot = diagonal = row[i] + system.precision[i]
        for j in range(i):
            above, value = factor[j], row[j]
            for k in range(j):
                value -= row[k] * above[k]
            value *= inverse_pivot[j]
            row[j] = value
            pivot -= value * value
            projection -= value * whitened[j]
        if not pivot > _SMALLEST_PIVOT * diagonal:
            return False
        row[i] = math.sqrt(pivot)
        inverse_pivot[i] = 1 / row[i]
        whitened[i] = projection * inverse_pivot[i]
    return True


@inner_kernel
def solve(system: System, count: int) -> None:
    """Set the amplitudes to L⁻ᵀ·whitened, and gather them into the signals' coefficients."""
    amplitudes = system.amplitudes
    for i in range(count):
        amplitudes[i] = system.whitened[i]
    for signal in range(len(system.coefficients)):
        system.coefficients[signal] = 0
    for i in range(count - 1, -1, -1):
        row = system.factor[i]
        value = amplitudes[i] = amplitudes[i] / row[i]
        for k in range(i):
            amplitudes[k] -= row[k] * value
        system.coefficients[system.signal[i]] += value * system.turn[i]


@inner_kernel
def add_signal(
    out: NDArray, factor: complex, signal: int, products: Products, design: Design, terms: NDArray
) -> None:
    """out += factor · a signal of the parameters that `products` was last updated with"""
    if signal < len(products.rows):
        add_row(out, factor, products.rows[signal])
    else:
        line = signal - first_line_signal(design)
        members = terms[products.line_start[line] : products.line_start[line + 1]]
        add_line(out, factor, members, products.shape_weights, design, products.scratch)


@inner_kernel
def fill_residual(system: System, products: Products, design: Design, terms: NDArray) -> None:
    """Subtract the signals, times their coefficients, from the data."""
    clear_row(system.residual)
    add_row(system.residual, 1 + 0j, products.rows[0])
    for signal in range(1, len(system.coefficients)):
        if system.coefficients[signal] != 0:
            factor = -system.coefficients[signal]
            add_signal(system.residual, factor, signal, products, design, terms)


@inner_kernel
def misfit(
    system: System, products: Products, design: Design, shared: NDArray, terms: NDArray, count: int
) -> float:
    """Q, from the residual itself where the short formula would cancel."""
    rho = shared[RHO]
    power, cross = products.hermitian[0, 0].real, products.bilinear[0, 0].imag
    value = _mapped_power(power, cross, rho, design)
    solve(system, count)
    for i in range(count):
        value -= system.whitened[i] ** 2
        signal = system.signal[i]
        power += system.amplitudes[i] ** 2 * products.hermitian[signal, signal].real
    if value * _CANCELLING_ENERGY > power * design.n_values:
        return value

    fill_residual(system, products, design, terms)
    residual = system.residual
    cross = row_product(residual, residual, 1.0).imag if rho != 0 else 0.0
    value = _mapped_power(row_product(residual, residual, -1.0).real, cross, rho, design)
    for i in range(count):
        value += system.precision[i] * system.amplitudes[i] ** 2
    return value


@inner_kernel
def _mapped_power(power: float, cross: float, rho: float, design: Design) -> float:
    """Sum of squares, with the noise sample's, after the channels are decorrelated."""
    return (power + design.noise_power - rho * (cross + design.noise_cross)) / (1 - rho * rho)
