"""Names and coordinates for the dimensions of a NIfTI-MRS file."""

import re
from typing import Any

import numpy as np
from numpy.typing import NDArray

_DEFAULT_TAGS = {5: "DIM_COIL", 6: "DIM_DYN", 7: "DIM_INDIRECT_0"}
# The standard's own keys that are numbers with a unit.
_UNITS = {"ExcitationFlipAngle": "degrees", "TxOffset": "ppm", "RxOffset": "ppm"} | dict.fromkeys(
    ("EchoTime", "RepetitionTime", "InversionTime", "MixingTime", "AcquisitionStartTime"), "s"
)


def label_dimensions(sizes: tuple[int, ...], metadata: dict) -> tuple[tuple[str, ...], dict]:
    """Label those of the dimensions other than time that are longer than one."""
    dims = [name for name, size in zip("xyz", sizes, strict=False) if size > 1]
    columns = {}
    for number, size in enumerate(sizes[3:], 5):
        if size == 1:
            continue
        tag = str(metadata.get(f"dim_{number}", _DEFAULT_TAGS[number]))
        dim = tag.lower().removeprefix("dim_")
        if dim in (*dims, *"xyz", "time") or not re.fullmatch(r"[a-z]\w*", dim, re.A):
            dim = f"dim_{number}"
        dims.append(dim)
        header = metadata.get(f"dim_{number}_header")
        entries = header.items() if isinstance(header, dict) else ()
        listed = {_as_name(key): _values(entry, size) for key, entry in entries}
        columns[dim] = {name: v for name, v in listed.items() if name and v is not None}
    # With these, a part of an image still knows where it lies.
    coords: dict = {x: (x, np.arange(n), {}) for x, n in zip("xyz", sizes, strict=False) if n > 1}
    taken = (*dims, *"xyz", "time")
    for dim, found in columns.items():
        coords |= {n: (dim, v, _attrs(n)) for n, v in found.items() if n not in taken}
        if len(found) == 1:
            coords[dim] = (dim, *found.values(), _attrs(*found))
    return tuple(dims), coords


def _as_name(key: str) -> str:
    """A user's key, such as "b value", in a form that can be saved as a coordinate's name."""
    return re.sub(r"\W+", "_", key).strip("_")


def _attrs(key: str) -> dict[str, str]:
    return {"units": _UNITS.get(key, "")}


def _values(entry: Any, size: int) -> NDArray | None:
    """A value for each index, from a list, a start and increment, or a user's own entry."""
    if isinstance(entry, dict) and "Value" in entry:
        entry = entry["Value"]
    if isinstance(entry, dict):
        start, increment = entry.get("start"), entry.get("increment")
        if _is_number(start) and _is_number(increment):
            return np.array(start, float) + np.array(increment, float) * np.arange(size)
    elif isinstance(entry, list) and len(entry) == size:
        if all(map(_is_number, entry)):
            return np.array(entry, float)
        if all(isinstance(value, str) and len(value) < 100 for value in entry):
            return np.array(entry)
    return None


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float) and abs(value) < 1e100
