"""Sample times from a printed column: their unit, and the even grid behind their rounding."""

import re

import numpy as np
from numpy.typing import NDArray

SECONDS_PER_UNIT = {"s": 1.0, "ms": 1e-3, "us": 1e-6}
_UNIT_SPELLINGS = {
    "s": "s|secs?|seconds?",
    "ms": "ms|msecs?|milli-?sec(?:ond)?s?",
    "us": "[uµμ]s|[uµμ]secs?|micro-?sec(?:ond)?s?",
}
# No FID is timed in these, but a decay may be.
_OTHER_UNITS = {"ns|nsecs?|nanoseconds?": 1e-9, "mins?|minutes?": 60.0, "h|hrs?|hours?": 3600.0}
# Read as milliseconds, a smaller step would mean a sweep width of 200 kHz or more.
_LARGEST_STEP_SURELY_SECONDS = 0.005
# One missing sample moves the times by half a step, which must not pass for rounding.
_LARGEST_ROUNDING_IN_STEPS = 0.3


def named_unit(name: str) -> str | None:
    """The time unit in a column's name, such as ``time (ms)`` or ``t_s``."""
    words = re.findall(r"[^\W\d_]+", re.sub("^time", "", name.lower()))
    for unit, spellings in _UNIT_SPELLINGS.items():
        if any(re.fullmatch(spellings, word) for word in words):
            return unit
    return None


def seconds_in(unit: str) -> float | None:
    """The length of a unit of time in any usual spelling, or None if it is no such unit."""
    if unit in ("S", "H"):  # a signal, and a proton
        return None
    lengths = {_UNIT_SPELLINGS[name]: seconds for name, seconds in SECONDS_PER_UNIT.items()}
    for spellings, seconds in (lengths | _OTHER_UNITS).items():
        if re.fullmatch(spellings, unit.lower()):
            return seconds
    return None


def is_unit(word: str) -> bool:
    """Whether a word is nothing but a unit of time."""
    return bool(re.fullmatch("|".join(_UNIT_SPELLINGS.values()), word.lower()))


def seconds_per_unit(step: float, dwell: float | None) -> float | None:
    """The unit of an unlabelled column; None if `dwell` is given and matches no unit."""
    if dwell is not None:
        matches = (s for s in SECONDS_PER_UNIT.values() if abs(step * s - dwell) < 0.01 * dwell)
        return next(matches, None)
    if step <= _LARGEST_STEP_SURELY_SECONDS:
        return 1.0
    raise ValueError(
        f"the time column's unit is ambiguous: it steps by {step:.6g}, which could be s, ms or "
        'a count; give time_unit="s", "ms" or "us", give dwell, or name the column "time (ms)"'
    )


def even_grid(times: NDArray, printed: list[str]) -> tuple[float, float] | None:
    """The start and step of the grid that prints as `times`, or None if there is none."""
    index = np.arange(len(times))
    rounding = _rounding(times, printed)
    # With a fixed number of significant digits, early times are far more exact than late ones.
    weights = 1 / np.maximum(rounding, 1e-3 * rounding.max())
    step, start = np.polyfit(index, times, 1, w=weights / weights.max())
    residual = times - start - step * index
    allowed = np.minimum(1.5 * rounding + 0.5 * rounding.mean(), _LARGEST_ROUNDING_IN_STEPS * step)
    if not (np.abs(residual) <= allowed).all():
        return None
    # Prefer the round numbers that were typed in, where the column cannot tell the difference.
    error = 6 * residual.std() / np.sqrt(len(times)) + 1e-14 * np.abs(times).max()
    start = times[0] if abs(start - times[0]) <= error else start
    for digits in range(12):
        for candidate in (float(f"{step:.{digits}e}"), 1 / float(f"{1 / step:.{digits}e}")):
            if abs(candidate - step) * len(times) <= 2 * error:
                return float(start), candidate
    return float(start), float(step)


def _rounding(times: NDArray, printed: list[str]) -> NDArray:
    """Half of each time's last digit, for fixed decimals or fixed significant digits."""
    mantissas = (re.split("[ed]", cell.lower())[0] for cell in printed)
    digits = np.array([len(re.sub(r"\D", "", m).lstrip("0")) for m in mantissas])
    nonzero = times != 0
    magnitude = np.floor(np.log10(np.abs(times), where=nonzero, out=np.full(len(times), -300.0)))
    finest_place = (magnitude - digits + 1)[nonzero].min()
    place = np.maximum(finest_place, magnitude - digits.max() + 1)
    single_precision = np.finfo(np.float32).eps * np.abs(times)
    return np.maximum(0.5 * 10.0**place, single_precision)
