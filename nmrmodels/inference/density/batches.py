"""The commonest Ops on values that have a further, leading axis of particles.

PyTensor can vectorise any graph, but takes longer over it than a small fit does.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from pytensor.graph import Apply
from pytensor.tensor.basic import Alloc, Join, MakeVector
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.math import Sum
from pytensor.tensor.shape import Shape, Shape_i


def over_particles(node: Apply, has_axis: Sequence[bool]) -> tuple[Callable, list[bool]] | None:
    """A node's function, and whether each output has the axis; None for other Ops."""
    op, dtype = node.op, getattr(node.outputs[0].type, "dtype", None)
    if isinstance(op, Shape):
        return lambda x: (np.array(x.shape[1:], dtype),), [False]
    if isinstance(op, Shape_i):
        return lambda x: (np.array(x.shape[1 + op.i], dtype),), [False]
    if isinstance(op, DimShuffle):
        order = [0, *(1 + axis for axis in (*op.shuffle, *op.drop))]
        kept = (None if axis == "x" else slice(None) for axis in op.new_order)
        index = (slice(None), *kept, *[0] * len(op.drop))
        return lambda x: (x.transpose(order)[index],), [True]
    if isinstance(op, Sum):
        axes = tuple(1 + x for x in (range(node.inputs[0].ndim) if op.axis is None else op.axis))
        return lambda x: (np.add.reduce(x, axes, dtype),), [True]
    if isinstance(op, Alloc) and not any(has_axis[1:]):
        return _allocate, [True]
    if isinstance(op, Join | MakeVector):

        def join(*parts: Any) -> tuple[Any]:
            count = max(len(x) for x, own in zip(parts, has_axis, strict=True) if own)
            rows = [
                x if own and len(x) == count else np.broadcast_to(x, (count, *np.shape(x)[own:]))
                for x, own in zip(parts, has_axis, strict=True)
            ]
            if isinstance(op, MakeVector):
                return (np.stack(rows, 1, dtype=dtype, casting="unsafe"),)
            return (np.concatenate(rows, 1 + op.axis, dtype=dtype, casting="unsafe"),)

        return join, [True]
    return None


def _allocate(value: Any, *shape: Any) -> tuple[Any]:
    padded = value.reshape(len(value), *[1] * (1 + len(shape) - value.ndim), *value.shape[1:])
    return (np.broadcast_to(padded, (len(value), *map(int, shape))),)
