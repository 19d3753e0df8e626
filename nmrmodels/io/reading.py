"""`read`: one entry point for every format."""

import os
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from nmrmodels.io.assembly import assemble
from nmrmodels.io.bruker import read_bruker
from nmrmodels.io.detection import detect
from nmrmodels.io.jcamp import read_jcamp
from nmrmodels.io.jeol import read_jeol
from nmrmodels.io.jmrui import read_jmrui
from nmrmodels.io.nifti import read_nifti
from nmrmodels.io.npy import read_npy
from nmrmodels.io.pipe import read_pipe
from nmrmodels.io.record import warn
from nmrmodels.io.spinsolve import read_spinsolve
from nmrmodels.io.text import read_text
from nmrmodels.io.time_column import SECONDS_PER_UNIT
from nmrmodels.io.varian import read_varian

_READERS = {
    "bruker": read_bruker,
    "jcamp-dx": read_jcamp,
    "jeol": read_jeol,
    "jmrui": read_jmrui,
    "nifti-mrs": read_nifti,
    "nmrpipe": read_pipe,
    "npy": read_npy,
    "spinsolve": read_spinsolve,
    "varian": read_varian,
}


def read(
    path: str | os.PathLike[str],
    *,
    dwell: float | None = None,
    mhz: float | None = None,
    carrier_ppm: float | None = None,
    dead_time: float | None = None,
    conjugate: bool | None = None,
    time_unit: str | None = None,
    skip: int | None = None,
) -> xr.DataArray:
    """Read an FID, or a series of them.

    The formats are Bruker, Varian, JEOL, Spinsolve, JCAMP-DX, NMRPipe, NIfTI-MRS, jMRUI text,
    ``.npy`` and text columns. Each keyword that is given replaces what the file or its
    format's convention says.

    Parameters
    ----------
    path
        An experiment's folder, a file in it, or a file that holds an FID.
    dwell
        The spacing of the samples in seconds; needed for ``.npy``, and for text without times.
    mhz, carrier_ppm
        The spectrometer frequency and the chemical shift of the carrier.
    dead_time
        Seconds from excitation to the first stored sample or, behind a digital filter, to
        the point at the filter's delay.
    conjugate
        Whether to conjugate the stored numbers, which mirrors the spectrum about the carrier.
    time_unit
        ``"s"``, ``"ms"`` or ``"us"``: the unit of a text file's time column.
    skip
        How many points to drop at the start, after any filter's delay; by default, those
        that the filter spoils. The others keep their times.

    Returns
    -------
    xarray.DataArray
        Complex samples over ``time``, in seconds since excitation, with leading dimensions
        for a series. Its attrs are ``format``, ``filter_delay`` and ``dropped_points`` (both
        in points), and ``mhz``, ``carrier_ppm`` and ``nucleus`` where known. If a strong
        signal rings on, ``rings_until`` is the time before which only a region may use it.

    Raises
    ------
    FileNotFoundError
        If the path, or a file that its format needs, is missing.
    ValueError
        If the file is damaged, ambiguous, beyond the limits or not an FID.
    """
    if time_unit is not None and time_unit not in SECONDS_PER_UNIT:
        raise ValueError(f'time_unit must be "s", "ms" or "us", not {time_unit!r}')
    if skip is not None and not (isinstance(skip, int | np.integer) and skip >= 0):
        raise ValueError(f"skip must be a whole number of points, 0 or more, not {skip!r}")
    overrides: dict[str, Any] = {
        "dwell": dwell,
        "mhz": mhz,
        "carrier_ppm": carrier_ppm,
        "dead_time": dead_time,
        "conjugate": conjugate,
    }
    try:
        # Damaged numbers may overflow; they are refused as non-finite afterwards.
        with np.errstate(all="ignore"):
            name, source = detect(Path(path).expanduser())
            if time_unit is not None and name != "text":
                raise ValueError(f"time_unit applies to text columns only, and this is {name}")
            record = (
                read_text(source, dwell, time_unit) if name == "text" else _READERS[name](source)
            )
            record = replace(record, **{k: v for k, v in overrides.items() if v is not None})
            fid = assemble(record, skip)
            if name in ("text", "npy"):
                _warn_if_it_starts_quietly(fid.values)
    except ValueError as error:
        raise ValueError(f"cannot read {path}: {error}") from None
    if name in ("jcamp-dx", "jmrui") and record.mhz and record.carrier_ppm is None:
        warn("the file does not give the carrier's shift, so it is taken as 0: give carrier_ppm")
    fid.attrs["format"] = name
    return fid


def _warn_if_it_starts_quietly(values: np.ndarray) -> None:
    """Bare numbers do not say what they are, but an FID is strong at its start."""
    magnitude = np.abs(values).reshape(-1, values.shape[-1]).max(axis=0)
    if magnitude[: max(8, len(magnitude) // 50)].max() < 0.1 * magnitude.max():
        warn(
            "these data start far below their maximum, unlike an FID: they may be a processed "
            "spectrum, an echo, or still hold a digital filter's delay"
        )
