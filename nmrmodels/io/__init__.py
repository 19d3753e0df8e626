"""Reading FIDs from spectrometers' files."""

from nmrmodels.io.description import describe
from nmrmodels.io.reading import read

__all__ = ["describe", "read"]
