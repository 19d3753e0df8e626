"""The linear part of the model, given the other parameters: its best fit, and draws from it."""

import math

import numpy as np
from numpy.typing import NDArray

from nmrmodels.jit import inner_kernel, kernel
from nmrmodels.likelihood.design import (
    RHO,
    SIGMA,
    Design,
    first_line_signal,
)
from nmrmodels.likelihood.potential import evaluate
from nmrmodels.likelihood.products import refresh, update_signals
from nmrmodels.likelihood.rows import add_sinusoid, fill_solvent, term_phase
from nmrmodels.likelihood.sums import add_row
from nmrmodels.likelihood.system import (
    add_signal,
    choose_columns,
    factorise,
    fill_residual,
    misfit,
    solve,
)
from nmrmodels.likelihood.workspace import Products, System, new_workspace


@inner_kernel
def fit_orders(
    system: System,
    products: Products,
    design: Design,
    shared: NDArray,
    terms: NDArray,
    cell: int,
) -> tuple[int, float]:
    """Solve for one cell of the flattened (n_cos, n_sin) table; return the column count and Q."""
    order = len(design.order_log_prior)
    orders = (cell // order + 1, cell % order + 1) if order else (0, 0)
    n_lines = refresh(products, design, shared, terms)
    count = choose_columns(system, products, design, shared, terms, n_lines, orders)
    factorise(system, products, shared[RHO], count)
    return count, misfit(system, products, design, shared, terms, count)


@inner_kernel
def order_probabilities(out: NDArray, system: System) -> None:
    """The flattened P(n_cos, n_sin) of the last evaluation; one cell with no solvent."""
    log_weights, order = system.order_log_weight, len(system.order_log_weight)
    best, total = -np.inf, 0.0
    for cell in range(order * order):
        best = max(best, log_weights[cell // order, cell % order])
    for cell in range(len(out)):
        out[cell] = math.exp(log_weights[cell // order, cell % order] - best) if order else 1.0
        total += out[cell]
    for cell in range(len(out)):
        out[cell] /= total


@kernel
def draw_amplitudes(
    design: Design, shared: NDArray, terms: NDArray, rng: np.random.Generator
) -> tuple[NDArray, NDArray, NDArray, NDArray]:
    """For each particle draw the solvent's orders, then σ, then the amplitudes.

    Returns the signals' complex coefficients, σ, the drawn cell of the (n_cos, n_sin) table,
    and that table's mean probabilities. A line's coefficient includes its first term's phase.
    """
    products, system = new_workspace(design, shared.shape[1], terms.shape[1])
    coefficients = np.zeros((len(shared), len(system.coefficients)), np.complex128)
    sigma, cells = np.full(len(shared), np.nan), np.zeros(len(shared), np.int64)
    probabilities = np.zeros(max(design.order_log_prior.size, 1))
    mean_probabilities = np.zeros(len(probabilities))
    for particle in range(len(shared)):
        values, members = shared[particle], terms[particle]
        if evaluate(system, products, design, values, members) == -np.inf:
            continue
        order_probabilities(probabilities, system)
        remaining = rng.random()
        for cell in range(len(probabilities)):
            mean_probabilities[cell] += probabilities[cell] / len(shared)
            if remaining >= 0 and probabilities[cell] > 0:
                cells[particle] = cell
            remaining -= probabilities[cell]
        count, squares = fit_orders(system, products, design, values, members, cells[particle])
        sigma[particle] = values[SIGMA]
        if design.integrate_sigma:
            sigma[particle] = math.sqrt(squares / 2 / rng.standard_gamma(design.n_values / 2))
        for column in range(count):
            system.whitened[column] += sigma[particle] * rng.standard_normal()
        solve(system, count)
        for signal in range(len(system.coefficients)):
            coefficients[particle, signal] = system.coefficients[signal]
    return coefficients, sigma, cells, mean_probabilities


@kernel
def best_fit(
    design: Design, shared: NDArray, terms: NDArray
) -> tuple[Products, System, int, float]:
    """The solved system, with its residual, at the most probable orders; also its size and Q."""
    products, system = new_workspace(design, len(shared), len(terms))
    evaluate(system, products, design, shared, terms)
    probabilities, best = np.zeros(max(design.order_log_prior.size, 1)), 0
    order_probabilities(probabilities, system)
    for cell in range(len(probabilities)):
        if probabilities[cell] > probabilities[best]:
            best = cell
    count, squares = fit_orders(system, products, design, shared, terms, best)
    fill_residual(system, products, design, terms)
    return products, system, count, squares


@kernel
def column_rows(
    design: Design, terms: NDArray, products: Products, system: System, count: int
) -> NDArray:
    """The values of the real columns of a system from `best_fit`."""
    rows = np.zeros((count, 2, design.fixed_rows.shape[2]))
    for column in range(count):
        turn, signal = system.turn[column], system.signal[column]
        add_signal(rows[column], turn, signal, products, design, terms)
    return rows


@kernel
def model_changes(design: Design, shared: NDArray, terms: NDArray, fit: NDArray) -> NDArray:
    """How the model FID changes within each pair of particles, at fixed amplitudes.

    Particle 0 is the one that has the coefficients `fit`; the pairs follow it.
    """
    products, _ = new_workspace(design, shared.shape[1], terms.shape[1])
    changes = np.zeros((len(shared) // 2, 2, design.fixed_rows.shape[2]))
    first_line = first_line_signal(design)
    for pair in range(len(changes)):
        update_signals(products, design, shared[2 * pair + 2], terms[2 * pair + 2])
        for side in range(2):  # each side is stale against the other
            particle = 2 * pair + 1 + side
            n_lines = update_signals(products, design, shared[particle], terms[particle])
            for signal in range(1, first_line + n_lines):
                factor, changed = fit[signal] * (1 - 2 * side), products.stale[signal]
                if signal >= first_line:
                    first = products.line_start[signal - first_line]
                    phase = term_phase(terms[particle, first])
                    changed |= phase != term_phase(terms[2 * pair + 2 - side, first])
                    factor *= np.exp(1j * (phase - term_phase(terms[0, first])))
                if changed and factor != 0:
                    add_signal(changes[pair], factor, signal, products, design, terms[particle])
    return changes


@kernel
def sum_sinusoids(design: Design, weights: NDArray, poles: NDArray, gaussians: NDArray) -> NDArray:
    """Rows of Σ weight·exp(pole·t − (gaussian·t)²), from arrays of shape (row, sinusoid)."""
    rows = np.zeros((len(weights), 2, design.fixed_rows.shape[2]))
    scratch = np.zeros(rows.shape[1:])
    for i in range(len(weights)):
        for j in range(weights.shape[1]):
            add_sinusoid(rows[i], weights[i, j], poles[i, j], gaussians[i, j], design, scratch)
    return rows


@kernel
def sum_solvent(design: Design, weights: NDArray, poles: NDArray) -> NDArray:
    """Rows of the solvent, from its polynomials' complex weights and its pole in each row."""
    rows = np.zeros((len(weights), 2, design.fixed_rows.shape[2]))
    functions = np.zeros((weights.shape[1], 2, rows.shape[2]))
    scratch = np.zeros(rows.shape[1:])
    for i in range(len(weights)):
        fill_solvent(functions, poles[i], design, scratch)
        for order in range(len(functions)):
            add_row(rows[i], weights[i, order], functions[order])
    return rows


@kernel
def draw_from_prior(
    design: Design, shared: NDArray, terms: NDArray, rng: np.random.Generator
) -> NDArray:
    """For each particle a noise-free FID, with orders and amplitudes from their priors."""
    products, system = new_workspace(design, shared.shape[1], terms.shape[1])
    rows, order = (
        np.zeros((len(shared), 2, design.fixed_rows.shape[2])),
        len(design.order_log_prior),
    )
    for p in range(len(shared)):
        orders, remaining = (0, 0), rng.random()
        for cell in range(order * order):
            if remaining >= 0:
                orders = (cell // order + 1, cell % order + 1)
            remaining -= math.exp(design.order_log_prior[cell // order, cell % order])
        n_lines = refresh(products, design, shared[p], terms[p])
        for i in range(
            choose_columns(system, products, design, shared[p], terms[p], n_lines, orders)
        ):
            amplitude = shared[p, SIGMA] * rng.standard_normal() / math.sqrt(system.precision[i])
            add_signal(
                rows[p], amplitude * system.turn[i], system.signal[i], products, design, terms[p]
            )
    return rows
