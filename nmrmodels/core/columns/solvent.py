"""A solvent: a sinusoid times real polynomials in its two channels."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from nmrmodels.core.columns.base import Columns, Signals

# Its parameters. The prior of each polynomial's amplitude is TAPER times as wide as the last.
FREQUENCY, DECAY, BETA, TAPER = range(4)


@dataclass(frozen=True, eq=False)
class SolventColumns(Columns):
    """The solvers sum over how many polynomials, (n_cos, n_sin), each channel takes."""

    order_log_prior: NDArray

    part = "solvent"
    has_unit_norm = True  # a region or the noise must not change what is expected of the solvent

    @property
    def n_parameters(self) -> int:
        return 4

    @property
    def shaping(self) -> slice:
        return slice(FREQUENCY, DECAY + 1)

    @property
    def max_order(self) -> int:
        return len(self.order_log_prior)

    def signals(self, parameters: NDArray, time: NDArray) -> Signals:
        values = solvent_basis(time, parameters[FREQUENCY], parameters[DECAY], self.max_order)
        beta = parameters[BETA] / parameters[TAPER] ** np.arange(self.max_order)
        return Signals(values, np.ones(self.max_order, bool), beta)


def solvent_basis(time: NDArray, frequency: float, decay: float, order: int) -> NDArray:
    return solvent_polynomials(time, decay, order) * np.exp(2j * np.pi * frequency * time)


def solvent_polynomials(time: NDArray, decay: float, order: int) -> NDArray:
    """Real polynomials, with positive leading terms, times the decay: an orthonormal set."""
    rows, row = np.zeros((order, len(time))), np.exp(-decay * (time - time[0]))
    for degree in range(order):  # Stieltjes' three-term recurrence
        length = np.sqrt(row @ row)
        rows[degree] = row / length
        row = time * rows[degree]
        row -= (row @ rows[degree]) * rows[degree] + length * rows[degree - 1] * (degree > 0)
    return rows
