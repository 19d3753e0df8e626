"""Files that are recognised but not read, and what to do with each."""

import re
import shlex

from nmrmodels.io.storage import Location

_PROCESSED = re.compile(r"1[ri]|2[ri]{2}|3[ri]{3}|phasefile|spectrum.*\.[12]d|.*\.pt[12]")
_ARCHIVE_MAGIC = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"BZh", b"\xfd7zXZ", b"7z\xbc\xaf")


def is_processed(path: Location) -> bool:
    """Whether a vendor gives this name to spectra."""
    return bool(_PROCESSED.fullmatch(path.name.lower()))


def is_archive(head: bytes) -> bool:
    """Whether a file starts as an archive or a workbook does."""
    return head.startswith(_ARCHIVE_MAGIC)


def scanner_error(path: Location, head: bytes, is_text: bool) -> ValueError | None:
    """The refusal of a scanner's own format, with the command that converts it."""
    suffix, file = path.suffix.lower(), shlex.quote(str(path))
    if suffix == ".twix" or (suffix == ".dat" and not is_text):
        kind, arguments = "Siemens TWIX", f"twix -e image {file}"
    elif suffix == ".7":
        kind, arguments = "GE P-file", f"ge {file}"
    elif suffix in (".ima", ".dcm") or head[128:132] == b"DICM":
        kind, arguments = "DICOM", f"dicom {file}"
    elif suffix == ".mrui":
        kind, arguments = "binary jMRUI", f"jmrui {file}"
    else:
        return None
    return _conversion_error(kind, arguments)


def paravision_error(folder: Location) -> ValueError:
    """The refusal of a ParaVision scan."""
    return _conversion_error("Bruker ParaVision", f"bruker -m FID {shlex.quote(str(folder))}")


def _conversion_error(kind: str, arguments: str) -> ValueError:
    return ValueError(
        f"{kind} data are not read directly: convert them to NIfTI-MRS with "
        f"`spec2nii {arguments}` and read the result"
    )
