"""Climbing to a mode of the posterior by damped Gauss-Newton steps."""

from dataclasses import dataclass, replace
from functools import cached_property
from math import lgamma

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import solve_triangular

from nmrmodels.core import parameters as slot
from nmrmodels.core.peaks import Peak
from nmrmodels.core.solvers.base import LinearFit
from nmrmodels.inference.chains import current_batch, stop_with
from nmrmodels.inference.density.model import Parameters
from nmrmodels.inference.density.structure import Line, Structure
from nmrmodels.inference.density.target import Target

FINE, ROUGH = 0.02, 0.3  # tolerances in log density; the second for mere steps on the way

# All are tried at once, as a batch costs little more than one point.
_DAMPINGS = np.array([0, 1e-6, 1e-4, 1e-3, 1e-2, 0.1, 1, 10, 1000])
_STEP_LENGTHS = np.array([0.5, 0.2, 2.0])
_PARKING_PLACES = 16  # tried for absent lines, lest a Potential count them as in the way
_PATIENCE = 20  # steps like the last, within which a climb must reach its goal
_REACH = 2.0  # half-widths, beyond which no line's posterior is still Gaussian
_FLATTEST = 1e-13  # relative curvature; less is rounding


@dataclass(frozen=True, eq=False)
class Problem:
    """A target, or an easier one to search: with some lines `absent`, or `own_phases` for all."""

    target: Target
    absent: frozenset[int] = frozenset()
    own_phases: bool = False

    def parameters(self, points: NDArray) -> Parameters:
        structure = self.target.structure
        if structure.any_count and structure.labellings is None:
            parameters = structure.quick_parameters(points)
        else:
            parameters = self.target.parameters(points)
        if self.absent:
            lines = [
                line for i, line in enumerate(structure.lines(points.shape[1])) if i in self.absent
            ]
            parameters.terms[:, np.concatenate([line.terms for line in lines]), slot.WEIGHT] = 0
        if self.absent and structure.couples_lines:
            idle = np.concatenate([x.coordinates for x in lines])
            parked = np.tile(points, (_PARKING_PLACES, 1, 1))
            parked[..., idle] = structure.draws[:_PARKING_PLACES, None, idle]
            parameters.log_prior[:] = (
                self.target.log_prior(np.concatenate(parked)).reshape(len(parked), -1).max(axis=0)
            )
        if self.own_phases:
            parameters.terms[..., slot.OWN_PHASE] = 1
        return parameters

    def log_density(self, points: NDArray) -> NDArray:
        parameters = self.parameters(points)
        return parameters.log_prior + self.target.log_likelihood(parameters)

    def without(self, *lines: int) -> "Problem":
        return replace(self, absent=self.absent | set(lines))

    def including(self, *lines: int) -> "Problem":
        return replace(self, absent=self.absent - set(lines))


class Fit:
    """The best amplitudes of every marginal at one point. Arrays run over the terms."""

    def __init__(self, target: Target, shared: NDArray, terms: NDArray) -> None:
        self.terms = terms
        self.parts = [part.solver.fit(*part.of(shared, terms)) for part in target.parts]
        self.coefficients = self.by_term([x.coefficients for x in self.parts])
        self.energies = self.by_term(
            [np.abs(x.coefficients) ** 2 * x.norms / x.variance for x in self.parts]
        )
        self.half_widths = np.concatenate(
            [slot.half_widths(x.terms, x.description.observation.duration) for x in self.parts]
        )

    def by_term(self, by_signal: list[NDArray]) -> NDArray:
        return np.concatenate(
            [values[x.signal_of_term] for values, x in zip(by_signal, self.parts, strict=True)]
        )

    def peaks(self, count: int, line: Line, apart: float = 1.5) -> list[Peak]:
        """The residual's highest peaks that `line` could lie on."""
        found = [
            peak
            for i in line.parts
            for peak in self.parts[i].periodogram.peaks(count, line.reach, apart)
        ]
        return sorted(found, key=lambda peak: -peak.gain)[:count]


@dataclass(frozen=True, eq=False)
class Mode:
    """A local maximum, with the Gauss-Newton curvature and each term's (amplitude/sd)²."""

    problem: Problem
    point: NDArray
    log_density: float
    precision: NDArray
    fit: Fit
    term_significance: NDArray

    @property
    def structure(self) -> Structure:
        return self.problem.target.structure

    @cached_property
    def lines(self) -> list[Line]:
        return self.structure.lines(len(self.point))

    @property
    def present(self) -> list[int]:
        return [index for index in range(len(self.lines)) if index not in self.problem.absent]

    @property
    def idle(self) -> list[int]:
        """The coordinates of the absent lines."""
        return [x for index in self.problem.absent for x in self.lines[index].coordinates]

    @cached_property
    def covariance(self) -> NDArray:
        scale = np.diag(self.precision) ** -0.5
        values, vectors = np.linalg.eigh(self.precision * np.outer(scale, scale))
        root = scale[:, None] * vectors / np.sqrt(np.maximum(values, _FLATTEST))
        return root @ root.T

    @cached_property
    def log_copies(self) -> float:
        """The log of how many equal modes relabelling and the phases' twins make of this one."""
        total = np.log(2) * np.sum(self.structure.periods(len(self.point)) == np.pi)
        for group in self.structure.groups(len(self.point)):
            total += lgamma(len(group) + 1) - lgamma(len(self.problem.absent & set(group)) + 1)
        return total

    @cached_property
    def score(self) -> float:
        """Laplace's estimate of the log evidence; good for screening, and no more."""
        scale = np.diag(self.precision) ** -0.5
        log_determinant = np.linalg.slogdet(self.precision * np.outer(scale, scale))[1]
        volume = np.log(np.sqrt(2 * np.pi) * scale).sum() - log_determinant / 2
        return self.log_density + volume + self.log_copies

    def significance(self, line: int) -> float:
        return self.term_significance[self.lines[line].terms].max()

    def place_of(self, line: int) -> tuple[float, float]:
        """A line's first frequency, and its half-width."""
        term = self.lines[line].terms[0]
        return self.fit.terms[term, slot.FREQUENCY], self.fit.half_widths[term]

    def quickened(self) -> "Mode":
        """With a target that is quick to evaluate nearby."""
        return replace(
            self, problem=replace(self.problem, target=self.problem.target.near(self.fit.parts))
        )


def climb(
    problem: Problem,
    point: NDArray,
    tolerance: float = FINE,
    max_steps: int = 60,
    goal: float = -np.inf,
) -> Mode:
    """The mode uphill from `point`, to within about `tolerance`; less if `goal` is out of reach."""
    structure, size, point = problem.target.structure, len(point), point.copy()
    spread, moving = structure.spread(size), ~problem.target.model.is_binary(size)
    for index in problem.absent:
        idle = structure.lines(size)[index].coordinates
        point[idle], moving[idle] = structure.centre(size)[idle], False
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
        gain = values.max() - value
        if not gain > tolerance / 2 or (step > 2 and value + _PATIENCE * gain < goal):
            break
        point = trials[np.argmax(values)]
    return mode


def climb_each(
    problem: Problem, points: NDArray, margin: float, tolerance: float, goal: float = -np.inf
) -> list[Mode]:
    """Climbs that will end more than `margin` below an earlier one are cut short."""
    modes: list[Mode] = []
    for point in points:
        modes.append(climb(problem, point, tolerance, goal=goal))
        goal = max(goal, modes[-1].log_density - margin)
    return modes


def _trial_steps(gradient: NDArray, curvature: NDArray, spread: NDArray) -> tuple[NDArray, float]:
    """Steps at several dampings, to be tried at once, and the gain expected of the full one."""
    scale = np.diag(curvature) ** -0.5
    values, vectors = np.linalg.eigh(curvature * np.outer(scale, scale))
    values, along = np.maximum(values, _FLATTEST), vectors.T @ (gradient * scale)
    steps = (along / (values + _DAMPINGS[:, None])) @ vectors.T * scale
    steps = np.vstack([steps, *(np.outer(_STEP_LENGTHS, steps[index]) for index in (0, 3))])
    limited = np.vstack([np.clip(steps, -limit, limit) for limit in (spread, 0.2 * spread)])
    return np.unique(limited, axis=0), float(along**2 @ (1 / values)) / 2


def _expand(
    problem: Problem, point: NDArray, free: NDArray, spread: NDArray
) -> tuple[float, NDArray, NDArray, Fit, NDArray]:
    """The log density, its gradient and a positive curvature, in the `free` coordinates."""
    target, step = problem.target, 1e-7 * spread
    _, shared, terms = problem.parameters(_stencil(point, free, step))
    fit, curvature, responses = Fit(target, shared[0], terms[0]), np.zeros((len(free),) * 2), []
    for part, linear in zip(target.parts, fit.parts, strict=True):
        slopes, links = part.solver.slope_products(linear, *part.of(shared[1:], terms[1:]))
        own, response, unit_variances = _gauss_newton(linear, slopes, links, step)
        curvature += part.weight * own
        responses.append((response, unit_variances))

    # Where two lines coincide Gauss-Newton sees no limit to their moves, and Laplace too much mass.
    travel = np.abs(slot.poles(terms[1::2]) - slot.poles(terms[2::2])) / (
        2 * np.pi * fit.half_widths
    )
    least = np.hypot(1 / spread, travel.max(axis=1, initial=0) / (2 * step * _REACH)) ** 2
    stiffness = np.abs(np.diag(curvature))  # rounding can turn it where the fit is exact
    step = np.minimum(0.05 / np.sqrt(np.maximum(stiffness, 1e-300)), 0.003 * spread)
    parameters = problem.parameters(_stencil(point, free, step))
    values = parameters.log_prior + target.log_likelihood(parameters)
    with np.errstate(invalid="ignore"):
        gradient = np.nan_to_num((values[1::2] - values[2::2]) / (2 * step), posinf=0, neginf=0)
        # Gauss-Newton sees neither the prior nor parameters such as β, σ and ρ.
        rest = np.where(stiffness > 0, _bend(parameters.log_prior, step), _bend(values, step))
    rest[(stiffness * spread**2 > 1e8) | ~np.isfinite(rest)] = 0  # lost in rounding
    np.fill_diagonal(curvature, stiffness + np.maximum(rest, least))

    scale, significance = np.diag(curvature)[:, None] ** -0.5, []
    scaled = curvature * scale * scale.T + _FLATTEST * np.eye(len(free))
    for part, linear, (response, unit_variances) in zip(
        target.parts, fit.parts, responses, strict=True
    ):
        carried = np.linalg.solve(scaled, response * scale) * response * scale
        variances = np.abs(linear.variance * unit_variances / part.weight + carried.sum(axis=0))
        significance.append(
            np.bincount(
                linear.signal_of_column, linear.amplitudes**2 / variances, len(linear.norms)
            )
        )
    return values[0], gradient, curvature, fit, fit.by_term(significance)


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
    fit: LinearFit, gram: NDArray, cross: NDArray, step: NDArray
) -> tuple[NDArray, ...]:
    """Kaufman's curvature of the projected problem, ∂A/∂coordinate, and the diagonal of P⁻¹."""
    try:
        root = solve_triangular(fit.factor, np.eye(len(fit.factor)), lower=True)
    except (np.linalg.LinAlgError, ValueError):  # a rejected point
        return np.zeros(gram.shape), np.zeros(cross.shape), np.ones(len(fit.factor))
    explained, gram = cross @ root.T / (2 * step[:, None]), gram / (4 * np.outer(step, step))
    curvature = np.nan_to_num(gram - explained @ explained.T, posinf=0, neginf=0)
    # Rounding must not leave a slope that the columns explain with a negative curvature.
    np.fill_diagonal(curvature, np.abs(np.diag(curvature)) + _FLATTEST * np.abs(np.diag(gram)))
    return curvature / fit.variance, explained @ root, (root**2).sum(axis=0)
