"""Which format a file or folder holds, judged by content where the format has a signature."""

import re

from nmrmodels.io import (
    jeol,
    jmrui,
    lcmodel,
    nifti,
    pipe,
    scanners,
    simpson,
    spinsolve,
    unsupported,
)
from nmrmodels.io.decoding import decode
from nmrmodels.io.record import spectrum_error
from nmrmodels.io.storage import Location, child, read_start
from nmrmodels.io.table import looks_like_table

type Source = tuple[str, Location]

_HEAD_BYTES = 8192
_TEXT_SUFFIXES = (".txt", ".csv", ".tsv", ".dat", ".asc", ".prn")
_FOLDER_MARKERS = {
    "bruker": ("acqus", "ser", "acqu", "pdata"),
    "varian": ("procpar",),
    "spinsolve": ("acqu.par", "data.1d"),
}
# Files that describe an experiment and may look like data, since they are full of numbers.
_PARAMETER_FILE = re.compile(
    r"(acqu|proc)\d?s?|(proc|cur)par|.*\.par|\w*list|diff(ramp|\.xml)|delaytimes\.txt|intrng", re.I
)


def identify_file(file: Location) -> Source:
    """The format of a named file, and what to give to its reader.

    A file that holds samples is read itself; one that describes an experiment stands for it.
    """
    if unsupported.is_processed(file):
        raise spectrum_error(
            f"{file.name} holds one", "give the experiment's folder, or spectrum=True"
        )
    if name := file_format(file):
        return name, file
    head, experiment = read_start(file, _HEAD_BYTES), experiment_in(file.parent)
    if experiment and _PARAMETER_FILE.fullmatch(file.name):
        return experiment
    if not head:
        raise ValueError("the file is empty")
    if unsupported.is_archive(head):
        raise ValueError("this is an archive or a workbook: unpack it, or save the sheet as CSV")
    text = decode(head)
    is_raw = file.name.lower() in ("fid", "ser", "data.1d", "data.2d")
    if experiment and (is_raw or not _is_text(text)):
        return experiment[0], file
    if not _is_text(text):
        raise ValueError(
            "this binary file is truncated or in no known format; those read are Bruker, Varian, "
            "JEOL, Spinsolve, JCAMP-DX, NMRPipe, NIfTI-MRS, Philips, Siemens RDA, LCModel, "
            "jMRUI text, SIMPSON, .npy and text columns"
        )
    if experiment and not looks_like_table(text.split("\n"), fewest_columns=1):
        return experiment
    return "text", file


def file_format(file: Location) -> str | None:
    """The format of a file that is an FID by itself."""
    head = read_start(file, _HEAD_BYTES)
    if head.startswith(jeol.MAGIC):
        return "jeol"
    if head.startswith(spinsolve.MAGIC):
        return "spinsolve"
    if head.startswith(b"\x93NUMPY"):
        return "npy"
    if pipe.byte_order(head):
        return "nmrpipe"
    if nifti.header_size(head) or nifti.is_gzipped(file.name, head):
        return "nifti-mrs"
    if name := scanners.format_of(file, head):
        return name
    text = decode(head)
    if error := unsupported.scanner_error(file, head, _is_text(text)):
        raise error
    if jmrui.SIGNATURE in text[:200].lower():
        return "jmrui"
    if simpson.SIGNATURE.match(text):
        return "simpson"
    if re.search(r"^ *## ?JCAMP", text, re.I | re.M):
        data_type = _jcamp_data_type(text)
        return "jcamp-dx" if data_type and "PARAMETER" not in data_type else None
    if lcmodel.BASIS_SIGNATURE.search(text):
        raise ValueError(f"{file.name} is one of LCModel's basis sets, not an FID")
    if lcmodel.SIGNATURE.search(text):
        return "lcmodel"
    if file.suffix.lower() in _TEXT_SUFFIXES and looks_like_table(text.split("\n")):
        return "text"
    return None


def is_doubtful(source: Source) -> bool:
    """Whether a file is more likely to accompany an FID than to be one, as a list of peaks is."""
    name, file = source
    if name == "nifti-mrs":  # any gzipped file is taken for one
        return ".nii" not in file.name.lower()
    if name not in ("jcamp-dx", "text"):
        return False
    text = decode(read_start(file, _HEAD_BYTES))
    if name == "text":
        return not looks_like_table(text.split("\n"), remarks=False)
    return "SPECTRUM" in _jcamp_data_type(text)


def experiment_in(folder: Location) -> Source | None:
    """The vendor of a folder that is, or is part of, one experiment."""
    if child(folder, "acqp").is_file() and child(folder, "method").is_file():
        raise unsupported.paravision_error(folder)
    for name, markers in _FOLDER_MARKERS.items():
        if any(_is_marker(child(folder, marker)) for marker in markers):
            return name, folder
    absolute = folder.resolve()
    if absolute.parent.name.lower() == "pdata":
        return "bruker", absolute
    if absolute.name.lower() == "pdata":
        return "bruker", absolute.parent
    fid = child(folder, "fid")
    if (
        fid.is_file()
        and not _is_text(decode(read_start(fid, _HEAD_BYTES)))
        and not file_format(fid)
    ):
        raise FileNotFoundError(
            f"{folder} has a fid but its parameter file is missing (acqus for Bruker, "
            "procpar for Varian): copy the whole experiment folder"
        )
    return None


def _is_marker(entry: Location) -> bool:
    return entry.is_dir() if entry.name.lower() == "pdata" else entry.is_file()


def _jcamp_data_type(text: str) -> str:
    match = re.search(r"^ *##DATA[ _]?TYPE *=(.*)", text, re.I | re.M)
    return match[1].upper() if match else ""


def _is_text(text: str) -> bool:
    return not re.search(r"[\x00-\x08\x0e-\x19]", text) and (
        sum(map(str.isascii, text)) >= len(text) / 2
    )
