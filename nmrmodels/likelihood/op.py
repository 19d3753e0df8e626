"""The log marginal likelihood as a PyTensor Op."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType, grad_not_implemented
from pytensor.graph import Apply, Op
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_default_op_cache_key
from pytensor.tensor import TensorVariable

from nmrmodels.jit import source_version
from nmrmodels.likelihood.design import Design
from nmrmodels.likelihood.gradient import value_and_gradient
from nmrmodels.likelihood.potential import log_likelihood

_N_ARRAYS = Design._fields.index("dwell")


class MarginalLikelihood(Op):
    """log L for a batch of particles, and with `gradient` its derivatives too.

    The design enters as inputs, so that one compiled kernel serves every FID. `about` takes
    no part in the computation: it lets a sampler recognise the Op in any copy of a model.
    """

    __props__ = ("gradient",)

    def __init__(self, gradient: bool, about: Any = None) -> None:
        self.gradient = gradient
        self.about = about

    def make_node(self, *inputs: Any) -> Apply:
        shared, terms, *design = (pt.as_tensor(value) for value in inputs)
        outputs = [pt.dvector(), pt.dmatrix(), pt.dtensor3()] if self.gradient else [pt.dvector()]
        return Apply(self, [shared.astype("float64"), terms.astype("float64"), *design], outputs)

    def perform(self, node: Apply, inputs: Sequence[Any], output_storage: Sequence[list]) -> None:
        shared, terms, *fields = (np.array(value, order="C") for value in inputs)
        design = _as_design.py_func(*fields)
        if self.gradient:
            results = value_and_gradient(design, shared, terms)
        else:
            results = [log_likelihood(design, shared, terms)]
        for cell, result in zip(output_storage, results, strict=True):
            cell[0] = result

    def infer_shape(self, node: Apply, shapes: Sequence[Any]) -> list[Any]:
        return [shapes[0][:1], *shapes[:2]][: len(node.outputs)]

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[index < 2] * len(node.outputs) for index in range(len(node.inputs))]

    def pullback(self, inputs: Sequence[Any], outputs: Any, cotangents: Sequence[Any]) -> list[Any]:
        design = [DisconnectedType()() for _ in inputs[2:]]
        if self.gradient:
            return [grad_not_implemented(self, i, inputs[i]) for i in range(2)] + design
        _, d_shared, d_terms = MarginalLikelihood(gradient=True)(*inputs)
        return [cotangents[0][:, None] * d_shared, cotangents[0][:, None, None] * d_terms, *design]


def log_potential(design: Design, shared: Any, terms: Any, about: Any = None) -> TensorVariable:
    """The scalar log L of one set of symbolic parameters."""
    scalars = np.array(design[_N_ARRAYS:], dtype=float)
    return MarginalLikelihood(gradient=False, about=about)(
        shared[None], terms[None], *design[:_N_ARRAYS], scalars
    )[0]


@numba_njit
def _as_design(*fields: Any) -> Design:
    # Copies have the one array type that the kernels are compiled for.
    time, rows, rotors, own_phase, orders, poles, matrix, gaussian, expansions, scalars = fields
    return Design(
        time.copy(),
        rows.copy(),
        rotors.copy(),
        own_phase.copy(),
        orders.copy(),
        poles.copy(),
        matrix.copy(),
        gaussian.copy(),
        expansions.copy(),
        dwell=scalars[0],
        first_bin=int(scalars[1]),
        n_samples=int(scalars[2]),
        n_values=int(scalars[3]),
        noise_power=scalars[4],
        noise_cross=scalars[5],
        closed_form=bool(scalars[6]),
        correlated=bool(scalars[7]),
        integrate_sigma=bool(scalars[8]),
    )


@register_funcify_default_op_cache_key(MarginalLikelihood)
def _numba_funcify(op: MarginalLikelihood, **kwargs: Any) -> tuple[Any, int]:
    evaluate = value_and_gradient if op.gradient else log_likelihood

    @numba_njit
    def marginal_likelihood(shared: Any, terms: Any, *fields: Any) -> Any:
        return evaluate(_as_design(*fields), shared.copy(), terms.copy())

    return marginal_likelihood, source_version()
