"""The groups that ArviZ's predictive tools need, added to a result on request."""

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from nmrmodels.likelihood.dense import decorrelate
from nmrmodels.likelihood.region import from_bins, to_bins
from nmrmodels.results.layout import CHANNEL, observed_fid, regions_of, to_channels
from nmrmodels.results.prediction import model_fids
from nmrmodels.results.tables import flat


def compute_log_likelihood(result: xr.DataTree) -> xr.DataTree:
    """Add the group ``log_likelihood``, for ``az.loo`` and ``az.compare``, and return `result`.

    An observation is one complex point, or in a region one Fourier bin.
    """
    residual, sigma, rho, bins = _residuals(result)
    squares = decorrelate(residual, rho).reshape(len(residual), 2, -1) ** 2
    values = -squares.sum(axis=1) / (2 * sigma**2) - np.log(
        2 * np.pi * sigma**2 * np.sqrt(1 - rho**2)
    )
    coords = {"time": observed_fid(result)["time"].values} if bins is None else {"bin": bins}
    return _add_group(result, "log_likelihood", values, coords)


def sample_posterior_predictive(
    result: xr.DataTree, random_seed: int | np.random.Generator | None = None
) -> xr.DataTree:
    """Add the group ``posterior_predictive``, a noisy FID for each draw, and return `result`.

    Outside a region, which the model says nothing about, the FIDs repeat the data.
    """
    (residual, sigma, rho, bins), fid = _residuals(result), observed_fid(result)
    first, second = sigma * np.random.default_rng(random_seed).standard_normal((2, *residual.shape))
    change = first + 1j * (rho * first + np.sqrt(1 - rho**2) * second) - residual
    values = fid.values + (change if bins is None else from_bins(change, bins, fid.size))
    coords = {"time": fid["time"].values, **CHANNEL}
    return _add_group(result, "posterior_predictive", to_channels(values), coords)


def _residuals(result: xr.DataTree) -> tuple[NDArray, NDArray, NDArray, NDArray | None]:
    """Each draw's residual, σ and ρ, and the region's bins if there is one."""
    if len(regions_of(result)) > 1 or "signal" not in result.children:
        raise ValueError('this works on one region at a time, such as result["regions/0"]')
    fid, signal = observed_fid(result), result["signal"].to_dataset()
    sigma, rho = flat(signal["sigma"])[:, None], flat(signal["rho"])[:, None]
    residual = fid.values - model_fids(signal, fid["time"].values, np.arange(len(sigma)))
    if "bin" not in signal.coords:
        return residual, sigma, rho, None
    return to_bins(residual, signal["bin"].values), sigma, rho, signal["bin"].values


def _add_group(result: xr.DataTree, name: str, values: NDArray, coords: dict) -> xr.DataTree:
    coords = {dim: result["posterior"][dim].values for dim in ("chain", "draw")} | coords
    shape = [len(labels) for labels in coords.values()]
    result[name] = xr.Dataset({"fid": (list(coords), values.reshape(shape))}, coords)
    return result
