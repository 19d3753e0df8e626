"""Reading a graph's structure by running it on fingerprints in place of numbers.

A fingerprint is an integer modulo a prime that stands for an expression. Sums and products keep
their algebra, indexing moves fingerprints about, and any other operation hashes its arguments.
Two outputs with equal fingerprints are therefore the same function of the inputs, wherever it
is evaluated, and an output that depends on an input changes with that input's fingerprint.
"""

import zlib
from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any

import numpy as np
import pytensor.scalar as ps
from numpy.typing import NDArray
from pytensor.graph import Apply
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.elemwise import CAReduce, Elemwise

from nmrmodels.inference.density.graph import GraphFunction

PRIME = 2**31 - 1  # products fit in 64 bits, and two expressions collide once in 2e9

# Ops that only move the elements of their first so many inputs.
_MOVERS = dict.fromkeys(
    ["DimShuffle", "Subtensor", "AdvancedSubtensor", "AdvancedSubtensor1", "Reshape", "Alloc",
     "SpecifyShape", "Split", "ScalarFromTensor", "TensorFromScalar", "ViewOp", "ExtractDiag"], 1
) | {"IncSubtensor": 2, "AdvancedIncSubtensor": 2, "Join": None, "MakeVector": None}  # fmt: skip
_COMMUTATIVE = ("Maximum", "Minimum", "AND", "OR", "EQ", "NEQ")


def trace(graph: GraphFunction, example: Sequence[NDArray], prints: Sequence[Any]) -> list[NDArray]:
    """The outputs' fingerprints, from the inputs'; all have a leading axis of variants.

    The `example` inputs supply shapes. An input whose fingerprint is None is a constant.
    """
    values, known = graph.all_values(*example), dict(enumerate(prints))
    count = max((len(x) for x in prints if x is not None), default=1)
    data_sized: set[int] = set()

    def of(place: int) -> NDArray:
        own = _constant(values[place]) if known.get(place) is None else known[place]
        return np.broadcast_to(own, (count, *own.shape[1:]))

    for node, function, sources, targets in graph.steps:
        varies = [known.get(source) is not None for source in sources]
        name, is_sized = type(node.op).__name__, not data_sized.isdisjoint(sources)
        if not any(varies) or (name in ("Shape", "Shape_i") and not is_sized):
            continue
        if isinstance(getattr(node.op, "scalar_op", None), ps.Second) and not (
            varies[1] or is_sized
        ):
            continue
        given = [values[source] for source in sources]
        arguments = [of(source) for source in sources]
        results = None if is_sized else _exact(node, function, given, arguments, varies)
        if results is None:
            digest = _hash(name, *(_digest(argument) for argument in arguments))
            shapes = [np.shape(values[target]) for target in targets]
            results = [
                _spread(_hash(str(node.op) + str(i), digest), x) for i, x in enumerate(shapes)
            ]
            indexed = any(
                v and x.dtype.startswith(("int", "bool"))
                for v, x in zip(varies, node.inputs, strict=True)
            )
            data_sized.update(
                targets if is_sized or indexed or name in ("Nonzero", "Unique") else ()
            )
        known.update(zip(targets, results, strict=True))
    return [of(place) for place in graph.outputs]


def _exact(node: Apply, function: Callable, given: list, prints: list, varies: list[bool]) -> Any:
    """The fingerprints of an Op whose effect on each element is known, or None."""
    op, name = node.op, type(node.op).__name__
    if isinstance(op, Elemwise | ps.ScalarOp) and len(node.outputs) == 1:
        return [_elementwise(getattr(op, "scalar_op", op), node, given, prints, varies)]
    if isinstance(op, CheckAndRaise):
        checks = _hash("check", *prints[1:]).reshape(-1, *[1] * node.outputs[0].ndim)
        return [_hash("checked", prints[0], checks)]
    if name == "IfElse":
        pairs = zip(prints[1 : 1 + op.n_outs], prints[1 + op.n_outs :], strict=True)
        return [_hash("if", prints[0].reshape(-1, *[1] * (a.ndim - 1)), a, b) for a, b in pairs]
    if isinstance(op, CAReduce):  # all of these ignore the order of their terms
        axes = tuple(1 + np.array(range(prints[0].ndim - 1) if op.axis is None else op.axis, int))
        if isinstance(op.scalar_op, ps.Add):
            return [prints[0].sum(axes) % PRIME]
        return [_hash(name, _hash("term", prints[0]).sum(axes) % PRIME)]
    if name == "SortOp" and prints[0].ndim == 2:
        return [_spread(_hash(name, _hash("term", prints[0]).sum(1) % PRIME), np.shape(given[0]))]
    if name == "MakeVector":
        return [np.stack(prints, axis=1)]
    if name not in _MOVERS or not getattr(op, "set_instead_of_inc", True):
        return None
    n_moved = _MOVERS[name] or len(prints)
    if any(varies[n_moved:]) or (n_moved > 1 and node.outputs[0].dtype not in ("float64", "int64")):
        return None
    table = np.hstack([x.reshape(len(x), x[0].size) for x in prints[:n_moved]])
    ends = np.cumsum([np.size(x) for x in given[:n_moved]])
    places = [
        np.arange(end - np.size(x), end).reshape(np.shape(x))
        for end, x in zip(ends, given, strict=False)
    ]
    return [table[:, np.asarray(moved, int)] for moved in function(*places, *given[n_moved:])]


def _elementwise(op: Any, node: Apply, given: list, prints: list, varies: list[bool]) -> NDArray:
    name, prints = type(op).__name__, list(np.broadcast_arrays(*prints))
    if name == "Sqr" or (name == "Pow" and not varies[1] and np.all(given[1] == 2)):
        name, prints = "Mul", prints[:1] * 2
    elif name == "TrueDiv":
        name, prints = "Mul", [prints[0], np.where(prints[1] == 1, 1, _hash("inverse", prints[1]))]
    is_arithmetic = node.outputs[0].dtype != "bool"
    if name == "Add" and is_arithmetic:
        return np.sum(prints, axis=0) % PRIME
    if name == "Mul":
        return reduce(lambda a, b: a * b % PRIME, prints)
    if name in ("Sub", "Neg"):
        return (sum(prints[:-1]) - prints[-1]) % PRIME
    if name in ("Second", "Identity") or (name == "Cast" and node.outputs[0].dtype == "float64"):
        return prints[-1]
    if name == "Switch" and not varies[0]:
        return np.where(given[0], *prints[1:])
    if name in ("Abs", "Cos"):
        return _hash(name, prints[0] ** 2 % PRIME)
    if name in _COMMUTATIVE:
        return _hash(name, np.sum([_hash("term", x) for x in prints], axis=0) % PRIME)
    return _hash(str(op), *prints)


def _constant(value: Any) -> NDArray:
    """0 and ±1 stand for themselves, so that adding 0 or multiplying by 1 changes nothing."""
    try:
        value = np.array(value, float)[None]
    except (TypeError, ValueError):  # a slice, or None
        return np.array([zlib.crc32(repr(value).encode()) % PRIME])
    size = np.abs(value)
    prints = np.where((size == 0) | (size == 1), size == 1, _hash("constant", size.view(np.int64)))
    return np.where(value < 0, -prints, prints) % PRIME


def _digest(prints: NDArray) -> NDArray:
    flat = prints.reshape(len(prints), prints[0].size)
    return _hash("element", flat, np.arange(flat.shape[1])).sum(axis=1) % PRIME


def _spread(digest: NDArray, shape: tuple[int, ...]) -> NDArray:
    places = np.arange(np.prod(shape, dtype=int))
    return _hash("place", digest[:, None], places).reshape(len(digest), *shape)


def _hash(name: str, *arguments: NDArray) -> NDArray:
    """SplitMix64's mixing, over a name and arrays of integers."""
    state = np.array([zlib.crc32(name.encode())], np.uint64)
    for argument in arguments:
        state = state + np.asarray(argument).astype(np.uint64)
        for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)):
            state = (state ^ (state >> np.uint64(shift))) * np.uint64(factor)
    return (state % np.uint64(PRIME)).astype(np.int64)
