"""A whole spectrum's fit as a result."""

import json
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from scipy import fft

from nmrmodels.core.noise import Noise
from nmrmodels.core.observation import sum_sinusoids
from nmrmodels.results.layout import CHANNEL, WHOLE_SPECTRUM, new_result, to_channels
from nmrmodels.results.tables import spread_evenly
from nmrmodels.spectrum.checks import adequacy, doubts
from nmrmodels.spectrum.covariance import Block
from nmrmodels.spectrum.equations import Products
from nmrmodels.spectrum.fit import Fit
from nmrmodels.spectrum.posterior import Draws
from nmrmodels.spectrum.search import Found

_SIGNAL_DRAWS = 64  # for figures; each is hundreds of lines at every sample
_CLUSTER_GAP = 10.0  # half-widths, beyond which two lines hardly affect each other


def as_result(
    fid: xr.DataArray,
    found: Found,
    draws: Draws,
    unit: float,
    sigma: NDArray,
    noise: Noise,
    settings: dict[str, Any],
    seed: int,
) -> xr.DataTree:
    """`fid` has the fitted samples, `unit` is that of the amplitudes, and `sigma` has draws."""
    residual = Products.of(found.equations.fit, found.blocks).residual
    order = np.argsort(found.equations.fit.poles.imag)
    fit = found.equations.fit.take(order)
    draws = draws._replace(
        poles=draws.poles[:, order],
        amplitudes=draws.amplitudes[:, order],
        exists=draws.exists[:, order],
    )
    posterior = _posterior(fit, draws, unit, sigma, noise, (settings["chains"], settings["draws"]))
    rests = np.concatenate(
        [x.whiten.sds**2 * x.whiten.solve(residual[x.segment.bins]) for x in found.blocks]
    )
    tests, misfits = adequacy(found, residual, unit)
    groups = {
        "posterior": posterior,
        "order": _order(draws.exists, posterior["line_cluster"].values),
        "signal": _signal(fit, draws, rests, unit, noise),
        "adequacy": tests,
        "errors": _errors(fit, found.blocks, unit),
    }
    result = new_result(
        fid,
        groups,
        settings | {"method": WHOLE_SPECTRUM, "region": None, "noise": noise.to_settings()},
        seed,
    )
    result.attrs["warnings"] = json.dumps(list(doubts(fid, found, misfits, settings)))
    return result


def _posterior(
    fit: Fit, draws: Draws, unit: float, sigma: NDArray, noise: Noise, shape: tuple
) -> xr.Dataset:
    poles, phased, exists, is_free = draws.poles, draws.amplitudes, draws.exists, fit.is_free
    amplitude = unit * np.where(is_free, np.abs(phased), phased.real)
    # Most signals are to be upright, even beside a large inverted solvent.
    votes = np.sign(fit.phased.real) * np.sqrt(fit.strengths)
    turn = np.pi * (votes @ ~is_free < 0)
    own = np.angle(phased / fit.phased) + np.angle(fit.phased)
    line_phase = (
        draws.phase[:, None] + poles.imag * draws.delay[:, None] + np.where(is_free, own, turn)
    )
    line_phase -= 2 * np.pi * np.round(line_phase.mean(axis=0) / (2 * np.pi))
    phase = draws.phase + turn
    gaps = np.diff(fit.poles.imag) / np.minimum(fit.widths[1:], fit.widths[:-1])
    cluster = np.cumsum(np.append(False, gaps > _CLUSTER_GAP))[: len(fit)]

    def variable(values: NDArray, *dims: str) -> tuple:
        return ("chain", "draw", *dims), values.reshape(*shape, *values.shape[1:])

    return xr.Dataset(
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
            "sigma": variable(sigma),
            "shape_error": variable(np.full(len(phase), fit.shape_error)),
        },
        {
            "chain": range(shape[0]),
            "draw": range(shape[1]),
            "line": np.arange(len(fit)),
            "line_cluster": ("line", cluster),
        },
    )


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


def _errors(fit: Fit, blocks: list[Block], unit: float) -> xr.Dataset:
    """The sizes that the search settled, and that the draws take as known."""
    edges = np.array([x.segment.omega[[0, -1]] for x in blocks]) / (2 * np.pi)
    return xr.Dataset(
        {
            "shape_error": ("line", fit.errors),
            "phase_error": fit.phase_error,
            "typical_decay": fit.bins.width,
            "sigma": ("segment", [unit * block.level for block in blocks]),
            "jitter": ("segment", [block.jitter for block in blocks]),
        },
        {
            "line": np.arange(len(fit)),
            "low": ("segment", edges[:, 0]),
            "high": ("segment", edges[:, 1]),
        },
    )


def _signal(fit: Fit, draws: Draws, rests: NDArray, unit: float, noise: Noise) -> xr.Dataset:
    """Some of the draws. Shape error is stored as its mean: the fitted signal less their lines."""
    bins = fit.bins
    kept = spread_evenly(len(draws.poles), _SIGNAL_DRAWS)
    poles, terms = draws.poles[kept], draws.envelope[kept]
    turns = np.exp(1j * (draws.phase[kept, None] + poles.imag * draws.delay[kept, None]))
    weights = unit * draws.amplitudes[kept] * turns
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
