"""Varian and Agilent experiment folders: ``fid`` with ``procpar``."""

import math
import re
import struct
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from nmrmodels.io import limits
from nmrmodels.io.decoding import Parameters, read_parameter_lines
from nmrmodels.io.record import Record, indirect_error, nucleus_name, spectrum_error

_FILE_HEADER = struct.Struct(">6i2hi")
_BLOCK_HEADER_BYTES = 28
_IS_SPECTRUM, _IS_FLOAT = 0x2, 0x8
_DEFINITION = re.compile(r"([A-Za-z_]\w*) +\d+ +[12](?: +\S+){8}")


def read_varian(folder: Path) -> Record:
    """Read a ``.fid`` folder."""
    arrays = _procpar(folder / "procpar")
    procpar = Parameters("procpar")
    procpar.update((name, values[0]) for name, values in arrays.items() if values)
    if not (folder / "fid").is_file():
        raise FileNotFoundError(f"{folder} has a procpar but no fid file")
    values = _samples(folder / "fid")
    if procpar.integer("np", 2 * values.shape[1]) != 2 * values.shape[1]:
        raise ValueError(
            f"procpar has np = {procpar['np']} but fid has {2 * values.shape[1]} values a "
            "trace: the two files are not from one experiment"
        )
    sweep = procpar.positive("sw")
    mhz = procpar.positive("reffrq" if procpar.number("reffrq", 0) else "sfrq")
    planned = max(procpar.integer("arraydim", 1), len(values))
    for name in ("ni", "ni2", "ni3"):
        if planned > 1 and procpar.number(name, 0) > 1:
            raise indirect_error(f"{name} is {procpar[name]} in procpar")
    limits.check_limit(planned, limits.MAX_TRACES, "traces")
    dim, coords = _array_coordinates(procpar.get("array", ""), arrays, planned)
    return Record(
        values if planned > 1 else values[0],
        dwell=1 / sweep,
        hides_filter=True,
        conjugate=True,
        mhz=mhz,
        carrier_ppm=(sweep / 2 - procpar.number("rfl") + procpar.number("rfp")) / mhz,
        nucleus=nucleus_name(procpar.get("tn", "")),
        dims=(dim,) if planned > 1 else None,
        coords=coords if planned > 1 else {},
        planned_traces=planned if planned > 1 else None,
    )


def _procpar(path: Path) -> dict[str, list[str]]:
    lines = [line.strip() for line in read_parameter_lines(path) if line.strip()] or [""]
    parameters = {}
    # Each parameter is a definition, its values, and a count of the values that it may take.
    if not re.match(r"\d+(\s|$)", lines[-1]) or any(map(_DEFINITION.match, lines[-2:])):
        raise ValueError("procpar is truncated or damaged: copy it again")
    for index, line in enumerate(lines):
        if definition := _DEFINITION.fullmatch(line):
            values = lines[index + 1].partition(" ")[2].strip()
            is_text = values.startswith('"')
            parameters[definition[1]] = [values.strip('"')] if is_text else values.split()
    return parameters


def _samples(path: Path) -> NDArray:
    size = path.stat().st_size
    with path.open("rb") as file:
        header = file.read(_FILE_HEADER.size)
    limits.check_complete(len(header), _FILE_HEADER.size, "header bytes")
    n_blocks, per_block, n_values, width, _, block_bytes, _, status, n_headers = (
        _FILE_HEADER.unpack(header)
    )
    if status & _IS_SPECTRUM:
        raise spectrum_error("its header says so")
    limits.check_shape(n_values // 2, n_blocks * per_block)
    header_bytes = (n_headers & 0xF) * _BLOCK_HEADER_BYTES
    is_known_type = width == 4 or (width == 2 and not status & _IS_FLOAT)
    is_consistent = block_bytes == header_bytes + per_block * n_values * width
    if not (is_known_type and is_consistent and n_values % 2 == 0 and n_blocks > 0):
        raise ValueError("the header of fid is damaged: its sizes do not agree")
    # A run that is stopped lowers the count in the header, so fewer blocks mean a bad copy.
    limits.check_complete(size, _FILE_HEADER.size + n_blocks * block_bytes)
    blocks = np.fromfile(path, np.uint8, offset=_FILE_HEADER.size).reshape(n_blocks, -1)
    dtype = ">f4" if status & _IS_FLOAT else f">i{width}"
    numbers = blocks[:, header_bytes:].view(dtype).astype(float)
    if header_bytes and not status & _IS_FLOAT:
        # The console halves a block of integers whenever its sum would overflow.
        numbers = np.ldexp(numbers, blocks[:, :2].view(">i2"))
    return numbers.reshape(-1, n_values).view(complex)


def _array_coordinates(array: str, arrays: dict[str, list[str]], n_traces: int) -> tuple[str, dict]:
    """The series' dimension and coordinates: in ``a,(b,c)``, b and c step together, fastest."""
    groups = [re.findall(r"\w+", group) for group in re.findall(r"\([^()]*\)|\w+", array)]
    if missing := [name for group in groups for name in group if name not in arrays]:
        raise ValueError(f"procpar is truncated or damaged: the arrayed {missing[0]} is missing")
    try:
        steps = [{name: np.array(arrays[name], float) for name in group} for group in groups]
        sizes = [len(arrays[group[0]]) for group in groups]
    except (IndexError, ValueError):
        return "trace", {}
    if not groups or len(groups) > 16 or math.prod(sizes) != n_traces:
        return "trace", {}
    positions = np.unravel_index(np.arange(n_traces), sizes)
    columns = {
        name: values[position]
        for group, position, size in zip(steps, positions, sizes, strict=True)
        for name, values in group.items()
        if len(values) == size and name not in ("time", "trace")
    }
    varying = [name for name, values in columns.items() if (values != values[0]).any()]
    dim = varying[0] if len(groups) == 1 and varying else "trace"
    return dim, {name: (dim, values, {}) for name, values in columns.items()}
