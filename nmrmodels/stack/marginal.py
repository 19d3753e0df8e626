"""A stack's log-potential."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from nmrmodels.components import as_float
from nmrmodels.core import parameters as slot
from nmrmodels.core.op import log_potential
from nmrmodels.potential import Marginal
from nmrmodels.stack.series import Series
from nmrmodels.stack.solver import StackSolver


@dataclass(frozen=True, eq=False)
class StackMarginal(Marginal):
    """`fid` has all the data. Decays have no `series`."""

    series: Series | None
    assumed: Sequence[tuple[str, str]] = ()

    def assumptions(self) -> list[tuple[str, str]]:
        return [*super().assumptions(), *self.assumed]


def add_stack(
    source: StackMarginal, solver: StackSolver, terms: Any, sigma: Any, extras: Sequence[Any] = ()
) -> TensorVariable:
    """To the model in context. `extras` are the parameters of the description's."""
    noise: list[Any] = [0.0] * slot.N_NOISE
    noise[slot.SIGMA] = 0.0 if sigma is None else sigma
    # The whitening holds any shape error. This tells the search that it may hide peaks.
    noise[slot.MISSHAPEN] = float(source.description.shape_error is not None)
    shared = pt.stack([as_float(value) for value in (*noise, *extras)])
    return pm.Potential(source.name, log_potential(solver, shared, terms, source))
