"""Reading a model's priors into tables, and mapping the chain's states to the model's points."""

from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from nmrmodels.core import parameters as slot
from nmrmodels.core.solvers.compiled import CompiledSolver
from nmrmodels.inference.density.splines import is_separable, places_of
from nmrmodels.inference.density.structure import AXIS_POINTS, Axis
from nmrmodels.inference.density.target import Target
from nmrmodels.inference.jumps.state import Priors

_MASS_ERROR = 0.002  # of a table, beyond which it has missed a spike or a tail of its prior
_DENSITY_ERROR = 0.02  # in log prior, at any draw


class Tables:
    """A model with any number of lines, parameter by parameter; see `describe`."""

    def __init__(self, target: Target, log_count_prior: NDArray) -> None:
        self.model = target.model
        self.structure = target.structure
        self._log_count_prior = log_count_prior
        self._solver, self._size = target.parts[0].solver, self.model.n_shared + self.model.per_line
        self._places = places_of(self.structure)

    @staticmethod
    def describe(target: Target) -> bool:
        """Whether the graph shows that each coordinate sets one argument and has its own prior."""
        return is_separable(target.structure)

    def can_jump(self) -> bool:
        """Whether the compiled chain applies, and each table holds all of its prior."""
        centre = self.structure.centre(self._size)
        switches = [(0, slot.OWN_PHASE), slot.MISSHAPEN]
        is_switch = np.array([place in switches for place in self._places])
        if (
            not isinstance(self._solver, CompiledSolver)
            or (is_switch != self.structure.binary[: self._size]).any()
        ):
            return False
        if any(sorted(self._switched(int(i))) != [0.5, 1.5] for i in np.flatnonzero(is_switch)):
            return False
        # Priors are normalised, so the tables' masses must make up for their values at the centre.
        log_masses = [np.logaddexp.reduce(self._histogram(i)[1]) for i in range(self._size)]
        at_centre = self.model.own_log_prior(
            self.structure.centre(len(self.structure.binary))[None]
        )[0]
        total = np.sum(np.array(log_masses) - at_centre) + self.model.own_log_prior(centre[None])[0]
        return bool(abs(total) < _MASS_ERROR * self._size)

    def hold_at(self, points: NDArray) -> bool:
        """Whether the tables are as good as the model's own prior at these points."""
        roles = self.structure.role_of(np.arange(points.shape[1]))
        errors = -self.model.own_log_prior(points)
        for values, role in zip(points.T, roles, strict=True):
            if (axis := self._axes[role]) is None:
                errors += (
                    self._histogram(role)[1][np.where(self._rises(role) == (values > 0), -1, 1)]
                    - values**2 / 2
                )
            else:
                rising = np.argsort(axis.coordinate)
                errors += np.interp(values, axis.coordinate[rising], axis.log_prior[rising])
        return bool(np.ptp(errors) < 2 * _DENSITY_ERROR)

    @cached_property
    def priors(self) -> Priors:
        structure, model, line = self.structure, self.model, self.structure.lines(self._size)[0]
        edges, log_mass = np.transpose([self._histogram(i) for i in range(self._size)], (1, 0, 2))
        log_mass = log_mass[:, 1:] - np.logaddexp.reduce(log_mass, axis=1, keepdims=True)
        cumulative = np.pad(np.cumsum(np.exp(log_mass), axis=1), ((0, 0), (1, 0)))
        with np.errstate(divide="ignore", invalid="ignore"):
            log_density = np.nan_to_num(
                log_mass - np.log(np.diff(edges)), nan=-np.inf, posinf=-np.inf, neginf=-np.inf
            )
            rises = np.nan_to_num(
                2 * np.diff(log_density) / (edges[:, 2:] - edges[:, :-2]), posinf=0, neginf=0
            )
        # The gentler of the slopes on a cell's two sides, so that a step stays a step.
        left, right = np.pad(rises, ((0, 0), (1, 0))), np.pad(rises, ((0, 0), (0, 1)))
        fixed = model.parameters(structure.centre(self._size)[None]).terms[0, 0]
        fixed_rate = fixed[slot.DECAY] + fixed[slot.GAUSSIAN] if line.width is None else 0
        phase, delay, _ = structure.phasings[0]
        return Priors(
            edges=np.ascontiguousarray(edges),
            cumulative=cumulative / cumulative[:, -1:],
            log_density=np.ascontiguousarray(log_density),
            slope=np.ascontiguousarray(np.median([left, right, 0 * left], axis=0)),
            log_count_prior=self._log_count_prior,
            shared_source=_first_true(structure.moves_shared),
            field_source=_first_true(structure.moves_terms[:, 0]),
            n_shared=model.n_shared,
            stride=model.per_line,
            position=int(line.coordinates[line.position]) - model.n_shared,
            width=-1 if line.width is None else int(line.coordinates[line.width]) - model.n_shared,
            least_width=float(1 / self._solver.description.observation.duration + abs(fixed_rate)),
            phase=-1 if phase is None else phase,
            delay=-1 if delay is None else delay,
        )

    def states(self, points: NDArray, is_proposal: bool = False) -> NDArray:
        """The chain's states at the model's points; for a proposal, they need not be exact."""
        size, n_shared = points.shape[1], self.model.n_shared
        if size == n_shared:  # the phase and β show only in a line
            spare = np.tile(self.structure.centre(self._size)[n_shared:], (len(points), 1))
            return self.states(np.hstack([points, spare]), is_proposal)[:, :n_shared]
        parameters = self.structure.quick_parameters if is_proposal else self.model.parameters
        (_, shared, terms), states = parameters(points), np.empty(points.shape)
        for index, place in enumerate(self._places):
            if not isinstance(place, tuple):
                states[:, index] = shared[:, place]
            elif index < n_shared:
                states[:, index] = terms[:, 0, place[1]]
            else:
                states[:, index :: self.model.per_line] = terms[:, :, place[1]]
        return states + 0.5 * self.model.is_binary(size)

    def points(self, states: NDArray, rng: np.random.Generator) -> NDArray:
        """The model's points at the chain's states."""
        roles = self.structure.role_of(np.arange(states.shape[1]))
        points = np.zeros(states.shape)
        aim = states.copy()
        for index in np.flatnonzero(self.structure.binary[roles]).tolist():
            signs = np.where(self._rises(roles[index]) == (states[:, index] >= 1), 1, -1)
            points[:, index] = signs * abs(rng.standard_normal(len(states)))
        for step in range(4):  # each step corrects the table's interpolation
            if step:
                aim += states - self.states(points, is_proposal=step < 3)
            for index, role in enumerate(roles):
                if (axis := self._axes[role]) is not None:
                    points[:, index] = np.interp(aim[:, index], axis.value, axis.coordinate)
        return points

    @cached_property
    def _axes(self) -> list[Axis | None]:
        binary = self.structure.binary
        return [
            None if binary[i] else self.structure.axis(i, place)
            for i, place in enumerate(self._places)
        ]

    def _rises(self, coordinate: int) -> bool:
        """Whether a binary variable switches its argument on, as against off."""
        return bool(self._switched(coordinate)[1] > 1)

    def _switched(self, coordinate: int) -> NDArray:
        points = np.tile(self.structure.centre(self._size), (2, 1))
        points[:, coordinate] = -1, 1
        return self.states(points)[:, coordinate]

    def _histogram(self, coordinate: int) -> tuple[NDArray, NDArray]:
        """Cell edges, and the unnormalised log mass of the cell below each."""
        if (axis := self._axes[coordinate]) is None:
            points = np.tile(self.structure.centre(len(self.structure.binary)), (2, 1))
            half = AXIS_POINTS // 2
            points[:, coordinate] = (-1e-9, 1e-9) if self._rises(coordinate) else (1e-9, -1e-9)
            log_mass = self.model.own_log_prior(points) + np.log(np.sqrt(np.pi / 2) / half)
            return np.linspace(0, 2, AXIS_POINTS), np.append(-np.inf, np.repeat(log_mass, half))
        log_mass = (axis.log_prior[1:] + axis.log_prior[:-1]) / 2 + np.log(
            np.abs(np.diff(axis.coordinate))
        )
        missing = AXIS_POINTS - len(axis.value)
        return np.pad(axis.value, (0, missing), "edge"), np.pad(
            log_mass, (1, missing), constant_values=-np.inf
        )


def _first_true(flags: NDArray) -> NDArray:
    return np.where(flags.any(axis=0), flags.argmax(axis=0), -1)
