"""A stack behind the interface that the search and the samplers know."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nmrmodels.core import parameters as slot
from nmrmodels.core.description import Description
from nmrmodels.core.kernels.orthant import draw_in_orthant
from nmrmodels.core.solvers.base import Draws, LinearFit, Solver
from nmrmodels.stack.spaces import Space
from nmrmodels.stack.system import Stack, System, with_constant

_STEP = 1e-6  # relative, of central differences
_VALUES_PER_CHUNK = 1_000_000
_WORTH_REDUCING = 16  # coordinates for each term, below which a space is small enough


@dataclass(frozen=True, eq=False)
class StackFit(LinearFit):
    """`residual` is that of the strongest trace, and so are free amplitudes."""

    system: System
    block: int
    residuals: NDArray
    find_peaks: Callable[[NDArray, float], Any]

    @property
    def variance(self) -> float:
        return float(self.system.variance[0])

    @cached_property
    def signal_of_term(self) -> NDArray:
        return slot.amplitude_of_term(self.terms)

    @cached_property
    def periodogram(self) -> Any:
        return self.find_peaks(self.residuals, self.variance)

    def as_draw(self) -> Draws:
        """The best amplitudes, and the σ that goes with them."""
        system, freedom = self.system, self.system.stack.n_values - self.system.mean.size - 2
        variance = (
            self.misfit / max(freedom, 1) if self.description.integrate_sigma else self.variance
        )
        parts = _coefficients(system, system.mean), system.along_drifts(system.mean)
        return Draws(*parts, np.sqrt([variance]), np.zeros(1, int), np.ones(1))


class StackSolver(Solver):
    """The `description` is that of the strongest trace. `find_peaks` takes residuals and σ².

    Particles that the space `nearby` holds are solved there. If it `is_reduced`, none is smaller.
    """

    def __init__(
        self,
        description: Description,
        stack: Stack,
        find_peaks: Callable[[NDArray, float], Any],
        nearby: Space | None = None,
        is_reduced: bool = False,
    ) -> None:
        super().__init__(description)
        self.stack, self._find_peaks, self._nearby = stack, find_peaks, nearby
        self._is_reduced = is_reduced

    def systems(self, shared: NDArray, terms: NDArray) -> Iterator[tuple[NDArray, System]]:
        """Some rows of the batch, and their system in the smallest space that holds them."""
        is_near, space = self._is_near(terms), self.stack.space
        size = (1 + terms.shape[1]) * (terms.shape[2] + self.stack.drifted.size + len(space.data))
        for own, chosen in ((self._nearby, is_near), (space, ~is_near)):
            rows = np.flatnonzero(chosen)
            for part in np.array_split(rows, 1 + len(rows) * size // _VALUES_PER_CHUNK):
                if own and len(part):
                    yield part, System(self.description, self.stack, own, shared[part], terms[part])

    def log_likelihood(self, shared: NDArray, terms: NDArray) -> NDArray:
        values = np.empty(len(shared))
        with np.errstate(all="ignore"):
            for rows, system in self.systems(shared, terms):
                values[rows] = system.log_likelihood()
        return values

    def value_and_gradient(self, shared: NDArray, terms: NDArray) -> tuple[NDArray, ...]:
        """By central differences, which a batch makes cheap."""
        is_switch = np.isin(np.arange(terms.shape[2]), [slot.STARTS_LINE, slot.OWN_PHASE])
        is_fixed = np.append(np.zeros(shared.shape[1], bool), np.tile(is_switch, terms.shape[1]))
        points = np.hstack([shared, terms.reshape(len(terms), -1)])
        gradients = np.zeros(points.shape)
        for point, gradient in zip(points, gradients, strict=True):
            steps = _STEP * np.where(point == 0, _STEP**0.5, np.abs(point))
            moved = point + np.vstack([x * np.diag(steps)[~is_fixed] for x in (1, -1)])
            own, rest = np.split(moved, [shared.shape[1]], axis=1)
            up, down = self.log_likelihood(own, rest.reshape(-1, *terms.shape[1:])).reshape(2, -1)
            with np.errstate(invalid="ignore"):
                gradient[~is_fixed] = (up - down) / (2 * steps[~is_fixed])
        by_shared, by_terms = np.split(
            np.nan_to_num(gradients, posinf=0, neginf=0), [shared.shape[1]], axis=1
        )
        return self.log_likelihood(shared, terms), by_shared, by_terms.reshape(terms.shape)

    def fit(self, shared: NDArray, terms: NDArray) -> StackFit:
        ((_, system),), space = self.systems(shared[None], terms[None]), self.stack.space
        strongest = int(np.argmax(np.linalg.norm(system.space.data, axis=1)))
        block, line = strongest * system.is_free, np.repeat(system.line, system.n_functions)
        residuals = space.data - system.signals(system.mean, np.zeros(1, int), space)[0]
        residuals -= (system.along_drifts(system.mean)[0, :, None] @ space.drifts)[:, 0]
        amplitudes = by_line(system, system.by_trace(system.mean))[0]
        coefficients = amplitudes[np.arange(len(amplitudes)), np.abs(amplitudes).argmax(axis=1)]
        energies = np.bincount(line, (system.mean[0] ** 2 * system.norms).sum(axis=0))
        return StackFit(
            self.description,
            shared,
            terms,
            coefficients=coefficients,
            norms=energies / np.maximum(np.abs(coefficients) ** 2, 1e-300),
            signal_of_column=line,
            turns=np.repeat(system.turns, system.n_functions),
            amplitudes=system.mean[0, block],
            factor=system.factor[0, block % system.factor.shape[1]],
            misfit=float(system.misfit[0]),
            residual=residuals[strongest],
            system=system,
            block=block,
            residuals=residuals,
            find_peaks=self._find_peaks,
        )

    def draw(self, shared: NDArray, terms: NDArray, rng: np.random.Generator) -> Draws:
        """Coefficients are over (line, l), or (line, trace) if free. Departures are the drifts."""
        parts, order = [], []
        for rows, system in self.systems(shared, terms):
            unknowns, sigma = _draw(system, rng)
            noise = sigma[:, None, None] * rng.standard_normal(
                (len(rows), *self.stack.drifted.shape)
            )
            parts.append(
                (_coefficients(system, unknowns), system.along_drifts(unknowns) + noise, sigma)
            )
            order.append(rows)
        index = np.argsort(np.concatenate(order))
        coefficients, drifts, sigma = (np.concatenate(x)[index] for x in zip(*parts, strict=True))
        return Draws(coefficients, drifts, sigma, np.zeros(len(sigma), int), np.ones(1))

    def slope_products(self, fit: Any, shared: NDArray, terms: NDArray) -> tuple[NDArray, ...]:
        """With all other blocks' amplitudes already projected out."""
        system, space = fit.system, fit.system.space
        if not self._is_near(terms).all():
            space = self.stack.space
        terms = with_constant(self.description, shared, terms)
        amplitudes = system.by_trace(system.mean, system.law_of(terms)).mT @ system.weights_of(
            terms
        )

        # A slope is a sum of the lines, and of the few differences between moved lines.
        poles = slot.poles(terms)
        pair, term = np.nonzero(poles[::2] != poles[1::2])
        moves = space.lines(poles[::2][pair, term]) - space.lines(poles[1::2][pair, term])
        rows = np.vstack([space.lines(slot.poles(system.terms[0])), moves])
        slopes = np.zeros((len(terms) // 2, len(space.data), len(rows)), complex)
        slopes[..., : terms.shape[1]] = amplitudes[::2] - amplitudes[1::2]
        slopes[pair, :, terms.shape[1] + np.arange(len(pair))] = amplitudes[::2][pair, :, term]

        overlaps = slopes @ (rows @ rows.conj().T)
        along = (slopes[:, :, None] @ (space.drifts.conj() @ rows.T).mT)[:, :, 0].real
        columns = system.weights_of(system.terms)[0].conj()
        cross = system.gathered((overlaps[..., : terms.shape[1]] @ columns.T).real.mT)
        if along.size:
            cross = cross - system.through_drifts(along)
        others = np.delete(system.solved(system.factor, cross), fit.block, axis=1)
        gram = _products(slopes, overlaps) - _products(along, along) - _products(others, others)
        return gram, cross[:, fit.block]

    def near(self, fit: LinearFit) -> "StackSolver":
        space = self.stack.space
        if self._is_reduced or not 0 < _WORTH_REDUCING * len(fit.terms) < space.data.shape[1]:
            return self
        strengths = np.abs(fit.coefficients) * np.sqrt(fit.norms / fit.variance)
        widths = 2 * np.pi * slot.half_widths(fit.terms, self.description.observation.duration)
        nearby = space.near(slot.poles(fit.terms), widths, strengths[fit.signal_of_term])
        return StackSolver(self.description, self.stack, self._find_peaks, nearby)

    def _is_near(self, terms: NDArray) -> NDArray:
        if self._nearby is None:
            return np.zeros(len(terms), bool)
        return self._nearby.holds(slot.poles(terms)).all(axis=1)


def by_line(system: System, columns: NDArray) -> NDArray:
    """From real values over (particle, column, ...) to each line's complex ones."""
    return (system.turns * (system.line == np.unique(system.line)[:, None])) @ columns


def _coefficients(system: System, unknowns: NDArray) -> NDArray:
    shape = len(unknowns), len(system.line), system.n_functions
    return by_line(system, unknowns.mT if system.is_free else unknowns.reshape(shape))


def _products(first: NDArray, second: NDArray) -> NDArray:
    return np.tensordot(first.conj(), second, ([1, 2], [1, 2])).real


def _draw(system: System, rng: np.random.Generator) -> tuple[NDArray, NDArray]:
    """The unknowns and σ. Blocks that are cut take σ as drawn without the cut."""
    n_values, sigma = system.stack.n_values, np.sqrt(system.variance)
    if is_integrated := system.description.integrate_sigma:
        sigma = np.sqrt(system.misfit / rng.chisquare(n_values, len(sigma)))
    scatter = system.solved(system.factor.mT, rng.standard_normal(system.mean.shape))
    unknowns = system.mean + sigma[:, None, None] * scatter
    is_outside = (unknowns[..., system.is_positive] < 0).any(axis=2)
    for row, block in zip(*np.nonzero(is_outside), strict=True):
        unknowns[row, block], sigma[row] = draw_in_orthant(
            system.factor[row, block % system.factor.shape[1]].copy(),
            system.mean[row, block].copy(),
            system.is_positive,
            system.misfit[row],
            n_values,
            0.0 if is_integrated and unknowns.shape[1] == 1 else sigma[row],
            rng,
        )
    return unknowns, sigma
