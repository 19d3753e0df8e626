"""Zip archives, browsed like folders without unpacking them."""

import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import IO, Literal
from zipfile import ZIP_DEFLATED, ZIP_STORED, BadZipFile, ZipFile, ZipInfo

from nmrmodels.io import limits

MAGIC = b"PK\x03\x04"
_IS_ENCRYPTED = 0x1
# Workbooks are zip archives too, and have one of these at their top.
_WORKBOOK_MARKERS = {"[Content_Types].xml", "mimetype"}

type _Tree = dict[str, _Tree | ZipInfo]


@dataclass(frozen=True, eq=False)
class Member:
    """A place in an archive, with those methods of `pathlib.Path` that the readers use.

    `zipfile.Path` goes through all of an archive's names to list each folder, and does not know
    the backslashes that some Windows tools write.
    """

    archive: ZipFile
    name: str
    content: _Tree | ZipInfo | None
    folder: "Member | None" = None

    def __str__(self) -> str:
        return f"{self.folder}/{self.name}" if self.folder else str(self.archive.filename)

    def __truediv__(self, name: str) -> "Member":
        content = self.content.get(name) if isinstance(self.content, dict) else None
        return Member(self.archive, name, content, self)

    @property
    def parent(self) -> "Member":
        return self.folder or self

    @property
    def suffix(self) -> str:
        return PurePosixPath(self.name).suffix

    @property
    def size(self) -> int:
        """The bytes that a file unpacks to; no more than these are ever read."""
        size = self._file().file_size
        limits.check_limit(size, limits.MAX_FILE_BYTES, f"bytes in {self.name}, once unpacked")
        return size

    def resolve(self) -> "Member":
        return self

    def exists(self) -> bool:
        return self.content is not None

    def is_dir(self) -> bool:
        return isinstance(self.content, dict)

    def is_file(self) -> bool:
        return isinstance(self.content, ZipInfo)

    def iterdir(self) -> list["Member"]:
        return [self / name for name in self.content] if isinstance(self.content, dict) else []

    def open(self, mode: Literal["rb"]) -> IO[bytes]:
        file = self._file()
        if file.flag_bits & _IS_ENCRYPTED:
            raise ValueError(f"{self.name} is protected by a password: unpack the archive first")
        # zipfile cannot bound the memory that the other methods take.
        if self.size and file.compress_type not in (ZIP_STORED, ZIP_DEFLATED):
            raise ValueError(f"{self.name} is not compressed by deflate: unpack the archive first")
        return self.archive.open(file)

    def _file(self) -> ZipInfo:
        if not isinstance(self.content, ZipInfo):
            raise FileNotFoundError(f"{self} is not a file in the archive")
        return self.content


def is_zip(path: Path) -> bool:
    """Whether this is a file that starts as a zip archive does."""
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return file.read(len(MAGIC)) == MAGIC


@contextmanager
def opened(path: Path) -> Iterator[Member]:
    """The top of an archive, which can be read until the block ends."""
    try:
        with ZipFile(path) as archive:
            tree = _tree(archive)
            if _WORKBOOK_MARKERS & set(tree):
                raise ValueError("this is a workbook or a document: save the sheet as CSV")
            yield Member(archive, path.name, tree)
    except (BadZipFile, EOFError, NotImplementedError, zlib.error) as error:
        raise ValueError(f"the archive is truncated or damaged ({error}): copy it again") from None


def _tree(archive: ZipFile) -> _Tree:
    top: _Tree = {}
    for file in archive.infolist():
        if file.header_offset < 0:
            raise BadZipFile("a file would start before the archive")
        *folders, name = file.filename.replace("\\", "/").split("/")
        level = top
        for folder in (part for part in folders if part not in ("", ".")):
            below = level.get(folder)
            if not isinstance(below, dict):
                below = level[folder] = {}
            level = below
        if name:
            level.setdefault(name, file)
    return top
