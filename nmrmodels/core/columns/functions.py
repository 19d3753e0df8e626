"""Columns that are given as values: constant ones, or ones that the model's graph computes."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from nmrmodels.core.columns.base import Columns, Signals
from nmrmodels.core.observation import Observation
from nmrmodels.core.whitening import Whitening


@dataclass(frozen=True, eq=False)
class ConstantFunctions(Columns):
    """Templates, an offset or a baseline, as the `observation` picks them.

    Each function's β is a parameter times its `relative_beta`.
    """

    observation: Observation
    picked: NDArray
    own_phase: bool
    part: str = "basis"
    relative_beta: NDArray | float = 1.0
    has_unit_norm: bool = False

    @property
    def n_parameters(self) -> int:
        return len(self.picked)

    @property
    def shaping(self) -> slice:
        return slice(0)

    def signals(self, parameters: NDArray, time: NDArray) -> Signals:
        return self._with(self.observation.restore(self.picked), parameters)

    def whitened(self, parameters: NDArray, whitening: Whitening) -> Signals:
        return self._with(whitening.weigh(self.picked), parameters)

    def pullback(
        self, parameters: NDArray, whitening: Whitening, pulls: NDArray, d_log_beta: NDArray
    ) -> NDArray:
        return d_log_beta / parameters

    def _with(self, values: NDArray, beta: NDArray) -> Signals:
        return Signals(values, np.full(len(beta), self.own_phase), beta * self.relative_beta)


@dataclass(frozen=True, eq=False)
class ComputedFunctions(Columns):
    """Its parameters are a β for each function, and then their values by (function, channel)."""

    count: int
    n_points: int
    own_phase: bool

    @property
    def n_parameters(self) -> int:
        return self.count * (1 + 2 * self.n_points)

    @property
    def shaping(self) -> slice:
        return slice(self.count, None)

    def signals(self, parameters: NDArray, time: NDArray) -> Signals:
        channels = parameters[self.count :].reshape(self.count, 2, -1)
        values = channels[:, 0] + 1j * channels[:, 1]
        return Signals(values, np.full(self.count, self.own_phase), parameters[: self.count])

    def pullback(
        self, parameters: NDArray, whitening: Whitening, pulls: NDArray, d_log_beta: NDArray
    ) -> NDArray:
        pulls = whitening.adjoint(pulls)
        channels = np.stack([pulls.real, pulls.imag], axis=1)
        return np.append(d_log_beta / parameters[: self.count], channels)
