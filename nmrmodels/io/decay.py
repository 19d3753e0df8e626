"""`read_decay`: echo trains, and other decays over one axis."""

import os
import re

import xarray as xr

from nmrmodels.checking import as_path
from nmrmodels.io import storage, text, time_column
from nmrmodels.io.decay_columns import axis_and_values, headings_of
from nmrmodels.io.decoding import read_lines
from nmrmodels.io.detection import file_format
from nmrmodels.io.reading import read
from nmrmodels.io.table import parse_table

_DATA_HEADING = re.compile(r"\s*(?:\[data\]|data:)", re.I)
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
        ``"s"``, ``"ms"`` or ``"us"``: the unit of a table's axis, in place of its heading's.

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
        with storage.located(as_path("path", path)) as place:
            if place.is_file() and (file_format(place) == "text" or _is_exported(place)):
                return _from_table(read_lines(place), place.name, time_unit)
    except ValueError as error:
        raise ValueError(f"cannot read {path}: {error}") from None
    return read(path).rename(time="x").rename("values")


def _is_exported(file: storage.Location) -> bool:
    """Whether it is text with so long a header that it does not look like a table."""
    return file_format(file) is None and b"\0" not in storage.read_start(file, 4096)


def _from_table(lines: list[str], name: str, unit: str | None) -> xr.DataArray:
    is_in_ms = name.lower().endswith(".dps") or "[GITData]" in lines[0]
    if starts := [index for index, line in enumerate(lines) if _DATA_HEADING.match(line)]:
        lines = [_DATA_HEADING.sub("", lines[starts[-1]]), *lines[starts[-1] + 1 :]]
    table = parse_table(lines)
    columns, headings = [text.as_numbers(column) for column in table.columns], headings_of(table)
    if len(columns[0]) < _FEWEST_POINTS:
        raise ValueError(f"the table has {len(columns[0])} rows, too few for a decay")
    if len(columns) < 2:
        raise ValueError(
            "the table has one column of plain numbers, and needs an axis and values: move any "
            "units from the rows to the columns' names"
        )
    axis, values = axis_and_values(columns, headings)
    seconds = time_column.SECONDS_PER_UNIT[unit] if unit else headings[axis].seconds
    if seconds is None:
        unit = "ms" if is_in_ms else text.unit_in_title(table)
        seconds = time_column.SECONDS_PER_UNIT[unit] if unit else None
    coords = {"x": ("x", columns[axis] * (seconds or 1), {"units": "s" if seconds else ""})}
    return xr.DataArray(values, coords, ("trace", "x")[-values.ndim :], "values")
