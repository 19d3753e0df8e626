"""The groups that ArviZ's predictive tools need, added to a result on request."""

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from nmrmodels.core.noise import Noise
from nmrmodels.core.observation import Observation
from nmrmodels.core.whitening import Whitening
from nmrmodels.results.errors import draw_noise
from nmrmodels.results.layout import (
    CHANNEL,
    is_whole_spectrum,
    observed_fid,
    regions_of,
    settings_of,
    to_channels,
)
from nmrmodels.results.prediction import model_fids
from nmrmodels.results.tables import flat


def compute_log_likelihood(result: xr.DataTree) -> xr.DataTree:
    """Add the group ``log_likelihood``, for ``az.loo``, ``az.compare`` and ``az.psense_summary``.

    An observation is one complex point, or in a region one Fourier bin. In coloured noise it is
    the part of a point that those before it do not predict.

    Parameters
    ----------
    result
        Of one FID, or of one region of it.

    Returns
    -------
    xarray.DataTree
        `result` itself.

    Examples
    --------
    >>> import arviz as az
    >>> import nmrmodels as nm
    >>> fid = nm.simulate([-50, 80], 10, [10, 5], n_points=256, random_seed=0)
    >>> result = nm.laplace(nm.lines_model(fid, 2), draws=200, random_seed=0)
    >>> sensitivity = az.psense_summary(nm.compute_log_likelihood(result), var_names="decay")
    >>> sensitivity.columns.tolist()
    ['prior', 'likelihood', 'diagnosis']
    """
    residual, sigma, rho, whitening = _residuals(result)
    observation = whitening.observation
    values = -(np.abs(whitening.mix(residual, rho[:, None]) / sigma[:, None]) ** 2) / 2
    values -= observation.n_values / observation.size / 2 * np.log(2 * np.pi * sigma[:, None] ** 2)
    values += whitening.log_scales - (observation.mirror >= 0) * np.log1p(-(rho[:, None] ** 2)) / 2
    coords = {"time": observation.time} if observation.bins is None else {"bin": observation.bins}
    return _add_group(result, "log_likelihood", values, coords)


def sample_posterior_predictive(
    result: xr.DataTree, random_seed: int | np.random.Generator | None = None
) -> xr.DataTree:
    """Add the group ``posterior_predictive``, with a noisy FID for each draw.

    Outside a region, which the model says nothing about, the FIDs repeat the data.

    Parameters
    ----------
    result
        Of one FID, or of one region of it.
    random_seed
        The same seed gives the same numbers.

    Returns
    -------
    xarray.DataTree
        `result` itself.

    Examples
    --------
    >>> import nmrmodels as nm
    >>> fid = nm.simulate([-50, 80], 10, [10, 5], n_points=256, random_seed=0)
    >>> result = nm.laplace(nm.lines_model(fid, 2), draws=200, random_seed=0)
    >>> nm.sample_posterior_predictive(result)["posterior_predictive/fid"].dims
    ('chain', 'draw', 'time', 'channel')
    """
    (residual, sigma, rho, whitening), fid = _residuals(result), observed_fid(result)
    noise = whitening.draw_noise(sigma, rho, np.random.default_rng(random_seed))
    values = fid.values + whitening.as_fid(noise - residual)
    coords = {"time": fid["time"].values, **CHANNEL}
    return _add_group(result, "posterior_predictive", to_channels(values), coords)


def _residuals(result: xr.DataTree) -> tuple[NDArray, NDArray, NDArray, Whitening]:
    """Each draw's whitened residual, σ and ρ."""
    fid = observed_fid(result)
    if len(regions_of(result)) > 1 or "signal" not in result.children:
        raise ValueError('this works on one region at a time, such as result["regions/0"]')
    signal = result["signal"].to_dataset()
    time = fid["time"].values
    region = settings_of(result)["region"]
    whitening = Whitening(Observation(time, region, not np.iscomplexobj(fid)), Noise.of(result))
    sigma, rho = flat(signal["sigma"]), flat(signal["rho"])
    if is_whole_spectrum(result):
        residual = fid.values - model_fids(signal, time, np.arange(len(sigma)), ["lines", "offset"])
        return draw_noise(result, residual / whitening.apodisation), sigma, rho, whitening
    residual = fid.values - model_fids(signal, time, np.arange(len(sigma)))
    return whitening(residual / whitening.apodisation), sigma, rho, whitening


def _add_group(result: xr.DataTree, name: str, values: NDArray, coords: dict) -> xr.DataTree:
    coords = {dim: result["posterior"][dim].values for dim in ("chain", "draw")} | coords
    shape = [len(labels) for labels in coords.values()]
    result[name] = xr.Dataset({"fid": (list(coords), values.reshape(shape))}, coords)
    return result
