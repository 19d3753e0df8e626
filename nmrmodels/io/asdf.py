"""JCAMP-DX's ``(X++(Y..Y))`` tables, in plain numbers or any of its compressed forms."""

import math
import re

import numpy as np
from numpy.typing import NDArray

from nmrmodels.io import limits


def _leading_digits(positive: str, negative: str) -> dict[str, str]:
    digits = {letter: str(digit) for digit, letter in enumerate(positive)}
    return digits | {letter: str(-digit) for digit, letter in enumerate(negative, 1)}


_VALUES = _leading_digits("@ABCDEFGHI", "abcdefghi")
_DIFFERENCES = _leading_digits("%JKLMNOPQR", "jklmnopqr")
_REPEATS = {letter: str(digit) for digit, letter in enumerate("STUVWXYZs", 1)}
_PLAIN = r"[+-]?(?:\d+\.?\d*|\.\d+)"
_PLAIN_TOKEN = re.compile(rf"{_PLAIN}(?:[Ee][+-]?\d+)?|[^\s,;]", re.A)
_COMPRESSED_TOKEN = re.compile(rf"[@%A-Za-s]\d*\.?\d*|{_PLAIN}(?:[Ee][+-]\d+)?|[^\s,;]", re.A)


def decode_table(lines: list[str], n_points: int) -> NDArray:
    """The `n_points` ordinates in `lines`, each of which starts with an abscissa."""
    table = "\n".join(lines)
    if _has_decimal_commas(table):
        table = table.replace(",", ".")
    pattern = _COMPRESSED_TOKEN if _is_compressed(table) else _PLAIN_TOKEN
    values: list[float] = []
    expects_check = False
    for number, line in enumerate(table.split("\n"), 1):
        try:
            row, ends_in_difference = _decode_row(
                pattern.findall(line)[1:], n_points + 1 - len(values)
            )
        except ValueError as error:
            raise ValueError(f"row {number} of a data table is damaged: {error}") from None
        if expects_check and row:
            # After a difference, the next row repeats the last value as a check.
            check = row.pop(0)
            is_closing_zero = check == 0 and not row and len(values) == n_points
            if not (math.isclose(check, values[-1], abs_tol=1e-6) or is_closing_zero):
                raise ValueError(f"row {number} of a data table is damaged: its check value fails")
        values += row
        expects_check = ends_in_difference
    limits.check_complete(len(values), n_points, "points in a table")
    return np.array(values)


def _has_decimal_commas(table: str) -> bool:
    # Commas may also separate numbers, but then they do not alternate with blanks.
    if "." in table or re.search(r",\d+,|,\s", table):
        return False
    return bool(re.search(r",\d+(?:[Ee][+-]\d+)?[ \t]+[+-]?\d+,\d", table))


def _is_compressed(table: str) -> bool:
    # E and e are both exponents and compressed digits; an exponent has a sign or follows a point.
    return bool(re.search("[@%A-Za-s]", re.sub(r"[Ee][+-]\d|\.\d*[Ee]\d", "", table)))


def _decode_row(tokens: list[str], room: int) -> tuple[list[float], bool]:
    row: list[float] = []
    difference = None
    for token in tokens:
        head, tail = token[0], token[1:]
        if head in _REPEATS and row:
            count = int(_REPEATS[head] + tail) - 1
            if count > room - len(row):
                raise ValueError("it repeats a value beyond the number of points in the header")
            last = row[-1]
            row += [last + (difference or 0.0) * step for step in range(1, count + 1)]
        elif head in _DIFFERENCES and row:
            difference = float(_DIFFERENCES[head] + tail)
            row.append(row[-1] + difference)
        else:
            difference = None
            row.append(float(_VALUES.get(head, head) + tail))
    if len(row) > room:
        raise ValueError("the table is longer than its header says")
    return row, difference is not None
