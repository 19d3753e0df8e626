"""The linear part of the model, given the other parameters: its best fit, and draws from it."""

import math

import numpy as np
from numpy.typing import NDArray

from nmrmodels.core.kernels.design import Design, first_line_signal
from nmrmodels.core.kernels.orthant import draw_in_orthant
from nmrmodels.core.kernels.potential import evaluate
from nmrmodels.core.kernels.products import refresh, update_signals
from nmrmodels.core.kernels.rows import term_phase
from nmrmodels.core.kernels.shape import fill_departures
from nmrmodels.core.kernels.system import (
    add_signal,
    choose_columns,
    factorise,
    fill_residual,
    gather,
    misfit,
)
from nmrmodels.core.kernels.workspace import Products, System, new_workspace
from nmrmodels.core.parameters import SIGMA
from nmrmodels.jit import kernel, separate_kernel


@separate_kernel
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
    factorise(system, products, design, shared, count)
    return count, misfit(system, products, design, shared, terms, count)


@separate_kernel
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
) -> tuple[NDArray, NDArray, NDArray, NDArray, NDArray]:
    """For each particle draw the solvent's orders, then σ, then the amplitudes.

    Returns the fields of `Draws`, except that a line's coefficient includes its first term's phase.
    """
    products, system = new_workspace(design, shared.shape[1], terms.shape[1])
    coefficients = np.zeros((len(shared), len(system.coefficients)), np.complex128)
    departures = np.zeros((len(shared), len(design.shape_sizes)), np.complex128)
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
        factor = np.zeros((count, count))
        for i in range(count):
            for j in range(i + 1):
                factor[i, j] = system.factor[i, j]
        known = 0.0 if design.integrate_sigma else values[SIGMA]
        drawn, sigma[particle] = draw_in_orthant(
            factor,
            system.amplitudes[:count],
            system.is_positive,
            squares,
            design.n_values,
            known,
            rng,
        )
        for column in range(count):
            system.amplitudes[column] = drawn[column]
        gather(system, count)
        noise = np.zeros(2 * len(design.shape_sizes))
        for index in range(len(noise)):
            noise[index] = sigma[particle] * rng.standard_normal()
        fill_departures(departures[particle], noise, system, products, design, values, count)
        for signal in range(len(system.coefficients)):
            coefficients[particle, signal] = system.coefficients[signal]
    return coefficients, departures, sigma, cells, mean_probabilities


@kernel
def best_fit(
    design: Design, shared: NDArray, terms: NDArray
) -> tuple[Products, System, int, float, NDArray]:
    """The system solved at the most probable orders; its size, Q, and the shape error's weights."""
    products, system = new_workspace(design, len(shared), len(terms))
    evaluate(system, products, design, shared, terms)
    probabilities, best = np.zeros(max(design.order_log_prior.size, 1)), 0
    order_probabilities(probabilities, system)
    for cell in range(len(probabilities)):
        if probabilities[cell] > probabilities[best]:
            best = cell
    count, squares = fit_orders(system, products, design, shared, terms, best)
    fill_residual(system, products, design, terms)
    departures = np.zeros(len(design.shape_sizes), np.complex128)
    fill_departures(
        departures, np.zeros(2 * len(departures)), system, products, design, shared, count
    )
    return products, system, count, squares, departures


@kernel
def column_rows(
    design: Design, shared: NDArray, terms: NDArray, signals: NDArray, turns: NDArray
) -> NDArray:
    """The rows of the real columns ``turn · signal``."""
    products, _ = new_workspace(design, len(shared), len(terms))
    update_signals(products, design, shared, terms)
    rows = np.zeros((len(signals), 2, design.fixed_rows.shape[2]))
    for column in range(len(signals)):
        add_signal(rows[column], turns[column], signals[column], products, design, terms)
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
