"""The ratio of two lines' amplitudes."""

from typing import Literal

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from numpy.typing import ArrayLike

from nmrmodels.components import Lines
from nmrmodels.core.noise import Noise
from nmrmodels.fid import Window
from nmrmodels.models.multiplet import Multiplet
from nmrmodels.models.options import Lineshape, Options, Recipe
from nmrmodels.priors import Priors


def ratio_model(
    fid: xr.DataArray,
    numerator: Window | Multiplet,
    denominator: Window | Multiplet,
    *,
    phase: Literal["common"] = "common",
    lineshape: Lineshape = "lorentzian",
    offset: bool = False,
    correlated_noise: bool = False,
    noise_sample: ArrayLike | None = None,
    region: Window | None = None,
    unit: str = "Hz",
    noise: Noise | None = None,
    shape_error: float | Literal["auto"] = 0,
    amplitudes: Literal["signed", "positive"] = "signed",
    priors: Priors | None = None,
) -> pm.Model:
    """Two lines in phase: one complex amplitude times ``b_denominator + ratio·b_numerator``.

    Parameters
    ----------
    fid
        One trace, from `read`, `as_fid` or `simulate`.
    numerator, denominator
        A ``(low, high)`` window or a `Multiplet` for each.
    phase, lineshape, offset, correlated_noise, noise_sample, region, unit, noise
        As for `lines_model`.
    shape_error, amplitudes
        As for `lines_model`.
    priors
        As for `lines_model`, and ``ratio``, which is HalfCauchy(1) by default. The ``delay`` is 0
        unless it is given a prior.

    Returns
    -------
    pymc.Model
        For `sample` or `laplace`, whose ``posterior`` has ``ratio`` and its ``reciprocal``.

    Examples
    --------
    >>> import nmrmodels as nm
    >>> fid = nm.simulate([-50, 80], 10, [10, 5], n_points=256, random_seed=0)
    >>> result = nm.sample(nm.ratio_model(fid, (70, 90), (-60, -40)), random_seed=0)
    >>> round(float(result["posterior/ratio"].mean()), 1)
    0.5
    """
    if phase != "common":
        raise ValueError('the two lines of a ratio share their phase, so phase must be "common"')
    options = Options(
        phase=phase,
        lineshape=lineshape,
        offset=offset,
        correlated_noise=correlated_noise,
        noise_sample=noise_sample,
        region=region,
        unit=unit,
        noise=noise,
        shape_error=shape_error,
        amplitudes=amplitudes,
        priors=priors,
    )
    lines = {"numerator": numerator, "denominator": denominator}
    recipe = Recipe(fid, lines, options, more_priors=["ratio"])
    with pm.Model(model=None) as model:
        ratio = recipe.parameter("ratio", pm.HalfCauchy.dist(1))
        pm.Deterministic("reciprocal", 1 / ratio)
        pair = Lines(
            **recipe.line_parameters(),
            proportions=pt.stack([ratio, np.float64(1)]),
            phase=recipe.parameter("phase", None) if "phase" in recipe.priors else None,
            delay=recipe.parameter("delay", 0.0),
        )
        recipe.observe("ratio", [pair])
    return model
