"""Reading a model's priors into tables, and mapping the chain's states to the model's points."""

import numpy as np
from numpy.typing import NDArray

from nmrmodels.inference.density.anatomy import Anatomy, Axis
from nmrmodels.inference.jumps.state import Priors
from nmrmodels.likelihood import design as layout
from nmrmodels.likelihood.peaks import duration

_CELLS = 2048


class Tables:
    """A model with any number of lines, parameter by parameter.

    This describes it only if each coordinate sets one parameter and has an independent prior,
    which `is_exact` tells.
    """

    def __init__(self, anatomy: Anatomy) -> None:
        self.anatomy, self.target = anatomy, anatomy.target
        size = self.target.n_shared + self.target.per_line
        self.slots = [self._slot(coordinate) for coordinate in range(size)]
        self.axes = [
            None if slot is None or anatomy.binary[index] else anatomy.axis(index, slot)
            for index, slot in enumerate(self.slots)
        ]

    def is_exact(self) -> bool:
        anatomy, size = self.anatomy, len(self.slots)
        drivers = anatomy.moves_shared.sum(axis=0).max(), anatomy.moves_terms.sum(axis=0).max()
        columns = anatomy.moves_terms.any(axis=1).sum(axis=1).max()
        if None in self.slots or max(*drivers, columns) > 1:
            return False
        # Trading one coordinate between two points must leave their total log prior as it was.
        first, second = np.tile(anatomy.draws[:2, None], (1, size + 1, 1))
        diagonal = np.arange(size), np.arange(size)
        first[diagonal], second[diagonal] = second[diagonal], first[diagonal]
        total = self.target.parameters(first).log_prior + self.target.parameters(second).log_prior
        return bool(np.allclose(total, total[-1], rtol=0, atol=1e-7))

    def priors(self, log_order: NDArray) -> Priors:
        anatomy, target, unit = self.anatomy, self.target, self.anatomy.units(len(self.slots))[0]
        edges, log_mass = np.transpose(
            [self._histogram(i) for i in range(len(self.slots))], (1, 0, 2)
        )
        mass = np.exp(log_mass[:, 1:] - log_mass[:, 1:].max(axis=1, keepdims=True))
        cumulative = np.pad(np.cumsum(mass, axis=1), ((0, 0), (1, 0)))
        with np.errstate(divide="ignore", invalid="ignore"):
            log_density = np.log(mass / cumulative[:, -1:] / np.diff(edges))
        fixed = target.parameters(anatomy.centre(len(self.slots))[None]).terms[0, 0]
        fixed_rate = fixed[layout.DECAY] + fixed[layout.GAUSSIAN] if unit.width is None else 0
        return Priors(
            edges=np.ascontiguousarray(edges),
            cumulative=cumulative / cumulative[:, -1:],
            log_density=np.ascontiguousarray(
                np.nan_to_num(log_density, nan=-np.inf, posinf=-np.inf, neginf=-np.inf)
            ),
            log_order=log_order,
            shared_source=_first_true(anatomy.moves_shared),
            column_source=_first_true(anatomy.moves_terms[:, 0]),
            n_shared=target.n_shared,
            stride=target.per_line,
            position=int(unit.coordinates[unit.position]) - target.n_shared,
            width=-1 if unit.width is None else int(unit.coordinates[unit.width]) - target.n_shared,
            least_width=float(1 / duration(target.design) + abs(fixed_rate)),
            phase=-1 if anatomy.phase is None else anatomy.phase,
            delay=-1 if anatomy.delay is None else anatomy.delay,
        )

    def states(self, points: NDArray) -> NDArray:
        """The chain's states at the model's points."""
        size, n_shared = points.shape[1], self.target.n_shared
        if size == n_shared:  # the phase and β show only in a line
            spare = np.tile(self.anatomy.centre(len(self.slots))[n_shared:], (len(points), 1))
            return self.states(np.hstack([points, spare]))[:, :n_shared]
        _, shared, terms = self.target.parameters(points)
        terms[..., layout.OWN_PHASE] += 0.5
        states = np.empty(points.shape)
        for index, slot in enumerate(self.slots):
            if not isinstance(slot, tuple):
                states[:, index] = shared[:, slot]
            elif index < n_shared:
                states[:, index] = terms[:, 0, slot[1]]
            else:
                states[:, index :: self.target.per_line] = terms[:, :, slot[1]]
        return states

    def points(self, states: NDArray, rng: np.random.Generator) -> NDArray:
        """The model's points at the chain's states."""
        like = self.anatomy.like(np.arange(states.shape[1]))
        points, aim = np.zeros(states.shape), states.copy()
        for index in np.flatnonzero(self.anatomy.binary[like]).tolist():
            points[:, index] = np.sign(1 - states[:, index]) * abs(rng.standard_normal(len(states)))
        for step in range(4):  # each step corrects the table's interpolation
            if step:
                aim += states - self.states(points)
            for index, parameter in enumerate(like):
                if (axis := self.axes[parameter]) is not None:
                    points[:, index] = np.interp(aim[:, index], axis.value, axis.coordinate)
        return points

    def _slot(self, coordinate: int) -> int | tuple[int, int] | None:
        shared = np.flatnonzero(self.anatomy.moves_shared[coordinate])
        columns = np.flatnonzero(self.anatomy.moves_terms[coordinate, 0])
        return (0, int(columns[0])) if len(columns) else int(shared[0]) if len(shared) else None

    def _histogram(self, coordinate: int) -> tuple[NDArray, NDArray]:
        """Cell edges, and the unnormalised log mass of the cell below each."""
        axis = self.axes[coordinate]
        if axis is None:  # 0 to 1 shares the phase, and 1 to 2 does not
            points = np.tile(self.anatomy.centre(len(self.slots)), (2, 1))
            points[:, coordinate] = 1, -1
            log_mass = self.target.parameters(points).log_prior
            return np.linspace(0, 2, _CELLS + 1), np.append(0, np.repeat(log_mass, _CELLS // 2))
        return _cells(axis)


def _cells(axis: Axis) -> tuple[NDArray, NDArray]:
    middle = (axis.log_prior[1:] + axis.log_prior[:-1]) / 2
    log_mass = np.append(0, middle + np.log(np.abs(np.diff(axis.coordinate))))
    missing = (0, _CELLS + 1 - len(axis.value))
    return np.pad(axis.value, missing, "edge"), np.pad(log_mass, missing, constant_values=-np.inf)


def _first_true(flags: NDArray) -> NDArray:
    return np.where(flags.any(axis=0), flags.argmax(axis=0), -1)
