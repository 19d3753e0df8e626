"""Running small PyTensor graphs with NumPy.

A model's priors and parameter expressions are a few dozen cheap operations on whole batches
of particles. Compiling them would take longer than most fits do, so they are interpreted.
"""

import threading
from collections.abc import Callable, Sequence
from functools import reduce
from itertools import compress
from typing import Any

import numpy as np
import pytensor.scalar as ps
import scipy.special
from pymc.logprob.utils import CheckParameterValue
from pytensor.compile import SharedVariable
from pytensor.compile.builders import OpFromGraph
from pytensor.graph import Apply, Constant, Variable, vectorize_graph
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor import TensorType
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.math import Sum
from pytensor.tensor.random.op import RNGConsumerOp
from pytensor.tensor.random.type import RandomType

from nmrmodels.inference.density.batches import over_particles

_PERFORM_LOCK = threading.RLock()  # some Ops keep scratch space between calls

_SCALAR_FUNCTIONS: dict[type, Callable] = {
    ps.Second: lambda x, y: np.full(np.broadcast(x, y).shape, y),
    ps.Identity: lambda x: x,
    ps.Cast: lambda x: x,
    ps.Clip: np.clip,
    ps.Reciprocal: lambda x: np.divide(1, x),  # NumPy's own is 0 for an integer
    ps.Softplus: lambda x: np.maximum(x, 0) + np.log1p(np.exp(-np.abs(x))),
}


class GraphFunction:
    """`outputs` as a thread-safe function of `inputs`; random variables draw from `rng`.

    The first `n_batched` inputs get a leading axis of particles, and so does all that they change.
    """

    def __init__(
        self,
        inputs: Sequence[Variable],
        outputs: Sequence[Variable],
        rng: np.random.Generator | None = None,
        n_batched: int = 0,
    ) -> None:
        self._rng, self._batched = rng, set(range(n_batched))
        self._values: list[Any] = [None] * len(inputs)  # constants; None where computed
        self.steps: list[tuple[Apply, Callable, list[int], list[int]]] = []
        self._recorded: dict[Any, list[int]] = {}  # so that nothing is computed twice
        slots = {variable: index for index, variable in enumerate(inputs)}
        with np.errstate(all="ignore"):
            self.outputs = [self._slot(output, slots) for output in outputs]

    @classmethod
    def batched(
        cls, inputs: Sequence[Variable], outputs: Sequence[Variable], *unbatched: Variable
    ) -> "GraphFunction":
        """The same over a leading axis of particles, which constant outputs do not get."""
        return cls([*inputs, *unbatched], outputs, n_batched=len(inputs))

    def __call__(self, *arguments: Any) -> list[Any]:
        values = self.all_values(*arguments)
        return [values[slot] for slot in self.outputs]

    def all_values(self, *arguments: Any) -> list[Any]:
        values = [*arguments, *self._values[len(arguments) :]]
        with np.errstate(all="ignore"):
            for _, function, sources, targets in self.steps:
                results = function(*[values[source] for source in sources])
                for target, result in zip(targets, results, strict=True):
                    values[target] = result
        return values

    def _slot(self, variable: Variable, slots: dict[Variable, int]) -> int:
        """Where a variable's value will be, once the steps that lead to it are recorded."""
        if variable in slots:
            return slots[variable]
        node = variable.owner
        if node is None:
            slots[variable] = self._store(self._root_value(variable))
        elif (branch := self._constant_branch(node, slots)) is not None:
            slots[variable] = self._slot(branch, slots)
        elif isinstance(node.op, OpFromGraph):
            sources = [self._slot(source, slots) for source in node.inputs]
            inner = dict(zip(node.op.inner_inputs, sources, strict=True))
            for outer, output in zip(node.outputs, node.op.inner_outputs, strict=True):
                slots[outer] = self._slot(output, inner)
        else:
            slots.update(zip(node.outputs, self._record(node, slots), strict=True))
        return slots[variable]

    def _record(self, node: Apply, slots: dict[Variable, int]) -> list[int]:
        sources = [self._slot(source, slots) for source in node.inputs]
        known = [self._values[source] for source in sources]
        if not any(value is None or isinstance(value, np.random.Generator) for value in known):
            return [self._store(value) for value in _function(node)(*known)]
        key = node.op, node.outputs[0].type, tuple(sources)
        if key not in self._recorded or isinstance(node.op, RNGConsumerOp):
            targets = self._recorded[key] = [self._store(None) for _ in node.outputs]
            function, has_axis = _batch_function(node, [x in self._batched for x in sources])
            self._batched.update(compress(targets, has_axis))
            self.steps.append((node, function, sources, targets))
        return self._recorded[key]

    def _constant_branch(self, node: Apply, slots: dict[Variable, int]) -> Variable | None:
        """The input that an identity, a switch or a parameter check always passes on."""
        op = getattr(node.op, "core_op", node.op)
        if isinstance(getattr(op, "scalar_op", None), ps.Identity):
            return node.inputs[0]
        if isinstance(getattr(op, "scalar_op", None), ps.Switch):
            conditions = node.inputs[:1]
        elif isinstance(op, CheckAndRaise):
            conditions = node.inputs[1:]
        else:
            return None
        known = [self._values[self._slot(condition, slots)] for condition in conditions]
        if any(value is None or np.any(value) != np.all(value) for value in known):
            return None
        holds = all(np.all(value) for value in known)
        if isinstance(op, CheckAndRaise):
            return node.inputs[0] if holds else None
        branch = node.inputs[1 if holds else 2]
        return branch if branch.broadcastable == node.outputs[0].broadcastable else None

    def _store(self, value: Any) -> int:
        if isinstance(value, np.ndarray) and value.size == 1:
            key = value.dtype, value.shape, value.tobytes()
            if key in self._recorded:
                return self._recorded[key][0]
            self._recorded[key] = [len(self._values)]
        self._values.append(value)
        return len(self._values) - 1

    def _root_value(self, variable: Variable) -> Any:
        if isinstance(variable.type, RandomType):
            return self._rng
        if isinstance(variable, SharedVariable):
            return variable.get_value()
        if isinstance(variable, Constant):
            return _Nothing() if variable.data is None else variable.data
        raise ValueError(f"the model depends on {variable}, which has no value")


class _Nothing:
    """The constant None, as distinct from a value that is not known yet."""


def _batch_function(node: Apply, has_axis: list[bool]) -> tuple[Callable, list[bool]]:
    """`_function` where some inputs have an axis of particles; and which outputs then have it."""
    is_elementwise = isinstance(node.op, Elemwise) and _ufunc(node.op.scalar_op, len(node.inputs))
    if is_elementwise or not any(has_axis):
        return _function(node), [any(has_axis)] * len(node.outputs)
    if found := over_particles(node, has_axis):
        return found
    plain = [x if isinstance(x, Constant) else x.type() for x in node.inputs]
    batches = {
        x: TensorType(x.type.dtype, (None, *getattr(x.type, "shape", ())))()
        for x in compress(plain, has_axis)
    }
    alone = Apply(node.op, plain, [x.type() for x in node.outputs])
    outputs = vectorize_graph(alone.outputs, batches)
    grown = [_ndim(new) > _ndim(old) for new, old in zip(outputs, node.outputs, strict=True)]
    return GraphFunction([batches.get(x, x) for x in plain], outputs), grown


def _ndim(variable: Variable) -> int:
    return getattr(variable.type, "ndim", 0)


def _function(node: Apply) -> Callable[..., Sequence[Any]]:
    """A function from a node's inputs to its outputs."""
    op = node.op
    if isinstance(op, Elemwise) and (function := _ufunc(op.scalar_op, len(node.inputs))):
        dtype = node.outputs[0].dtype
        return lambda *inputs: (np.asarray(function(*inputs), dtype),)
    if isinstance(op, DimShuffle) and list(op.shuffle) == list(range(op.input_ndim)):
        index = tuple(None if axis == "x" else slice(None) for axis in op.new_order)
        return lambda x: (np.asarray(x)[index],)
    if isinstance(op, Sum):
        dtype = node.outputs[0].dtype
        return lambda x: (np.asarray(np.add.reduce(x, op.axis, dtype)),)
    if isinstance(getattr(op, "core_op", op), CheckParameterValue):
        return _reject_where_failed
    if type(getattr(op, "core_op", op)).__name__ == "IfElse":
        return _choose_branches
    if isinstance(op, Blockwise) and isinstance(op.core_op, CheckAndRaise):
        return lambda value, *conditions: (value,)

    def perform(*inputs: Any) -> list[Any]:
        storage: list[list[Any]] = [[None] for _ in node.outputs]
        arguments = [None if isinstance(x, _Nothing) else _fresh(x) for x in inputs]
        with _PERFORM_LOCK:
            op.perform(node, arguments, storage)
        return [cell[0] for cell in storage]

    return perform


def _fresh(value: Any) -> Any:
    # A random variable copies its generator, so the original would repeat itself.
    return value.spawn(1)[0] if isinstance(value, np.random.Generator) else value


def _ufunc(scalar_op: Any, n_inputs: int) -> Callable | None:
    if type(scalar_op) in _SCALAR_FUNCTIONS:
        return _SCALAR_FUNCTIONS[type(scalar_op)]
    name, arity, n_outputs = getattr(scalar_op, "nfunc_spec", None) or (None, 0, 0)
    if name is None or n_outputs != 1:
        return None
    module = scipy.special if name.startswith("scipy.special") else np
    function = getattr(module, name.rsplit(".")[-1], None)
    if function is None or arity == n_inputs:
        return function
    return lambda *inputs: reduce(function, inputs)


def _reject_where_failed(value: Any, *conditions: Any) -> tuple[Any]:
    return (_where(reduce(np.logical_and, conditions), value, -np.inf),)


def _choose_branches(condition: Any, *branches: Any) -> list[Any]:
    half = len(branches) // 2
    return [_where(condition, *pair) for pair in zip(branches[:half], branches[half:], strict=True)]


def _where(condition: Any, value: Any, otherwise: Any) -> Any:
    """With one condition for each particle."""
    shape = (*np.shape(condition), *[1] * (np.ndim(value) - np.ndim(condition)))
    return np.where(np.reshape(condition, shape), value, otherwise)
