"""A whole spectrum's fit as a result, with what the user should know about it."""

import json
from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from scipy import fft, stats
from scipy.ndimage import gaussian_filter1d

from nmrmodels.core.noise import Noise
from nmrmodels.core.observation import sum_sinusoids
from nmrmodels.fid import to_ppm
from nmrmodels.results.checks import FALSE_ALARM
from nmrmodels.results.layout import CHANNEL, WHOLE_SPECTRUM, new_result, to_channels
from nmrmodels.results.tables import spread_evenly
from nmrmodels.spectrum.equations import Products
from nmrmodels.spectrum.posterior import Draws
from nmrmodels.spectrum.search import Found

_SIGNAL_DRAWS = 64  # for figures; each is hundreds of lines at every sample
_CLUSTER_GAP = 10.0  # half-widths, beyond which two lines hardly affect each other
_MATERIAL = 0.003  # of the tallest peak within reach: a smaller misfit changes no area by 1%
_LEVEL_SLACK = 1.35  # of a segment's variance, which is taken as the common one within this
_FAR_OUT = 5.0  # prior standard deviations
_MOST_RANGES = 4


def as_result(
    fid: xr.DataArray,
    found: Found,
    draws: Draws,
    sigma: NDArray,
    noise: Noise,
    settings: dict[str, Any],
    seed: int,
) -> xr.DataTree:
    """`fid` has the fitted samples, and `sigma` is the unit of amplitude and then its draws."""
    fit, shape = found.equations.fit, (settings["chains"], settings["draws"])
    order = np.argsort(fit.poles.imag)
    poles, phased, exists = (x[:, order] for x in (draws.poles, draws.amplitudes, draws.exists))
    is_free, unit = fit.is_free[order], sigma[0]
    amplitude = unit * np.where(is_free, np.abs(phased), phased.real)
    # Most signals are to be upright, even beside a large inverted solvent.
    votes = np.sign(fit.phased.real[order]) * np.sqrt(fit.strengths[order])
    turn = np.pi * (votes @ ~is_free < 0)
    own = np.angle(phased / fit.phased[order]) + np.angle(fit.phased[order])
    line_phase = (
        draws.phase[:, None] + poles.imag * draws.delay[:, None] + np.where(is_free, own, turn)
    )
    line_phase -= 2 * np.pi * np.round(line_phase.mean(axis=0) / (2 * np.pi))
    phase = draws.phase + turn
    gaps = np.diff(fit.poles.imag[order]) / np.minimum(
        fit.widths[order][1:], fit.widths[order][:-1]
    )
    cluster = np.cumsum(np.append(False, gaps > _CLUSTER_GAP))[: len(fit)]

    def variable(values: NDArray, *dims: str) -> tuple:
        return ("chain", "draw", *dims), values.reshape(*shape, *values.shape[1:])

    posterior = xr.Dataset(
        {
            "frequency": variable(poles.imag / (2 * np.pi), "line"),
            "decay": variable(noise.added_decay - poles.real, "line"),
            "amplitude": variable(np.where(is_free, 1, np.cos(turn)) * amplitude, "line"),
            "line_phase": variable(line_phase, "line"),
            "exists": variable(exists.astype("int8"), "line"),
            "shares_phase": variable(
                np.broadcast_to(~is_free, exists.shape).astype("int8"), "line"
            ),
            "phase": variable(phase - 2 * np.pi * np.round(phase.mean() / (2 * np.pi))),
            "delay": variable(draws.delay),
            "shape": variable(np.hstack([draws.envelope.real, draws.envelope.imag]), "shape_term"),
            "sigma": variable(sigma[1:]),
            "shape_error": variable(np.full(len(phase), fit.shape_error)),
        },
        {
            "chain": range(shape[0]),
            "draw": range(shape[1]),
            "line": np.arange(len(fit)),
            "line_cluster": ("line", cluster),
        },
    )
    residual = Products.of(fit, found.blocks).residual
    rests = np.concatenate(
        [x.whiten.sds**2 * x.whiten.solve(residual[x.segment.bins]) for x in found.blocks]
    )
    adequacy, misfits = _adequacy(found, residual, unit)
    groups = {
        "posterior": posterior,
        "order": _order(exists, cluster),
        "signal": _signal(found, draws, order, rests, unit, noise),
        "adequacy": adequacy,
        "errors": _errors(found, order, unit),
    }
    result = new_result(
        fid,
        groups,
        settings | {"method": WHOLE_SPECTRUM, "region": None, "noise": noise.to_settings()},
        seed,
    )
    result.attrs["warnings"] = json.dumps(list(_warnings(fid, found, misfits, settings)))
    return result


def _order(exists: NDArray, cluster: NDArray) -> xr.Dataset:
    def probabilities(counts: NDArray) -> NDArray:
        return np.bincount(counts, minlength=exists.shape[1] + 1) / len(counts)

    by_cluster = [probabilities(exists[:, cluster == x].sum(axis=1)) for x in np.unique(cluster)]
    table = np.reshape(by_cluster, (-1, exists.shape[1] + 1))
    return xr.Dataset(
        {
            "probability": ("n_lines", probabilities(exists.sum(axis=1))),
            "cluster_probability": (("cluster", "n_lines"), table),
        },
        {"n_lines": np.arange(table.shape[1]), "cluster": np.arange(len(table))},
    )


def _errors(found: Found, order: NDArray, unit: float) -> xr.Dataset:
    """The sizes that the search settled, and that the draws take as known."""
    fit = found.equations.fit
    edges = np.array([x.segment.omega[[0, -1]] for x in found.blocks]) / (2 * np.pi)
    return xr.Dataset(
        {
            "shape_error": ("line", fit.errors[order]),
            "phase_error": fit.phase_error,
            "typical_decay": fit.bins.width,
            "sigma": ("segment", [unit * block.level for block in found.blocks]),
            "jitter": ("segment", [block.jitter for block in found.blocks]),
        },
        {
            "line": np.arange(len(fit)),
            "low": ("segment", edges[:, 0]),
            "high": ("segment", edges[:, 1]),
        },
    )


def _signal(
    found: Found, draws: Draws, order: NDArray, rests: NDArray, unit: float, noise: Noise
) -> xr.Dataset:
    """Some of the draws. Shape error is stored as its mean: the fitted signal less their lines."""
    fit, bins = found.equations.fit, found.equations.fit.bins
    kept = spread_evenly(len(draws.poles), min(_SIGNAL_DRAWS, len(draws.poles)))
    poles, terms = draws.poles[kept][:, order], draws.envelope[kept]
    turns = np.exp(1j * (draws.phase[kept, None] + poles.imag * draws.delay[kept, None]))
    weights = unit * draws.amplitudes[kept][:, order] * turns
    envelope = bins.envelope.weights(np.hstack([terms.real, terms.imag]))
    lines = sum_sinusoids(bins.time, weights, poles, np.zeros(poles.shape))
    lines *= envelope @ np.exp(np.outer(bins.envelope.poles, bins.time))
    fitted = unit * (bins.values - fft.ifft(fft.ifftshift(rests), norm="ortho"))

    spectrum = fft.fftshift(fft.fft(fitted - lines.mean(axis=0), norm="ortho"))
    is_edge = np.concatenate([np.full(len(x.omega), x.is_edge) for x in bins.segments])
    inner = (spectrum - unit * fit.transients @ bins.transients) * ~is_edge
    functions = fft.ifft(fft.ifftshift([inner, spectrum - inner], axes=1), norm="ortho")

    def variable(values: NDArray, dim: str) -> tuple:
        if np.iscomplexobj(values):
            return ("chain", "draw", dim, "channel"), to_channels(values)[None]
        return ("chain", "draw", dim), values[None]

    signal = xr.Dataset(
        {
            "weight": variable(weights, "sinusoid"),
            "frequency": variable(poles.imag / (2 * np.pi), "sinusoid"),
            "decay": variable(-poles.real, "sinusoid"),
            "gaussian": variable(np.zeros(poles.shape), "sinusoid"),
            "envelope_weight": variable(envelope, "envelope"),
            "envelope_pole": (("envelope", "channel"), to_channels(bins.envelope.poles)),
            "function_weight": variable(np.ones((len(kept), 2), complex), "fixed"),
            "function": (("fixed", "sample", "channel"), to_channels(functions)),
        },
        {
            "line_index": ("sinusoid", np.arange(len(fit))),
            "function_kind": ("fixed", ["shape_error", "baseline"]),
            **CHANNEL,
        },
    )
    if noise.is_apodised:
        signal["window"] = xr.DataArray(noise.apodisation(bins.time), {"time": bins.time})
    return signal


def _adequacy(found: Found, residual: NDArray, unit: float) -> tuple[xr.Dataset, NDArray]:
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


def _warnings(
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
