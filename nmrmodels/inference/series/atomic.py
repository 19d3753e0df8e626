"""Writing a file so that it is either complete or absent."""

import io
import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import xarray as xr


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A temporary path to write to, which becomes `path` if the block ends without an error."""
    temporary = path.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        yield temporary
        with temporary.open("rb+") as file:
            os.fsync(file.fileno())
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)


def write_netcdf(result: xr.DataTree, path: Path) -> None:
    """By way of memory, since HDF5 crashes the process when a write of its own fails."""
    # Not the memoryview that xarray would return: held by an error, it crashes Python 3.12.1.
    buffer = io.BytesIO()
    result.to_netcdf(buffer, engine="h5netcdf")
    path.write_bytes(buffer.getvalue())
