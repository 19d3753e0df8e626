"""The samples after the fit, which count in the evidence so that it is that of the whole FID."""

import numpy as np
from numpy.typing import NDArray

from nmrmodels.core.segments.bins import to_spectrum

_BINS_IN_A_BAND = 1024  # whose median gives a variance to 5%
_LOUD = 0.002  # the probability of a bin that a lasting line raises
_RATIOS = 4.0 ** np.arange(1, 17)  # of such a bin's variance to the noise's


def late_log_density(values: NDArray) -> float:
    """As noise with a level for each band, in which a few bins are far louder.

    No line of the search enters. Extrapolated beyond the fit, a sharp line would change this by
    thousands from one search to the next.
    """
    if not len(values):
        return 0.0
    power, total = np.abs(to_spectrum(values)) ** 2, 0.0
    weights = np.log(np.append(1 - _LOUD, np.full(len(_RATIOS), _LOUD / len(_RATIOS))))
    for band in np.array_split(power, max(len(power) // _BINS_IN_A_BAND, 1)):
        means = (np.median(band) / np.log(2) + 1e-300) * np.append(1, _RATIOS)
        logs = weights - np.log(np.pi * means) - band[:, None] / means
        total += np.logaddexp.reduce(logs, axis=1).sum()
    return float(total)
