"""A given number of lines."""

from typing import Any

import pymc as pm
import xarray as xr

from nmrmodels.models.options import LineSpec, Recipe


def lines_model(fid: xr.DataArray, lines: LineSpec, **options: Any) -> pm.Model:
    """A model of damped sinusoids, with their amplitudes integrated out.

    Parameters
    ----------
    fid
        One trace, from `read`, `as_fid` or `simulate`; or a real one, such as ``fid.real``.
    lines
        A count, or a list or dict with a ``(low, high)`` window or a `Multiplet` for each line.
    phase : {"common", "independent", "automatic"}
        One phase and delay for all lines (the default), a phase for each, or either, as
        inferred line by line.
    lineshape : {"lorentzian", "gaussian", "voigt", "shared"}
        ``"shared"`` infers one distortion of the Lorentzian for all lines, as poor shimming gives.
    offset : bool
        Add a constant and an error in the first point.
    correlated_noise : bool
        Infer the correlation ``rho`` between the channels' noise.
    noise_sample : array of complex
        Signal-free points from the same receiver.
    region : (low, high)
        Analyse only this part of the spectrum.
    unit : {"Hz", "ppm"}
        The unit of windows and `region`. Priors are always in Hz, 1/s, radians and seconds.
    noise : Noise
        How the noise is apodised or coloured; by default it is white.
    shape_error : float or "auto"
        The share ε of each strong peak's area that may depart from the lineshape. The default, 0,
        is exact lines; ``"auto"`` infers ε.
    amplitudes : {"signed", "positive"}
        Whether lines that share the common phase may be inverted.
    priors : dict
        From a parameter's name to a number, a ``pm.X.dist(...)``, a pymc-extras ``Prior``, a
        PreliZ distribution, a callable ``(name, dims)``, or a list or dict of these by line.
    """
    recipe = Recipe(fid, lines, options, more_priors=[])
    with pm.Model(model=None) as model:
        recipe.observe("lines", recipe.lines())
    return model
