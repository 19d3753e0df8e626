"""How the solvent departs from a Lorentzian over time."""

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from nmrmodels.core.columns.solvent import solvent_polynomials
from nmrmodels.results.layout import checked, from_channels
from nmrmodels.results.prediction import predict


def solvent_amplitude(signal: xr.Dataset, time: NDArray) -> NDArray:
    """The solvent's magnitude at the first sample, for every draw of a ``signal`` group."""
    count = signal.sizes["chain"] * signal.sizes["draw"]
    weights = from_channels(signal["solvent_weight"]).reshape(count, -1)
    starts = np.empty(weights.shape)  # a list of views would keep every draw's whole basis
    for start, decay in zip(starts, signal["solvent_decay"].values.ravel(), strict=True):
        start[:] = solvent_polynomials(time, decay, len(start))[:, 0]
    return np.abs(np.sum(weights * starts, axis=1)) * (
        signal["window"].values[0] if "window" in signal else 1
    )


def solvent_curves(result: xr.DataTree, prob: float = 0.95) -> xr.Dataset:
    """The solvent's envelope and phase over time, each with a central credible band.

    Parameters
    ----------
    result
        Of a model with a solvent.
    prob
        The probability within the band.

    Returns
    -------
    xarray.Dataset
        Over ``time`` and ``quantile`` (lower edge, median, upper edge), up to where the solvent
        sinks into its own uncertainty.

        - ``log_envelope``: the log of its magnitude, and ``straight_line``, the best Lorentzian.
        - ``envelope_departure``: the first less the second.
        - ``phase_departure``: the phase less its start and the steady turning at the solvent's
          mean frequency, in radians.
        - ``accumulated_phase``: the whole phase since the start.

    Examples
    --------
    >>> import nmrmodels as nm
    >>> fid = nm.simulate([0, 150], 10, [1000, 5], gaussian=[4, 0], n_points=256, random_seed=0)
    >>> model = nm.solvent_model(fid, [(140, 160)], solvent=(-10, 10), max_order=8)
    >>> result = nm.sample(model, draws=250, random_seed=0)
    >>> nm.solvent_curves(result).sizes["quantile"]
    3
    """
    if "signal" not in checked(result).children or "solvent_weight" not in result["signal"]:
        raise ValueError("this result has no solvent")
    if not 0 < prob < 1:
        raise ValueError(f"prob must lie between 0 and 1, not {prob}")
    draws = predict(result, "solvent", draws=400)
    mean = draws.values.mean(axis=0)
    known = np.flatnonzero(np.abs(mean) > 4 * draws.values.std(axis=0))
    end = max(known.max(initial=0) + 1, 4)
    time, values, mean = draws["time"].values[:end], draws.values[:, :end], mean[:end]

    # Unwrapping is safe only once the fast turning is taken out.
    turning = 2 * np.pi * float(result["signal/solvent_frequency"].mean().item()) * (time - time[0])
    phase = turning + np.unwrap(np.angle(mean * np.exp(-1j * turning))) + np.angle(values / mean)
    phase -= phase[:, :1]
    log_envelope = np.log(np.abs(values))
    slope, intercept = np.polyfit(time, log_envelope.T, 1, w=np.abs(mean))[..., None]
    steady = np.polyfit(time, phase.mean(axis=0), 1, w=np.abs(mean))[0] * (time - time[0])
    curves = {
        "log_envelope": log_envelope,
        "straight_line": intercept + slope * time,
        "envelope_departure": log_envelope - intercept - slope * time,
        "phase_departure": phase - steady,
        "accumulated_phase": phase,
    }
    levels = [(1 - prob) / 2, 0.5, (1 + prob) / 2]
    return xr.Dataset(
        {
            name: (("quantile", "time"), np.quantile(x, levels, axis=0))
            for name, x in curves.items()
        },
        coords={"quantile": levels, "time": time},
    )
