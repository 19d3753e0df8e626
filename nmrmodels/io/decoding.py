"""Text files and their parameters, whatever the encoding."""

import codecs
import math

from nmrmodels.io import limits, storage
from nmrmodels.io.storage import Location

# UTF-32's little-endian mark starts with UTF-16's, so it is tried first.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
# What parsing takes, since each line and each number becomes an object.
_BYTES_PER_LINE, _BYTES_PER_CHARACTER = 600, 4


def decode(content: bytes) -> str:
    """The text in `content`, with every line ending as a newline."""
    encoding = next((e for mark, e in _BYTE_ORDER_MARKS.items() if content.startswith(mark)), None)
    start = content[:200]
    if encoding is None and start.count(0) > len(start) / 3:
        encoding = "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    text = content.decode(encoding or "utf-8", errors="replace")
    if encoding is None and "\ufffd" in text:
        # Numbers are the same in every legacy code page; this one also gets "µs" right.
        text = content.decode("cp1252", errors="replace")
    return text.replace("\r\n", "\n").replace("\r", "\n").replace("\ufeff", "").rstrip("\x1a")


def read_lines(path: Location, max_bytes: int = limits.MAX_TEXT_BYTES) -> list[str]:
    """The lines of a text file that is within the limits."""
    limits.check_limit(storage.size(path), max_bytes, "bytes of text")
    text = decode(storage.read_start(path, storage.size(path)))
    limits.check_limit(text.count("\n"), limits.MAX_TEXT_LINES, "lines")
    limits.check_memory(_BYTES_PER_LINE * text.count("\n") + _BYTES_PER_CHARACTER * len(text))
    return text.split("\n")


def read_parameter_lines(path: Location) -> list[str]:
    """The lines of a parameter file, without which the data cannot be understood."""
    if not path.is_file():
        raise FileNotFoundError(
            f"the parameter file {path.name} is missing from {path.parent}: "
            "copy the whole experiment folder"
        )
    return read_lines(path, limits.MAX_HEADER_BYTES)


class Parameters(dict[str, str]):
    """A file's parameters as text, with conversions whose errors name the parameter."""

    def __init__(self, source: str) -> None:
        super().__init__()
        self.source = source

    def number(self, name: str, default: float | None = None) -> float:
        """A finite number, which must be present unless there is a default."""
        text = self.get(name, "").strip()
        if not text and default is not None:
            return default
        if not text:
            raise ValueError(f"{name} is missing from {self.source}, which may be truncated")
        try:
            value = float(text.replace(",", "."))
        except ValueError:
            value = math.nan
        if not abs(value) < 1e100:
            raise ValueError(f"{name} in {self.source} is {text[:40]!r}, not a usable number")
        return value

    def usable(self, name: str) -> float | None:
        """A number that is only a hint, or None if it is missing or unreadable."""
        try:
            return self.number(name)
        except ValueError:
            return None

    def positive(self, name: str) -> float:
        """A number above zero."""
        value = self.number(name)
        if value < 1e-100:
            raise ValueError(f"{name} in {self.source} must be positive, not {value:g}")
        return value

    def integer(self, name: str, default: int | None = None) -> int:
        """A whole number."""
        value = self.number(name, default)
        if value != int(value):
            raise ValueError(f"{name} in {self.source} must be a whole number, not {value:g}")
        return int(value)
