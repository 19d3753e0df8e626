"""Tables of numbers in text, as people and spreadsheets save them."""

import csv
import re
import unicodedata
from dataclasses import dataclass

_UNSIGNED = r"(?:\d+(?:[.,]\d+)*[.,]?|[.,]\d+)(?:[ed][+-]?\d+)?"
_NUMBER = re.compile(
    rf"\(?[+-]?(?:{_UNSIGNED}(?:[ij]|[+-]{{1,2}}{_UNSIGNED}\*?[ij])?|nan|inf(?:inity)?)\)?",
    re.I | re.A,
)
_SPACED_IMAGINARY = re.compile(rf"(?<=[\d.]) ?([+-]) ?(?={_UNSIGNED}[ij]\b)", re.I)
_MISSING = re.compile(r"|-+|n/?a|null|none|#[\w/]+[!?]?", re.I)
_COMMENT = re.compile(r"#(?![A-Z/0]+[!?]|N/A)|%|//")
_DASHES = str.maketrans("−–", "--")
_DELIMITERS = (";", "\t", "|", ",", " ")
_MAX_LINE_LENGTH = 2000
_SAMPLED_LINES = 50


@dataclass(frozen=True)
class Table:
    """Columns of numbers spelt as Python spells them, and the lines above them."""

    columns: list[list[str]]
    header: list[str]
    delimiter: str

    def name_rows(self) -> list[list[str]]:
        """The header lines that have one cell for each column."""
        rows = []
        for line in self.header:
            # A unit in brackets belongs to the name before it.
            line = re.sub(r" +(?=[(\[])| (?=/)|(?<=/) ", "", line.lstrip("#%/ "))
            splits = (split(line, delimiter) for delimiter in (self.delimiter, *_DELIMITERS))
            if cells := next((s for s in splits if len(s) == len(self.columns)), None):
                rows.append(cells)
        return rows


def parse_table(lines: list[str]) -> Table:
    """Find the table in `lines`; any row that is not like the others is an error."""
    cleaned = [(number, _clean(line)) for number, line in enumerate(lines, 1)]
    content = [(number, line) for number, line in cleaned if line.strip(' \t,;|"')]
    if not content:
        raise ValueError("the file is empty")
    delimiter = _delimiter([line for _, line in content])
    header: list[tuple[int, str]] = []
    rows: list[list[str]] = []
    for number, line in content:
        cells = _cells(line, delimiter)
        if _is_numeric(cells) and (not rows or len(cells) == len(rows[0])):
            rows.append(cells)
        elif not rows:
            header.append((number, line))
        elif cells:
            raise ValueError(
                f"line {number} ({line[:60]!r}) is not a row of {len(rows[0])} numbers like "
                "those above it: the file is truncated or mixed; correct or remove that line"
            )
    if not rows:
        raise ValueError(
            "no columns of numbers were found, and it is no other known format: "
            "remove any words or units from the rows of data"
        )
    _check_header(header, delimiter, len(rows[0]))
    return Table(_with_decimal_points(rows), [line for _, line in header], delimiter)


def looks_like_table(lines: list[str]) -> bool:
    """Whether most of the last lines are rows of an FID, which have two numbers or more."""
    sample = [_clean(line) for line in lines if line.strip()][-_SAMPLED_LINES:]
    delimiter = _delimiter(sample)
    rows = [cells for line in sample if _is_numeric(cells := split(line, delimiter))]
    wide = [row for row in rows if len(row) > 1 or row[0].lower().rstrip(")")[-1] in "ij"]
    return len(wide) > len(sample) / 2


def split(line: str, delimiter: str) -> list[str]:
    """The cells of a line, without quotes or empty cells at the end."""
    if len(line) > _MAX_LINE_LENGTH:
        return [line]
    if delimiter == " ":
        cells = line.split()
    elif '"' in line:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    else:
        cells = line.split(delimiter)
    cells = [cell.strip().strip("\"'") for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _clean(line: str) -> str:
    line = line[: _MAX_LINE_LENGTH + 1].rstrip()
    line = line if line.isascii() else unicodedata.normalize("NFKC", line).translate(_DASHES)
    return _SPACED_IMAGINARY.sub(r"\1", line) if "j" in line or "i" in line else line


def _is_numeric(cells: list[str]) -> bool:
    return bool(cells) and all(map(_NUMBER.fullmatch, cells))


def _delimiter(lines: list[str]) -> str:
    sample = lines[:: max(1, len(lines) // _SAMPLED_LINES)]

    def score(delimiter: str) -> tuple[int, int]:
        rows = [cells for line in sample if _is_numeric(cells := split(line, delimiter))]
        return len(rows), sum(map(len, rows))

    best = max(_DELIMITERS, key=score)
    # In "1,5+2,5j" the commas can only be decimal.
    if best == "," and all(re.fullmatch(r"\(?-?\d+,\d+[+-]\d+,\d+[ij]\)?", s) for s in sample[-2:]):
        return " "
    return best


def _cells(line: str, delimiter: str) -> list[str]:
    return [] if _COMMENT.match(line.lstrip()) else split(line, delimiter)


def _check_header(header: list[tuple[int, str]], delimiter: str, width: int) -> None:
    """A damaged first row must not pass for a header, which would shift every time."""
    for number, line in header:
        cells = _cells(line, delimiter)
        n_numbers = sum(bool(_NUMBER.fullmatch(cell)) for cell in cells)
        if len(cells) != width or not n_numbers:
            continue
        starts_as_data = re.search(r"\d", cells[0]) or _MISSING.fullmatch(cells[0])
        if n_numbers > 1 or (starts_as_data and number == header[-1][0]):
            raise ValueError(
                f"line {number} ({line[:60]!r}) is ambiguous, either a header or a damaged row: "
                "correct it, or start it with #"
            )


def _with_decimal_points(rows: list[list[str]]) -> list[list[str]]:
    columns = [list(column) for column in zip(*rows, strict=True)]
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
