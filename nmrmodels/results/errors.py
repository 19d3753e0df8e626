"""A whole spectrum's group ``errors``: the covariance of its noise and shape error."""

from dataclasses import replace

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from nmrmodels.core.noise import Noise
from nmrmodels.results.layout import observed_fid
from nmrmodels.spectrum.bins import Bins, to_samples, to_spectrum
from nmrmodels.spectrum.covariance import Block, Noises, covariance
from nmrmodels.spectrum.fit import Fit


def errors_group(first: Fit, blocks: list[Block], unit: float) -> xr.Dataset:
    """What the search settled, and the draws take as known. Shape error lies about its peaks."""
    edges = np.array([x.segment.omega[[0, -1]] for x in blocks]) / (2 * np.pi)
    return xr.Dataset(
        {
            "frequency": ("peak", first.poles.imag / (2 * np.pi)),
            "decay": ("peak", -first.poles.real),
            "amplitude": ("peak", unit * np.abs(first.amplitudes)),
            "shape_error": ("peak", first.errors),
            "phase_error": first.phase_error,
            "typical_decay": first.bins.width,
            "typical_sigma": unit,
            "n_fitted": len(first.bins.time),
            "sigma": ("segment", [unit * block.level for block in blocks]),
            "jitter": ("segment", [block.jitter for block in blocks]),
        },
        {"low": ("segment", edges[:, 0]), "high": ("segment", edges[:, 1])},
    )


def draw_noise(result: xr.DataTree, residuals: NDArray) -> NDArray:
    """For each row of unapodised residuals, a draw of the part that is the receiver's noise."""
    unit, size = float(result["errors/typical_sigma"]), int(result["errors/n_fitted"])
    spectra, rng = (
        to_spectrum(residuals[:, :size]),
        np.random.default_rng(result.attrs["random_seed"]),
    )
    for block in _blocks(result):
        own = spectra[:, block.segment.bins]
        white = block.level * block.whiten(np.eye(own.shape[1], dtype=complex))
        shares, vectors = np.linalg.eigh(white @ white.conj().T)
        spreads = unit * block.level * np.sqrt(np.maximum(1 - shares, 0))
        scatter = rng.standard_normal((*own.shape, 2)) @ [1, 1j]
        own[:] = (own @ vectors * shares + scatter * spreads) @ vectors.conj().T
    return np.hstack([to_samples(spectra), residuals[:, size:]])


def _blocks(result: xr.DataTree) -> list[Block]:
    errors = {name: x.values for name, x in result["errors"].data_vars.items()}
    fid, unit, size = observed_fid(result), errors["typical_sigma"], int(errors["n_fitted"])
    time = fid["time"].values
    values = fid.values / Noise.of(result).apodisation(time) / unit
    bins = Bins.whole(time[:size], values[:size], float(errors["typical_decay"]))
    poles = 2j * np.pi * errors["frequency"] - errors["decay"]
    fit = Fit.empty(bins, 0, 0).with_lines(poles, errors["amplitude"] / unit, poles.real > 0)
    fit = replace(fit, errors=errors["shape_error"])
    return covariance(fit, Noises(errors["sigma"] / unit, errors["jitter"]))
