"""The analytic gradient of the log marginal likelihood.

With κ = 1/σ² (or n/Q), C = P⁻¹ + κAAᵀ and λ = β²·G, a change db of the columns gives

    d log L = Σₖ ⟨κAₖ·d − Σⱼ Cₖⱼbⱼ, dbₖ⟩ + ½ Σₖ (1/λₖ − Cₖₖ)·dλₖ

For a solvent, κA and C are first averaged over its orders. This covers complex data in white
noise with signed amplitudes and no shape error; the dense solver differentiates the rest.
"""

import cmath
import math

import numpy as np
from numpy.typing import NDArray

from nmrmodels.core import parameters as slot
from nmrmodels.core.columns import solvent as solvent_slot
from nmrmodels.core.kernels.amplitudes import column_rows, fit_orders, order_probabilities
from nmrmodels.core.kernels.design import (
    BETA_SLOT,
    VALUES_SLOT,
    Design,
    first_line_signal,
    first_solvent_signal,
)
from nmrmodels.core.kernels.potential import evaluate
from nmrmodels.core.kernels.rows import (
    add_sinusoid,
    fill_solvent_rows,
    mean_time,
    term_phase,
    term_pole,
)
from nmrmodels.core.kernels.sums import add_row, clear_row, row_product
from nmrmodels.core.kernels.system import choose_columns, fill_residual
from nmrmodels.core.kernels.workspace import Products, System, new_workspace
from nmrmodels.jit import inner_kernel, kernel, separate_kernel

_NEGLIGIBLE = 1e-13  # the probability of orders that add nothing


@kernel
def value_and_gradient(
    design: Design, shared: NDArray, terms: NDArray
) -> tuple[NDArray, NDArray, NDArray]:
    """log L of each particle, and its derivatives with respect to `shared` and `terms`."""
    products, system = new_workspace(design, shared.shape[1], terms.shape[1])
    values = np.empty(len(shared))
    d_shared, d_terms = np.zeros(shared.shape), np.zeros(terms.shape)
    for p in range(len(shared)):
        values[p] = evaluate(system, products, design, shared[p], terms[p])
        if values[p] == -np.inf:
            continue
        pulls, d_log_beta = _signal_pulls(
            d_shared[p], system, products, design, shared[p], terms[p]
        )
        _chain_to_shared(d_shared[p], pulls, d_log_beta, products, design, shared[p])
        _chain_to_terms(d_terms[p], d_shared[p], pulls, d_log_beta, products, design, terms[p])
    return values, d_shared, d_terms


@kernel
def _signal_pulls(
    d_shared: NDArray,
    system: System,
    products: Products,
    design: Design,
    shared: NDArray,
    terms: NDArray,
) -> tuple[NDArray, NDArray]:
    """Rows such that d log L = Σ Re⟨pull, d signal⟩, and each signal's ∂/∂log β.

    Also sets the derivatives with respect to σ and ρ.
    """
    order, n_signals = len(design.order_log_prior), len(system.coefficients)
    rho, sigma = shared[slot.RHO], shared[slot.SIGMA]
    pulls, d_log_beta = np.zeros((n_signals, 2, design.fixed_rows.shape[2])), np.zeros(n_signals)
    probabilities = np.zeros(max(order * order, 1))
    order_probabilities(probabilities, system)
    n_lines = 0
    for index in range(len(terms)):
        n_lines += terms[index, slot.STARTS_LINE] != 0
    size = choose_columns(system, products, design, shared, terms, n_lines, (order, order))
    columns = column_rows(design, shared, terms, system.signal[:size], system.turn[:size])
    covariance, prior_pull, place = np.zeros((size, size)), np.zeros(size), np.arange(size)
    power = cross = 0.0  # of κ·residual² + Σ P⁻¹ⱼₖ bⱼbₖ, which decide ∂/∂ρ

    for cell in range(len(probabilities)):
        weight = probabilities[cell]
        if weight < _NEGLIGIBLE:
            continue
        count, squares = fit_orders(system, products, design, shared, terms, cell)
        fill_residual(system, products, design, terms)
        kappa = design.n_values / squares if design.integrate_sigma else sigma**-2
        if not design.integrate_sigma:
            d_shared[slot.SIGMA] += weight * (kappa * squares - design.n_values) / sigma
        residual = system.residual
        power += weight * kappa * (row_product(residual, residual, -1.0).real + design.noise_power)
        cross += weight * kappa * (row_product(residual, residual, 1.0).imag + design.noise_cross)
        _apply_noise_metric(residual, rho)
        for signal in range(1, n_signals):
            factor = weight * kappa * system.coefficients[signal].conjugate()
            add_row(pulls[signal], factor, residual)

        n_sine = cell % order + 1 if order else 0
        for i in range(count):
            place[i] = i if i < count - n_sine else size - order + i - (count - n_sine)
        inverse = _inverse_from_factor(system.factor, count)
        for i in range(count):
            spread = inverse[i, i] + kappa * system.amplitudes[i] ** 2
            prior_pull[place[i]] += weight * (1 - system.precision[i] * spread)
            for j in range(count):
                covariance[place[i], place[j]] += weight * inverse[i, j]

    choose_columns(system, products, design, shared, terms, n_lines, (order, order))
    mixed = system.residual
    for i in range(size):
        clear_row(mixed)
        for j in range(size):
            add_row(mixed, complex(covariance[i, j]), columns[j])
        power += row_product(columns[i], mixed, -1.0).real
        cross += row_product(columns[i], mixed, 1.0).imag
        _apply_noise_metric(mixed, rho)
        signal = system.signal[i]
        # λ follows the column's plain norm.
        add_row(mixed, -prior_pull[i] / products.hermitian[signal, signal], columns[i])
        add_row(pulls[signal], -system.turn[i].conjugate(), mixed)
        d_log_beta[signal] += prior_pull[i]

    scale = 1 / (1 - rho * rho)
    d_shared[slot.RHO] = scale * (
        design.n_values * rho / 2 + cross / 2 - rho * scale * (power - rho * cross)
    )
    return pulls, d_log_beta


@kernel
def _inverse_from_factor(factor: NDArray, count: int) -> NDArray:
    root, inverse = np.zeros((count, count)), np.zeros((count, count))
    for i in range(count):
        root[i, i] = 1.0
        for k in range(i):
            for j in range(k + 1):
                root[i, j] -= factor[i, k] * root[k, j]
        for j in range(i + 1):
            root[i, j] /= factor[i, i]
        for j in range(i + 1):
            for k in range(i + 1):
                inverse[j, k] += root[i, j] * root[i, k]
    return inverse


@inner_kernel
def _apply_noise_metric(row: NDArray, rho: float) -> None:
    for n in range(row.shape[1]):
        x, y = row[0, n], row[1, n]
        row[0, n], row[1, n] = (x - rho * y) / (1 - rho * rho), (y - rho * x) / (1 - rho * rho)


@separate_kernel
def _chain_to_shared(
    out: NDArray,
    pulls: NDArray,
    d_log_beta: NDArray,
    products: Products,
    design: Design,
    shared: NDArray,
) -> None:
    solvent, rows = first_solvent_signal(design), products.rows
    for signal in range(1, solvent):
        beta, begin = design.extras[signal - 1, BETA_SLOT], design.extras[signal - 1, VALUES_SLOT]
        out[beta] = d_log_beta[signal] / shared[beta]
        if begin >= 0:
            count = design.n_samples
            for n in range(count):
                out[begin + n], out[begin + count + n] = pulls[signal, 0, n], pulls[signal, 1, n]
    for signal in range(solvent, first_line_signal(design)):
        fill_solvent_rows(products, design)
        pull, row = pulls[signal], rows[signal]
        timed = _time_moment(pull, row, design.time, 1)
        # The polynomials move with the decay too, so as to stay orthonormal.
        moved = mean_time(row, design.time) * row_product(pull, row, -1.0).real
        if signal > solvent:
            coupling = _time_moment(rows[signal - 1], row, design.time, 1).real
            moved += 2 * coupling * row_product(pull, rows[signal - 1], -1.0).real
        own, d_own = shared[design.solvent_slot :], out[design.solvent_slot :]
        d_own[solvent_slot.FREQUENCY] -= 2 * math.pi * timed.imag
        d_own[solvent_slot.DECAY] += moved - timed.real
        d_own[solvent_slot.BETA] += d_log_beta[signal] / own[solvent_slot.BETA]
        d_own[solvent_slot.TAPER] -= (
            (signal - solvent) * d_log_beta[signal] / own[solvent_slot.TAPER]
        )


@kernel
def _chain_to_terms(
    out: NDArray,
    d_shared: NDArray,
    pulls: NDArray,
    d_log_beta: NDArray,
    products: Products,
    design: Design,
    terms: NDArray,
) -> None:
    signal, line_phase = first_line_signal(design) - 1, 0.0
    row = np.zeros(pulls.shape[1:])
    for index in range(len(terms)):
        term, d_term = terms[index], out[index]
        if term[slot.STARTS_LINE] != 0:
            signal, line_phase = signal + 1, term_phase(term)
            d_term[slot.BETA] = d_log_beta[signal] / term[slot.BETA]
        turn, weight = cmath.rect(1.0, term_phase(term) - line_phase), term[slot.WEIGHT]
        for part in range(len(design.envelope_poles)):
            pole = term_pole(term) + design.envelope_poles[part]
            value, d_pole, d_gaussian = _overlap(
                pulls[signal], pole, term[slot.GAUSSIAN], design, row, products.scratch
            )
            factor = turn * products.envelope_weights[part]
            d_phase = -weight * (factor * value).imag
            d_term[slot.WEIGHT] += (factor * value).real
            d_term[slot.PHASE] += d_phase
            d_term[slot.DELAY] += 2 * math.pi * term[slot.FREQUENCY] * d_phase
            d_term[slot.DECAY] -= weight * (factor * d_pole).real
            d_term[slot.GAUSSIAN] += weight * (factor * d_gaussian).real
            d_term[slot.FREQUENCY] += (
                2 * math.pi * (term[slot.DELAY] * d_phase - weight * (factor * d_pole).imag)
            )
            for column in range(1, design.envelope_matrix.shape[1]):
                change = weight * turn * design.envelope_matrix[part, column] * value
                d_shared[design.envelope_slot + column - 1] += change.real


@separate_kernel
def _overlap(
    pull: NDArray, pole: complex, gaussian: float, design: Design, row: NDArray, scratch: NDArray
) -> tuple[complex, complex, complex]:
    """Σ conj(pull)·sinusoid, and its derivatives with respect to the pole and `gaussian`."""
    clear_row(row)
    add_sinusoid(row, 1 + 0j, pole, gaussian, design, scratch)
    value = row_product(pull, row, -1.0)
    if not design.bin_table.size:
        d_gaussian = -2 * gaussian * _time_moment(pull, row, design.time, 2)
        return value, _time_moment(pull, row, design.time, 1), d_gaussian

    # Bins have no time to weight by; a central difference of the closed form gives 9 digits.
    step = 1e-5 * (abs(pole.real) + abs(gaussian) + 1 / (design.time[-1] - design.time[0]))
    clear_row(row)
    for side in (-1.0, 1.0):
        add_sinusoid(row, side / (2 * step) + 0j, pole + side * step, gaussian, design, scratch)
    d_pole = row_product(pull, row, -1.0)
    clear_row(row)
    for side in (-1.0, 1.0):
        add_sinusoid(row, side / (2 * step) + 0j, pole, gaussian + side * step, design, scratch)
    return value, d_pole, row_product(pull, row, -1.0)


@inner_kernel
def _time_moment(left: NDArray, right: NDArray, time: NDArray, power: int) -> complex:
    """Σ tᵖ·conj(left)·right"""
    total = 0j
    for n in range(len(time)):
        weight = time[n] if power == 1 else time[n] ** 2
        total += weight * complex(left[0, n], -left[1, n]) * complex(right[0, n], right[1, n])
    return total
