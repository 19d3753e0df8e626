"""Big Peak/Little Peak: small lines beside a large, misshapen solvent line."""

from dataclasses import replace
from typing import Any, Literal

import pymc as pm
import xarray as xr
from numpy.typing import ArrayLike

from nmrmodels.components import Solvent
from nmrmodels.core.noise import Noise
from nmrmodels.distributions import LogUniform, TruncatedNormal
from nmrmodels.fid import Window, to_hertz
from nmrmodels.models.options import Lineshape, LineSpec, Options, Phase, Recipe
from nmrmodels.priors import Priors

# A smooth solvent's terms shrink by a steady factor. Priced like the first, the faintest would
# cost more evidence than a false line does. Terms that shrink faster are as good as absent.
_TAPER_RANGE = (0.1, 1.0)


def solvent_model(
    fid: xr.DataArray,
    lines: LineSpec,
    solvent: Window | None = None,
    *,
    max_order: int = Solvent.max_order,
    expected_decay: float | None = None,
    phase: Phase = "common",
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
    """Little lines, plus a solvent whose amplitude and phase drift as polynomials in time.

    Parameters
    ----------
    fid
        One trace, from `read`, `as_fid` or `simulate`.
    lines
        The little lines, as for `lines_model`.
    solvent
        The window that holds the solvent. With None it is a complex trend.
    max_order
        The most terms that either polynomial may have.
    expected_decay
        If given, in 1/s, the little lines' decay is half-normal with 3 times this scale and
        cut at 10 times it. By default it has the broad prior of `lines_model`.
    phase, lineshape, offset, correlated_noise, noise_sample, region, unit, noise
        As for `lines_model`.
    shape_error, amplitudes
        As for `lines_model`.
    priors
        As for `lines_model`, and ``solvent_frequency``, ``solvent_decay``, ``solvent_beta``,
        ``solvent_taper``, ``n_cos`` and ``n_sin``.

    Returns
    -------
    pymc.Model
        For `sample` or `laplace`.

    Examples
    --------
    >>> import nmrmodels as nm
    >>> fid = nm.simulate([0, 150], 10, [1000, 5], gaussian=[4, 0], n_points=256, random_seed=0)
    >>> model = nm.solvent_model(fid, [(140, 160)], solvent=(-10, 10), max_order=8)
    >>> result = nm.sample(model, draws=250, random_seed=0)
    >>> nm.summary(result)["amplitude"].round().tolist()
    [5.0]
    """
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
    names = ["solvent_beta", "solvent_taper", "n_cos", "n_sin"]
    names += [] if solvent is None else ["solvent_frequency", "solvent_decay"]
    recipe = Recipe(fid, lines, options, more_priors=names)
    defaults: dict[str, Any] = {"frequency": _about_centre} if recipe.windows else {}
    if expected_decay is not None:
        if not expected_decay > 0:
            raise ValueError(f"expected_decay must be positive, not {expected_decay}")
        defaults["decay"] = TruncatedNormal.dist(
            0, 3 * expected_decay, lower=0, upper=10 * expected_decay
        )
    window = None if solvent is None else to_hertz(solvent, recipe.fid, recipe.options.unit)
    recipe.measurement = replace(recipe.measurement, solvent=window or (0.0, 0.0))

    with pm.Model(model=None) as model:
        frequency, decay = 0.0, recipe.added_decay
        if window:
            width = window[1] - window[0]
            frequency = recipe.parameter("solvent_frequency", _about_centre(*window))
            decay = recipe.parameter(
                "solvent_decay",
                TruncatedNormal.dist(
                    decay + width / 2, width, lower=decay, upper=decay + 10 * width
                ),
            )
        # A declared β is the width of every term's prior, as in the published model.
        has_beta = {"beta", "solvent_beta"} & set(recipe.priors)
        big_peak = Solvent(
            frequency,
            decay,
            max_order=max_order,
            n_cos=recipe.priors.get("n_cos"),
            n_sin=recipe.priors.get("n_sin"),
            beta=recipe.beta("solvent_beta"),
            taper=recipe.parameter(
                "solvent_taper", 1.0 if has_beta else LogUniform.dist(*_TAPER_RANGE)
            ),
        )
        recipe.observe("solvent", [*recipe.lines(**defaults), big_peak], solvent=window)
    return model


def _about_centre(low: Any, high: Any) -> Any:
    return TruncatedNormal.dist((low + high) / 2, (high - low) / 3, lower=low, upper=high)
