"""The files that the simulation program SIMPSON saves, as text or in its packed form."""

import re

import numpy as np
from numpy.typing import NDArray

from nmrmodels.io import limits
from nmrmodels.io.decoding import Parameters, read_lines
from nmrmodels.io.record import Record, spectrum_error, warn
from nmrmodels.io.request import Request
from nmrmodels.io.storage import Location

SIGNATURE = re.compile(r"\s*SIMP[ \t]*\n")


def read_simpson(path: Location, request: Request) -> Record:
    """Read one FID, or the several elements of a file as a series."""
    lines = [line.strip() for line in read_lines(path) if line.strip()]
    if "DATA" not in lines or lines[-1] != "END":
        raise ValueError("the file is truncated: its samples do not lie between DATA and END")
    start = lines.index("DATA")
    header = Parameters("the SIMPSON header")
    header.update(re.findall(r"^(\w+) *= *(.*)", "\n".join(lines[:start]).upper(), re.M))
    if header.get("TYPE") == "SPE":
        raise spectrum_error("its type is SPE")
    n_points, n_rows = header.integer("NP"), max(header.integer("NI", 1), 1)
    if n_rows > 1:
        request.refuse_indirect(f"NI is {n_rows}")
    n_traces = n_rows * header.integer("NELEM", 1)
    limits.check_shape(n_points, n_traces)
    decoded = _unpacked if header.get("FORMAT") == "BINARY" else _parsed
    numbers = decoded(lines[start + 1 : -1])
    limits.check_complete(len(numbers), 2 * n_points * n_traces, "numbers")
    if header.usable("REF") and request.carrier_ppm is None:
        warn(f"REF = {header['REF']} Hz is not applied: to shift the axis, give carrier_ppm")
    return Record(
        numbers.view(complex).reshape((n_traces, n_points) if n_traces > 1 else n_points),
        dwell=request.needed("dwell", lambda: 1 / header.positive("SW")),
    )


def _parsed(lines: list[str]) -> NDArray:
    try:
        return np.array(" ".join(lines).replace(",", ".").split(), float)
    except ValueError as error:
        raise ValueError(f"the samples are damaged ({str(error)[:80]})") from None


def _unpacked(lines: list[str]) -> NDArray:
    """Four characters hold three bytes, and four bytes a number."""
    from nmrglue.fileio.simpson import bytes2float, chars2bytes  # slow to import

    text = "".join(lines)
    if len(text) % 4 or not re.fullmatch("[!-`]*", text):
        raise ValueError("the packed samples are truncated or damaged")
    content = [byte for at in range(0, len(text), 4) for byte in chars2bytes(text[at : at + 4])]
    return np.array([bytes2float(content[at : at + 4]) for at in range(0, len(content) - 3, 4)])
