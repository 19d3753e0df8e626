"""Reading FIDs from spectrometers' files."""

from nmrmodels.io.decay import read_decay
from nmrmodels.io.description import describe
from nmrmodels.io.reading import read

__all__ = ["describe", "read", "read_decay"]
