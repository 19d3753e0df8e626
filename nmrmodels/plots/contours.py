"""The figure of a joint posterior."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba
from matplotlib.patches import Patch
from numpy.typing import NDArray
from scipy.stats import gaussian_kde

from nmrmodels.plots import canvas
from nmrmodels.results.layout import checked

_MASSES = {0.95: 0.2, 0.68: 0.5}  # each with its opacity


def plot_contours(
    source: xr.DataArray | xr.DataTree,
    x: str | None = None,
    y: str | None = None,
    *,
    ax: Axes | None = None,
) -> Axes:
    """The smallest areas that hold 68% and 95% of the joint posterior of two variables.

    Parameters
    ----------
    source
        A result, or a two-variable grid from `posterior_grid`. A grid counts as holding all the
        probability, so it must reach well beyond the contours.
    x, y
        Variables of the result, such as ``"sigma"``, ``"frequency[a]"`` or ``"decay[0]"``.
        For a grid they are by default its own, in its order.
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
    >>> model = nm.lines_model(fid, 2, priors={"delay": 0})
    >>> result = nm.laplace(model, draws=200, random_seed=0)
    >>> ax = nm.plot_contours(result, "decay[0]", "amplitude[0]")
    """
    density = (
        _from_grid(source, x, y) if isinstance(source, xr.DataArray) else _smooth(source, x, y)
    )
    across, up = (density[dim].values for dim in density.dims)
    mass = density.values * np.outer(np.gradient(across), np.gradient(up))
    order = np.argsort(density.values, axis=None)[::-1]
    held = np.cumsum(mass.ravel()[order]) / mass.sum()
    levels = density.values.ravel()[order][np.searchsorted(held, list(_MASSES))]
    if not 0 < levels[0] < levels[1] < density.values.max():
        raise ValueError("the grid is too coarse for this posterior: make it finer about the peak")

    ax, values = canvas.new_axes(ax, canvas.SMALL), density.values.T
    colours = [to_rgba(canvas.PART, opacity) for opacity in _MASSES.values()]
    ax.contourf(across, up, values, [*levels, values.max()], colors=colours)
    ax.contour(across, up, values, levels, colors=canvas.PART, linewidths=0.8)
    x, y = map(str, density.dims)
    ax.xaxis.set_inverted(x.partition("[")[0].endswith("frequency"))
    ax.ticklabel_format(useOffset=False)
    ax.locator_params(nbins=5)
    canvas.label_axes(ax, canvas.with_unit(x), canvas.with_unit(y))
    keys = [Patch(color=c, lw=0, label=f"{m:.0%}") for m, c in zip(_MASSES, colours, strict=True)]
    canvas.add_legend(ax, keys[::-1])
    return ax


def _from_grid(grid: xr.DataArray, x: str | None, y: str | None) -> xr.DataArray:
    if grid.ndim != 2 or not {x, y} <= {None, *grid.dims}:
        raise ValueError(f"contours need a grid over both variables, and this is over {grid.dims}")
    grid = grid.transpose(*([x] if x else []), ..., *([y] if y else []))
    return grid.copy(data=np.exp(grid.values - grid.values.max()))


def _smooth(result: xr.DataTree, x: str | None, y: str | None) -> xr.DataArray:
    posterior = checked(result)["posterior"].to_dataset()
    if x is None or y is None or x == y:
        raise ValueError('name two different variables, such as "frequency[0]" and "decay[0]"')
    draws = np.array([_draws(posterior, x), _draws(posterior, y)])
    if abs(np.corrcoef(draws)[0, 1]) > 1 - 1e-9:
        raise ValueError(f"{x} and {y} are tied to each other, so they have no contours")
    low, high = np.quantile(draws, [0.005, 0.995], axis=1)
    axes = np.linspace(low - 0.2 * (high - low), high + 0.2 * (high - low), 80).T
    # Smoothing widens a cloud of draws; shrinking it first keeps its covariance.
    factor, centre = draws.shape[1] ** (-1 / 7), draws.mean(axis=1, keepdims=True)
    estimate = gaussian_kde(centre + (draws - centre) / np.hypot(1, factor), factor)
    mesh = np.array(np.meshgrid(*axes, indexing="ij"))
    return xr.DataArray(
        estimate(mesh.reshape(2, -1)).reshape(mesh[0].shape), {x: axes[0], y: axes[1]}
    )


def _draws(posterior: xr.Dataset, text: str) -> NDArray:
    """The draws of one element, named by its label or index as in `posterior_grid`."""
    name, _, label = text.removesuffix("]").partition("[")
    if name not in posterior.data_vars:
        names = ", ".join(map(str, posterior.data_vars))
        raise ValueError(f"the posterior has no {name!r}; its variables are {names}")
    variable = posterior[name].transpose(..., "chain", "draw")
    rows = variable.values.reshape(-1, posterior.sizes["chain"] * posterior.sizes["draw"])
    indices = {str(i): i for i in range(len(rows))} | ({"": 0} if len(rows) == 1 else {})
    if variable.ndim == 3:
        indices |= {str(key): i for i, key in enumerate(variable[variable.dims[0]].values)}
    if label not in indices:
        choices = ", ".join(f"{name}[{key}]" for key in indices if key) or "none"
        raise ValueError(f"name one element of {name!r}; there are {choices}")
    if not np.ptp(rows[indices[label]]):
        raise ValueError(f"{text} is fixed, so it has no contours")
    return rows[indices[label]]
