"""The models that are sampled about one mode, by Hamiltonian Monte Carlo."""

from collections.abc import Callable
from typing import NamedTuple

import xarray as xr
from numpy.typing import NDArray

from nmrmodels.core.solvers.segments import SegmentSolver
from nmrmodels.core.solvers.templates import TemplateSolver
from nmrmodels.inference.chains import Chains
from nmrmodels.inference.density.model import ModelFunction
from nmrmodels.inference.metabolites import analysis as metabolites
from nmrmodels.inference.whole import analysis as whole


class Method(NamedTuple):
    """`recover` takes points over (chain, draw), and further groups for the result.

    `points_about_mode` gives the mode, and then draws from the Gaussian there.
    """

    sample: Callable[[ModelFunction, Chains], xr.DataTree]
    approximate: Callable[[ModelFunction, Chains], xr.DataTree]
    recover: Callable[[ModelFunction, NDArray, Chains, dict[str, xr.Dataset]], xr.DataTree]
    points_about_mode: Callable[[ModelFunction, Chains], NDArray]


_BY_SOLVER = {
    SegmentSolver: Method(
        whole.sample_whole, whole.approximate_whole, whole.recover_whole, whole.points_about_whole
    ),
    TemplateSolver: Method(
        metabolites.sample_metabolites,
        metabolites.approximate_metabolites,
        metabolites.recover_metabolites,
        metabolites.points_about_metabolites,
    ),
}


def method_about_mode(model: ModelFunction) -> Method | None:
    """None for a model whose modes are searched for, and sampled by SMC."""
    methods = (_BY_SOLVER.get(type(part.solver)) for part in model.parts)
    return next(filter(None, methods), None)
