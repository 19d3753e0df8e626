"""What can be wrong with a whole spectrum's fit, in at most three warnings that say where."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from scipy import stats
from scipy.ndimage import gaussian_filter1d

from nmrmodels.fid import sweep, to_ppm
from nmrmodels.results.checks import FALSE_ALARM, mixing
from nmrmodels.spectrum.density import Draws
from nmrmodels.spectrum.search import Found
from nmrmodels.spectrum.settled import MOST_LINES, Settled

_MATERIAL = 0.003  # of the tallest peak: a smaller misfit is not worth a warning
_LEVEL_SLACK = 1.35  # of a segment's variance, which is taken as the common one within this
_FAR_OUT = 5.0  # prior standard deviations
_MOST_RANGES, _APART = 4, 0.005  # and the share of the sweep that lies between two
_FEWEST_EFFECTIVE = 100  # draws of an area, which give its sd to 7%
_MEASURED = 0.2  # a cluster whose area has a larger relative sd is judged by its lines' existence
_WORST_ERROR = 0.075  # in a line's probability; 32 walkers that never move have 0.09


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
        **dict.fromkeys(["variance_ratio", "p_under_fitted", "p_over_fitted"], np.nan),
        "p_white": min(1.0, *chances),
    }
    return xr.Dataset(tests), np.array(places)


class Mixing(NamedTuple):
    """The `worst` diagnostics of the clusters' areas and the lines' existence; and which fail.

    A line's own amplitude may trade slowly with its neighbour's, and means little.
    """

    worst: dict[str, float]
    is_unmixed: NDArray

    @classmethod
    def of(cls, walks: Draws, n_walkers: int, cluster: NDArray) -> "Mixing":
        areas = walks.amplitudes.real @ (cluster[:, None] == np.unique(cluster))
        r_hat, effective = np.transpose([mixing(x.reshape(1, n_walkers, -1)) for x in areas.T])
        is_measured = areas.std(axis=0) < _MEASURED * np.abs(areas.mean(axis=0))
        is_slow = is_measured & (effective < min(_FEWEST_EFFECTIVE, len(areas) / 10))
        shares = walks.exists.reshape(n_walkers, -1, len(cluster)).mean(axis=1)
        errors = shares.std(axis=0) / np.sqrt(n_walkers - 1)
        worst = {
            "r_hat": r_hat[is_measured].max(initial=1),
            "effective_draws": effective[is_measured].min(initial=len(areas)),
            "probability_error": errors.max(),
        }
        return cls(worst, is_slow[cluster] | (errors > _WORST_ERROR))


def doubts(settled: Settled, misfits: NDArray, unmixed: NDArray, timed_out: bool) -> Iterator[str]:
    """`misfits` and `unmixed` are angular frequencies."""
    fid, found = settled.spectrum.fid, settled.candidates.found
    fit = found.equations.fit
    if len(fit) >= 0.95 * settled.max_lines:
        advice = "Raise max_lines, or analyse" if settled.max_lines < MOST_LINES else "Analyse"
        yield (
            f"The search stopped near max_lines={settled.max_lines}, so there may be more "
            f"lines, and the areas may be wrong. {advice} regions."
        )
    if len(settled.disputed) and not timed_out:
        yield (
            f"Searches from other starts give other areas at {_ranges(settled.disputed.imag, fid)}"
            ", so the error bars there are too small. Integrate a wider window, or try a region; "
            "in vivo, use metabolite_model."
        )
    elif len(found.changed):
        cause = "ran out of time" if timed_out else "had not settled"
        advice = "Raise max_seconds" if timed_out else "Try a region there"
        yield (
            f"The search {cause} at {_ranges(found.changed.imag, fid)}, so single lines there "
            f"may be missing or false; areas are less affected. {advice}."
        )
    elif timed_out:
        yield "Sampling ran out of time, so this is the Gaussian approximation. Raise max_seconds."
    elif len(unmixed):
        yield (
            f"The sampler has not converged at {_ranges(unmixed, fid)}, so areas or the "
            "probabilities of faint lines there are rough. Raise chains or draws."
        )
    if np.abs(fit.envelope.view(float)).max() > _FAR_OUT * fit.beliefs.envelope_sd:
        yield (
            f"The shared lineshape is far from Lorentzian, at {_ranges(fit.poles.imag, fid, 1)}, "
            "so shifts and widths may be off by a part of a linewidth. Check the shims."
        )
    elif len(misfits):
        yield (
            f"The residual is more than noise at {_ranges(misfits, fid)}, so error bars there may "
            "be too small. Look at plot_fit; then try a region, or solvent= for a solvent."
        )


def _ranges(omega: NDArray, fid: xr.DataArray, most: int = _MOST_RANGES) -> str:
    """The places as a few ranges, which are cut at the widest gaps."""
    places, has_ppm = np.sort(omega) / (2 * np.pi), "mhz" in fid.attrs
    widest = np.argsort(-(gaps := np.diff(places)))[: most - 1]
    cuts = np.sort(widest[gaps[widest] > _APART * np.ptp(sweep(fid))]) + 1
    runs = np.split(to_ppm(places, fid) if has_ppm else places, cuts)
    edges = [dict.fromkeys(f"{x:.{2 if has_ppm else 0}f}" for x in run[[0, -1]]) for run in runs]
    return ", ".join(dict.fromkeys(map(" to ".join, edges))) + (" ppm" if has_ppm else " Hz")
