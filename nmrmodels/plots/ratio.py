"""The figure of an amplitude ratio."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from scipy.stats import gaussian_kde

from nmrmodels.plots import canvas
from nmrmodels.results.layout import checked

_REACH = 3  # interquartile ranges beyond each quartile; the prior's tail may go on for ever


def plot_ratio(
    result: xr.DataTree, closed_form: xr.DataArray | None = None, *, ax: Axes | None = None
) -> Axes:
    """The posterior density of the ratio of `ratio_model`, with its central 95% shaded.

    Parameters
    ----------
    result
        Of a `ratio_model`.
    closed_form
        A density from `ratio_closed_form`, to draw beside it.
    ax
        The axes to draw on; by default those of a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes drawn on.

    Examples
    --------
    >>> import nmrmodels as nm
    >>> fid = nm.simulate([-120, 80], 15, [10, 20], n_points=128, random_seed=0)
    >>> model = nm.ratio_model(fid, numerator=(-130, -110), denominator=(70, 90))
    >>> ax = nm.plot_ratio(nm.laplace(model, draws=200, random_seed=0))
    """
    posterior = checked(result)["posterior"].to_dataset()
    if "ratio" not in posterior or not np.ptp(posterior["ratio"].values):
        raise ValueError("this result has no inferred ratio: it must come from nm.ratio_model")
    draws = posterior["ratio"].values.ravel()
    low, first, third, high = np.quantile(draws, [0.025, 0.25, 0.75, 0.975])
    reach = _REACH * (third - first)
    grid = np.linspace(max(first - reach, 0), third + reach, 400)
    near = draws[draws < third + 2 * reach]
    estimate = gaussian_kde(near)
    # The reflection returns what smoothing spills below zero.
    density = (estimate(grid) + estimate(-grid)) * len(near) / len(draws)

    ax = canvas.new_axes(ax, canvas.SMALL)
    ax.plot(grid, density, color=canvas.MODEL, label="posterior")
    inside = (low <= grid) & (grid <= high)
    ax.fill_between(grid[inside], density[inside], color=canvas.MODEL, label="95%", **canvas.BAND)
    if closed_form is not None:
        ax.plot(closed_form["ratio"], closed_form, "--", color=canvas.PART, label="closed form")
    ax.set_xlim(grid[0], grid[-1])
    ax.set_ylim(bottom=0)
    canvas.label_axes(ax, "Amplitude ratio", "Probability density")
    canvas.add_legend(ax)
    return ax
