"""Lines of text as cells: what separates them, and which of them are numbers."""

import csv
import re
import unicodedata
from collections import Counter

_UNSIGNED = r"(?:\d+(?:[.,]\d+)*[.,]?|[.,]\d+)(?:[ed][+-]?\d+)?"
_NUMBER = re.compile(
    rf"\(?[+-]?(?:{_UNSIGNED}(?:[ij]|[+-]{{1,2}}{_UNSIGNED}\*?[ij])?|nan|inf(?:inity)?)\)?",
    re.I | re.A,
)
_SPACED_IMAGINARY = re.compile(rf"(?<=[\d.]) ?([+-]) ?(?={_UNSIGNED}[ij]\b)", re.I)
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}(?:[ '’]\d{3})+(?:[.,]\d*)?", re.A)
_TRAILING_MINUS = re.compile(r"([.,]?\d[\d.,'’ ]*?(?:e[+-]?\d+)?) ?-", re.I | re.A)
_FIXED_SPACES = "\xa0\u2009\u202f"
_GROUPED_BY_FIXED_SPACE = re.compile(
    rf"(?<![\d.,{_FIXED_SPACES}])[1-9]\d{{0,2}}(?:[{_FIXED_SPACES}]\d{{3}})+(?!\d)"
)
# What the wrong delimiter leaves: parts of several numbers, with the right one between them.
_DEBRIS = re.compile(r"(?=.*[\s;|,])(?=.*\d)[\d\s;|,.e+-]+", re.I)
_STARTS_WITH_NUMBER = re.compile(r"[\s\"(+-]*[.,]?\d")
_OPEN_QUOTE = re.compile(r'[\s+-]*\d[^"]*[,;\t]"[^"]*(?:""[^"]*)*$')
# In "1,5+2,5j" and in "1,5 234,5" the commas are decimal.
_DECIMAL_COMMAS = re.compile(r"\(?-?\d+,\d+[+-]\d+,\d+[ij]\)?| *-?\d+(,\d+)?( +-?\d+(,\d+)?)+")
_BEFORE_COMMENT = re.compile(r"(?<=[\d.ij]) +(?=#)")
_DASHES = str.maketrans("−–‐‒", "----")
DELIMITERS = (";", "\t", "|", ",", " ")
_WIDE_BLANK = "  "
_MAX_LINE_LENGTH = 2000
SAMPLED_LINES = 50
_LAST_LINES = 4  # even the shortest FID has these
# A long header of names with values must not outweigh a short table, whose rows open with numbers.
_LEADING_WEIGHT = 10


def numbered_lines(lines: list[str]) -> list[tuple[int, str]]:
    """The cleaned lines with their numbers; a quoted remark that runs on stays with its row."""
    joined: list[tuple[int, str]] = []
    for number, line in enumerate(map(clean, lines), 1):
        # A line that starts with a number is a row, so a stray quote cannot swallow any.
        if joined and _OPEN_QUOTE.match(joined[-1][1]) and not _STARTS_WITH_NUMBER.match(line):
            joined[-1] = (joined[-1][0], clean(f"{joined[-1][1]} {line}"))
        else:
            joined.append((number, line))
    return joined


def clean(line: str) -> str:
    """The line with plain digits, signs and blanks."""
    line = line[: _MAX_LINE_LENGTH + 1].rstrip()
    if not line.isascii():
        # Beside ordinary blanks, spaces that do not break can only be between thousands.
        if re.search(r"\S[ \t]", line):
            line = _GROUPED_BY_FIXED_SPACE.sub(lambda match: "".join(match[0].split()), line)
        line = unicodedata.normalize("NFKC", line).translate(_DASHES)
    return _SPACED_IMAGINARY.sub(r"\1", line) if "j" in line or "i" in line else line


def split(line: str, delimiter: str) -> list[str]:
    """The cells of a line, without quotes, blanks between thousands, or empty cells at the end."""
    if len(line) > _MAX_LINE_LENGTH:
        return [line]
    if "#" in line and '"' not in line:
        line = _BEFORE_COMMENT.sub(delimiter, line, count=1)
    if '"' in line and delimiter != _WIDE_BLANK:
        line = " ".join(line.split()) if delimiter == " " else line
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    elif delimiter == _WIDE_BLANK:
        cells = re.split(r"\s{2,}", line.strip())
    else:
        cells = line.split(None if delimiter == " " else delimiter)
    cells = [cell.strip().strip("\"'") for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return [_plainly_spelt(cell) for cell in cells]


def _plainly_spelt(cell: str) -> str:
    if cell.endswith("-") and (match := _TRAILING_MINUS.fullmatch(cell)):
        cell = f"-{match[1]}"
    return re.sub("[ '’]", "", cell) if _GROUPED.fullmatch(cell) else cell


def is_number(cell: str) -> bool:
    """Whether a cell is a real or complex number in any of the usual spellings."""
    return bool(_NUMBER.fullmatch(cell))


def number_positions(cells: list[str], delimiter: str) -> tuple[int, ...]:
    """Where a row's numbers are. Between blanks, a remark takes up the rest of its line."""
    positions = [index for index, cell in enumerate(cells) if _NUMBER.fullmatch(cell)]
    if delimiter == " ":
        return tuple(index for n, index in enumerate(positions) if index == positions[0] + n)
    return tuple(positions)


def layout(lines: list[str]) -> tuple[str, tuple[int, ...]]:
    """The delimiter that finds the most numbers in like rows, and the positions of those."""
    sample = lines[:: max(1, len(lines) // SAMPLED_LINES)]
    fits = {delimiter: _commonest_row(sample, delimiter) for delimiter in DELIMITERS}
    best = max(DELIMITERS, key=lambda delimiter: fits[delimiter][0])
    if best == "," and all(map(_DECIMAL_COMMAS.fullmatch, lines[-_LAST_LINES:])):
        best = " "
    if best == " ":
        wide = (d for d in ("\t", _WIDE_BLANK) if _has_blanks_between_thousands(lines, d))
        best = next(wide, best)
    return best, _commonest_row(sample, best)[1]


def _commonest_row(lines: list[str], delimiter: str) -> tuple[tuple[int, int], tuple[int, ...]]:
    """A score (more numbers, then fewer other cells) and the positions of the numbers."""
    numbers: Counter[tuple[int, ...]] = Counter()
    others: Counter[tuple[int, ...]] = Counter()
    for cells in (split(line, delimiter) for line in lines):
        positions = number_positions(cells, delimiter)
        if positions and not _has_debris(cells):
            numbers[positions] += len(positions) * (_LEADING_WEIGHT if positions[0] == 0 else 1)
            others[positions] += len(cells) - len(positions)
    return max((((numbers[at], -others[at]), at) for at in numbers), default=((0, 0), ()))


def _has_debris(cells: list[str]) -> bool:
    return any(
        _DEBRIS.fullmatch(cell) and (cell[-1] == "," or not is_number(cell)) for cell in cells
    )


def _has_blanks_between_thousands(lines: list[str], delimiter: str) -> bool:
    """Whether this wider blank parts the columns, and single ones lie only within numbers."""
    # The large numbers of an FID are at its start.
    sample = lines[:SAMPLED_LINES] + lines[:: max(1, len(lines) // SAMPLED_LINES)]
    is_grouped = False
    for line in sample:
        cells = split(line, delimiter)
        n_whole = len(number_positions(cells, delimiter))
        # A cell such as "0.5 ok" shows that a single blank parts columns too.
        n_opening = sum(is_number(cell.partition(" ")[0]) for cell in cells)
        if _has_debris(cells) or 1 < n_whole < n_opening:
            return False
        is_grouped |= 1 < n_whole < len(number_positions(split(line, " "), " "))
    return is_grouped
