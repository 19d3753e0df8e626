"""Bruker experiment folders: ``fid`` or ``ser``, with ``acqus``."""

import re
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from nmrmodels.io import limits
from nmrmodels.io.decoding import Parameters, read_parameter_lines
from nmrmodels.io.digital_filter import bruker_delay
from nmrmodels.io.labels import labelled_records
from nmrmodels.io.record import Record, indirect_error, nucleus_name, warn

_BLOCK_BYTES = 1024
_NUMBER_TYPES = {0: "i4", 1: "f4", 2: "f8"}
_TIME_SUFFIXES = {"": 1.0, "s": 1.0, "m": 1e-3, "ms": 1e-3, "u": 1e-6, "us": 1e-6, "n": 1e-9}
# A list's file name, and the name and unit of the dimension that it labels.
_LISTS = {"vdlist": ("delay", "s"), "vclist": ("count", ""), "difflist": ("gradient", "G/cm")}


def read_bruker(path: Path) -> Record:
    """Read an experiment folder, or the experiment that a ``pdata/N`` folder belongs to."""
    folder = path.parents[1] if path.parent.name == "pdata" else path
    acqus = _parameters(folder / "acqus")
    if acqus.integer("$AQ_MOD", 3) in (0, 2):
        raise ValueError(
            "the data are real-only or sampled sequentially (AQ_mod is qf or qseq); "
            "simultaneous quadrature data (qsim or DQD) are needed"
        )
    dims, coords, planned = None, {}, None
    is_1d = acqus.get("$PARMODE") == "0" and (folder / "fid").is_file()
    if (folder / "ser").is_file() and not is_1d:
        planned = _planned_traces(folder, acqus)
        values = _samples(folder / "ser", acqus, planned)
        coords = _series_coordinate(folder, int(values.any(axis=1).sum()))
        dims = tuple(coords) or None
    elif (folder / "fid").is_file():
        values = _samples(folder / "fid", acqus, 1)[0]
    else:
        raise FileNotFoundError(
            f"{folder} has no fid or ser file; a processed spectrum cannot stand in for the FID"
        )
    reference = _reference_mhz(folder, path, acqus)
    return Record(
        values,
        dwell=1 / sweep_width(acqus),
        filter_delay=bruker_delay(acqus),
        mhz=reference,
        carrier_ppm=(acqus.positive("$SFO1") / reference - 1) * 1e6,
        nucleus=nucleus_name(acqus.get("$NUC1", "")),
        dims=dims,
        coords=coords,
        planned_traces=planned,
    )


def sweep_width(acqus: Parameters) -> float:
    """The sweep width in Hz."""
    if "$SW_H" not in acqus and "$SW" in acqus:
        return acqus.positive("$SW") * acqus.positive("$SFO1")
    return acqus.positive("$SW_H")


def _parameters(path: Path) -> Parameters:
    # nmrglue's parser never returns from a file that is cut inside an array or a string.
    parameters = Parameters(path.name)
    lines = read_parameter_lines(path)
    parameters.update(record[:2] for record in labelled_records(lines))
    if "END" not in parameters and lines[-1]:
        raise ValueError(f"{path.name} is truncated or damaged: it stops within a line")
    return parameters


def _samples(path: Path, acqus: Parameters, planned: int) -> NDArray:
    n_values, number_type = acqus.integer("$TD"), acqus.integer("$DTYPA", 0)
    limits.check_shape(n_values // 2, planned)
    if number_type not in _NUMBER_TYPES:
        raise ValueError(f"DTYPA {number_type} in acqus is not a known number type")
    dtype = np.dtype((">" if acqus.integer("$BYTORDA") else "<") + _NUMBER_TYPES[number_type])
    size, row_bytes = path.stat().st_size, n_values * dtype.itemsize
    padded_bytes = -(-row_bytes // _BLOCK_BYTES) * _BLOCK_BYTES
    if planned == 1 and size <= padded_bytes:
        row_bytes = max(row_bytes, size - size % dtype.itemsize)
    elif size != planned * row_bytes:
        row_bytes = padded_bytes
    stopped_between_traces = 0 < size < planned * row_bytes and size % row_bytes == 0
    if not stopped_between_traces:
        limits.check_complete(size, planned * row_bytes, f"bytes in {path.name}")
    rows = np.fromfile(path, dtype).reshape(size // row_bytes, -1)
    return rows[:, : n_values // 2 * 2].astype(float, order="C").view(complex)


def _planned_traces(folder: Path, acqus: Parameters) -> int:
    if acqus.integer("$PARMODE", 1) > 1 or (folder / "acqu3s").is_file():
        raise indirect_error("it has three or more dimensions")
    acqu2s = _parameters(folder / "acqu2s")
    mode = acqu2s.integer("$FNMODE", 0)
    if 2 <= mode <= 6:
        raise indirect_error(f"FnMODE is {mode} in acqu2s")
    # Magnitude-mode and older experiments have the same FnMODE as a relaxation series.
    program = acqus.get("$PULPROG", "")
    is_correlation = re.search("cosy|noesy|roesy|mlev|dipsi|hsqc|hm[bq]c|jres|inad", program, re.I)
    is_series = re.search("1d|^<?sel", program) or any((folder / n).is_file() for n in _LISTS)
    if is_correlation and not is_series:
        raise indirect_error(f"the pulse program is {program}")
    return acqu2s.integer("$TD")


def _series_coordinate(folder: Path, n_traces: int) -> dict:
    name = next((name for name in _LISTS if (folder / name).is_file()), None)
    if name is None:
        return {}
    lines = (re.split("[#;]", line)[0].strip() for line in read_parameter_lines(folder / name))
    entries = [_list_entry(line, name) for line in lines if line]
    if len(entries) < n_traces:
        warn(f"{name} has {len(entries)} entries for {n_traces} traces, so it is ignored")
        return {}
    dim, unit = _LISTS[name]
    return {dim: (dim, np.array(entries), {"units": unit} if unit else {})}


def _list_entry(line: str, name: str) -> float:
    match = re.fullmatch(r"((?:\d+(?:\.\d*)?|\.\d+)(?:e[+-]?\d{1,2})?)\s*([a-z]*)", line.lower())
    if not match or match[2] not in _TIME_SUFFIXES:
        raise ValueError(f"{name} has the entry {line[:40]!r}; expected one such as 0.5 or 20m")
    return float(match[1]) * _TIME_SUFFIXES[match[2]]


def _reference_mhz(folder: Path, chosen: Path, acqus: Parameters) -> float:
    by_number = sorted(folder.glob("pdata/*/procs"), key=lambda p: p.parent.name.zfill(9))
    procs = next((p for p in (chosen / "procs", *by_number) if p.is_file()), None)
    reference = _parameters(procs).number("$SF") if procs else 0
    # A procs file left over from another nucleus or magnet is far from the carrier.
    if abs(reference / acqus.positive("$SFO1") - 1) < 0.02:
        return reference
    return acqus.positive("$BF1")
