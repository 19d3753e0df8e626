"""The figure of a solvent's shape."""

from collections.abc import Sequence

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from numpy.typing import NDArray

from nmrmodels.plots import canvas
from nmrmodels.results.solvent import solvent_curves

_PANELS = {
    "log_envelope": "Log envelope",
    "envelope_departure": "Log envelope departure",
    "phase_departure": "Phase departure (rad)",
    "accumulated_phase": "Accumulated phase (rad)",
}


def plot_solvent(result: xr.DataTree, *, ax: Sequence[Axes] | NDArray | None = None) -> NDArray:
    """The four curves of `solvent_curves` with their 95% bands, on an array of four axes.

    A Lorentzian solvent has a straight log envelope, and both departures at zero.

    Parameters
    ----------
    result
        Of a `solvent_model`, or of `find_resonances` with ``solvent``.
    ax
        Four axes to draw on; by default those of a new figure.

    Returns
    -------
    numpy.ndarray
        The four axes drawn on.

    Examples
    --------
    >>> import nmrmodels as nm
    >>> fid = nm.simulate([0, 150], 15, [2000, 10], n_points=128, random_seed=0)
    >>> model = nm.solvent_model(fid, [(140, 160)], (-10, 10), max_order=3, priors={"delay": 0})
    >>> axes = nm.plot_solvent(nm.laplace(model, draws=200, random_seed=0))
    """
    if ax is not None and np.size(np.array(ax, object)) != len(_PANELS):
        raise ValueError("plot_solvent draws four panels: give four axes, as from subplots(2, 2)")
    curves = solvent_curves(result)
    axes = canvas.new_panels(2, 2, (7.0, 5.0)) if ax is None else np.array(ax, object).ravel()
    time = curves["time"].values
    for panel, (name, title) in zip(axes, _PANELS.items(), strict=True):
        low, median, high = curves[name].values
        panel.plot(time, median, color=canvas.MODEL, linewidth=1, label="solvent")
        panel.fill_between(time, low, high, color=canvas.MODEL, label="95% band", **canvas.BAND)
        canvas.label_axes(panel, "Time (s)", title)
        panel.tick_params(labelbottom=True)
    guide = {"color": canvas.MUTED, "linewidth": 0.8, "linestyle": "--", "zorder": 1}
    axes[0].plot(time, curves["straight_line"].values[1], label="Lorentzian", **guide)
    axes[1].axhline(0, **guide)
    axes[2].axhline(0, **guide)
    canvas.add_legend(axes[0])
    return axes
