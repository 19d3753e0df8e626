"""JCAMP-DX files that hold an FID as real and imaginary pages."""

import re
from pathlib import Path

from numpy.typing import NDArray

from nmrmodels.io import limits
from nmrmodels.io.asdf import decode_table
from nmrmodels.io.decoding import Parameters, read_lines
from nmrmodels.io.digital_filter import bruker_delay
from nmrmodels.io.labels import labelled_records
from nmrmodels.io.record import Record, indirect_error, nucleus_name, spectrum_error

_Pages = list[tuple[str, list[str]]]
_SECONDS_PER_UNIT = {"SECONDS": 1.0, "S": 1.0, "MILLISECONDS": 1e-3, "MS": 1e-3}


def read_jcamp(path: Path) -> Record:
    """Read the FID in a file, which may hold other blocks too."""
    header, pages = _fid_block(read_lines(path))
    if len(pages) != 2:
        raise ValueError(
            f"the FID has {len(pages)} data pages where a real and an imaginary one are needed: "
            "it is real-only, truncated or a series; export one complex FID"
        )
    parts = dict(_page(header, form, lines) for form, lines in pages)
    if set(parts) != {"R", "I"} or len(parts["R"]) != len(parts["I"]):
        raise ValueError("the data pages are not a real (R) and an imaginary (I) one of equal size")
    if header.get(".ACQUISITIONMODE", "").upper().startswith(("SEQUENTIAL", "SINGLE")):
        raise ValueError("the data were not sampled in simultaneous quadrature, which is needed")
    values = parts["R"] + 1j * parts["I"]
    start, dwell = _time_axis(header, len(values))
    delay = bruker_delay(header)
    # Without a filter's delay, a negative TDoff counts the real values lost at the start.
    missing_points = 0.0 if delay else max(-header.number("$TDOFF", 0) / 2, 0.0)
    mhz, carrier_ppm = _referencing(header)
    is_spinsolve = "magritek" in (header.get("ORIGIN", "") + header.get("$INSTRUM", "")).lower()
    return Record(
        values,
        dwell=dwell,
        dead_time=start + missing_points * dwell,
        filter_delay=delay,
        hides_filter=is_spinsolve,
        conjugate=header.get("$REVERSE", "").lower() == "yes",
        mhz=mhz,
        carrier_ppm=carrier_ppm,
        nucleus=nucleus_name(header.get(".OBSERVENUCLEUS") or header.get("$NUC1", "")),
    )


def _fid_block(lines: list[str]) -> tuple[Parameters, _Pages]:
    header = Parameters("the JCAMP-DX header")
    pages: _Pages = []
    kind, has_spectrum = "", False
    for label, value, body in labelled_records(lines):
        # Bruker embeds parameter files, each with a data type of its own.
        if label == "DATATYPE" and "PARAMETER" not in value.upper():
            kind = value.upper()
            has_spectrum |= "SPECTRUM" in kind
        if label in ("DATATABLE", "XYDATA"):
            if "FID" in kind:
                pages.append((value, body))
        elif label in ("END", "ENDNTUPLES") and pages:
            break
        elif not (pages and label == "FIRST"):
            header[label] = " ".join([value, *body[:8]]).strip()
    else:
        if "FID" in kind:
            raise ValueError("the file is truncated: it ends inside the FID; export it again")
        if has_spectrum:
            raise spectrum_error("its data type says so", "export the FID")
        raise ValueError(f"this JCAMP-DX file holds no NMR FID (its data type is {kind[:40]!r})")
    if kind.startswith("ND") or header.number("NUMDIM", 1) > 1:
        raise indirect_error(f"its data type is {kind[:40]}")
    return header, pages


def _variable(header: Parameters, symbol: str) -> Parameters:
    """One variable's entries in the lists that describe all of them."""
    symbols = [entry.strip() for entry in header.get("SYMBOL", "").upper().split(",")]
    if symbol not in symbols:
        raise ValueError(f"the JCAMP-DX header has no variable {symbol} among its symbols")
    variable = Parameters(f"the JCAMP-DX header (variable {symbol})")
    for label in ("VARDIM", "UNITS", "FIRST", "LAST", "FACTOR"):
        text = header.get(label, "")
        # Where commas are also decimal marks, a blank follows those that separate entries.
        spaced = re.split(r",\s+", text)
        has_decimal_commas = len(spaced) >= 3 and text.count(",") >= len(symbols)
        entries = spaced if has_decimal_commas else text.split(",")
        if symbols.index(symbol) < len(entries):
            variable[label] = entries[symbols.index(symbol)].strip(" ,")
    return variable


def _page(header: Parameters, form: str, lines: list[str]) -> tuple[str, NDArray]:
    match = re.match(r"\(\w\+\+\((\w)\.\.\w\)\)", form.replace(" ", "").upper())
    if not match:
        raise ValueError(f"the table form {form[:40]!r} is not read: export as (X++(R..R))")
    variable = _variable(header, match[1])
    n_points = variable.integer("VARDIM")
    limits.check_shape(n_points)
    return match[1], decode_table(lines, n_points) * variable.number("FACTOR", 1)


def _time_axis(header: Parameters, n_points: int) -> tuple[float, float]:
    axis = _variable(header, header["SYMBOL"].upper().split(",")[0].strip())
    unit = axis.get("UNITS", "").upper() or "SECONDS"
    if unit in ("HZ", "PPM"):
        raise spectrum_error(f"its axis is in {unit}", "export the FID")
    if unit not in _SECONDS_PER_UNIT:
        raise ValueError(f"the time axis has the unknown unit {unit[:40]!r}")
    start, end = (axis.number(label) * _SECONDS_PER_UNIT[unit] for label in ("FIRST", "LAST"))
    dwell = (end - start) / max(n_points - 1, 1)
    # The sweep width is printed with more digits than the last time is.
    sweep = header.number("$SW_H", 0)
    return start, 1 / sweep if abs(sweep * dwell - 1) < 1e-3 else dwell


def _referencing(header: Parameters) -> tuple[float | None, float | None]:
    carrier = header.number("$SFO1", 0) or header.number(".OBSERVEFREQUENCY", 0)
    reference = header.number("$SF", 0) or header.number("$BF1", 0)
    if carrier and reference and abs(carrier / reference - 1) < 0.02:
        return reference, (carrier / reference - 1) * 1e6
    return carrier or None, None
