"""What each column of a decay's table holds: by its heading, or failing that by its numbers."""

import re
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from nmrmodels.io import text, time_column
from nmrmodels.io.record import warn
from nmrmodels.io.table import Table

_UNIT_OPENING = re.compile(r"[(\[{/,]| in ")
_TIME = (
    r"(?:\w+ )*(?:times?|delays?|tau|zeit|temps|tiempo)\d?(?: \w+)?|(?:echo|mixing|inversion)time"
    r"|t|τ|x\d*|v[dp](?: ?list)?|t ?(?:e|i|r|sl|mix|echo)|d\d\d?|b|b ?val(?:ues?)?|b factor"
)
_SETTING = r"gradients?(?: \w+)?|grad|g|q|gzlvl\d|difflist|vc(?: ?list)?|counts?|loops?"
_SIGNAL = r"(?:\w+ )*(?:intensity|signal|amplitude|integral|area|height)s?(?: \w+)?|[yism]|mz"
_COUNTER = r"index|idx|n|nr|no|#|number|points?|row|unnamed.*|echo(?:es)?(?: (?:no|nr|number))?"
_ERROR = re.compile(
    r"±|\+/?-|σ|^[dδΔ][iysm]$|^u$|(?<![a-z])(?:[xy]?err(?:ors?|s)?|s[. ]*(?:e[. ]*m?|d)|rsd"
    r"|std?(?:d?ev|err)|std|dev(?:iation)?|sigma|unc|uncert[a-z]*|ci|noise|var(?:iance)?|weights?)(?![a-z])",
    re.I,
)
_DERIVED = re.compile(r"(?<![a-z])(?:fit|resid|calc(?!i)|phase)", re.I)
_MEASURE = re.compile(r"(?<![\w.])\d")  # as in "400 MHz", which belongs to a title
_LARGEST_ERROR_SHARE = 0.2
_EVEN, _GEOMETRIC, _IRREGULAR = range(3)


class Heading(NamedTuple):
    """A column's name as written, without its unit, and the seconds in that unit if it is time."""

    text: str
    stem: str
    seconds: float | None

    def matches(self, pattern: str) -> bool:
        # A lone capital, as in "A, B, C", more often labels a signal.
        is_label = len(self.stem) == 1 and self.stem.isupper()
        return not is_label and bool(re.fullmatch(pattern, self.stem, re.I))


def headings_of(table: Table) -> list[Heading]:
    """From the last line of names, with the one above it if that line only has their units."""
    rows = table.name_rows()
    if not rows:
        return [Heading("", "", None)] * len(table.columns)
    *above, names = rows
    if above and any(map(_is_unit, names)) and not any(map(_MEASURE.search, above[-1])):
        names = [f"{name}({unit})" for name, unit in zip(above[-1], names, strict=True)]
    return [_heading(name) for name in names]


def _is_unit(cell: str) -> bool:
    return bool(re.match(r"[(\[]|a\.? ?u\.?$", cell) or time_column.seconds_in(cell))


def _heading(name: str) -> Heading:
    plain = re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", name).replace("_", " ")
    stem, *rest = _UNIT_OPENING.split(plain, maxsplit=1)
    unit = "".join(rest).strip("()[]{}. ")
    if unit == "S" and re.fullmatch(_TIME, stem.strip(), re.I):
        unit = "s"
    if not rest and time_column.seconds_in(last := stem.rpartition(" ")[2]):
        stem, unit = stem.removesuffix(last), last
    stem = re.sub(r"[\s.:-]+", " ", stem).strip()
    if _MEASURE.search(stem):
        return Heading(name, stem, None)
    return Heading(name, stem, time_column.seconds_in(unit))


def axis_and_values(columns: list[NDArray], headings: list[Heading]) -> tuple[int, NDArray]:
    """The position of the axis, and the one or more decays."""
    varying = [i for i, column in enumerate(columns) if (column != column[0]).any()]
    errors = [i for i in varying if _ERROR.search(headings[i].text.partition("(")[0].strip())]
    if len(varying) == 2:  # SE is then a spin echo
        errors = [i for i in errors if headings[i].stem != "SE"]
    usable = [i for i in varying if i not in errors]
    real = [i for i in usable if np.isrealobj(columns[i])]
    named = _named_axes(columns, headings, real)
    counters = [i for i in real if _is_counter(columns[i], headings[i])]
    if named:
        axis = named[0]
    elif counters and len(usable) == 2:
        axis = counters[0]
    else:
        unnamed = [i for i in real if not re.fullmatch(_SIGNAL, headings[i].stem, re.I)]
        axis = _axis_by_numbers(columns, unnamed, len(usable))
    rest = [i for i in usable if i not in (axis, *named, *counters)]
    rest = [i for i in rest if not (i < axis and text.is_count(columns[i]))]
    values = _values([columns[i] for i in rest], [headings[i] for i in rest])
    if errors:
        warn(
            f"the columns {[headings[i].text for i in errors]} are taken for errors and left "
            "out: a fit infers one noise level for all points"
        )
    return axis, values


def _is_counter(column: NDArray, heading: Heading) -> bool:
    is_named = bool(re.fullmatch(_COUNTER, heading.stem, re.I))
    return is_named and _spacing(column) == _EVEN and bool((column == column.round()).all())


def _named_axes(columns: list[NDArray], headings: list[Heading], among: list[int]) -> list[int]:
    """The columns that are headed as an axis, with the one to use first."""
    times = [i for i in among if headings[i].matches(_TIME) and not _is_title(headings[i])]
    times = times or [i for i in among if headings[i].seconds and headings[i].stem != "counts"]
    times = times or [i for i in among if headings[i].stem in ("X", "T")]
    times.sort(key=lambda i: headings[i].seconds is None)
    for other in times[1:]:
        first, second = columns[times[0]], columns[other]
        if not np.allclose(first / np.abs(first).max(), second / np.abs(second).max(), atol=1e-3):
            raise ValueError(
                f"the axis is ambiguous, either {headings[times[0]].text!r} or "
                f"{headings[other].text!r}: remove or rename one of those columns"
            )
    settings = [i for i in among if i not in times and headings[i].matches(_SETTING)]
    # "counts" may as well be the signal, which unlike a setting falls as time goes on.
    if times:
        order = np.argsort(columns[times[0]], kind="stable")
        has_signal = len(among) > len(times) + len(settings)
        settings = [i for i in settings if has_signal and (np.diff(columns[i][order]) >= 0).all()]
        return times + settings
    return [i for i in settings if not headings[i].matches("counts?")][:1]


def _is_title(heading: Heading) -> bool:
    return bool(_MEASURE.search(heading.stem))


def _axis_by_numbers(columns: list[NDArray], among: list[int], n_columns: int) -> int:
    rising = [i for i in among if (np.diff(columns[i]) >= 0).all()]
    ordered = [i for i in among if i in rising or (np.diff(columns[i]) <= 0).all()]
    if n_columns < 2:
        raise ValueError("the table needs an axis and a column of values, and both must vary")
    if not ordered:
        raise ValueError(
            'no column rises or falls as an axis does: sort the rows, or name one "x" or "time"'
        )
    first = among[0]
    is_numbered = n_columns > 2 and len(among) > 1 and text.is_count(columns[first])
    if is_numbered and (second := among[1]) in ordered:
        spacing = _spacing(columns[second])
        if spacing == _EVEN or (second in rising and spacing == _GEOMETRIC):
            return second
        if second in rising:
            warn(
                f"column {first + 1} is taken for the rows' numbers, and column {second + 1} for "
                'the axis: name the axis "x" to be sure'
            )
            return second
    if first in rising:
        return first
    spacings = {i: _spacing(columns[i]) for i in ordered}
    best, *rivals = [i for i in ordered if spacings[i] == min(spacings.values())]
    if rivals:
        raise ValueError(
            f"the axis is ambiguous, either column {best + 1} or column {rivals[0] + 1}: "
            'name one of them "x" or "time"'
        )
    return best


def _spacing(column: NDArray) -> int:
    steps = np.diff(column)
    if np.allclose(steps, steps.mean(), rtol=0.01, atol=0):
        return _EVEN
    if (column > 0).all() and np.ptp(ratios := np.diff(np.log(column))) < 0.02 * abs(ratios[0]):
        return _GEOMETRIC
    return _IRREGULAR


def _values(columns: list[NDArray], headings: list[Heading]) -> NDArray:
    names = [heading.text for heading in headings]
    roles = [text.role_of(name) for name in names]
    if roles.count("real") == roles.count("imaginary") == 1:
        return columns[roles.index("real")] + 1j * columns[roles.index("imaginary")]
    if "imaginary" in roles or any(map(_DERIVED.search, names)):
        raise ValueError(f"not all of the columns {names} are decays: keep those that are")
    if not columns:
        raise ValueError("the table has an axis, but no values beside it")
    if len(columns) == 2 and _may_be_errors(*columns):
        warn(
            "the last column is read as a second decay, but is small enough to be the errors of "
            'the first: if so, name it "error"'
        )
    return np.squeeze(columns)


def _may_be_errors(values: NDArray, other: NDArray) -> bool:
    is_small = np.abs(other).max() < _LARGEST_ERROR_SHARE * np.abs(values).max()
    return bool(np.isrealobj(other) and is_small and (other >= 0).all())
