"""Climbing to a mode of the posterior by damped Gauss-Newton steps."""

from dataclasses import dataclass, replace
from functools import cached_property
from math import lgamma

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import solve_triangular

from nmrmodels.inference.chains import current_batch, stop_with
from nmrmodels.inference.density.anatomy import Anatomy, Unit
from nmrmodels.inference.density.target import Parameters
from nmrmodels.likelihood import design as layout
from nmrmodels.likelihood.amplitudes import best_fit, column_rows, model_changes
from nmrmodels.likelihood.design import LANES, Design
from nmrmodels.likelihood.peaks import Periodogram, duration

_DAMPINGS = np.array([0, 1e-6, 1e-4, 1e-3, 1e-2, 0.1, 1, 10, 1000])
_STEP_LENGTHS = np.array([0.5, 0.2, 2.0])


@dataclass(frozen=True, eq=False)
class Problem:
    """A posterior, or the easier one with some units `absent` or with `own_phases` for all."""

    anatomy: Anatomy
    absent: frozenset[int] = frozenset()
    own_phases: bool = False

    def parameters(self, points: NDArray) -> Parameters:
        parameters = self.anatomy.target.parameters(points)
        if self.absent:
            units = self.anatomy.units(points.shape[1])
            terms = np.concatenate([units[index].terms for index in self.absent])
            parameters.terms[:, terms, layout.WEIGHT] = 0
        if self.own_phases:
            parameters.terms[..., layout.OWN_PHASE] = 1
        return parameters

    def log_density(self, points: NDArray) -> NDArray:
        return self.anatomy.target.add_likelihood(self.parameters(points))

    def without(self, *units: int) -> "Problem":
        return replace(self, absent=self.absent | set(units))

    def including(self, *units: int) -> "Problem":
        return replace(self, absent=self.absent - set(units))


class LinearFit:
    """The amplitudes and residual at one point."""

    def __init__(self, design: Design, shared: NDArray, terms: NDArray) -> None:
        self.design, self.shared, self.terms = design, shared, terms
        self.products, self.system, self.count, self.misfit = best_fit(design, shared, terms)
        known = not design.integrate_sigma
        self.variance = shared[layout.SIGMA] ** 2 if known else self.misfit / design.n_values
        first_line = len(self.system.coefficients) - len(terms)
        self.signal_of_term = first_line - 1 + np.cumsum(terms[:, layout.STARTS_LINE]).astype(int)

    @property
    def residual(self) -> NDArray:
        return self.design.values(self.system.residual)

    @property
    def is_exact(self) -> bool:
        """Whether nothing but rounding is left to fit."""
        return self.misfit < 1e-17 * self.products.hermitian[0, 0].real

    @property
    def energies(self) -> NDArray:
        """Of the line that each term is part of, in units of σ²."""
        norms = np.diag(self.products.hermitian).real[self.signal_of_term]
        return np.abs(self.system.coefficients[self.signal_of_term]) ** 2 * norms / self.variance

    @cached_property
    def periodogram(self) -> Periodogram:
        return Periodogram(self.design, self.residual, self.variance)

    @cached_property
    def half_widths(self) -> NDArray:
        """Of each term, in Hz, with the record's own resolution added."""
        rates = np.abs(self.terms[:, [layout.DECAY, layout.GAUSSIAN]]).sum(axis=1)
        return (rates + 1 / duration(self.design)) / (2 * np.pi)


@dataclass(frozen=True, eq=False)
class Mode:
    """A local maximum, with the Gauss-Newton curvature and each signal's (amplitude/sd)²."""

    problem: Problem
    point: NDArray
    log_density: float
    precision: NDArray
    fit: LinearFit
    significance: NDArray

    @cached_property
    def units(self) -> list[Unit]:
        return self.problem.anatomy.units(len(self.point))

    @property
    def present(self) -> list[int]:
        return [index for index in range(len(self.units)) if index not in self.problem.absent]

    @cached_property
    def covariance(self) -> NDArray:
        scale = np.diag(self.precision) ** -0.5
        values, vectors = np.linalg.eigh(self.precision * np.outer(scale, scale))
        root = scale[:, None] * vectors / np.sqrt(np.maximum(values, 1e-13))
        return root @ root.T

    @cached_property
    def log_copies(self) -> float:
        """The log of how many equal modes relabelling and the phase's twin make of this one."""
        anatomy = self.problem.anatomy
        total = np.log(2 * np.pi / anatomy.period) if anatomy.period else 0.0
        for group in anatomy.groups(len(self.point)):
            total += lgamma(len(group) + 1) - lgamma(len(self.problem.absent & set(group)) + 1)
        return total

    @cached_property
    def score(self) -> float:
        """Laplace's estimate of the log evidence; good for screening, and no more."""
        scale = np.diag(self.precision) ** -0.5
        log_determinant = np.linalg.slogdet(self.precision * np.outer(scale, scale))[1]
        volume = np.log(np.sqrt(2 * np.pi) * scale).sum() - log_determinant / 2
        return self.log_density + volume + self.log_copies

    def unit_significance(self, index: int) -> float:
        return self.significance[self.fit.signal_of_term[self.units[index].terms]].max()


def climb(problem: Problem, point: NDArray, tolerance: float = 0.02, max_steps: int = 60) -> Mode:
    """The mode uphill from `point`, to within about `tolerance` in log density."""
    anatomy, size = problem.anatomy, len(point)
    spread, moving = anatomy.spread(size), ~anatomy.target.is_binary(size)
    units = anatomy.units(size)
    for index in problem.absent:
        point = point.copy()
        point[units[index].coordinates] = anatomy.centre(size)[units[index].coordinates]
        moving[units[index].coordinates] = False
    free = np.flatnonzero(moving)

    for step in range(max_steps + 1):
        stop_with(current_batch.get())
        value, gradient, curvature, fit, significance = _expand(problem, point, free, spread[free])
        precision = np.diag(spread**-2.0)
        precision[np.ix_(free, free)] = curvature
        mode = Mode(problem, point, value, precision, fit, significance)
        if step == max_steps or not len(free) or not np.isfinite(value):
            break
        steps, expected = _trial_steps(gradient, curvature, spread[free])
        if expected < tolerance:
            break
        trials = np.tile(point, (len(steps), 1))
        trials[:, free] += steps
        values = problem.log_density(trials)
        if not values.max() > value + tolerance / 2:
            break
        point = trials[np.argmax(values)]
    return mode


def _trial_steps(gradient: NDArray, curvature: NDArray, spread: NDArray) -> tuple[NDArray, float]:
    """Steps at several dampings, to be tried at once, and the gain expected of the full one."""
    scale = np.diag(curvature) ** -0.5
    values, vectors = np.linalg.eigh(curvature * np.outer(scale, scale))
    values, along = np.maximum(values, 1e-13), vectors.T @ (gradient * scale)
    steps = (along / (values + _DAMPINGS[:, None])) @ vectors.T * scale
    steps = np.vstack([steps, *(np.outer(_STEP_LENGTHS, steps[index]) for index in (0, 3))])
    limited = np.vstack([np.clip(steps, -limit, limit) for limit in (spread, 0.2 * spread)])
    return np.unique(limited, axis=0), float(along**2 @ (1 / values)) / 2


def _expand(
    problem: Problem, point: NDArray, free: NDArray, spread: NDArray
) -> tuple[float, NDArray, NDArray, LinearFit, NDArray]:
    """The log density, its gradient and a positive curvature, in the `free` coordinates."""
    target = problem.anatomy.target
    step = 1e-7 * spread
    _, shared, terms = problem.parameters(_stencil(point, free, step))
    fit = LinearFit(target.design, shared[0], terms[0])
    curvature, response, unit_covariance = _gauss_newton(fit, shared, terms, step)

    stiffness = np.diag(curvature).copy()
    step = np.minimum(0.05 / np.sqrt(np.maximum(stiffness, 1e-300)), 0.003 * spread)
    parameters = problem.parameters(_stencil(point, free, step))
    values = target.add_likelihood(parameters)
    with np.errstate(invalid="ignore"):
        gradient = np.nan_to_num((values[1::2] - values[2::2]) / (2 * step), posinf=0, neginf=0)
        # Gauss-Newton sees neither the prior nor parameters such as β, σ and ρ.
        rest = np.where(stiffness > 0, _bend(parameters.log_prior, step), _bend(values, step))
    rest[(stiffness * spread**2 > 1e8) | ~np.isfinite(rest)] = 0  # lost in rounding
    curvature[np.diag_indices(len(free))] += np.maximum(rest, spread**-2.0)

    scale = np.diag(curvature) ** -0.5
    scaled = curvature * np.outer(scale, scale) + 1e-13 * np.eye(len(free))
    carried = np.linalg.solve(scaled, response * scale[:, None]) * response * scale[:, None]
    variances = np.abs(fit.variance * unit_covariance + carried.sum(axis=0))
    ratios = fit.system.amplitudes[: fit.count] ** 2 / variances
    significance = np.bincount(fit.system.signal[: fit.count], ratios, len(fit.system.coefficients))
    return values[0], gradient, curvature, fit, significance


def _stencil(point: NDArray, free: NDArray, step: NDArray) -> NDArray:
    """The point, then for each free coordinate a step up and a step down."""
    points = np.tile(point, (1 + 2 * len(free), 1))
    rows = 1 + 2 * np.arange(len(free))
    points[rows, free] += step
    points[rows + 1, free] -= step
    return points


def _bend(values: NDArray, step: NDArray) -> NDArray:
    return (2 * values[0] - values[1::2] - values[2::2]) / step**2


def _gauss_newton(
    fit: LinearFit, shared: NDArray, terms: NDArray, step: NDArray
) -> tuple[NDArray, NDArray, NDArray]:
    """Kaufman's curvature of the projected problem, ∂A/∂coordinate, and the diagonal of P⁻¹."""
    design = _until_decayed(fit.design, fit.terms)
    slopes = model_changes(design, shared, terms, fit.system.coefficients)
    columns = column_rows(design, fit.terms, fit.products, fit.system, fit.count)
    rho = fit.shared[layout.RHO]
    if rho:
        for rows in (slopes, columns):
            rows[:, 1] = (rows[:, 1] - rho * rows[:, 0]) / np.sqrt(1 - rho**2)
    width = 2 * design.fixed_rows.shape[2]
    slopes, columns = slopes.reshape(-1, width), columns.reshape(-1, width)
    try:
        root = solve_triangular(
            fit.system.factor[: fit.count, : fit.count], np.eye(fit.count), lower=True
        )
    except (np.linalg.LinAlgError, ValueError):  # a rejected point
        return (
            np.zeros((len(step), len(step))),
            np.zeros((len(step), fit.count)),
            np.ones(fit.count),
        )
    explained = (slopes @ columns.T) @ root.T / (2 * step[:, None])
    gram = slopes @ slopes.T / (4 * np.outer(step, step))
    curvature = np.nan_to_num(gram - explained @ explained.T)
    # Rounding must not leave a slope that the columns explain with a negative curvature.
    np.fill_diagonal(curvature, np.abs(np.diag(curvature)) + 1e-13 * np.diag(gram))
    return curvature / fit.variance, explained @ root, (root**2).sum(axis=0)


def _until_decayed(design: Design, terms: NDArray) -> Design:
    """The design without the late points, where no line is left to curve the posterior."""
    decays = terms[terms[:, layout.WEIGHT] != 0, layout.DECAY]
    if not design.closed_form or len(design.extra_own_phase) or not decays.min(initial=1) > 0:
        return design
    count = LANES * (1 + int(min(12 / (decays.min(initial=np.inf) * design.dwell), 1e9) / LANES))
    if count >= design.n_samples:
        return design
    return design._replace(n_samples=count, fixed_rows=design.fixed_rows[..., :count].copy())
