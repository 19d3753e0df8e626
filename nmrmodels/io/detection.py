"""Which format a path holds, judged by content where the format has a signature."""

import re
from pathlib import Path

from nmrmodels.io import jeol, jmrui, nifti, pipe, spinsolve, unsupported
from nmrmodels.io.decoding import decode
from nmrmodels.io.record import spectrum_error
from nmrmodels.io.table import looks_like_table

_HEAD_BYTES = 8192
_MOST_FILES_SEARCHED = 200
_TEXT_SUFFIXES = (".txt", ".csv", ".tsv", ".dat", ".asc")
_FOLDER_MARKERS = {
    "bruker": ("acqus", "ser", "acqu", "pdata"),
    "varian": ("procpar",),
    "spinsolve": ("acqu.par", "data.1d"),
}


def detect(path: Path) -> tuple[str, Path]:
    """The name of the format, and the file or folder to give to its reader."""
    if path.is_dir():
        return _experiment(path) or _only_fid_in(path)
    if not path.is_file():
        raise FileNotFoundError(f"{path} is not a file or folder that exists")
    if unsupported.is_processed(path):
        raise spectrum_error(f"{path.name} holds one", "give the experiment's folder")
    if name := _file_format(path):
        return name, path
    if experiment := _experiment(path.parent):
        return experiment
    head = _head(path)
    if not head:
        raise ValueError("the file is empty")
    if unsupported.is_archive(head):
        raise ValueError("this is an archive or a workbook: unpack it, or save the sheet as CSV")
    if not _is_text(decode(head)):
        raise ValueError(
            "this binary file is truncated or in no known format; those read are Bruker, Varian, "
            "JEOL, Spinsolve, JCAMP-DX, NMRPipe, NIfTI-MRS, jMRUI text, .npy and text columns"
        )
    return "text", path


def _head(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(_HEAD_BYTES)


def _is_text(text: str) -> bool:
    return not re.search(r"[\x00-\x08\x0e-\x19]", text) and (
        sum(map(str.isascii, text)) >= len(text) / 2
    )


def _file_format(path: Path) -> str | None:
    """The format of a file that is an FID by itself."""
    head = _head(path)
    if head.startswith(jeol.MAGIC):
        return "jeol"
    if head.startswith(spinsolve.MAGIC):
        return "spinsolve"
    if head.startswith(b"\x93NUMPY"):
        return "npy"
    if pipe.byte_order(head):
        return "nmrpipe"
    is_gzip = head.startswith(nifti.GZIP_MAGIC) and path.name not in ("fid", "ser")
    if is_gzip or nifti.header_size(head):
        return "nifti-mrs"
    text = decode(head)
    if error := unsupported.scanner_error(path, head, _is_text(text)):
        raise error
    if jmrui.SIGNATURE in text[:200].lower():
        return "jmrui"
    if re.search(r"^ *## ?JCAMP", text, re.I | re.M):
        data_type = re.search(r"^ *##DATA[ _]?TYPE *=(.*)", text, re.I | re.M)
        return "jcamp-dx" if data_type and "parameter" not in data_type[1].lower() else None
    if path.suffix.lower() in _TEXT_SUFFIXES and looks_like_table(text.split("\n")):
        return "text"
    return None


def _experiment(folder: Path) -> tuple[str, Path] | None:
    """The vendor of a folder that is, or is part of, one experiment."""
    absolute = folder.resolve()
    if absolute.parent.name == "pdata":
        return "bruker", absolute
    if absolute.name == "pdata":
        return "bruker", absolute.parent
    if (folder / "acqp").is_file() and (folder / "method").is_file():
        raise unsupported.paravision_error(folder)
    for name, markers in _FOLDER_MARKERS.items():
        if any((folder / marker).exists() for marker in markers):
            return name, folder
    fid = folder / "fid"
    if fid.is_file() and not _is_text(decode(_head(fid))) and not _file_format(fid):
        raise FileNotFoundError(
            f"{folder} has a fid but its parameter file is missing (acqus for Bruker, "
            "procpar for Varian): copy the whole experiment folder"
        )
    return None


def _only_fid_in(folder: Path) -> tuple[str, Path]:
    entries = sorted(entry for entry in folder.iterdir() if not entry.name.startswith("."))
    if len(entries) > _MOST_FILES_SEARCHED:
        raise ValueError(f"the folder has {len(entries)} entries: give the path of one FID")
    found, refusals = [], []
    for entry in entries:
        try:
            if entry.is_dir() and (experiment := _experiment(entry)):
                found.append(experiment)
            elif entry.is_file() and (name := _file_format(entry)):
                found.append((name, entry))
        except (ValueError, OSError) as error:
            refusals.append(error)
    if len(found) == 1:
        return found[0]
    if found:
        names = ", ".join(path.name for _, path in found[:10])
        raise ValueError(f"the folder holds {len(found)} data sets ({names}): give the path of one")
    if any(map(unsupported.is_processed, entries)):
        raise spectrum_error("the folder holds nothing else")
    raise refusals[0] if refusals else FileNotFoundError(f"no FID was found in {folder}")
