"""NMRPipe files in the time domain."""

import numpy as np

from nmrmodels.io import limits, storage
from nmrmodels.io.decoding import Parameters
from nmrmodels.io.record import Record, indirect_error, spectrum_error, warn
from nmrmodels.io.request import Request
from nmrmodels.io.storage import Location
from nmrmodels.nuclei import known_nucleus

_HEADER_BYTES = 2048
_BYTE_ORDER_CONSTANT = 2.345


def byte_order(head: bytes) -> str | None:
    """``<`` or ``>`` for the start of an NMRPipe file, and None for anything else."""
    marks = {np.array(_BYTE_ORDER_CONSTANT, order + "f4").tobytes(): order for order in "<>"}
    return marks.get(head[8:12]) if head[:4] == bytes(4) else None


def read_pipe(path: Location, request: Request) -> Record:
    """Read a 1D file, or a 2D one whose rows are a series."""
    from nmrglue.fileio.pipe import fdata_dic as positions  # slow to import

    head = storage.read_start(path, _HEADER_BYTES)
    limits.check_complete(len(head), _HEADER_BYTES, "header bytes")
    dtype = f"{byte_order(head)}f4"
    fields = np.frombuffer(head, dtype)
    header = Parameters("the NMRPipe header")
    header.update((name, repr(float(fields[int(at)]))) for name, at in positions.items())
    if header.number("FDF2FTFLAG"):
        raise spectrum_error("FDF2FTFLAG is set")
    n_dims = header.integer("FDDIMCOUNT")
    if n_dims > 2 or header.number("FDTRANSPOSED"):
        raise indirect_error("it is transposed or has three or more dimensions")
    if n_dims == 2 and header.number("FDF1FTFLAG"):
        raise indirect_error("its second axis is transformed")
    if n_dims == 2 and header.number("FDF1QUADFLAG") != 1:
        request.refuse_indirect("its second axis is complex")
    if header.number("FDF2QUADFLAG"):
        raise ValueError("the data are real-only (FDF2QUADFLAG): quadrature data are needed")
    n_points = header.integer("FDSIZE")
    n_traces = header.integer("FDSPECNUM") if n_dims == 2 else 1
    limits.check_shape(n_points, n_traces)
    limits.check_complete(storage.size(path), _HEADER_BYTES + 8 * n_points * n_traces)
    if header.number("FDF2APODCODE"):
        warn("this FID was apodised in NMRPipe, so its noise is not white and its lines are wider")
    parts = storage.read_array(path, dtype, _HEADER_BYTES).reshape(n_traces, 2, n_points)
    values = parts[:, 0] + 1j * parts[:, 1]
    label_start = 4 * int(positions["FDF2LABEL"])
    is_delay_removed = header.number("FDDMXFLAG") == -1
    return Record(
        values if n_traces > 1 else values[0],
        dwell=request.needed("dwell", lambda: 1 / header.positive("FDF2SW")),
        filter_delay=0.0 if is_delay_removed else max(header.number("FDDMXVAL"), 0.0),
        mhz=request.needed("mhz", lambda: header.number("FDF2OBS") or None),
        carrier_ppm=request.carrier(lambda: header.number("FDF2CAR")),
        nucleus=known_nucleus(head[label_start : label_start + 8].decode("latin-1")),
    )
