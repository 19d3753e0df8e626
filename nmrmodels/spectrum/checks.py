"""What can be wrong with a whole spectrum's fit, in at most three warnings that say where."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from scipy import stats
from scipy.ndimage import gaussian_filter1d

from nmrmodels.fid import to_ppm
from nmrmodels.results.checks import FALSE_ALARM
from nmrmodels.spectrum.search import Found

_MATERIAL = 0.003  # of the tallest peak: a smaller misfit is not worth a warning
_LEVEL_SLACK = 1.35  # of a segment's variance, which is taken as the common one within this
_FAR_OUT = 5.0  # prior standard deviations
_MOST_RANGES = 4


def adequacy(found: Found, residual: NDArray, unit: float) -> tuple[xr.Dataset, NDArray]:
    """Tests of each segment's whitened residual, and the places that fail by enough to matter."""
    bins, chances, places = found.equations.fit.bins, [], []
    tallest = np.abs(bins.spectrum).max()
    for block in found.blocks:
        white = block.whiten(residual[None, block.segment.bins])[0]
        power = np.abs(white) ** 2
        chances.append(
            stats.chi2.sf(power.sum() / _LEVEL_SLACK, 2 * len(white)) * len(found.blocks)
        )
        worst = np.argmax(local := gaussian_filter1d(power, 3))
        if (
            chances[-1] < FALSE_ALARM
            and block.whiten.sds[worst] * local[worst] ** 0.5 > _MATERIAL * tallest
        ):
            places.append(block.segment.omega[worst])
    tests = {
        "residual_sigma": unit * np.sqrt(found.equations.value / (2 * len(residual))),
        "p_white": min(1.0, *chances),
    }
    return xr.Dataset(tests), np.array(places)


def doubts(
    fid: xr.DataArray, found: Found, misfits: NDArray, settings: dict[str, Any]
) -> Iterator[str]:
    fit = found.equations.fit
    if len(fit) >= 0.95 * settings["max_lines"]:
        yield (
            f"The search stopped near max_lines={settings['max_lines']}, so there may be more "
            "lines, and the areas may be wrong. Raise max_lines, or analyse regions."
        )
    if len(found.changed):
        cause = "ran out of time" if settings["timed_out"] else "had not settled"
        advice = "Raise max_seconds" if settings["timed_out"] else "Try a region there"
        yield (
            f"The search {cause} at {_ranges(found.changed.imag, fid)}, so single lines there "
            f"may be missing or false; areas are less affected. {advice}."
        )
    if np.abs(fit.envelope.view(float)).max() > _FAR_OUT * fit.envelope_sd:
        tallest = _ranges(fit.poles.imag[[np.argmax(fit.strengths)]], fid)
        yield (
            f"The shared lineshape is far from Lorentzian. It may follow the peak at {tallest} "
            "alone, and shifts and widths may then be wrong. Check the shims, or try a region."
        )
    elif len(misfits):
        yield (
            f"The residual is more than noise at {_ranges(misfits, fid)}, so error bars there may "
            "be too small. Look at plot_fit; then try a region, or solvent= for a solvent."
        )


def _ranges(omega: NDArray, fid: xr.DataArray) -> str:
    """The places as a few ranges, which are cut at the widest gaps."""
    places, has_ppm = np.sort(omega) / (2 * np.pi), "mhz" in fid.attrs
    cuts = np.sort(np.argsort(-np.diff(places))[: _MOST_RANGES - 1]) + 1
    runs = np.split(to_ppm(places, fid) if has_ppm else places, cuts)
    edges = [dict.fromkeys(f"{x:.{2 if has_ppm else 0}f}" for x in run[[0, -1]]) for run in runs]
    return ", ".join(dict.fromkeys(map(" to ".join, edges))) + (" ppm" if has_ppm else " Hz")
