"""Metabolite basis sets: LCModel's ``.BASIS``, jMRUI's text, and FSL-MRS's JSON."""

import json
import os
import re
from collections import Counter
from pathlib import Path
from typing import NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from nmrmodels.fid import as_fid
from nmrmodels.io import jmrui, lcmodel, limits, storage
from nmrmodels.io.decoding import Parameters, decode, read_lines
from nmrmodels.io.nuclei import in_vivo_carrier, known_nucleus
from nmrmodels.io.request import Request
from nmrmodels.io.storage import Location

_NAMELIST = re.compile(
    r"[$&](?!END\b)(\w++)((?:'[^'\n]*'|\"[^\"\n]*\"|[^$&/])*+)(?:[$&]END\b|/|\$(?!\w))", re.I
)
_ASSIGNMENT = re.compile(r"\b(\w+)\s*=[ \t]*('[^\n]*?'(?=\s*(?:,|$|\w+\s*=))|[^\s,]*)", re.M)
_HEAD_BYTES = 4096
_PADDING = 1e-3  # of the samples before it: the rounding that an FFT leaves of zeros
_SAME = 1e-4  # relative; files round their dwell and field differently


class _Entry(NamedTuple):
    name: str
    values: NDArray  # in the package's sense of rotation
    dwell: float
    mhz: float | None
    dead_time: float = 0.0
    nucleus: str | None = None
    carrier_ppm: float | None = None


def read_basis_set(
    path: str | os.PathLike[str],
    *,
    mhz: float | None = None,
    carrier_ppm: float | None = None,
    nucleus: str | None = None,
    conjugate: bool | None = None,
) -> xr.DataArray:
    """Read the FIDs of a set of metabolites, for `metabolite_model`.

    Parameters
    ----------
    path
        An LCModel ``.BASIS`` file, or a folder or zip archive with a jMRUI text file or an FSL-MRS
        JSON file for each metabolite. Those take their names from the files'.
    mhz, carrier_ppm, nucleus
        In place of what the files say. Where they are silent the nucleus is ``"1H"``, and the
        carrier is at 4.65 ppm for protons and else at 0.
    conjugate
        Whether to conjugate the stored FIDs. By default those of LCModel and FSL-MRS are.

    Returns
    -------
    xarray.DataArray
        Complex samples over (``metabolite``, ``time``), with ``mhz``, ``carrier_ppm``,
        ``nucleus`` and ``format`` in its attrs.

    Examples
    --------
    >>> import nmrmodels as nm
    >>> import json, pathlib
    >>> naa = nm.simulate(-325, 5, sigma=0).values.conj()
    >>> content = {"basis_re": list(naa.real), "basis_im": list(naa.imag)}
    >>> content |= {"basis_dwell": 0.001, "basis_centre": 123.2}
    >>> pathlib.Path("basis").mkdir()
    >>> _ = pathlib.Path("basis/NAA.json").write_text(json.dumps({"basis": content}))
    >>> nm.read_basis_set("basis")["metabolite"].values.tolist()
    ['NAA']
    """
    if nucleus is not None and known_nucleus(nucleus) is None:
        raise ValueError(f'nucleus must be a name such as "31P", not {nucleus!r}')
    try:
        with np.errstate(all="ignore"), storage.located(Path(path).expanduser()) as place:
            if not place.exists():
                raise FileNotFoundError(f"there is no file or folder {path}")
            kind, entries = _entries(place, mhz)
        first = _checked(entries)
        if (mhz := mhz or first.mhz) is None:
            raise ValueError("it does not state its spectrometer frequency: give mhz")
        nucleus = known_nucleus(nucleus or first.nucleus or "1H")
        values = _without_padding(np.array([entry.values for entry in entries]))
        carriers = carrier_ppm, first.carrier_ppm, in_vivo_carrier(nucleus)
        basis_set = as_fid(
            values if conjugate in (None, kind != "jmrui") else values.conj(),
            first.dwell,
            dead_time=first.dead_time,
            mhz=mhz,
            carrier_ppm=next(x for x in carriers if x is not None),
            nucleus=nucleus,
            dims=["metabolite"],
        )
    except ValueError as error:
        raise ValueError(f"cannot read the basis set {path}: {error}") from None
    names = [entry.name for entry in entries]
    return basis_set.assign_coords(metabolite=names).assign_attrs(format=kind).rename("basis_set")


def _entries(place: Location, mhz: float | None) -> tuple[str, list[_Entry]]:
    files = storage.entries(place) if place.is_dir() else [place]
    if len(files) == 1 and files[0].is_dir():  # as in an archive of a folder
        files = storage.entries(files[0])
    kinds = {file: kind for file in files if file.is_file() and (kind := _kind(file))}
    if not kinds:
        raise ValueError("expected an LCModel .BASIS file, or jMRUI text or FSL-MRS JSON files")
    first = next(iter(kinds.values()))
    if len(set(kinds.values())) > 1 or (first == "lcmodel" and len(kinds) > 1):
        raise ValueError(f"it holds several basis sets, in {', '.join(x.name for x in kinds)}")
    suffixes = {Path(file.name).suffix.lower() for file in kinds}
    entries = []
    for file in files:
        try:
            if file in kinds:
                entries += _READERS[first](file, mhz)
            elif _is_stray(file, suffixes):
                raise ValueError("it is not of its neighbours' format; move it, or export it again")
        except ValueError as error:
            raise ValueError(f"{file.name}: {error}" if place.is_dir() else error) from None
    return first, entries


def _is_stray(file: Location, suffixes: set[str]) -> bool:
    """Skipping a damaged file would drop its metabolite."""
    name = Path(file.name.lower())
    return file.is_file() and name.suffix in suffixes and not name.stem.startswith(("read", "lic"))


def _kind(file: Location) -> str | None:
    head = decode(storage.read_start(file, _HEAD_BYTES))
    if lcmodel.BASIS_SIGNATURE.search(head):
        return "lcmodel"
    if jmrui.SIGNATURE in head.lower():
        return "jmrui"
    return "fsl-mrs" if file.name.lower().endswith(".json") else None


def _read_lcmodel(file: Location, mhz: float | None) -> list[_Entry]:
    _, *sections = _NAMELIST.split("\n".join(read_lines(file)))
    header, entries = Parameters("the header"), list[_Entry]()
    for title, namelist, data in zip(sections[::3], sections[1::3], sections[2::3], strict=True):
        own = Parameters("a metabolite's header")
        own.update((name.upper(), value) for name, value in _ASSIGNMENT.findall(namelist))
        if title.upper() != "BASIS":
            header |= own
            if data.strip():
                raise ValueError(f"the header after ${title} is truncated or damaged")
            continue
        if not (name := own.get("METABO", "").strip("'\" ")):
            raise ValueError(f"metabolite number {len(entries) + 1} has no name (METABO)")
        try:
            spectrum = lcmodel.samples(data) if data.strip() else np.zeros(0)
            limits.check_complete(len(spectrum), header.integer("NDATAB"), "points")
        except ValueError as error:
            raise ValueError(f"at {name}, {error}") from None
        spectrum = np.roll(spectrum, -own.integer("ISHIFT", 0))
        scale = own.number("TRAMP", 1) / np.prod([own.number(x, 1) for x in ("VOLUME", "CONC")])
        values = scale * np.fft.ifft(spectrum, norm="ortho").conj()
        field, centre = header.number("HZPPPM", 0) or None, header.usable("PPMSEP")
        entries.append(_Entry(name, values, header.positive("BADELT"), field, carrier_ppm=centre))
    if entries and sections[-3].upper() != "BASIS":
        raise ValueError(f"the file is truncated after {entries[-1].name}")
    return entries


def _read_jmrui(file: Location, mhz: float | None) -> list[_Entry]:
    # The carrier is settled later, by the nucleus; giving one here spares a warning.
    record = jmrui.read_jmrui(file, Request(mhz=mhz, carrier_ppm=0.0))
    if record.values.ndim > 1:
        raise ValueError(f"it holds {len(record.values)} signals: export one file for each")
    name, dwell = Path(file.name).stem, record.dwell or 0.0
    return [_Entry(name, record.values, dwell, record.mhz, record.dead_time, record.nucleus)]


def _read_fsl(file: Location, mhz: float | None) -> list[_Entry]:
    try:
        content = json.loads("\n".join(read_lines(file)))["basis"]
        real, imag = np.array([content["basis_re"], content["basis_im"]], float)
        values, header = (real - 1j * imag).reshape(len(real)), Parameters("the file")
        header.update((x, str(content.get(x) or "")) for x in ("basis_dwell", "basis_centre"))
    except KeyError as error:
        raise ValueError(f"it lacks FSL-MRS's entry {error}") from None
    except (TypeError, ValueError, RecursionError) as error:
        raise ValueError(f"it is not FSL-MRS's JSON, or is damaged ({str(error)[:80]})") from None
    field = header.number("basis_centre", 0) or None
    return [_Entry(Path(file.name).stem, values, header.positive("basis_dwell"), field)]


_READERS = {"lcmodel": _read_lcmodel, "jmrui": _read_jmrui, "fsl-mrs": _read_fsl}


def _checked(entries: list[_Entry]) -> _Entry:
    """The first entry, once all are known to be usable and sampled alike."""
    if not entries:
        raise ValueError("it holds no metabolite")
    name, count = Counter(entry.name for entry in entries).most_common(1)[0]
    if count > 1:
        raise ValueError(f"it holds {name} {count} times")
    first = entries[0]
    for entry in entries:
        if not (np.isfinite(entry.values).all() and entry.values.any()):
            raise ValueError(f"the FID of {entry.name} is all zeros, or not finite")
        for what, own, usual in (
            ("number of points", len(entry.values), len(first.values)),
            ("dwell", entry.dwell, first.dwell),
            ("spectrometer frequency", entry.mhz or 0, first.mhz or 0),
            ("start time", entry.dead_time, first.dead_time),
        ):
            if abs(own - usual) > _SAME * abs(usual) * (what != "number of points"):
                raise ValueError(
                    f"the {what} of {entry.name} is {own:g}, and that of {first.name} {usual:g}"
                )
    return first


def _without_padding(values: NDArray) -> NDArray:
    """FIDs up to where they all drop to nothing at once, as after zero filling."""
    sizes = np.linalg.norm(values / np.abs(values).max(axis=1, keepdims=True), axis=0)
    rest = np.maximum.accumulate(sizes[::-1])[::-1]
    drops = np.flatnonzero(rest[1:] < _PADDING * sizes[:-1])
    return values[:, : drops[0] + 1] if len(drops) else values
