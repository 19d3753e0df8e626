"""Recognising a region whose lines describe the shapes of peaks rather than resonances.

Dozens of Lorentzians then fit each peak, and broad ones of opposite sign can cancel each other
and the baseline while their sum drifts by tens of percent. Areas are steady only if such lines
are excluded, which would be wrong to do where a broad line is real.
"""

from typing import Any

import numpy as np

from nmrmodels.distributions import LogUniform
from nmrmodels.inference.search.optimise import Mode
from nmrmodels.likelihood.envelopes import tallest_peak_decay
from nmrmodels.likelihood.peaks import duration

MANY_LINES = 14


def narrower_decay_prior(mode: Mode) -> Any | None:
    """A prior without broad lines, if this mode has `MANY_LINES` and they partly cancel."""
    design = mode.fit.design
    amplitudes = mode.fit.system.coefficients[mode.fit.signal_of_term]
    if len(amplitudes) < MANY_LINES or abs(amplitudes.sum()) > 0.98 * np.abs(amplitudes).sum():
        return None
    width = design.n_samples / duration(design)
    fastest = max(0.2 * width, 3 * tallest_peak_decay(design.data, duration(design)))
    return LogUniform.dist(0, min(fastest, width), shift=1 / duration(design))
