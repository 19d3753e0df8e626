"""Synthetic FIDs."""

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from nmrmodels.fid import as_fid


def simulate(
    frequency: ArrayLike = (),
    decay: ArrayLike = 0.0,
    amplitude: ArrayLike = 1.0,
    phase: ArrayLike = 0.0,
    *,
    gaussian: ArrayLike = 0.0,
    delay: float = 0.0,
    sigma: float = 1.0,
    rho: float = 0.0,
    n_points: int = 1024,
    dwell: float = 1e-3,
    time: ArrayLike | None = None,
    mhz: float | None = None,
    carrier_ppm: float | None = None,
    random_seed: int | np.random.Generator | None = None,
) -> xr.DataArray:
    """An FID of damped sinusoids in Gaussian noise.

    Each line is ``amplitude·exp(i·(2π·frequency·(t + delay) + phase) − decay·t − (gaussian·t)²)``.

    Parameters
    ----------
    frequency, decay, amplitude, phase, gaussian
        One value for each line, or one for all: Hz, 1/s, data units, radians and 1/s.
    delay
        The first-order phase, in seconds.
    sigma, rho
        Each channel's noise level, and the correlation between the channels.
    n_points, dwell, time
        Even sampling from t = 0, or in its place the sample times in seconds.
    mhz, carrier_ppm
        As for `as_fid`.
    random_seed
        For the noise.

    Returns
    -------
    xarray.DataArray
        As from `as_fid`.

    Examples
    --------
    >>> import nmrmodels as nm
    >>> nm.simulate([-50, 80], decay=10, amplitude=[10, 5], n_points=256).sizes["time"]
    256
    """
    if sigma < 0 or abs(rho) > 1:
        raise ValueError(f"sigma must be at least 0 and rho within ±1, not {sigma} and {rho}")
    t = dwell * np.arange(n_points) if time is None else np.asarray(time, dtype=float)
    lines = np.broadcast_arrays(np.atleast_1d(frequency), decay, amplitude, phase, gaussian)
    first, second = np.random.default_rng(random_seed).standard_normal((2, len(t)))
    values = sigma * (first + 1j * (rho * first + np.sqrt(1 - rho**2) * second))
    for hertz, rate, size, angle, width in zip(*lines, strict=True):
        turned = 1j * (2 * np.pi * hertz * (t + delay) + angle)
        values += size * np.exp(turned - rate * t - (width * t) ** 2)
    return as_fid(values, time=t, mhz=mhz, carrier_ppm=carrier_ppm)
