"""Checks of simple arguments, whose errors name the argument."""

import os
from pathlib import Path
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

type Sign = Literal["positive", "0 or more", None]


def finite_numbers(name: str, values: Any, sign: Sign = None, kinds: str = "iuf") -> NDArray:
    """Finite numbers of any shape. `kinds` are NumPy's, with "c" to admit complex ones."""
    try:
        array = np.asarray(values)
        if array.dtype == object:  # as from a table of mixed columns
            array = np.array(array.tolist())
    except ValueError:
        raise ValueError(f"{name} has rows of different lengths") from None
    if array.dtype.kind not in kinds:
        raise TypeError(f"{name} must be {'real ' * ('c' not in kinds)}numbers, not {values!r:.60}")
    is_wrong = ~np.isfinite(array)
    if sign:
        is_wrong |= array <= 0 if sign == "positive" else array < 0
    if is_wrong.any():
        rule = f"{sign} and finite" if sign else "finite"
        raise ValueError(f"{name} must be {rule}, not {array[is_wrong][0]}")
    return array


def real_number(name: str, value: Any, sign: Sign = None) -> float:
    """One finite number."""
    array = np.asarray(value, object)
    if array.size != 1 or np.asarray(array.item()).dtype.kind not in "iuf":
        raise TypeError(f"{name} must be one real number, not {value!r:.60}")
    return float(finite_numbers(name, array.item(), sign))


def switch(name: str, value: Any) -> bool:
    """True or False. Text such as "no" would count as true."""
    if value is not None and not isinstance(value, int | np.integer | np.bool_):
        raise TypeError(f"{name} must be True or False, not {value!r:.60}")
    return bool(value)


def as_path(name: str, value: Any) -> Path:
    """A path, with any ~ expanded."""
    if not isinstance(value, str | os.PathLike):
        raise TypeError(f"{name} must be a path, not {type(value).__name__}")
    return Path(value).expanduser()
