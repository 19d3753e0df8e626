"""What a JCAMP-DX header says about orientation, time zero and the shift reference."""

import re

from nmrmodels.io.bruker import is_reference_for, is_reversed
from nmrmodels.io.decoding import Parameters
from nmrmodels.io.jcamp_blocks import split_list
from nmrmodels.io.record import warn
from nmrmodels.io.request import Request

# The standard does not say which way a line turns, so each writer has its own way.
_WRITERS = {
    "converter": "mestre|mnova|acd/",
    "magritek": "magritek|spinsolve",
    "isas": r"\bisas\b",
    "bruker": "bruker|uxnmr|xwin-?nmr|topspin",
    "nanalysis": "nanalysis|nmready",
    "q magnetics": r"\bq[ _-]?magnetics|\bqm-?\d{3}\b",
}
_CONJUGATED = ("magritek", "isas")
_AS_STORED = ("bruker", "nanalysis", "q magnetics")


def writer_of(header: Parameters, lines: list[str]) -> str | None:
    """Who wrote the file: the program named beside its version, or else its origin."""
    version = next((line for line in lines if re.match(r" *## ?JCAMP", line, re.I)), "")
    for text in (version, *map(header.get, ("ORIGIN", "$INSTRUM", "SPECTROMETERDATASYSTEM"))):
        for name, pattern in _WRITERS.items():
            if re.search(pattern, text or "", re.I):
                return name
    return None


def needs_conjugating(header: Parameters, writer: str | None, request: Request) -> bool:
    """Whether the stored numbers turn the other way, with a warning if nothing tells."""
    if is_reversed(header) or writer in _CONJUGATED:
        return True
    if writer not in _AS_STORED and "$REVERSE" not in header and request.conjugate is None:
        warn(
            f"the convention of this file's writer ({header.get('ORIGIN', '')[:40]!r}) is unknown, "
            "so the spectrum may be mirrored about the carrier: check a known line, and give "
            "conjugate=True or False"
        )
    return False


def acquisition_delay(header: Parameters, duration: float, request: Request) -> float:
    """The seconds from the pulse to the first sample, by ``.DELAY``."""
    delays = Parameters(header.source)
    delays[".DELAY"] = split_list(header.get(".DELAY", ""), 2)[0]
    try:
        seconds = delays.number(".DELAY", 0) * 1e-6
        if not 0 <= seconds <= abs(duration):
            raise ValueError(f".DELAY is {seconds:g} s, which is negative or longer than the FID")
    except ValueError as error:
        if request.dead_time is None:
            warn(f"{error}, so time is taken to start at 0: give dead_time")
        return 0.0
    return seconds


def frequency_of(header: Parameters) -> float | None:
    """The frequency of 0 ppm where it is stated, and else the carrier's, in MHz."""
    carrier = _carrier_mhz(header)
    return _reference_mhz(header, "$SF") or _reference_mhz(header, "$BF1") or carrier or None


def carrier_shift(header: Parameters, mhz: float, sweep: float, n_points: int) -> float:
    """The carrier in ppm, from the most exact of the labels that set it."""
    carrier = _carrier_mhz(header)
    # Some writers repeat the carrier as $SF, which then says nothing.
    if (reference := _reference_mhz(header, "$SF")) not in (None, carrier):
        return (carrier / reference - 1) * 1e6
    if "$REFERENCE_POINT" in header:  # the Hz from the spectrum's low edge to 0 ppm
        return (sweep / 2 - header.number("$REFERENCE_POINT")) / mhz
    if known := known_point(header, n_points):
        position, shift = known
        return shift - (0.5 - position) * sweep / mhz
    if reference := reference or _reference_mhz(header, "$BF1"):
        return (carrier / reference - 1) * 1e6
    raise ValueError("the file has no usable shift reference")


def _carrier_mhz(header: Parameters) -> float:
    return header.number("$SFO1", 0) or header.number(".OBSERVEFREQUENCY", 0)


def _reference_mhz(header: Parameters, label: str) -> float | None:
    reference = header.usable(label)
    return reference if reference and is_reference_for(_carrier_mhz(header), reference) else None


def known_point(header: Parameters, n_points: int) -> tuple[float, float] | None:
    """A place in the spectrum, from 0 at its high edge to 1 at its low one, and its shift."""
    # The label is (kind, compound, point, shift), and a compound's name may hold commas.
    entries = split_list(header.get(".SHIFTREFERENCE", ""), 4)
    try:
        point, shift = (float(entry.replace(",", ".")) for entry in entries[-2:])
    except ValueError:
        point = shift = 0
    if (point or shift) and 0 <= point <= n_points:
        return max(point - 1, 0) / n_points, shift
    return (0.0, header.number("$OFFSET")) if "$OFFSET" in header else None
