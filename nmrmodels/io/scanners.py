"""Philips SDAT/SPAR and Siemens RDA, which spec2nii converts where it is installed."""

import math
import re
import shlex
from collections.abc import Callable
from dataclasses import replace
from importlib.util import find_spec
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from nmrmodels.io import limits, storage
from nmrmodels.io.decoding import Parameters, decode, read_parameter_lines
from nmrmodels.io.nifti import read_nifti
from nmrmodels.io.record import Record
from nmrmodels.io.request import Request
from nmrmodels.io.storage import Location, child

_RDA_START, _RDA_END = b">>> Begin of header", b">>> End of header <<<"
_RDA_VOXELS = ("CSIMatrixSize[0]", "CSIMatrixSize[1]", "CSIMatrixSize[2]")


def format_of(file: Location, head: bytes) -> str | None:
    """``siemens-rda`` or ``philips`` for such a file, and else None."""
    if file.suffix.lower() == ".rda" or head.startswith(_RDA_START):
        return "siemens-rda"
    return "philips" if file.suffix.lower() in (".sdat", ".spar") else None


def is_second_of_pair(file: Location) -> bool:
    """Whether this is the SPAR of an SDAT, with which it makes one data set."""
    return file.suffix.lower() == ".spar" and _partner(file, ".sdat").is_file()


def read_philips(path: Location, request: Request) -> Record:
    """Read a pair of files, given either."""
    sdat, spar = _partner(path, ".sdat"), _partner(path, ".spar")

    def convert(folder: Path) -> list[Any]:
        from spec2nii.Philips.philips import read_sdat_spar_pair

        if missing := [file.name for file in (sdat, spar) if not file.is_file()]:
            raise ValueError(f"{missing[0]} is missing, and both files are needed")
        header = _header(read_parameter_lines(spar), spar.name)
        shape = header.integer("samples"), header.integer("rows")
        limits.check_shape(*shape)
        limits.check_complete(storage.size(sdat), 8 * math.prod(shape), f"bytes in {sdat.name}")
        _complete(header, request, "dwell", "sample_frequency", lambda dwell: 1 / dwell)
        _complete(header, request, "mhz", "synthesizer_frequency", lambda mhz: mhz * 1e6)
        (folder / "a.spar").write_bytes(_spelt(header))
        (folder / "a.sdat").write_bytes(storage.read_start(sdat, storage.size(sdat)))
        return read_sdat_spar_pair(folder / "a.sdat", folder / "a.spar", tags=[])[0]

    record = _converted(convert, "Philips SDAT/SPAR", ["philips", str(sdat), str(spar)], request)
    # spec2nii conjugates these, and `conjugate` refers to the numbers that the scanner stored.
    return replace(record, values=record.values.conj(), conjugate=False)


def read_rda(path: Location, request: Request) -> Record:
    """Read a single voxel, or a grid of them."""

    def convert(folder: Path) -> list[Any]:
        from spec2nii.Siemens.rda import convert_rda

        head = storage.read_start(path, limits.MAX_HEADER_BYTES)
        end = re.search(_RDA_END + rb"\r?\n", head)
        if end is None:
            raise ValueError("the file is truncated or damaged: its header does not end")
        header = _header(decode(head[: end.start()]).split("\n"), "the RDA header")
        shape = header.integer("VectorSize"), math.prod(map(header.integer, _RDA_VOXELS))
        limits.check_shape(*shape)
        limits.check_complete(storage.size(path), end.end() + 16 * math.prod(shape))
        _complete(header, request, "dwell", "DwellTime", lambda dwell: dwell * 1e6)
        _complete(header, request, "mhz", "MRFrequency", lambda mhz: mhz)
        with (folder / "a.rda").open("wb") as copy:
            copy.write(_spelt(header) + _RDA_END + b"\r\n")
            storage.read_array(path, "u1", end.end()).tofile(copy)
        return convert_rda(folder / "a.rda", None, False)[0]

    return _converted(convert, "Siemens RDA", ["rda", str(path)], request)


def _converted(
    convert: Callable[[Path], list[Any]], kind: str, arguments: list[str], request: Request
) -> Record:
    """Run a conversion on copies in a temporary folder, and read the NIfTI-MRS that it gives."""
    command = f"`spec2nii {shlex.join(arguments)}`"
    if find_spec("spec2nii") is None:
        raise ValueError(
            f"{kind} data need spec2nii: install it with `pip install 'nmrmodels[mrs]'`, or "
            f"convert them elsewhere with {command} and read the result"
        )
    with TemporaryDirectory() as name:
        try:
            first, *others = convert(Path(name))
            if others:
                raise ValueError("it makes several data sets, so run it and read one of them")
            first.save(Path(name) / "converted.nii")
        except MemoryError:
            raise
        except Exception as error:  # spec2nii raises whatever a damaged header happens to cause
            cause = f"the header lacks {error}" if isinstance(error, KeyError) else error
            raise ValueError(f"the conversion {command} fails: {cause}") from None
        return read_nifti(next(Path(name).glob("converted.*")), request)


def _partner(file: Location, suffix: str) -> Location:
    stem = file.name.removesuffix(file.suffix)
    return child(file.parent, stem + (suffix.upper() if file.suffix.isupper() else suffix))


def _header(lines: list[str], source: str) -> Parameters:
    header = Parameters(source)
    parts = (line.partition(":") for line in lines if not line.startswith("!"))
    header.update((name.strip(), value.strip()) for name, colon, value in parts if colon)
    return header


def _complete(
    header: Parameters, request: Request, keyword: Any, name: str, stored: Callable[[float], float]
) -> None:
    """Put the caller's value in the header, where spec2nii would fail on the file's own."""
    if (given := getattr(request, keyword)) is not None:
        header[name] = str(stored(given))
    header[name] = str(request.needed(keyword, lambda: header.positive(name)))


def _spelt(header: Parameters) -> bytes:
    # In ASCII, spec2nii need not guess an encoding; no name with other letters is used here.
    return "".join(f"{name}: {text}\r\n" for name, text in header.items()).encode(
        "ascii", "replace"
    )
