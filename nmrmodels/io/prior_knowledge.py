"""pyAMARES's prior-knowledge files. Cells are parsed, and never evaluated as code."""

import csv
import io
import math
import os
import re
import zipfile
from pathlib import Path
from typing import NamedTuple

from nmrmodels.checking import as_path
from nmrmodels.io import limits, storage
from nmrmodels.io.decoding import read_lines

QUANTITIES = ("amplitude", "chemicalshift", "linewidth", "phase", "g")

_LABELS = {
    "amplitude": r"amp[a-z]*",
    "chemicalshift": r"chem[a-z]*|shifts?|freq[a-z]*|ppm|position",
    "linewidth": r"(?:line)?widths?|lw|fwhm|damping",
    "phase": r"phases?|phi",
    "g": r"g|gauss[a-z]*|lineshape",
}
# The units of each row's plain numbers; a label that names another is refused.
_FOREIGN_UNITS = {"chemicalshift": r"\bhz\b", "linewidth": r"\bppm\b", "phase": r"\brad"}
_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?"
_TOKEN = re.compile(rf"\s*(?:({_NUMBER})\s*(hz\b|ppm\b)?|([^\W\d]\w*)|([-+*/()]))", re.I)
_MOST_TOKENS = 100  # which also limits the depth of brackets
_MOST_CELLS = 1000  # in either direction, of a worksheet


class Expression(NamedTuple):
    """``factor·(the same quantity of the line source) + offset``; with no source, a number."""

    offset: float
    factor: float = 0.0
    source: str | None = None


class Knowledge(NamedTuple):
    """About one quantity of one line, in the file's units. Ties lead to untied lines."""

    value: Expression
    lower: float
    upper: float
    place: str  # of its bounds, for messages
    value_place: str

    @property
    def is_fixed(self) -> bool:
        return self.lower == self.upper


class _Row(NamedTuple):
    number: int
    cells: list[str]


def read_prior_knowledge(
    path: str | os.PathLike[str], mhz: float
) -> dict[str, dict[str, Knowledge]]:
    """By line and then quantity. `mhz` converts the units within expressions."""
    file = as_path("path", path)
    if not file.is_file():
        raise FileNotFoundError(f"there is no file {path}")
    try:
        return _lines(_rows(file), mhz)
    except (ValueError, csv.Error) as error:
        raise ValueError(f"cannot read the prior knowledge in {path}: {error}") from None


def _rows(file: Path) -> list[_Row]:
    """The names, the five rows of values and the five of bounds."""
    limits.check_limit(storage.size(file), limits.MAX_HEADER_BYTES, "bytes")
    if storage.read_start(file, 2) == b"\xd0\xcf":
        raise ValueError("this is an old Excel file: save it as .xlsx or .csv")
    table, delimiter = (_worksheet(file), None) if zipfile.is_zipfile(file) else _text(file)
    rows = []
    for number, cells in enumerate(table, 1):
        cells = [cell.replace("−", "-").strip() for cell in cells]
        end = next((i for i, cell in enumerate(cells) if "#" in cell), None)
        if end is not None:
            cells = [*cells[:end], cells[end].partition("#")[0].strip("\"' ")]
        if any(cells):
            rows.append(_Row(number, cells))
    rows = _without_headings(rows)
    return rows if delimiter == "," else _with_decimal_points(rows)


def _without_headings(rows: list[_Row]) -> list[_Row]:
    """A title or heading has its first cell alone."""
    count = len(QUANTITIES)
    filled = [index for index, row in enumerate(rows) if any(row.cells[1:])]
    # The names are the last row before the first values.
    first = next((index for index in filled if _holds_values(rows[index])), 0)
    names, rest = [rows[i] for i in filled if i < first][-1:], rows[first + count :]
    if len(rest) > count and not any(rest[0].cells[1:]) and not _quantity(rest[0]):
        rest = rest[1:]
    if not names or len(rest) < count or any(any(row.cells[1:]) for row in rest[count:]):
        found = ", ".join(row.cells[0][:20] for row in rows[:20]) or "nothing"
        raise ValueError(
            f'expected these rows: the names, "Initial Values", {", ".join(QUANTITIES)}, '
            f'"Bounds" and those five again; found {found}'
        )
    return [*names, *_in_order(rows[first : first + count]), *_in_order(rest[:count])]


def _holds_values(row: _Row) -> bool:
    return bool(_quantity(row) or re.fullmatch(_NUMBER, row.cells[1], re.I))


def _quantity(row: _Row) -> str | None:
    """What a row's label names, in any case and with any unit."""
    label = re.sub(r"[(\[/].*| in .*|[\s_.:-]", "", row.cells[0].lower())
    return next((name for name in QUANTITIES if re.fullmatch(_LABELS[name], label)), None)


def _in_order(rows: list[_Row]) -> list[_Row]:
    """By their labels, or by position as in pyAMARES if no label says otherwise."""
    labels = [_quantity(row) for row in rows]
    if set(labels) == set(QUANTITIES):
        rows = [rows[labels.index(name)] for name in QUANTITIES]
    for row, name in zip(rows, QUANTITIES, strict=True):
        if _quantity(row) not in (name, None):
            raise ValueError(
                f"row {row.number} is labelled {row.cells[0][:30]!r}, where {name} is expected: "
                f"label the five rows {', '.join(QUANTITIES)}"
            )
        if name in _FOREIGN_UNITS and re.search(_FOREIGN_UNITS[name], row.cells[0], re.I):
            raise ValueError(
                f"row {row.number} is labelled {row.cells[0][:30]!r}, but shifts must be in ppm, "
                "widths in Hz and phases in degrees"
            )
    return rows


def _with_decimal_points(rows: list[_Row]) -> list[_Row]:
    """For a file whose cells are not parted by commas, so that those may be decimal."""
    names, *others = rows
    values = [cell for row in others[: len(QUANTITIES)] for cell in row.cells[1:]]
    has_commas = any(re.search(r"\d,\d", cell) for cell in values)

    def spelt(cell: str) -> str:
        is_range = "(" in cell or ")" in cell
        is_parted = ";" in cell or (len(re.findall(r",\s", cell)) == 1 and "." not in cell)
        if (has_commas and not is_range) or is_parted or cell in values:
            return re.sub(r"(?<=\d),(?=\d)", ".", cell)
        if has_commas and re.fullmatch(r"\([+-]?\d+,\d+|[+-]?\d+,\d+\)", cell):
            raise ValueError(f"the comma in {cell!r} is ambiguous: write bounds as (low; high)")
        return cell

    return [names, *(_Row(row.number, [*map(spelt, row.cells)]) for row in others)]


def _text(file: Path) -> tuple[list[list[str]], str]:
    """The cells, and what parts them."""
    lines = read_lines(file)
    amplitudes = next((x for x in lines if re.match(r"\W*amp", x, re.I)), "\n".join(lines))
    unquoted = re.sub(r'"[^"]*"', "", amplitudes)
    delimiter = next((x for x in "\t;|" if x in unquoted), ",")
    content = io.StringIO("\n".join(lines))
    return list(csv.reader(content, delimiter=delimiter, skipinitialspace=True)), delimiter


def _worksheet(file: Path) -> list[list[str]]:
    import openpyxl  # slow to import

    try:
        with file.open("rb") as stream:
            sheet = openpyxl.load_workbook(stream, read_only=True, data_only=True).worksheets[0]
            sheet.reset_dimensions()
            rows = sheet.iter_rows(max_row=_MOST_CELLS, max_col=_MOST_CELLS, values_only=True)
            return [["" if x is None else str(x) for x in row] for row in rows]
    except Exception as error:  # openpyxl has many kinds, from XML's to zip's
        raise ValueError(f"it is not a readable .xlsx workbook ({str(error)[:80]})") from None


def _lines(rows: list[_Row], mhz: float) -> dict[str, dict[str, Knowledge]]:
    width = max(i for row in rows for i, cell in enumerate(row.cells) if cell) + 1
    names = (rows[0].cells + [""] * width)[1:width]
    for column, name in enumerate(names, 2):
        if not name or names.count(name) > 1:
            raise ValueError(
                f"row {rows[0].number}, column {column}: each line needs a name of its own. "
                "In a CSV file, bounds need quotes around them"
            )
    lines: dict[str, dict[str, Knowledge]] = {name: {} for name in names}
    for quantity, values, bounds in zip(QUANTITIES, rows[1:6], rows[6:], strict=True):
        units = {"chemicalshift": {"hz": 1 / mhz, "ppm": 1.0}, "linewidth": {"hz": 1.0, "ppm": mhz}}
        earlier: dict[str, Expression] = {}
        for column, name in enumerate(names, 1):
            for row in (values, bounds):
                text = (row.cells + [""] * width)[column]
                place = f"row {row.number} ({quantity}), column {column + 1} ({name})"
                try:
                    if row is values:
                        value_place = place
                        blank = "0" if quantity == "g" else ""
                        parser = _Parser(text or blank, units.get(quantity, {}), earlier)
                        value = parser.whole()
                        if quantity == "chemicalshift" and value.source and parser.has_bare_term:
                            # pyAMARES takes it in Hz, and its manual says ppm.
                            raise ValueError("give the offset its unit, Hz or ppm")
                    else:
                        lower, upper = _bounds(text, units.get(quantity, {}))
                except ValueError as error:
                    raise ValueError(f"{place}: cannot read {text[:60]!r}: {error}") from None
            value = Expression(lower) if lower == upper else value  # even over a tie, as pyAMARES
            lines[name][quantity] = Knowledge(value, lower, upper, place, value_place)
            earlier[name] = value if value.source else Expression(0.0, 1.0, name)
    return lines


def _bounds(text: str, units: dict[str, float]) -> tuple[float, float]:
    def number(part: str, missing: float) -> float:
        if re.fullmatch(r"\s*([+-]?(np\.)?inf|none|nan)?\s*", part, re.I):
            return missing
        return _Parser(part, units, {}).whole().offset

    parts = re.split("[,;]", text.removeprefix("(").removesuffix(")"))
    is_bracketed = text.startswith("(") or text.endswith(")")
    if len(parts) > 2 or (len(parts) == 2 and not is_bracketed):
        raise ValueError('expected "(low, high)", "(low,", ",high)", one number or nothing')
    if len(parts) == 1 and text.startswith("(") != text.endswith(")"):
        parts = [parts[0], ""] if text.startswith("(") else ["", parts[0]]
    lower, upper = number(parts[0], -math.inf), number(parts[-1], math.inf)
    if lower > upper:
        raise ValueError("the lower bound is above the upper")
    return lower, upper


class _Parser:
    """Recursive descent over sums and products that are linear in one of the `known` lines."""

    def __init__(self, text: str, units: dict[str, float], known: dict[str, Expression]) -> None:
        self._units, self._known = units, known
        self.has_bare_term = False  # whether a number without a unit is added
        self._n_units = 0
        self._tokens, end = list[re.Match](), 0
        while (token := _TOKEN.match(text.rstrip(), end)) and len(self._tokens) < _MOST_TOKENS:
            self._tokens.append(token)
            end = token.end()
        if rest := text[end:].strip():
            hint = "; write decimals with a point" * rest.startswith(",")
            raise ValueError(f"{rest[0]!r} has no meaning here{hint}")

    def whole(self) -> Expression:
        value = self._sum()
        if self._tokens:
            raise ValueError(f"{self._tokens[0][0].strip()!r} was not expected")
        if not math.isfinite(value.offset + value.factor):
            raise ValueError("it is not finite")
        return value

    def _take(self, symbols: str) -> str | None:
        if self._tokens and self._tokens[0][4] and self._tokens[0][4] in symbols:
            return self._tokens.pop(0)[4]
        return None

    def _sum(self) -> Expression:
        total = self._product()
        while symbol := self._take("+-"):
            term = _scaled(self._product(), -1 if symbol == "-" else 1)
            if total.source and term.source and total.source != term.source:
                raise ValueError("a value can be tied to only one other line")
            source = total.source or term.source
            total = Expression(total.offset + term.offset, total.factor + term.factor, source)
        return total

    def _product(self) -> Expression:
        n_units, total = self._n_units, self._factor()
        while symbol := self._take("*/"):
            other = self._factor()
            if other.source and (total.source or symbol == "/"):
                raise ValueError("a tie must be a number times another line, plus a number")
            if symbol == "/" and not other.offset:
                raise ValueError("it divides by zero")
            if other.source:
                total, other = other, total
            total = _scaled(total, other.offset if symbol == "*" else 1 / other.offset)
        if total.offset and not total.source and self._n_units == n_units:
            self.has_bare_term = True
        return total

    def _factor(self) -> Expression:
        if sign := self._take("+-"):
            return _scaled(self._factor(), -1 if sign == "-" else 1)
        if self._take("("):
            value = self._sum()
            if not self._take(")"):
                raise ValueError("a bracket is not closed")
            return value
        if not self._tokens or self._tokens[0][4]:
            raise ValueError("expected a number or the name of a line")
        number, unit, name, _ = self._tokens.pop(0).groups()
        self._n_units += bool(unit)
        if name and name not in self._known:
            alike = [known for known in self._known if known.lower() == name.lower()]
            name = alike[0] if len(alike) == 1 else name
        if name and name not in self._known:
            valid = ", ".join(self._known)
            raise ValueError(
                f"{name} is no line to its left" + f"; those are {valid}" * bool(valid)
            )
        if unit and unit.lower() not in self._units:
            raise ValueError(f"this row has no unit {unit}")
        scale = self._units[unit.lower()] if unit else 1
        return self._known[name] if name else Expression(float(number) * scale)


def _scaled(value: Expression, factor: float) -> Expression:
    return Expression(value.offset * factor, value.factor * factor, value.source)
