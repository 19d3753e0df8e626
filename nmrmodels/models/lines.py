"""A given number of lines."""

from typing import Literal

import pymc as pm
import xarray as xr
from numpy.typing import ArrayLike

from nmrmodels.core.noise import Noise
from nmrmodels.fid import Window
from nmrmodels.models.options import Lineshape, LineSpec, Options, Phase, Recipe
from nmrmodels.priors import Priors


def lines_model(
    fid: xr.DataArray,
    lines: LineSpec,
    *,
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
    """A model of damped sinusoids, with their amplitudes integrated out.

    Parameters
    ----------
    fid
        One trace, from `read`, `as_fid` or `simulate`; or a real one, such as ``fid.real``.
    lines
        A count, or a list or dict with a ``(low, high)`` window or a `Multiplet` for each line.
    phase
        ``"common"`` is one phase and delay for all lines, and ``"independent"`` a phase for each.
        ``"automatic"`` infers which of the two each line has.
    lineshape
        ``"shared"`` infers one distortion of the Lorentzian for all lines, as poor shimming gives.
    offset
        Add a constant and an error in the first point.
    correlated_noise
        Infer the correlation ``rho`` between the channels' noise.
    noise_sample
        Complex, signal-free points from the same receiver.
    region
        Analyse only this ``(low, high)`` part of the spectrum.
    unit
        ``"Hz"`` or ``"ppm"``, for windows and `region`. Priors are always in Hz, 1/s, radians
        and seconds.
    noise
        How the noise is apodised or coloured; by default it is white.
    shape_error
        The share ε of each strong peak's area that may depart from the lineshape. The default, 0,
        is exact lines; ``"auto"`` infers ε.
    amplitudes
        Whether lines that share the common phase may be inverted.
    priors
        From a parameter's name to a number, a ``pm.X.dist(...)``, a pymc-extras ``Prior``, a
        PreliZ distribution, a callable ``(name, dims)``, or a list or dict of these by line.

    Returns
    -------
    pymc.Model
        For `sample` or `laplace`.

    Examples
    --------
    >>> import pymc as pm
    >>> import nmrmodels as nm
    >>> fid = nm.simulate([-50, 80], 10, [10, 5], n_points=256, random_seed=0)
    >>> windows = {"a": (-60, -40), "b": (70, 90)}
    >>> model = nm.lines_model(fid, windows, priors={"decay": pm.LogNormal.dist(2, 1)})
    >>> nm.summary(nm.sample(model, random_seed=0))["amplitude"].round().to_dict()
    {'a': 10.0, 'b': 5.0}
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
    recipe = Recipe(fid, lines, options, more_priors=[])
    with pm.Model(model=None) as model:
        recipe.observe("lines", recipe.lines())
    return model
