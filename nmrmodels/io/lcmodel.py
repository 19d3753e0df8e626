"""LCModel's ``.RAW`` and ``.H2O`` files: Fortran namelists, then real and imaginary parts."""

import re

import numpy as np
from numpy.typing import NDArray

from nmrmodels.io import limits
from nmrmodels.io.decoding import Parameters, read_lines
from nmrmodels.io.nuclei import WATER_PPM
from nmrmodels.io.record import Record
from nmrmodels.io.request import Request
from nmrmodels.io.storage import Location

SIGNATURE = re.compile(r"^[ \t]*[$&]NMID\b", re.I | re.M)
BASIS_SIGNATURE = re.compile(r"^[ \t]*[$&]BASIS1\b", re.I | re.M)
_QUOTED = re.compile(r"'[^'\n]*'|\"[^\"\n]*\"")
_NAMELIST = re.compile(r"[$&](?!END\b)\w++([^$&/]*+)(?:[$&]END\b|/|\$(?!\w))", re.I)
_ASSIGNMENT = re.compile(r"\b(\w+)\s*=\s*([^\s,]*)")
# Fields of a fixed width leave no blank before a minus sign.
_JOINED_SIGN = re.compile(r"(?<=\d)(?=[+-]\d*\.)")


def read_lcmodel(path: Location, request: Request) -> Record:
    """Read one FID, or several that each follow a namelist of their own."""
    # No quoted value is needed, and one may hold the characters that end a namelist.
    text = _QUOTED.sub("", "\n".join(read_lines(path)))
    _, *sections = _NAMELIST.split(text)
    header = Parameters("the LCModel header")
    for namelist in sections[::2]:
        header.update(_ASSIGNMENT.findall(namelist.upper()))
    if _is_true(header, "SEQACQ"):
        raise ValueError("the data were sampled sequentially (SEQACQ), not in quadrature")
    traces = [samples(section) for section in sections[1::2] if section.strip()]
    limits.check_shape(len(traces[0]) if traces else 0, len(traces))
    for trace in traces:
        limits.check_complete(len(trace), header.integer("NUNFIL", len(traces[0])), "points")
    return Record(
        np.array(traces) if len(traces) > 1 else traces[0],
        dwell=request.needed("dwell", lambda: _dwell(header)),
        # BRUKER tells LCModel to conjugate the data, as it turns the other way to Bruker.
        conjugate=not _is_true(header, "BRUKER"),
        mhz=request.needed("mhz", lambda: header.number("HZPPPM", 0) or None),
        carrier_ppm=WATER_PPM,
    )


def _is_true(header: Parameters, name: str) -> bool:
    return header.get(name, "").lstrip(".").startswith("T")


def _dwell(header: Parameters) -> float:
    for name in ("DELTAT", "DWELLTIME"):
        if name in header:
            return header.positive(name)
    raise ValueError("the file does not state its dwell, which is DELTAT in LCModel's control file")


def samples(text: str) -> NDArray:
    """Complex numbers as Fortran writes them."""
    cells = _JOINED_SIGN.sub(" ", text.upper().replace("D", "E").replace(",", " ")).split()
    try:
        numbers = np.array(cells, float)
    except ValueError as error:
        raise ValueError(f"the samples are truncated or damaged ({str(error)[:80]})") from None
    # A cut through the last number would leave a valid one of another size.
    if len(numbers) % 2 or ("E" in cells[0] and not re.search(r"E[+-]?\d\d|^0\.?0*$", cells[-1])):
        raise ValueError("the file is truncated: it ends within a sample")
    return numbers.view(complex)
