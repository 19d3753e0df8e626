"""A whole spectrum's fit as a result."""

import json

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from scipy.sparse.csgraph import connected_components

from nmrmodels.core.noise import Noise
from nmrmodels.core.observation import sum_sinusoids
from nmrmodels.core.recognition import describe_noise
from nmrmodels.inference.chains import Chains
from nmrmodels.inference.recovery.assembly import evidence_group
from nmrmodels.inference.whole.checks import Mixing, adequacy, doubts
from nmrmodels.results.errors import errors_group
from nmrmodels.results.layout import CHANNEL, WHOLE_SPECTRUM, add_notes, new_result, to_channels
from nmrmodels.results.tables import spread_evenly
from nmrmodels.spectrum.bins import to_samples, to_spectrum
from nmrmodels.spectrum.density import Draws
from nmrmodels.spectrum.equations import Columns
from nmrmodels.spectrum.fit import HOSTING, Fit
from nmrmodels.spectrum.odds import RATE
from nmrmodels.spectrum.settled import Settled

_DRAWS_IN_A_MEAN = 32  # each is hundreds of lines at every sample


def as_result(
    settled: Settled, draws: Draws, mixed: Mixing | None, timed_out: bool, chains: Chains
) -> xr.DataTree:
    """`mixed` is None for draws from the Gaussian approximation."""
    spectrum, found, shape = (
        settled.spectrum,
        settled.candidates.found,
        (chains.count, chains.draws),
    )
    fit, residual = found.equations.fit, Columns.of(found.equations.fit, found.blocks).residual
    tests, misfits = adequacy(found, residual, spectrum.unit)
    tests.attrs = mixed.worst if mixed else {}
    squares = found.equations.value / chains.rng.chisquare(2 * len(residual), len(draws.phase))
    sigma = spectrum.unit * np.sqrt(squares)
    signal, late = _signal(settled, draws, residual, sigma, shape)
    log_evidence = _log_evidence(settled, late)
    groups = {
        "posterior": _posterior(fit, draws, spectrum.unit, sigma, spectrum.noise, shape),
        "order": _order(draws.exists, fit.clusters, log_evidence),
        "signal": signal,
        "adequacy": tests,
        "errors": errors_group(found.first, found.blocks, spectrum.unit),
        **evidence_group(np.full(chains.count, log_evidence), np.nan),
    }
    settings = {
        "method": WHOLE_SPECTRUM,
        "draws": chains.draws,
        "chains": chains.count,
        "max_lines": settled.max_lines,
        "is_sampled": mixed is not None,
        "region": None,
        "noise_sample": [0, 0.0],
        "noise": spectrum.noise.to_settings(),
        "sigma_is_improper": True,
    }
    result = new_result(spectrum.fid, groups, settings, chains.seed)
    messages = doubts(
        settled, misfits, fit.poles.imag[mixed.is_unmixed if mixed else []], timed_out
    )
    result.attrs["warnings"] = json.dumps(list(messages))
    return add_notes(result, _notes(settled, mixed is not None))


def _notes(settled: Settled, is_sampled: bool) -> list[str]:
    fit, spectrum = settled.candidates.fit, settled.spectrum
    notes = [
        "This was fitted as a whole spectrum, with one lineshape, and shape error "
        f"of {fit.shape_error:.1%}."
        + " Its error bars are a Gaussian approximation."
        * (not is_sampled)
    ]
    if len(fit.bins.time) < spectrum.fid.size:
        notes.append(f"Most lines have died by {fit.bins.time[-1]:.3g} s, so the fit ends there.")
    return notes + describe_noise(spectrum.noise)


def _log_evidence(settled: Settled, late: NDArray) -> float:
    """Of all samples: those after the fit count as its lines plus noise. σ has the prior 1/σ."""
    candidates, spectrum = settled.candidates, settled.spectrum
    total = candidates.log_evidence
    if len(late):
        levels = np.concatenate([[x.level] * len(x.segment.omega) for x in candidates.found.blocks])
        levels = levels[spread_evenly(len(levels), len(late))]
        total -= np.sum(np.abs(to_spectrum(late) / levels) ** 2 / 2 + np.log(2 * np.pi * levels**2))
    total -= 2 * np.log(spectrum.unit * spectrum.noise.apodisation(spectrum.time)).sum()
    return total + np.log(np.pi / (2 * spectrum.fid.size)) / 2


def _posterior(
    fit: Fit, draws: Draws, unit: float, sigma: NDArray, noise: Noise, shape: tuple
) -> xr.Dataset:
    poles, phased, exists, is_free = draws.poles, draws.amplitudes, draws.exists, fit.is_free
    # Free lines that overlap may partly cancel, so each counts along the direction of their sum.
    is_joined = (fit.bins.overlaps(fit.poles, fit.poles) > HOSTING) & is_free & is_free[:, None]
    peaks = connected_components(is_joined)[1]
    sums = phased @ (peaks[:, None] == peaks)
    amplitude = unit * (phased * np.where(is_free, np.exp(-1j * np.angle(sums)), 1)).real
    # Most signals are to be upright, even beside a large inverted solvent.
    votes = np.sign(fit.phased.real) * np.sqrt(fit.strengths)
    turn = np.pi * (votes @ ~is_free < 0)
    own = np.angle(phased / fit.phased) + np.angle(fit.phased)
    line_phase = (
        draws.phase[:, None] + poles.imag * draws.delay[:, None] + np.where(is_free, own, turn)
    )
    line_phase -= 2 * np.pi * np.round(line_phase.mean(axis=0) / (2 * np.pi))
    phase = draws.phase + turn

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
            "line_cluster": ("line", fit.clusters),
        },
    )


def _order(exists: NDArray, cluster: NDArray, log_evidence: float) -> xr.Dataset:
    def probabilities(counts: NDArray) -> NDArray:
        return np.bincount(counts, minlength=exists.shape[1] + 1) / len(counts)

    by_cluster = [probabilities(exists[:, cluster == x].sum(axis=1)) for x in np.unique(cluster)]
    table = np.reshape(by_cluster, (-1, exists.shape[1] + 1))
    counts, probability = np.arange(table.shape[1]), probabilities(exists.sum(axis=1))
    log_prior = np.log1p(-RATE) + counts * np.log(RATE)
    by_count = log_evidence + np.log(np.where(probability > 0, probability, np.nan)) - log_prior
    return xr.Dataset(
        {
            "probability": ("n_lines", probability),
            "log_evidence": ("n_lines", by_count),
            "log_evidence_se": ("n_lines", np.nan * by_count),
            "prior": ("n_lines", np.exp(log_prior)),
            "cluster_probability": (("cluster", "n_lines"), table),
        },
        {
            "n_lines": counts,
            "status": ("n_lines", np.where(probability > 0, "sampled", "unreached")),
            "cluster": np.arange(len(table)),
        },
    )


def _signal(
    settled: Settled, draws: Draws, residual: NDArray, sigma: NDArray, shape: tuple
) -> tuple[xr.Dataset, NDArray]:
    """Shape error is stored as its mean: the fitted signal less the mean of a few draws' lines.

    What those lines leave of the samples after the fit is returned too.
    """
    spectrum, fit, blocks = (
        settled.spectrum,
        settled.candidates.fit,
        settled.candidates.found.blocks,
    )
    bins, poles, terms, unit = fit.bins, draws.poles, draws.envelope, spectrum.unit
    weights = draws.amplitudes * np.exp(1j * (draws.phase + poles.imag.T * draws.delay).T)
    envelope = bins.envelope.weights(np.hstack([terms.real, terms.imag]))
    few = spread_evenly(len(poles), _DRAWS_IN_A_MEAN)
    lines = sum_sinusoids(spectrum.time, weights[few], poles[few], np.zeros(poles[few].shape))
    lines *= envelope[few] @ np.exp(np.outer(bins.envelope.poles, spectrum.time))
    early, late = np.split(spectrum.values - lines.mean(axis=0), [len(bins.time)])

    noise = np.hstack([x.whiten.sds**2 * x.whiten.solve(residual[x.segment.bins]) for x in blocks])
    left = to_spectrum(early) - noise - draws.transients[few].mean(axis=0) @ bins.transients
    is_edge = np.concatenate([np.full(len(x.omega), x.is_edge) for x in bins.segments])
    functions = to_samples(np.vstack([left * ~is_edge, left * is_edge, bins.transients]))
    functions = np.pad(functions, [(0, 0), (0, len(late))])
    function_weights = np.hstack([np.ones((len(poles), 2)), draws.transients])

    def variable(values: NDArray, *dims: str) -> tuple:
        values = values.reshape(*shape, *values.shape[1:])
        if np.iscomplexobj(values):
            return ("chain", "draw", *dims, "channel"), to_channels(values)
        return ("chain", "draw", *dims), values

    signal = xr.Dataset(
        {
            "weight": variable(unit * weights, "sinusoid"),
            "frequency": variable(poles.imag / (2 * np.pi), "sinusoid"),
            "decay": variable(-poles.real, "sinusoid"),
            "gaussian": variable(np.zeros(poles.shape), "sinusoid"),
            "envelope_weight": variable(envelope, "envelope"),
            "envelope_pole": (("envelope", "channel"), to_channels(bins.envelope.poles)),
            "function_weight": variable(unit * function_weights, "fixed"),
            "function": (("fixed", "sample", "channel"), to_channels(functions)),
            "sigma": variable(sigma),
            "rho": variable(0 * sigma),
        },
        {
            "line_index": ("sinusoid", np.arange(len(fit))),
            "function_kind": (
                "fixed",
                ["shape_error", "baseline", *["offset"] * len(bins.transients)],
            ),
            **CHANNEL,
        },
        {"draws_in_a_mean": _DRAWS_IN_A_MEAN},
    )
    if spectrum.noise.is_apodised:
        window = spectrum.noise.apodisation(spectrum.time)
        signal["window"] = xr.DataArray(window, {"time": spectrum.time})
    return signal, late
