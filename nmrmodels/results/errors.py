"""A whole spectrum's group ``errors``: the covariance of its noise and shape error."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from nmrmodels.core.envelope import Envelope
from nmrmodels.core.noise import Noise
from nmrmodels.core.segments.bins import Bins, to_samples, to_spectrum
from nmrmodels.core.segments.covariance import Covariance, Errors, SegmentNoise, covariance_of
from nmrmodels.results.layout import CHANNEL, from_channels, observed_fid, to_channels
from nmrmodels.survey.errors import Noises, errors_about
from nmrmodels.survey.lines import LineList
from nmrmodels.survey.record import Survey

_NEGLIGIBLE = 1e-3  # the share of the variance along a direction that is not the receiver's noise


def errors_group(survey: Survey) -> xr.Dataset:
    """What the survey settled, and the draws take as known. Shape error lies about its peaks."""
    errors, bins, unit = survey.found.errors, survey.lines.bins, survey.spectrum.unit
    edges = np.array([x.omega[[0, -1]] for x in bins.segments]) / (2 * np.pi)
    return xr.Dataset(
        {
            "frequency": ("peak", errors.poles.imag / (2 * np.pi)),
            "decay": ("peak", -errors.poles.real),
            "amplitude": ("peak", unit * errors.amplitudes),
            "shape_error": ("peak", survey.found.shape_errors),
            "departure_pole": (("peak", "departure", "channel"), to_channels(errors.departures)),
            "departure_weight": (
                ("component", "departure", "channel"),
                to_channels(errors.weights),
            ),
            "component_sd": (("peak", "component"), unit * errors.scales),
            "phase_error": survey.lines.phase_error,
            "typical_decay": bins.width,
            "typical_sigma": unit,
            "n_fitted": len(bins.time),
            "sigma": ("segment", unit * errors.levels),
            "jitter": ("segment", errors.jitters),
            "baseline_sd": (("segment", "polynomial"), unit * errors.baselines),
            "bad_sample": ("bad", np.array(bins.bad_samples, int)),
        },
        {"low": ("segment", edges[:, 0]), "high": ("segment", edges[:, 1]), **CHANNEL},
    )


def noise_drawer(result: xr.DataTree) -> Callable[[NDArray], NDArray]:
    """From rows of unapodised residuals to a draw of the part that is the receiver's noise."""
    unit, size = float(result["errors/typical_sigma"]), int(result["errors/n_fitted"])
    rng = np.random.default_rng(result.attrs["random_seed"])
    segments = [
        (x.segment.bins, unit * x.level, *_directions(x)) for x in stored_covariance(result)
    ]

    def draw(residuals: NDArray) -> NDArray:
        spectra = to_spectrum(residuals[:, :size])
        for bins, sigma, shares, vectors in segments:
            along = spectra[:, bins] @ vectors
            scatter = rng.standard_normal((*along.shape, 2)).view(complex)[..., 0]
            spectra[:, bins] += (
                sigma * np.sqrt(shares) * scatter - shares * along
            ) @ vectors.conj().T
        return np.hstack([to_samples(spectra), residuals[:, size:]])

    return draw


def _directions(noise: SegmentNoise) -> tuple[NDArray, NDArray]:
    """Those in which the other errors have a share of the variance, with that share."""
    white = noise.level * noise.whiten.matrix()
    kept, vectors = np.linalg.eigh(white @ white.conj().T)
    return 1 - kept[kept < 1 - _NEGLIGIBLE], vectors[:, kept < 1 - _NEGLIGIBLE]


def stored_covariance(result: xr.DataTree) -> Covariance:
    group = result["errors"].to_dataset()
    stored = {name: x.values for name, x in group.data_vars.items()}
    fid, unit, size = observed_fid(result), stored["typical_sigma"], int(stored["n_fitted"])
    time = fid["time"].values
    values = fid.values / Noise.of(result).apodisation(time) / unit
    bins = Bins(time[:size], values[:size], float(stored["typical_decay"]), Envelope.flat(), ())
    starts = np.rint(group["low"].values * bins.duration).astype(int) + size // 2
    bins = replace(bins, cuts=(*starts.tolist(), size)).for_width(bins.width)
    poles = 2j * np.pi * stored["frequency"] - stored["decay"]
    amplitudes, noises = (
        stored["amplitude"] / unit,
        Noises(stored["sigma"] / unit, stored["jitter"]),
    )
    if "component_sd" not in stored:  # format 2 has only each peak's ε
        lines = LineList.empty(bins, 0, 0).with_lines(poles, amplitudes, np.zeros(len(poles), bool))
        return covariance_of(
            bins, errors_about(replace(lines, errors=stored["shape_error"]), noises)
        )
    departures, weights = (from_channels(group[f"departure_{x}"]) for x in ("pole", "weight"))
    scales, baselines = stored["component_sd"] / unit, stored["baseline_sd"] / unit
    return covariance_of(
        bins, Errors(poles, amplitudes, departures, weights, scales, *noises, baselines)
    )
