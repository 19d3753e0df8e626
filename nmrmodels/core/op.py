"""The log marginal likelihood as a PyTensor Op."""

from collections.abc import Callable, Sequence
from typing import Any

import numba
import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType, grad_not_implemented
from pytensor.graph import Apply, Op
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_and_cache_key
from pytensor.tensor import TensorVariable

from nmrmodels.core.kernels.design import Design
from nmrmodels.core.kernels.gradient import value_and_gradient
from nmrmodels.core.kernels.potential import log_likelihood
from nmrmodels.core.solvers.base import Solver
from nmrmodels.core.solvers.compiled import CompiledSolver
from nmrmodels.jit import source_version

_N_ARRAYS = Design._fields.index("dwell")


class MarginalLikelihood(Op):
    """log L for a batch of particles, and with `gradient` its derivatives too.

    A compiled solver's design enters as further inputs, so that one kernel serves every FID.
    `source` takes no part: it lets a sampler recognise the Op in any copy of a model.
    """

    __props__ = ("solver", "gradient")

    def __init__(self, solver: Solver, gradient: bool = False, source: Any = None) -> None:
        self.solver, self.gradient, self.source = solver, gradient, source

    def __str__(self) -> str:
        return "MarginalLikelihoodGradient" if self.gradient else "MarginalLikelihood"

    def make_node(self, *inputs: Any) -> Apply:
        shared, terms, *design = (pt.as_tensor(value) for value in inputs)
        outputs = [pt.dvector(), pt.dmatrix(), pt.dtensor3()] if self.gradient else [pt.dvector()]
        return Apply(self, [shared.astype("float64"), terms.astype("float64"), *design], outputs)

    def evaluate(self, shared: Any, terms: Any) -> Any:
        function = self.solver.value_and_gradient if self.gradient else self.solver.log_likelihood
        return function(np.array(shared, order="C"), np.array(terms, order="C"))

    def perform(self, node: Apply, inputs: Sequence[Any], output_storage: Sequence[list]) -> None:
        results = self.evaluate(*inputs[:2])
        for cell, result in zip(
            output_storage, results if self.gradient else [results], strict=True
        ):
            cell[0] = result

    def infer_shape(self, node: Apply, shapes: Sequence[Any]) -> list[Any]:
        return [shapes[0][:1], *shapes[:2]][: len(node.outputs)]

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[index < 2] * len(node.outputs) for index in range(len(node.inputs))]

    def pullback(self, inputs: Sequence[Any], outputs: Any, cotangents: Sequence[Any]) -> list[Any]:
        design = [DisconnectedType()() for _ in inputs[2:]]
        if self.gradient:
            return [grad_not_implemented(self, i, inputs[i]) for i in range(2)] + design
        _, d_shared, d_terms = MarginalLikelihood(self.solver, gradient=True)(*inputs)
        return [cotangents[0][:, None] * d_shared, cotangents[0][:, None, None] * d_terms, *design]


def log_potential(solver: Solver, shared: Any, terms: Any, source: Any = None) -> TensorVariable:
    """The scalar log L of one set of symbolic parameters."""
    fields: list[Any] = []
    if isinstance(solver, CompiledSolver):
        fields = [*solver.design[:_N_ARRAYS], np.array(solver.design[_N_ARRAYS:], dtype=float)]
    return MarginalLikelihood(solver, source=source)(shared[None], terms[None], *fields)[0]


@numba_njit
def _as_design(fields: Any) -> Design:
    # Copies have the one array type that the kernels are compiled for.
    scalars = fields[-1]
    return Design(
        fields[0].copy(), fields[1].copy(), fields[2].copy(), fields[3].copy(), fields[4].copy(),
        fields[5].copy(), fields[6].copy(), fields[7].copy(), fields[8].copy(), fields[9].copy(),
        fields[10].copy(), fields[11].copy(), fields[12].copy(), fields[13].copy(),
        fields[14].copy(), fields[15].copy(), fields[16].copy(), fields[17].copy(),
        fields[18].copy(),
        scalars[0], int(scalars[1]), int(scalars[2]), int(scalars[3]), scalars[4], scalars[5],
        scalars[6], int(scalars[7]), int(scalars[8]), bool(scalars[9]), bool(scalars[10]),
        bool(scalars[11]), bool(scalars[12]), bool(scalars[13]),
    )  # fmt: skip


@register_funcify_and_cache_key(MarginalLikelihood)
def _numba_funcify(op: MarginalLikelihood, **kwargs: Any) -> tuple[Callable, str | None]:
    solver = op.solver
    if not isinstance(solver, CompiledSolver) or (op.gradient and not solver.has_gradient):
        return _call_back(op), None
    evaluate = value_and_gradient if op.gradient else log_likelihood

    @numba_njit
    def marginal_likelihood(shared: Any, terms: Any, *fields: Any) -> Any:
        return evaluate(_as_design(fields), shared.copy(), terms.copy())

    return marginal_likelihood, f"nmrmodels_{op}_{source_version()}"


def _call_back(op: MarginalLikelihood) -> Callable:
    """The dense solver's time goes to LAPACK, so compiling its caller would gain nothing."""
    arrays = [numba.types.Array(numba.float64, ndim, "A") for ndim in (1, 2, 3)]
    result_type, evaluate = numba.types.Tuple(arrays) if op.gradient else arrays[0], op.evaluate

    def call(shared: Any, terms: Any) -> Any:
        return evaluate(shared, terms)

    @numba_njit
    def marginal_likelihood(shared: Any, terms: Any, *fields: Any) -> Any:
        with numba.objmode(result=result_type):
            result = call(shared, terms)
        return result

    return marginal_likelihood
