"""What every reader returns: the stored samples, and what the file says about them."""

import re
import warnings
from dataclasses import dataclass, field
from pathlib import Path

from numpy.typing import NDArray

WATER_PPM = 4.65


@dataclass(frozen=True)
class Record:
    """Samples as stored, with time as the last axis, before any correction."""

    values: NDArray
    dwell: float | None = None
    uneven_time: NDArray | None = None  # since the first sample, in place of dwell
    dead_time: float = 0.0
    filter_delay: float = 0.0  # in points
    hides_filter: bool = False  # the console removed the delay, but not all of its traces
    conjugate: bool = False
    mhz: float | None = None
    carrier_ppm: float | None = None
    nucleus: str | None = None
    dims: tuple[str, ...] | None = None
    coords: dict[str, tuple[str, NDArray, dict[str, str]]] = field(default_factory=dict)
    planned_traces: int | None = None


def nucleus_name(label: str) -> str | None:
    """A vendor's label (``C13``, ``^13C``, ``Carbon13``, ``23NA``) in the form ``13C``."""
    label = label.strip(" <>^\"'\0").lower()
    spelt_out = {"proton": "1H", "deuterium": "2H", "silicon29": "29Si", "sodium23": "23Na"}
    if label in spelt_out:
        return spelt_out[label]
    label = re.sub("^(carbon|nitrogen|oxygen|fluorine|phosphorus|boron)", lambda m: m[0][0], label)
    if match := re.fullmatch(r"(\d{1,3})([a-z]{1,2})|([a-z]{1,2})(\d{1,3})", label):
        return (match[1] or match[4]) + (match[2] or match[3]).capitalize()
    return None


def in_vivo_carrier(nucleus: str | None) -> float:
    """Where scanners put the carrier: on water for protons, and else at the reference."""
    return WATER_PPM if nucleus == "1H" else 0.0


def spectrum_error(evidence: str, fix: str = "give the FID it was made from") -> ValueError:
    """The refusal of frequency-domain data."""
    return ValueError(f"this is a processed spectrum, not an FID ({evidence}): {fix}")


def indirect_error(evidence: str) -> ValueError:
    """The refusal of a multidimensional experiment."""
    return ValueError(
        f"this is a 2D or higher experiment with an indirect dimension ({evidence}); only 1D "
        "FIDs and series of them are read: extract one row with the spectrometer's software"
    )


def warn(message: str) -> None:
    """Warn at the line that called `read`."""
    warnings.warn(message, skip_file_prefixes=(str(Path(__file__).parent),), stacklevel=2)
