"""Taking a series, or a list of FIDs and files, apart into traces."""

import os
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from nmrmodels.io import read

Source = xr.DataArray | str | os.PathLike[str]


class Trace(NamedTuple):
    """One FID and where it lies in the series; or the reason that its file gave none."""

    fid: xr.DataArray | None
    coordinates: dict[str, Any]
    failure: str = ""


def split_into_traces(fids: Source | Iterable[Source], overrides: Mapping[str, Any]) -> list[Trace]:
    """The traces in order, the last dimension running fastest. `overrides` go to `read`."""
    is_single = isinstance(fids, xr.DataArray | str | os.PathLike) or not np.iterable(fids)
    sources: list[Any] = [fids] if is_single else list(fids)  # type: ignore[arg-type]
    if overrides and all(isinstance(source, xr.DataArray) for source in sources):
        raise TypeError(f"{', '.join(overrides)} applies to files only, and none was given")
    traces: list[Trace] = []
    for source in sources:
        if not isinstance(source, str | os.PathLike):
            traces += _traces_of(source, {})
            continue
        origin = {"file": os.fspath(source)}
        try:
            traces += _traces_of(read(source, **overrides), origin)
        except (OSError, ValueError) as error:
            traces.append(Trace(None, origin, str(error)))
    if not traces:
        raise ValueError("the series has no traces")
    return traces


def _traces_of(fid: Any, origin: dict[str, Any]) -> Iterator[Trace]:
    if not isinstance(fid, xr.DataArray) or "time" not in fid.coords or "time" not in fid.dims:
        raise TypeError(
            "a series is an FID from nm.read or nm.as_fid, or a list of such FIDs or of paths"
        )
    dims = [dim for dim in fid.dims if dim != "time"]
    for position in np.ndindex(*(fid.sizes[dim] for dim in dims)):
        trace = fid.isel(dict(zip(dims, position, strict=True)))
        coordinates = {str(dim): index for dim, index in zip(dims, position, strict=True)}
        coordinates |= {str(name): x.values[()] for name, x in trace.coords.items() if not x.ndim}
        yield Trace(trace, origin | coordinates)
