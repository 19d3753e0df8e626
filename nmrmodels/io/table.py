"""Tables of numbers in text, as people and spreadsheets save them."""

import re
from dataclasses import dataclass
from typing import NamedTuple

from nmrmodels.io.cells import (
    DELIMITERS,
    SAMPLED_LINES,
    clean,
    is_number,
    layout,
    number_positions,
    numbered_lines,
    split,
)
from nmrmodels.io.time_column import is_unit

_MISSING = re.compile(r"|-+|n/?a|null|none|#[\w/]+[!?]?", re.I)
_COMMENT = re.compile(r"#(?![A-Z/0]+[!?]|N/A)|%|//|```|~~~")
_REMARK_HEADING = re.compile(r"remark|comment|note", re.I)
_COUNT_OF_ROWS = re.compile(r"\d (?:data )?(?:points|rows|samples)", re.I)
# A number with a unit, an error or a power of ten. Dates and times of day do not match.
_ADORNED_NUMBER = re.compile(
    r"[<>~≈=+-]? ?[.,]?\d[\d.,]*(?:e[+-]?\d+)? ?"
    r"(?:[%+*]|[^\W\d_][^\W\d_.]{0,3}\.?|a\.u\.|(?:±|\+/?-).+|\(\d+\)|[x×*·] ?10.+)",
    re.I,
)
_WORD = re.compile(r"[^\W\d_]{3}")
# More than these below the rows are not a closing remark, but data in another form.
_MOST_CLOSING_LINES = 20


@dataclass(frozen=True)
class Table:
    """Columns of numbers spelt as Python spells them, and the lines above them."""

    columns: list[list[str]]
    header: list[str]
    delimiter: str
    positions: tuple[int, ...]  # of the columns, among a row's cells
    has_remarks: bool

    def name_rows(self) -> list[list[str]]:
        """The header lines that have a cell for each column, without those of remarks."""
        rows = []
        for line in self.header:
            # A unit in brackets belongs to the name before it.
            line = re.sub(r" +(?=[(\[])| (?=/)|(?<=/) ", "", line.lstrip("#%/ "))
            names = (self._names(split(line, d)) for d in (self.delimiter, *DELIMITERS))
            if cells := next(filter(None, names), None):
                rows.append(cells)
        return rows

    def _names(self, cells: list[str]) -> list[str] | None:
        if len(cells) == len(self.columns):
            return cells
        if len(cells) > self.positions[-1] and (
            self.has_remarks or _REMARK_HEADING.search(cells[-1])
        ):
            return [cells[position] for position in self.positions]
        return None


class _Line(NamedTuple):
    number: int
    text: str
    cells: list[str]

    def __str__(self) -> str:
        return f"line {self.number} ({self.text[:60]!r})"


def parse_table(lines: list[str]) -> Table:
    """Find the table in `lines`; any line among its rows that is not like them is an error."""
    content = [(number, text) for number, text in numbered_lines(lines) if text.strip(' \t,;|"')]
    if not content:
        raise ValueError("the file is empty")
    uncommented = [(number, text) for number, text in content if not _COMMENT.match(text.lstrip())]
    delimiter, positions = layout([text for _, text in uncommented])
    if not positions:
        raise ValueError(
            "no columns of numbers were found, and it is no other known format: "
            "remove any units from the rows of data"
        )
    candidates = [_Line(number, text, split(text, delimiter)) for number, text in uncommented]
    rows = _rows(candidates, delimiter, positions)
    header = [text for number, text in content if number < rows[0].number]
    has_remarks = any(len(row.cells) > len(positions) for row in rows)
    if has_remarks:
        _check_remarks(rows, header, delimiter, positions)
    columns = [[row.cells[position] for row in rows] for position in positions]
    return Table(_with_decimal_points(columns), header, delimiter, positions, has_remarks)


def looks_like_table(lines: list[str], fewest_columns: int = 2, remarks: bool = True) -> bool:
    """Whether most of the last lines are rows of numbers, where a complex one counts as two."""
    sample = [clean(line) for line in lines if line.strip()][-SAMPLED_LINES:]
    delimiter, positions = layout(sample)
    n_rows = 0
    for cells in (split(line, delimiter) for line in sample):
        found = number_positions(cells, delimiter)
        n_parts = sum(1 + (cells[at].lower().rstrip(")")[-1] in "ij") for at in found)
        # One number among words is a parameter or a line of a log.
        is_row = len(found) == len(cells) or (remarks and found == positions and n_parts > 1)
        n_rows += is_row and n_parts >= fewest_columns
    return n_rows > len(sample) / 2


def _rows(lines: list[_Line], delimiter: str, positions: tuple[int, ...]) -> list[_Line]:
    """The rows of data, between any header and any closing lines."""
    is_row = _which_are_rows(lines, delimiter, positions)
    first, stop = is_row.index(True), len(lines) - is_row[::-1].index(True)
    # Words beside numbers make a title, not a row with a remark, unless a row comes next.
    while len(lines[first].cells) > len(positions) and first + 1 < stop and not is_row[first + 1]:
        first = is_row.index(True, first + 1)
    widths = {len(line.cells) for line in lines[first:stop]}
    _check_header(lines[:first], widths, delimiter)
    strays = [lines[index] for index in range(first, stop) if not is_row[index]]
    is_short = len(lines) - stop <= _MOST_CLOSING_LINES
    strays += [line for line in lines[stop:] if not (is_short and _is_closing(line, widths))]
    if strays:
        raise ValueError(
            f"{strays[0]} is not a row of {len(positions)} numbers like those above it: the file "
            "is truncated or mixed; correct or remove that line"
        )
    return lines[first:stop]


def _which_are_rows(lines: list[_Line], delimiter: str, positions: tuple[int, ...]) -> list[bool]:
    found = [(number_positions(line.cells, delimiter), len(line.cells)) for line in lines]
    # A remark may happen to be a number, in a last column that holds words in other rows.
    widths = {width for at, width in found if at == positions and delimiter != " "}
    return [at == positions or (n in widths and at == (*positions, n - 1)) for at, n in found]


def _is_closing(line: _Line, widths: set[int]) -> bool:
    """Whether a line below the rows is a remark such as END, and not a damaged row."""
    if not re.search(r"\d", line.text) or _COUNT_OF_ROWS.search(line.text):
        return True
    starts_as_row = len(line.cells) in widths and is_number(line.cells[0])
    return bool(_WORD.search(line.text)) and not starts_as_row


def _check_header(header: list[_Line], widths: set[int], delimiter: str) -> None:
    """A damaged first row must not pass for a header, which would shift every time."""
    for line in header:
        cells = line.cells
        n_numbers = sum(map(is_number, cells))
        if not n_numbers:
            continue
        is_like_rows = len(cells) in widths
        if n_numbers == len(cells) or (is_like_rows and n_numbers > 1):
            raise _ambiguous(line, "a damaged row")
        starts_as_data = re.search(r"\d", cells[0]) or _MISSING.fullmatch(cells[0])
        has_gap = delimiter != " " and any(cell and _MISSING.fullmatch(cell) for cell in cells)
        starts_with_numbers = len(cells) > 1 and all(map(is_number, cells[:2]))
        is_suspect = starts_with_numbers or (starts_as_data and (is_like_rows or has_gap))
        if is_suspect and line is header[-1]:
            raise _ambiguous(line, "a damaged row")


def _check_remarks(
    rows: list[_Line], header: list[str], delimiter: str, positions: tuple[int, ...]
) -> None:
    """Words beside the numbers are dropped, so they must not change what the numbers mean."""
    first, *others = rows
    words = [cell for position, cell in enumerate(first.cells) if position not in positions]
    for word in filter(is_unit, words):
        if all(word in row.cells for row in others):
            raise ValueError(f"every row has the unit {word!r}: move it to its column's name")
    for position in set(range(len(first.cells))) - set(positions):
        cells = {row.cells[position] for row in rows if len(row.cells) > position}
        adorned = sorted(filter(_ADORNED_NUMBER.fullmatch, cells))
        if len(adorned) > len(rows) / 2:
            raise ValueError(
                f"column {position + 1} holds values such as {adorned[0][:30]!r}: write plain "
                "numbers, with any unit in the column's name, or remove the column"
            )
    # Alone, and with no names above it, the first row's remark may as well belong to a title.
    is_alone = any(words) and all(len(row.cells) <= positions[-1] + 1 for row in others)
    above = split(header[-1], delimiter) if header else []
    has_names = len(above) >= len(positions) and not any(map(is_number, above))
    if is_alone and len(first.cells) > positions[-1] + 1 and not has_names:
        raise _ambiguous(first, "a row with a remark")


def _ambiguous(line: _Line, alternative: str) -> ValueError:
    return ValueError(
        f"{line} is ambiguous, either a header or {alternative}: correct it, or start it with #"
    )


def _with_decimal_points(columns: list[list[str]]) -> list[list[str]]:
    cells = [cell for column in columns for cell in column]
    with_comma = [cell for cell in cells if "," in cell]
    if not with_comma:
        return columns
    with_point = [cell for cell in cells if "." in cell]
    commas_can_group = all(re.fullmatch(_grouped(",", r"\."), cell) for cell in with_comma)
    points_can_group = all(re.fullmatch(_grouped(r"\.", ","), cell) for cell in with_point)
    if commas_can_group and not points_can_group:
        return [[cell.replace(",", "") for cell in column] for column in columns]
    if points_can_group and (not commas_can_group or len(with_comma) == len(cells)):
        return [[cell.replace(".", "").replace(",", ".") for cell in c] for c in columns]
    raise ValueError(
        f"the comma in {with_comma[0]!r} is ambiguous, either a decimal comma or a thousands "
        "separator: save the numbers with decimal points and no grouping"
    )


def _grouped(separator: str, decimal: str) -> str:
    return rf"[+-]?[1-9]\d{{0,2}}(?:{separator}\d{{3}})+(?:{decimal}\d*)?"
