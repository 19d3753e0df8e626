"""What can be wrong with a survey, or with a fit beside it, in warnings that say where."""

from collections.abc import Iterator

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from scipy import stats
from scipy.ndimage import gaussian_filter1d

from nmrmodels.results.checks import FALSE_ALARM, as_ranges
from nmrmodels.survey.lines import DELAY_SD
from nmrmodels.survey.record import MOST_LINES, Survey
from nmrmodels.survey.samples import MOST_BAD

_MATERIAL = 0.003  # of the tallest peak: a smaller misfit is not worth a warning
_LEVEL_SLACK = 1.35  # of a segment's variance, which is taken as the common one within this
_FAR_OUT = 5.0  # prior standard deviations


def adequacy(survey: Survey, residual: NDArray) -> tuple[xr.Dataset, NDArray]:
    """Tests of each segment's whitened residual, and the places that fail by enough to matter."""
    covariance, chances, places, squares = survey.found.covariance, [], [], 0.0
    tallest = np.abs(survey.lines.bins.spectrum).max()
    for noise in covariance:
        power = np.abs(noise.whiten(residual[None, noise.segment.bins])[0]) ** 2
        chances.append(stats.chi2.sf(power.sum() / _LEVEL_SLACK, 2 * len(power)) * len(covariance))
        worst, squares = np.argmax(local := gaussian_filter1d(power, 3)), squares + power.sum()
        size = noise.whiten.sds[worst] * np.sqrt(local[worst])
        if chances[-1] < FALSE_ALARM and size > _MATERIAL * tallest:
            places.append(noise.segment.omega[worst])
    tests = {
        "residual_sigma": survey.spectrum.unit * np.sqrt(squares / (2 * len(residual))),
        **dict.fromkeys(["variance_ratio", "p_under_fitted", "p_over_fitted"], np.nan),
        "p_white": min(1.0, *chances),
    }
    return xr.Dataset(tests, attrs={"is_graded": 1}), np.array(places)


def doubts(survey: Survey, misfits: NDArray, delays: NDArray) -> Iterator[str]:
    """`misfits` are angular frequencies, and `delays` the draws of the surveyed lines' delay."""
    spectrum, found, fit = survey.spectrum, survey.found, survey.lines

    def ranges(omega: NDArray, most: int = 4) -> str:
        return as_ranges(omega / (2 * np.pi), spectrum.fid, most)

    if count := len(spectrum.clipped):
        effect = "so they had no say in the fit" if count <= MOST_BAD else "too many to leave out"
        yield (
            f"The receiver overflowed in {count} samples, {effect}. Broad lines and areas may be "
            "off: record the FID again with less gain."
        )
    if len(fit) >= 0.95 * survey.max_lines:
        advice = "Raise max_lines, or analyse" if survey.max_lines < MOST_LINES else "Analyse"
        yield (
            f"The search stopped near max_lines={survey.max_lines}, so there may be more "
            f"lines, and the areas may be wrong. {advice} regions."
        )
    if survey.timed_out:
        places = found.changed if len(found.changed) else fit.poles
        yield (
            f"The search ran out of time at {ranges(places.imag)}, so single lines there may be "
            "missing or false, and the error bars are a Gaussian approximation. Raise max_seconds."
        )
    elif len(survey.disputed):
        yield (
            f"Searches from other starts give other areas at {ranges(survey.disputed.imag)}"
            ", so the error bars there are too small. Integrate a wider window, or try a region; "
            "in vivo, use metabolite_model."
        )
    elif len(found.changed):
        yield (
            f"The search had not settled at {ranges(found.changed.imag)}, so single lines there "
            "may be missing or false, and areas there may be off. Try a region there."
        )
    delay = delays.mean() / fit.bins.dwell if delays.size else 0.0
    if not fit.priors.is_delay_declared and abs(delay) > _FAR_OUT * DELAY_SD:
        yield (
            f"The lines' phases call for a delay of {delay:.0f} dwell times, so broad lines' areas "
            "are off. Check the dead time."
        )
    if np.abs(fit.envelope.view(float)).max() > _FAR_OUT * fit.priors.envelope_sd:
        yield (
            f"The shared lineshape is far from Lorentzian, at {ranges(fit.poles.imag, 1)}, "
            "so shifts and widths may be off by a part of a linewidth. Check the shims."
        )
    elif len(misfits):
        yield (
            f"The residual is more than noise at {ranges(misfits)}, so error bars there may "
            "be too small. Look at plot_fit; then try a region, or solvent= for a solvent."
        )
