"""NumPy's ``.npy`` arrays."""

import math
from tokenize import TokenError

from numpy.lib import format as npy_format

from nmrmodels.io import limits, storage
from nmrmodels.io.record import Record
from nmrmodels.io.request import Request
from nmrmodels.io.storage import Location


def read_npy(path: Location, request: Request) -> Record:
    """Read a complex array with time as its last axis, or two columns of real numbers."""
    with path.open("rb") as file:
        try:
            is_first_version = npy_format.read_magic(file) == (1, 0)
            if is_first_version:
                shape, is_fortran, dtype = npy_format.read_array_header_1_0(file)
            else:
                length = int.from_bytes(file.read(4), "little")
                file.seek(-4, 1)
                limits.check_limit(length, limits.MAX_HEADER_BYTES, "header bytes")
                shape, is_fortran, dtype = npy_format.read_array_header_2_0(file)
        except (ValueError, SyntaxError, TypeError, TokenError) as error:
            raise ValueError(f"the .npy header is truncated or damaged ({error})") from None
        if dtype.kind not in "iufc":
            raise ValueError(
                f"the array holds {dtype} values, and pickled objects are never loaded: "
                "save a plain complex array"
            )
        sizes = [size for size in shape if size != 1] or [1]
        is_pair_of_columns = dtype.kind != "c" and len(sizes) == 2 and sizes[1] == 2
        *leading, n_points = sizes[:1] if is_pair_of_columns else sizes
        limits.check_shape(n_points, math.prod(leading) if min(sizes) > 0 else 0)
        limits.check_complete(storage.size(path) - file.tell(), math.prod(sizes) * dtype.itemsize)
        values = storage.read_array(path, dtype, file.tell())
    values = values.reshape(sizes, order="F" if is_fortran else "C")
    return Record(values[:, 0] + 1j * values[:, 1] if is_pair_of_columns else values)
