"""Files and folders, on disk or in an archive, whatever the case of their names."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from numpy.typing import DTypeLike, NDArray

from nmrmodels.io import archive, limits

type Location = Path | archive.Member

CHUNK_BYTES = 2**22


@contextmanager
def located(path: Path) -> Iterator[Location]:
    """What a path leads to, also where it is or runs through a zip archive."""
    existing = next((place for place in (path, *path.parents) if place.exists()), path)
    if not archive.is_zip(existing):
        yield path
        return
    with archive.opened(existing) as top:
        place: Location = top
        for name in path.relative_to(existing).parts:
            place = child(place, name)
        yield place


def entries(folder: Location) -> list[Location]:
    """A folder's contents by name, without what operating systems leave in it."""
    shown = (e for e in folder.iterdir() if not e.name.startswith((".", "__MACOSX")))
    # Padding puts experiment 2 before experiment 10.
    return sorted(shown, key=lambda e: e.name.zfill(9) if e.name.isdigit() else e.name)


def child(folder: Location, name: str) -> Location:
    """The entry with this name in any case, the exact one first. It need not exist."""
    exact = folder / name
    if exact.exists() or not folder.is_dir():
        return exact
    return next((e for e in folder.iterdir() if e.name.lower() == name.lower()), exact)


def size(file: Location) -> int:
    """A file's length in bytes."""
    return file.stat().st_size if isinstance(file, Path) else file.size


def read_start(file: Location, n_bytes: int) -> bytes:
    """A file's first bytes, or all of a shorter one."""
    with file.open("rb") as stream:
        return stream.read(n_bytes)


def read_array(file: Location, dtype: DTypeLike, offset: int = 0) -> NDArray:
    """The numbers from `offset` to the end of a file whose size has been checked."""
    content = np.empty(size(file) - offset, np.uint8)
    filled = 0
    with file.open("rb") as stream:
        stream.seek(offset)
        while chunk := stream.read(min(CHUNK_BYTES, len(content) - filled)):
            content[filled : filled + len(chunk)] = np.frombuffer(chunk, np.uint8)
            filled += len(chunk)
    limits.check_complete(filled, len(content))
    return content.view(dtype)
