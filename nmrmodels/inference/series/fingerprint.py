"""Digests of data and settings that are the same in every process.

A pickle will not do: a PyMC distribution holds a fresh random generator, and a function is
pickled by its name, or with its file and line number.
"""

import hashlib
import site
import sysconfig
from collections.abc import Iterator, Mapping
from contextlib import suppress
from os import PathLike, fspath
from pathlib import Path
from types import BuiltinFunctionType, CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pytensor.compile import SharedVariable
from pytensor.graph import Constant, Variable
from pytensor.tensor.random.type import RandomType

_LIBRARIES = (
    sysconfig.get_path("stdlib"),
    *site.getsitepackages(),
    site.getusersitepackages(),
    str(Path(__file__).parents[2]),
    "<frozen",
)


def fingerprint(value: Any) -> str:
    """Sixteen hexadecimal digits that change with anything in `value` that can change a fit."""
    return _digest(value, {}).hex()[:16]


def _digest(value: Any, seen: dict[int, tuple[Any, bytes]]) -> bytes:
    if isinstance(value, np.generic):
        value = value.item()
    if value is None or isinstance(value, str | int | float | complex):
        return hashlib.sha256(repr(value).encode()).digest()
    if isinstance(value, bytes):
        return hashlib.sha256(value).digest()
    if id(value) not in seen:
        seen[id(value)] = value, b"cycle"  # holding the value keeps its id from being reused
        parts = b"".join(_digest(part, seen) for part in _parts(value))
        seen[id(value)] = value, hashlib.sha256(parts).digest()
    return seen[id(value)][1]


def _parts(value: Any) -> Iterator[Any]:
    if isinstance(value, list | tuple):
        yield from ("sequence", *value)
    elif isinstance(value, Mapping):
        yield from ("mapping", *value.items())
    elif isinstance(value, set | frozenset):
        yield from ("set", *sorted(value, key=repr))
    elif isinstance(value, PathLike):
        yield fspath(value)
    elif isinstance(value, np.ndarray):
        yield from (value.dtype.str, value.shape)
        yield value.tolist() if value.dtype.hasobject else value.tobytes()
    elif isinstance(value, xr.DataArray):
        yield from (value.values, value.dims, sorted(value.attrs.items()))
        yield sorted((str(name), x.values) for name, x in value.coords.items())
    elif isinstance(value, Variable):
        yield from _graph_parts(value)
    elif isinstance(value, FunctionType) and not value.__code__.co_filename.startswith(_LIBRARIES):
        yield from _function_parts(value)
    elif isinstance(value, CodeType):
        yield from (value.co_code, value.co_consts, value.co_names)
    elif isinstance(value, ModuleType):
        yield value.__name__
    elif isinstance(value, type):
        members = [member for base in value.__mro__ for member in vars(base).values()]
        yield from (value.__qualname__, *(x for x in members if isinstance(x, FunctionType)))
    elif isinstance(value, FunctionType | BuiltinFunctionType):
        yield from (value.__module__, value.__qualname__)
    else:
        yield from _object_parts(value)


def _graph_parts(variable: Variable) -> Iterator[Any]:
    yield str(variable.type)
    if (node := variable.owner) is not None:
        yield from (str(node.op), variable.index, node.inputs)
        yield getattr(node.op, "inner_outputs", None)
        if type(node.op).__name__.startswith("CustomDist"):  # its density is not in its graph
            with suppress(NotImplementedError):
                yield pm.logp(variable, variable.type())
    elif isinstance(variable, Constant):
        yield variable.data
    elif isinstance(variable, SharedVariable) and not isinstance(variable.type, RandomType):
        yield variable.get_value()


def _function_parts(function: FunctionType) -> Iterator[Any]:
    """A user's function is its code and the values that it refers to."""
    names = sorted(set(_names_in(function.__code__)))
    used = [function.__globals__[name] for name in names if name in function.__globals__]
    for cell in function.__closure__ or ():
        with suppress(ValueError):  # not assigned yet
            used.append(cell.cell_contents)
    yield from (function.__code__, function.__defaults__, function.__kwdefaults__, used)
    for module in used:
        file = getattr(module, "__file__", None) if isinstance(module, ModuleType) else None
        if file and not file.startswith(_LIBRARIES):
            yield [vars(module).get(name) for name in names]


def _names_in(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names_in(constant)


def _object_parts(value: Any) -> Iterator[Any]:
    """What would be pickled. Failing that, a text that at worst makes a rerun fit again."""
    try:
        recipe = value.__reduce_ex__(4)
    except Exception:
        recipe = repr(value)
    yield from (list(part) if isinstance(part, Iterator) else part for part in recipe)
