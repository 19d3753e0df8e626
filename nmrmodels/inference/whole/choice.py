"""Whether an FID is fitted as a whole spectrum, or as exact lines with every count sampled.

The data alone decide, and never the seed, the clock or quick mode.
"""

import numpy as np

from nmrmodels.fid import nucleus_name
from nmrmodels.survey.record import FEW_LINES, Spectrum, Survey

_STRONG = 100.0  # a signal-to-noise ratio at which a real peak is no Lorentzian
_NOISELESS = 1e8  # one that no receiver reaches, and that would leave the products no digits
_LONG = 8192  # samples, as a high-resolution spectrum has
_MANY, _HANDFUL = 12, 6  # peaks
_PROTON_CARRIERS = (3.0, 8.0)  # ppm, which mark an unlabelled spectrum as ¹H
_SPOILT = 5.0  # σ: an error in the first samples, which exact lines would take for broad lines
_TOUCHING = 0.1  # the overlap of two lines that are three full widths apart


def is_worth_surveying(spectrum: Spectrum) -> bool:
    peaks = spectrum.peaks
    if peaks.strengths.max(initial=0) > _NOISELESS:
        return False
    if not len(peaks):  # the search can still find a crowd of faint lines
        return _is_proton(spectrum)
    is_long = spectrum.fid.size >= _LONG
    return is_long or bool(peaks.bins.bad_samples) or _is_proton(spectrum) or _marks(spectrum) > 1


def suits_exact_lines(survey: Survey) -> bool:
    """Whether the sampler of all counts would do better, and in a reasonable time.

    The ¹H peaks of tissue are runs of unresolved multiplets, however well Lorentzians fit.
    """
    fit, spectrum = survey.lines, survey.spectrum
    if not len(fit):
        return True
    first = np.abs(fit.transients @ fit.bins.transient_samples[:, :3])
    if survey.is_large or len(fit) > FEW_LINES or fit.bins.bad_samples or first.max() > _SPOILT:
        return False
    has_neighbour = (fit.bins.overlaps(fit.poles, fit.poles) > _TOUCHING).sum(axis=1) > 1
    if _is_proton(spectrum) and has_neighbour.sum() > _HANDFUL:
        return False
    is_plain = len(fit) <= _HANDFUL and _marks(spectrum) + (spectrum.fid.size >= _LONG) < 2
    return is_plain or survey.found.is_exact()


def _marks(spectrum: Spectrum) -> int:
    """How many it is of ¹H, strong and crowded."""
    peaks = spectrum.peaks
    is_strong = peaks.strengths.max(initial=0) > _STRONG
    return sum([_is_proton(spectrum), is_strong, len(peaks) >= _MANY])


def _is_proton(spectrum: Spectrum) -> bool:
    attrs, (low, high) = spectrum.fid.attrs, _PROTON_CARRIERS
    if attrs.get("nucleus"):
        return nucleus_name(attrs["nucleus"]) == "1H"
    return low <= attrs.get("carrier_ppm", 0) <= high
