"""The numbers and texts in a structure that MATLAB saved. Nothing in the file is run."""

import io
import math
from collections.abc import Collection
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nmrmodels.io import limits, storage
from nmrmodels.io.storage import Location

MAGIC = b"MATLAB "
_HDF5_MAGIC = b"MATLAB 7.3"


def read_structure(file: Location, name: str, fields: Collection[str]) -> dict[str, NDArray]:
    """Those of the fields that the structure has, in MATLAB's shapes. Cells hold text."""
    limits.check_limit(size := storage.size(file), limits.MAX_FILE_BYTES, "bytes")
    limits.check_memory(4 * size)
    content = storage.read_start(file, size)
    read = _from_hdf5 if content.startswith(_HDF5_MAGIC) else _from_classic
    try:
        found = read(io.BytesIO(content), name, fields)
    except MemoryError:
        raise
    except Exception as error:  # the libraries raise whatever the damage happens to cause
        raise ValueError(f"the .mat file is truncated or damaged ({str(error)[:80]})") from None
    if found is None:
        raise ValueError(f"the .mat file holds no structure named {name}")
    return found


def _from_classic(
    stream: io.BytesIO, name: str, fields: Collection[str]
) -> dict[str, NDArray] | None:
    from scipy.io import loadmat  # slow to import

    structure = loadmat(stream, variable_names=[name]).get(name)
    if structure is None or not structure.dtype.names:
        return None
    found = {key: structure.flat[0][key] for key in fields if key in structure.dtype.names}
    return {
        key: np.array(["".join(cell.flat) for cell in x.flat]) if x.dtype == object else x
        for key, x in found.items()
    }


def _from_hdf5(stream: io.BytesIO, name: str, fields: Collection[str]) -> dict[str, NDArray] | None:
    import h5py  # slow to import

    with h5py.File(stream, "r") as file:
        if not isinstance(structure := file.get(name), h5py.Group):
            return None
        return {key: _hdf5_values(structure[key]) for key in fields if key in structure}


def _hdf5_values(dataset: Any) -> NDArray:
    if dataset.attrs.get("MATLAB_empty"):
        return np.zeros(0)
    limits.check_shape(1 + math.prod(dataset.shape[-1:]), math.prod(dataset.shape[:-1]))
    values = dataset[()].T
    if values.dtype == object:
        return np.array([_text(dataset.file[cell][()]) for cell in values.flat])
    if dataset.attrs.get("MATLAB_class") in (b"char", "char"):
        return np.array([_text(values)])
    return values["real"] + 1j * values["imag"] if values.dtype.names else values


def _text(codes: NDArray) -> str:
    return codes.astype("<u2").tobytes().decode("utf-16-le")
