"""Text columns: real and imaginary parts or complex numbers, after an optional time column."""

import re
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from nmrmodels.fid import MIN_POINTS
from nmrmodels.io import time_column
from nmrmodels.io.decoding import read_lines
from nmrmodels.io.record import Record, spectrum_error
from nmrmodels.io.request import Request
from nmrmodels.io.storage import Location
from nmrmodels.io.table import Table, parse_table

_ROLE_WORDS = {
    "real": r"re|real\w*|r",
    "imaginary": r"im|imag\w*",
    "frequency": r"ppm|k?hz|freq\w*|shift",
    "time": r"t|time\w*|zeit|temps|[mµμu]?s|m?sec\w*",
    "index": r"index|idx|n|no|points?|unnamed",
    "polar": r"mag\w*|abs\w*|modulus|phase|angle",
}
_AS_SPECTRUM = "give the FID it was made from, or spectrum=True"
# Fewer points of a signal may rise steadily by chance.
_FEWEST_POINTS_OF_AN_AXIS = 16


def read_text(path: Location, request: Request) -> Record:
    """Read a table; `dwell` and `time_unit` settle what its time column leaves open."""
    table = parse_table(read_lines(path))
    columns = [as_numbers(column) for column in table.columns]
    if len(columns[0]) < MIN_POINTS:
        raise ValueError(f"the table has {len(columns[0])} rows; an FID needs {MIN_POINTS} or more")
    names = column_names(table)
    roles = [role_of(name) for name in names]
    if "frequency" in roles:
        raise spectrum_error(f"it has the column {names[roles.index('frequency')]!r}", _AS_SPECTRUM)
    signal, others = _signal(columns, roles)
    axes = [i for i in others if roles[i] == "time"] or [i for i in others if roles[i] is None]
    if not axes:
        return Record(signal)
    if len(axes) > 1 and is_count(columns[axes[0]]):
        axes = axes[1:]
    axis = axes[0]
    unit = request.time_unit or time_column.named_unit(names[axis]) or unit_in_title(table)
    return _with_times(Record(signal), columns[axis], table.columns[axis], unit, request.dwell)


def as_numbers(cells: list[str]) -> NDArray:
    spelt = [cell.lower().replace("d", "e").replace("+-", "-").replace("*", "") for cell in cells]
    is_complex = any(cell.rstrip(")").endswith(("i", "j")) for cell in spelt)
    numbers = np.empty(len(cells), complex)
    for row, cell in enumerate(spelt):
        try:
            numbers[row] = complex(re.sub(r"i\b", "j", cell) if is_complex else cell)
            if cell.startswith("(") and not is_complex:
                raise ValueError  # accountants' brackets mean a minus sign
        except ValueError:
            raise ValueError(f"{cells[row]!r} in data row {row + 1} is not a number") from None
    if not np.isfinite(numbers).all():
        row = int(np.argmin(np.isfinite(numbers)))
        raise ValueError(f"data row {row + 1} has the non-finite value {cells[row]!r}")
    return numbers if is_complex else numbers.real


def column_names(table: Table) -> list[str]:
    """Each column's name, from the last header line that names any, and a line of units."""
    rows = table.name_rows()
    # A title such as "1H, 500 MHz" or "sw 5000 Hz" has numbers in it, which names do not.
    rows = [row for row in rows if not any(re.search(r"(?<![\w.])\d", cell) for cell in row)]
    named = [row for row in rows if any(map(role_of, row))][-2:]
    if len(named) == 2 and {"real", "imaginary"} <= set(map(role_of, named[1])):
        named = named[1:]
    return [" ".join(cells) for cells in zip(*named, strict=True)] or [""] * len(table.columns)


def role_of(name: str) -> str | None:
    words = re.findall(r"[^\W\d_]+", name.lower())
    for role, pattern in _ROLE_WORDS.items():
        if any(re.fullmatch(pattern, word) for word in words):
            return role
    return None


def unit_in_title(table: Table) -> str | None:
    """The unit in a line above the table such as "time in ms"."""
    mentions = (re.search(r"\btime\W{1,3}(?:in )?(\w+)", line, re.I) for line in table.header)
    stated = (m for m in mentions if m and not re.search("dwell|dead|acq", m.string, re.I))
    return next(filter(None, (time_column.named_unit(m[1]) for m in stated)), None)


def _signal(columns: list[NDArray], roles: list[str | None]) -> tuple[NDArray, list[int]]:
    """The complex samples, and the positions of the other columns."""
    everything = range(len(columns))
    used = [i for i in everything if np.iscomplexobj(columns[i])]
    if len(used) == 1:
        return columns[used[0]], [i for i in everything if i not in used]
    if not used and roles.count("real") == roles.count("imaginary") == 1:
        used = [roles.index("real"), roles.index("imaginary")]
    elif "polar" in roles:
        raise ValueError("the columns hold magnitude or phase: save the real and imaginary parts")
    elif used or len(columns) > 3:
        raise ValueError(
            f"the {len(columns)} columns are ambiguous (several FIDs, or commas used both as "
            "decimal marks and between columns?): keep time, real and imaginary, or name them so"
        )
    else:
        used = [i for i in everything if roles[i] not in ("time", "index")][-2:]
        if len(used) < 2 or any(_is_axis(columns[i]) for i in used):
            raise ValueError(
                "the data are real-only, or a processed spectrum: an FID needs a real and an "
                "imaginary column (after the time column, if any), or numbers such as 1+2j"
            )
        if roles[used[0]] == "imaginary" or roles[used[1]] == "real":
            used.reverse()
    return columns[used[0]] + 1j * columns[used[1]], [i for i in everything if i not in used]


def _is_axis(column: NDArray) -> bool:
    steps = np.diff(column)
    is_even = steps[0] != 0 and np.allclose(steps, steps[0], rtol=0.1, atol=0)
    return len(column) >= _FEWEST_POINTS_OF_AN_AXIS and bool(is_even)


def is_count(column: NDArray) -> bool:
    return bool(column[0] in (0, 1) and (np.diff(column) == 1).all())


def _with_times(
    record: Record, times: NDArray, printed: list[str], unit: str | None, dwell: float | None
) -> Record:
    steps = np.diff(times)
    if (steps < 0).all():
        raise spectrum_error("its axis falls, as ppm does", _AS_SPECTRUM)
    if not (steps > 0).all():
        row = int(np.argmin(steps > 0)) + 1
        raise ValueError(
            f"the time column does not rise at data row {row + 1} ({printed[row][:30]}): print it "
            "with more digits, remove it and give dwell, or name the columns if it is not time"
        )
    if not 1e-30 < steps.min() <= np.abs(times).max() + steps.min() < 1e30:
        raise ValueError("the time column's values are too large or too small to be times")
    if unit is None and times[0] < -0.1 * times[-1]:
        raise spectrum_error("its axis starts far below zero", "if it is time, give time_unit")
    if unit is None and dwell is not None and is_count(times):
        return record
    grid = time_column.even_grid(times, printed)
    start, step = grid or (times[0], float(steps.min()))
    if unit is not None:
        scale: float | None = time_column.SECONDS_PER_UNIT[unit]
    else:
        scale = time_column.seconds_per_unit(step, dwell if grid else None)
    if scale is None:
        return record
    if grid is None:
        return replace(record, uneven_time=(times - start) * scale, dead_time=start * scale)
    return replace(record, dwell=step * scale, dead_time=start * scale)
