"""The fast solver: Numba kernels, in closed form wherever the sums are geometric series."""

from copy import copy
from functools import cached_property, partial

import numpy as np
from numpy.typing import NDArray

from nmrmodels.core import parameters as slot
from nmrmodels.core.columns import solvent as solvent_slot
from nmrmodels.core.columns.functions import ComputedFunctions, ConstantFunctions
from nmrmodels.core.description import Description
from nmrmodels.core.kernels.amplitudes import best_fit, column_rows, draw_amplitudes, model_changes
from nmrmodels.core.kernels.bins import chirp_table
from nmrmodels.core.kernels.design import END, RATIO, STEP, TAIL, Design, as_rows, from_rows
from nmrmodels.core.kernels.expansions import expand_about
from nmrmodels.core.kernels.gradient import value_and_gradient
from nmrmodels.core.kernels.nodes import with_nodes_about
from nmrmodels.core.kernels.potential import log_likelihood
from nmrmodels.core.solvers.base import Draws, LinearFit, Solver
from nmrmodels.core.solvers.dense import DenseSolver
from nmrmodels.core.solvers.segments import SegmentSolver
from nmrmodels.core.solvers.templates import TemplateSolver
from nmrmodels.core.threads import spread
from nmrmodels.jit import IS_ENABLED

_WORTH_SHARING = 10_000  # particles times terms or orders squared: about half a millisecond
_NUDGE = 1e-3  # widths; a slope is then right to this share, which is ample for a curvature


def solver_for(description: Description) -> Solver:
    """The compiled solver where its kernels cover the description, and else the dense one."""
    if SegmentSolver.covers(description):
        return SegmentSolver(description)
    if TemplateSolver.covers(description):
        return TemplateSolver(description)
    observation = description.observation
    is_covered = (
        IS_ENABLED
        and all(
            type(block) in (ConstantFunctions, ComputedFunctions) for block in description.extras
        )
        and (description.is_circular or observation.bins is None)
        and (observation.is_even or not description.noise.autoregression)
    )
    return CompiledSolver(description) if is_covered else DenseSolver(description)


class CompiledSolver(Solver):
    @cached_property
    def design(self) -> Design:
        return _design(self.description)

    @property
    def has_gradient(self) -> bool:
        """Whether the kernels differentiate this description themselves."""
        description, design = self.description, self.design
        is_white = not (description.noise.autoregression or design.shape_sizes.size)
        return is_white and not (design.is_real or design.positive or design.chirp.size)

    def log_likelihood(self, shared: NDArray, terms: NDArray) -> NDArray:
        cost = terms.shape[1] ** 2 + self.description.max_order**2
        if len(terms) * cost < _WORTH_SHARING:
            return log_likelihood(self.design, shared, terms)
        halves = np.array_split(shared, 2), np.array_split(terms, 2)
        return np.concatenate(spread(partial(log_likelihood, self.design), *halves))

    def value_and_gradient(self, shared: NDArray, terms: NDArray) -> tuple[NDArray, ...]:
        if self.has_gradient:
            return value_and_gradient(self.design, shared, terms)
        return DenseSolver(self.description).value_and_gradient(shared, terms)

    def fit(self, shared: NDArray, terms: NDArray) -> LinearFit:
        description = self.description
        products, system, count, misfit, departures = best_fit(self.design, shared, terms)
        residual = from_rows(system.residual, self.design.n_samples)
        if description.shape_error and departures.any():
            residual -= description.shape_error.combine(departures)
        turns, signals = self._turns(terms), system.signal[:count] - 1
        return LinearFit(
            description,
            shared,
            terms,
            coefficients=system.coefficients[1 : 1 + len(turns)] / turns,
            norms=np.diag(products.hermitian).real[1 : 1 + len(turns)],
            signal_of_column=signals,
            turns=system.turn[:count] / turns[signals],
            amplitudes=system.amplitudes[:count],
            factor=system.factor[:count, :count],
            misfit=misfit,
            residual=description.whitening.mix(residual, shared[slot.RHO]),
        )

    def draw(self, shared: NDArray, terms: NDArray, rng: np.random.Generator) -> Draws:
        coefficients, *rest = draw_amplitudes(self.design, shared, terms, rng)
        turns = self._turns(terms)
        return Draws(coefficients[:, 1 : 1 + turns.shape[1]] / turns, *rest)

    def slope_products(
        self, fit: LinearFit, shared: NDArray, terms: NDArray
    ) -> tuple[NDArray, ...]:
        design, turns, signals = self.design, self._turns(fit.terms), fit.signal_of_column
        if design.closed_form and design.is_circular and not self.description.solvent:
            return self._closed_form_products(fit, shared, terms)
        shared, terms = np.vstack([fit.shared[None], shared]), np.vstack([fit.terms[None], terms])
        slopes = model_changes(design, shared, terms, np.append(0, fit.coefficients * turns))
        columns = column_rows(
            design, fit.shared, fit.terms, signals + 1, fit.turns * turns[signals]
        )
        if not design.is_circular or (design.shape_sizes.size and fit.shared[slot.MISSHAPEN]):
            return self._products(
                fit, *(from_rows(rows, design.n_samples) for rows in (slopes, columns))
            )
        slopes, columns = (
            rows.reshape(-1, design.fixed_rows[0].size) for rows in (slopes, columns)
        )
        return slopes @ slopes.T, slopes @ columns.T

    def near(self, fit: LinearFit) -> "CompiledSolver":
        description, quicker = self.description, copy(self)
        poles = np.add.outer(slot.poles(fit.terms), description.lines.envelope.poles).ravel()
        shape = (
            description.shape_error
            if slot.shape_error(fit.shared) and not description.lines.gaussian
            else None
        )
        quicker.design = expand_about(self.design, poles, shape.overlaps if shape else None)
        if description.solvent and self.design.closed_form:
            own = fit.shared[description.slots[description.solvent]]
            pole = complex(-own[solvent_slot.DECAY], 2 * np.pi * own[solvent_slot.FREQUENCY])
            quicker.design = with_nodes_about(quicker.design, pole)
        return quicker

    def _turns(self, terms: NDArray) -> NDArray:
        """For each signal the phase that the kernels keep in its coefficient."""
        starts = (
            terms.reshape(-1, *terms.shape[-2:])[0, :, slot.STARTS_LINE] != 0
            if terms.size
            else np.zeros(0, bool)
        )
        others = np.ones((*terms.shape[:-2], len(self.design.extras) + self.description.max_order))
        return np.concatenate([others, np.exp(1j * slot.phases(terms[..., starts, :]))], axis=-1)

    def _closed_form_products(
        self, fit: LinearFit, shared: NDArray, terms: NDArray
    ) -> tuple[NDArray, ...]:
        """Slopes and columns as weights on the extras, the sinusoids and their moved copies."""
        description, n_extras, count = self.description, len(self.design.extras), len(shared) // 2
        whitening = description.whitening
        shape = description.shape_error
        envelope = description.lines.envelope
        shared, terms = np.vstack([fit.shared[None], shared]), np.vstack([fit.terms[None], terms])
        poles = (slot.poles(terms)[..., None] + envelope.poles).reshape(len(terms), -1)
        weights = (terms[..., slot.WEIGHT] * np.exp(1j * slot.phases(terms)))[..., None]
        weights = (
            weights * envelope.weights(shared[:, description.slots[description.lines]])[:, None]
        ).reshape(poles.shape)
        signal = np.repeat(fit.signal_of_term, len(envelope.poles))

        step = -_NUDGE * (np.abs(poles[0].real) + 1 / description.observation.duration)
        moved = weights[0] * (poles[1::2] - poles[2::2]) / step * fit.coefficients[signal]
        slopes = np.hstack(
            [
                np.zeros((count, n_extras)),
                (weights[1::2] - weights[2::2]) * fit.coefficients[signal] - moved,
                moved,
            ]
        )
        is_own = fit.signal_of_column[:, None] == np.r_[:n_extras, signal, np.full(len(signal), -1)]
        columns = fit.turns[:, None] * is_own * np.r_[np.ones(n_extras), weights[0], weights[0]]

        basis = np.append(poles[0], poles[0] + step)
        extras = from_rows(self.design.fixed_rows[1:], self.design.n_samples)
        links = np.reshape(
            [whitening.project(basis, row) for row in extras], (n_extras, len(basis))
        ).conj()
        gram = np.block(
            [[extras.conj() @ extras.T, links], [links.conj().T, whitening.gram(basis)]]
        )
        if shape and slot.shape_error(fit.shared):
            overlaps = np.hstack([self.design.shape_fixed[0, 1:].T, shape.overlaps(basis)])
            gram -= (overlaps.conj().T * shape.shares(fit.shared)) @ overlaps
        pulled = slopes.conj() @ gram
        return (pulled @ slopes.T).real, (pulled @ columns.T).real


def _design(description: Description) -> Design:
    observation = description.observation
    whitening = description.whitening
    lines = description.lines
    bins, sample, solvent = observation.bins, description.white_noise_sample, description.solvent
    fixed, extras, relative_betas = _extras(description)
    is_computed = any(isinstance(x, ComputedFunctions) for x in description.extras)
    is_coloured = len(whitening.filters) > 1
    closed_form = whitening.has_closed_form and not (
        lines.gaussian or is_computed or (is_coloured and not description.is_circular)
    )
    if solvent and (is_coloured or description.shape_error or not description.is_circular):
        closed_form = False
    rows = as_rows(fixed)
    rotors = np.exp(-2j * np.pi * (np.zeros(0) if bins is None else bins) / len(observation.time))
    return Design(
        time=np.array(observation.time, float),
        fixed_rows=rows,
        dual_rows=as_rows(whitening.adjoint(fixed)) if closed_form and is_coloured else rows,
        extras=extras,
        relative_betas=relative_betas,
        bin_table=np.array([rotors.real, rotors.imag, whitening.bin_weights]),
        chirp=chirp_table(len(observation.time), bins, whitening.bin_weights)
        if (is_computed or solvent) and bins is not None
        else np.zeros((0, 2, 0)),
        filters=whitening.filters,
        order_log_prior=np.array(solvent.order_log_prior) if solvent else np.zeros((0, 0)),
        envelope_poles=np.array(lines.envelope.poles, complex),
        envelope_matrix=np.array(lines.envelope.matrix, complex, order="C"),
        solvent_nodes=np.zeros((0, 2, 0)),
        expansions=np.zeros((0, 2), complex),
        shape_expansions=np.zeros((0, 0, 0), complex),
        **_shape_arrays(description, fixed, closed_form),
        dwell=observation.dwell if observation.is_even else 0.0,
        first_bin=0 if bins is None else int(bins[0]),
        n_samples=observation.size,
        n_values=description.n_values,
        noise_power=float(np.linalg.norm(sample) ** 2),
        noise_cross=float(np.sum(sample**2).imag),
        log_jacobian=description.log_jacobian,
        envelope_slot=description.slots[lines].start,
        solvent_slot=description.slots[solvent].start if solvent else -1,
        closed_form=closed_form,
        is_circular=description.is_circular,
        is_real=observation.is_real,
        integrate_sigma=description.integrate_sigma,
        positive=description.positive,
    )


def _extras(description: Description) -> tuple[NDArray, ...]:
    """The data and the extra functions (zeros for computed ones), their table, and their β."""
    values, table, betas = [description.data[None]], [], [np.zeros(0)]
    for block in description.extras:
        start = description.slots[block].start
        if isinstance(block, ConstantFunctions):
            values.append(description.whitening.weigh(block.picked))
            table += [(block.own_phase, start + i, -1) for i in range(len(block.picked))]
            betas.append(block.relative_beta * np.ones(len(block.picked)))
        elif isinstance(block, ComputedFunctions):
            values.append(np.zeros((block.count, description.observation.size)))
            first, stride = start + block.count, 2 * block.n_points
            table += [(block.own_phase, start + i, first + i * stride) for i in range(block.count)]
            betas.append(np.ones(block.count))
    return np.vstack(values), np.array(table, np.int64).reshape(-1, 3), np.concatenate(betas)


def _shape_arrays(
    description: Description, fixed: NDArray, closed_form: bool
) -> dict[str, NDArray]:
    shape, observation = description.shape_error, description.observation
    arrays = {
        "shape_rows": np.zeros((0, 2, 0)),
        "shape_poles": np.zeros((0, END + 1), complex),
        "shape_sizes": np.zeros((0, 3))
        if shape is None
        else np.column_stack([shape.sizes, shape.ceilings, shape.roughness]),
        "shape_fixed": np.zeros((2, 0, 0), complex),
        "shape_bilinear": np.zeros((0, 0), complex),
    }
    if shape is None:
        return arrays
    if not description.is_circular:
        arrays["shape_bilinear"] = shape.functions @ shape.functions.T
    if not closed_form:
        return arrays | {"shape_rows": as_rows(shape.functions)}

    heads, tails = description.whitening.heads_and_tails(shape.poles)
    poles, steps = np.zeros((len(tails), END + 1), complex), shape.poles * observation.dwell
    poles[:, STEP], poles[:, TAIL], poles[:, RATIO] = steps, tails, np.exp(steps)
    exponents = steps * (observation.size - heads.shape[1])
    poles[:, END] = np.exp(exponents) * (exponents.real > -40)  # denormal numbers would be slow
    products = [
        [shape.project(row) for row in fixed],
        [shape.project(row.conj()).conj() for row in fixed],
    ]
    rows = as_rows(np.hstack([shape.matrix, shape.matrix @ heads]))
    return arrays | {"shape_rows": rows, "shape_poles": poles, "shape_fixed": np.array(products)}
