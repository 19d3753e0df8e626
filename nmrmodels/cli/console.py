"""Text for the console, whatever its encoding."""

import codecs
import io
import sys
import unicodedata
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress

_HANDLER = "nmrmodels-spelt-out"
_SPELLINGS = {"±": "+/-", "−": "-", "–": "-", "×": "x", "·": "*", "…": "...", "µ": "u", "μ": "u"}


@contextmanager
def any_encoding() -> Iterator[None]:
    """Spell out what the console cannot encode, as δ in a file that Windows redirects to."""
    codecs.register_error(_HANDLER, _spelt_out)
    with ExitStack() as stack:
        for stream in (sys.stdout, sys.stderr):
            if isinstance(stream, io.TextIOWrapper):
                stack.callback(_restore, stream, stream.errors)
                stream.reconfigure(errors=_HANDLER)
        yield


def cause_of(error: Exception) -> str:
    """An error in one line."""
    is_expected = isinstance(error, ValueError | TypeError | OSError)
    return str(error) if is_expected else f"{error!r} (--traceback shows where)"


def _restore(stream: io.TextIOWrapper, errors: str | None) -> None:
    with suppress(OSError):  # this flushes, and a full disk was reported already
        stream.reconfigure(errors=errors)


def _spelt_out(error: UnicodeError) -> tuple[str, int]:
    if not isinstance(error, UnicodeEncodeError):
        raise error
    return "".join(map(_in_ascii, error.object[error.start : error.end])), error.end


def _in_ascii(character: str) -> str:
    if character in _SPELLINGS:
        return _SPELLINGS[character]
    name = unicodedata.name(character, "")
    if name.startswith("GREEK "):
        letter = name.rpartition(" ")[2]
        return letter.capitalize() if character.isupper() else letter.lower()
    plain = unicodedata.normalize("NFKD", character).replace("−", "-").encode("ascii", "ignore")
    return (plain or character.encode("ascii", "backslashreplace")).decode()
