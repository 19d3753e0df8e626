"""`read_decay`: echo trains, and other decays over one axis."""

import os
import re
from pathlib import Path

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from nmrmodels.io import storage, text, time_column
from nmrmodels.io.decoding import read_lines
from nmrmodels.io.detection import file_format
from nmrmodels.io.reading import read
from nmrmodels.io.table import parse_table

_DATA_HEADING = re.compile(r"\s*(?:\[data\]|data:)", re.I)
_AXIS_NAME = re.compile(r"\W*(?:x|tau|delay|echo[ _]?time|te|b)(?![a-z])", re.I)
_FEWEST_POINTS = 3


def read_decay(path: str | os.PathLike[str], *, time_unit: str | None = None) -> xr.DataArray:
    """Read a decay for `find_exponentials` or `exponentials_model`.

    It takes columns of text, as Bruker's minispec and GeoSpec export, and any echo train that
    `read` takes, such as Spinsolve's.

    Parameters
    ----------
    path
        A table with an axis and then one or more decays, or a real and an imaginary part; or an
        experiment's folder.
    time_unit
        ``"s"``, ``"ms"`` or ``"us"``: the unit of a table's axis, if it does not say.

    Returns
    -------
    xarray.DataArray
        Over ``x``, or (``trace``, ``x``). Where its unit is known, x is in seconds, and says so in
        ``units``. Otherwise it is as written.

    Examples
    --------
    >>> import numpy as np
    >>> import nmrmodels as nm
    >>> x = np.arange(1, 101)
    >>> np.savetxt("cpmg.txt", np.column_stack([x, np.exp(-x / 30)]))
    >>> float(nm.read_decay("cpmg.txt", time_unit="ms")["x"][-1])
    0.1
    """
    if time_unit not in (None, *time_column.SECONDS_PER_UNIT):
        raise ValueError(f'time_unit must be "s", "ms" or "us", not {time_unit!r}')
    try:
        with storage.located(Path(path).expanduser()) as place:
            if place.is_file() and (file_format(place) == "text" or _is_exported(place)):
                return _from_table(read_lines(place), place.name, time_unit)
    except ValueError as error:
        raise ValueError(f"cannot read {path}: {error}") from None
    return read(path).rename(time="x").rename("values")


def _is_exported(file: storage.Location) -> bool:
    """Whether it is text with so long a header that it does not look like a table."""
    return file_format(file) is None and b"\0" not in storage.read_start(file, 4096)


def _from_table(lines: list[str], name: str, unit: str | None) -> xr.DataArray:
    if name.lower().endswith(".dps") or any("[GITData]" in line for line in lines[:1]):
        unit = unit or "ms"
    for index in reversed([i for i, line in enumerate(lines) if _DATA_HEADING.match(line)][-1:]):
        lines = [_DATA_HEADING.sub("", lines[index]), *lines[index + 1 :]]
    table = parse_table(lines)
    columns, names = [text.as_numbers(column) for column in table.columns], text.column_names(table)
    if not any(names) and (rows := table.name_rows()):
        names = rows[-1]
    if len(columns[0]) < _FEWEST_POINTS:
        raise ValueError(f"the table has {len(columns[0])} rows, too few for a decay")
    roles, varying = (
        list(map(text.role_of, names)),
        [i for i, x in enumerate(columns) if (x != x[0]).any()],
    )
    axis = _axis(columns, names, roles, varying)
    rest = [i for i in varying if i != axis and roles[i] != "index"]
    rest = [i for i in rest if not (i < axis and text.is_count(columns[i]))]
    if roles.count("real") == roles.count("imaginary") == 1:
        values = columns[roles.index("real")] + 1j * columns[roles.index("imaginary")]
    elif any(re.search(r"err|\bsd\b|std|sigma|fit|resid|phase", names[i], re.I) for i in rest):
        raise ValueError(
            f"not all of the columns {[names[i] for i in rest]} are decays: keep those that are"
        )
    elif not rest:
        raise ValueError("the table has an axis, but no values beside it")
    else:
        values = np.squeeze([columns[i] for i in rest])
    unit = (
        unit or time_column.named_unit(names[axis]) if not re.search("/m|/c", names[axis]) else unit
    )
    x = columns[axis] * time_column.SECONDS_PER_UNIT.get(unit or "", 1)
    coords = {"x": ("x", x, {"units": "s" if unit else ""})}
    return xr.DataArray(values, coords, ("trace", "x")[-values.ndim :], "values")


def _axis(
    columns: list[NDArray], names: list[str], roles: list[str | None], varying: list[int]
) -> int:
    named = [i for i in varying if roles[i] == "time" or _AXIS_NAME.match(names[i])]
    rising = [i for i in varying if np.isrealobj(columns[i]) and (np.diff(columns[i]) >= 0).all()]
    if rising[1:] and len(varying) > 2 and text.is_count(columns[rising[0]]):
        rising = rising[1:]
    if not named + rising:
        raise ValueError(
            'no column rises as an axis does: sort the rows, or name one "x" or "time"'
        )
    return (named + rising)[0]
