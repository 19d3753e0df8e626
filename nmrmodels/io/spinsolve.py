"""Magritek Spinsolve folders: ``data.1d`` or ``data.2d``, with ``acqu.par``."""

import struct
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from nmrmodels.io import limits
from nmrmodels.io.decoding import Parameters, read_parameter_lines
from nmrmodels.io.record import Record, indirect_error, nucleus_name, spectrum_error, warn

MAGIC = b"SORPATAD"
_HEADER = struct.Struct("<12s5i")
_COMPLEX, _AXIS_AND_COMPLEX = 501, 504
_DATA_FILES = ("data.1d", "fid.1d", "data.2d")


def read_spinsolve(path: Path) -> Record:
    """Read a folder, or one data file in it."""
    folder = path if path.is_dir() else path.parent
    acqu = _parameters(folder / "acqu.par")
    if path.is_dir():
        path = next((folder / name for name in _DATA_FILES if (folder / name).is_file()), path)
    if path.is_dir():
        raise FileNotFoundError(
            f"{folder} has no data.1d; a processed spectrum cannot stand in for the FID"
        )
    values = _samples(path)
    if values.ndim > 1 and "bandwidth2" in acqu:
        raise indirect_error("acqu.par has a second bandwidth")
    dwell, mhz = acqu.positive("dwellTime") * 1e-6, acqu.positive("b1Freq")
    return Record(
        values,
        dwell=dwell,
        hides_filter=True,
        conjugate=True,
        mhz=mhz,
        carrier_ppm=(acqu.number("lowestFrequency") + 0.5 / dwell) / mhz,
        nucleus=nucleus_name(acqu.get("rxChannel") or acqu.get("nucleus", "")),
    )


def _parameters(path: Path) -> Parameters:
    acqu = Parameters(path.name)
    for line in read_parameter_lines(path):
        name, _, value = line.partition("=")
        acqu[name.strip()] = value.strip().strip('"')
    if name.strip() in ("b1Freq", "dwellTime", "lowestFrequency"):
        warn(f"{path.name} may be truncated: it ends within the line of {name.strip()}")
    return acqu


def _samples(path: Path) -> NDArray:
    with path.open("rb") as file:
        header = file.read(_HEADER.size)
    limits.check_complete(len(header), _HEADER.size, "header bytes")
    magic, kind, n_points, n_traces, *higher = _HEADER.unpack(header)
    if not magic.startswith(MAGIC):
        raise ValueError(f"{path.name} is damaged: it lacks the Spinsolve signature")
    if kind not in (_COMPLEX, _AXIS_AND_COMPLEX):
        raise ValueError(f"{path.name} is real-only or damaged (data type {kind}), not an FID")
    limits.check_shape(n_points, n_traces)
    if higher != [1, 1]:
        raise indirect_error("it has three or more dimensions")
    axis_bytes = 4 * n_points if kind == _AXIS_AND_COMPLEX else 0
    start = _HEADER.size + axis_bytes
    limits.check_complete(path.stat().st_size, start + 8 * n_points * n_traces)
    axis = np.fromfile(path, "<f4", count=axis_bytes // 4, offset=_HEADER.size)
    if axis.size and (axis[0] < -0.01 * abs(axis[-1]) or axis[0] > axis[-1]):
        raise spectrum_error("its axis is not time")
    values = np.fromfile(path, "<c8", offset=start)
    return values.reshape(n_traces, n_points) if n_traces > 1 else values
