"""jMRUI's text export."""

import re
from pathlib import Path

import numpy as np

from nmrmodels.io import limits
from nmrmodels.io.decoding import Parameters, read_lines
from nmrmodels.io.record import Record, in_vivo_carrier, nucleus_name, spectrum_error

SIGNATURE = "jmrui data textfile"
_NUCLEUS_CODES = {1: "1H", 2: "31P", 3: "13C", 4: "19F", 5: "23Na"}
_MHZ_PER_TESLA = {"1H": 42.577, "31P": 17.235, "13C": 10.708}


def read_jmrui(path: Path) -> Record:
    """Read one signal or several; the spectrum printed beside them is ignored."""
    header = Parameters("the jMRUI header")
    rows: list[complex] = []
    signal_starts, widths = [], set()
    for number, line in enumerate(map(str.strip, read_lines(path)), 1):
        if re.match(r"[+-]?[.,]?\d", line) and "PointsInDataset" in header and ":" not in line:
            rows.append(_sample(line, number))
            widths.add(len(line.split()))
        elif re.match(r"Signal .*\d+ out of", line):
            signal_starts.append(len(rows))
        elif line.lower().startswith("fft("):
            raise spectrum_error("it has only fft columns", "export the signal too")
        elif not rows:
            name, _, value = line.partition(":")
            header[name.strip()] = value.strip()
    n_points, n_traces = header.integer("PointsInDataset"), header.integer("DatasetsInFile", 1)
    limits.check_shape(n_points, n_traces)
    limits.check_complete(len(rows), n_points * n_traces, "rows of data")
    if len(widths) > 1:
        raise ValueError("the file is truncated or damaged: its rows differ in length")
    if any(start % n_points for start in signal_starts):
        raise ValueError(f"the signals do not each have the {n_points} points in the header")
    frequency = header.number("TransmitterFrequency", 0)
    # jMRUI writes Hz, but some converters write MHz.
    mhz = frequency / 1e6 if frequency > 1e4 else frequency
    nucleus = _nucleus(header, mhz)
    return Record(
        np.reshape(rows, (n_traces, n_points) if n_traces > 1 else n_points),
        dwell=header.positive("SamplingInterval") * 1e-3,
        dead_time=header.number("BeginTime", 0) * 1e-3,
        mhz=mhz or None,
        carrier_ppm=in_vivo_carrier(nucleus) if nucleus else None,
        nucleus=nucleus,
    )


def _sample(line: str, number: int) -> complex:
    try:
        real, imaginary, *_ = map(float, line.replace(",", ".").split())
    except ValueError:
        raise ValueError(
            f"line {number} ({line[:60]!r}) is truncated or damaged: expected a real and an "
            "imaginary part"
        ) from None
    return complex(real, imaginary)


def _nucleus(header: Parameters, mhz: float) -> str | None:
    label = header.get("TypeOfNucleus", "")
    if re.fullmatch(r"[1-5](?:[.,]0*)?(?:E\+?0+)?", label, re.I):
        return _NUCLEUS_CODES[int(label[0])]
    if name := nucleus_name(label):
        return name
    tesla = header.number("MagneticField", 0)
    # A nominal 3 T may be 2.89 T.
    matches = (n for n, ratio in _MHZ_PER_TESLA.items() if abs(ratio * tesla - mhz) < 0.045 * mhz)
    return next(matches, None)
