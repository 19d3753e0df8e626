"""The figure of how probable each model order is."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from nmrmodels.plots import canvas
from nmrmodels.results.layout import checked

_NEGLIGIBLE = 0.005


def plot_order(result: xr.DataTree, *, ax: Axes | None = None) -> Axes:
    """The probability of each number of lines, or of a solvent's numbers of terms.

    A result of `find_resonances` or `find_exponentials` gives bars, and one of `solvent_model` a
    map over ``n_cos`` and ``n_sin``. Only the probable orders and their neighbours are shown.

    Parameters
    ----------
    result
        Of one of those three.
    ax
        The axes to draw on; by default those of a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes drawn on.

    Examples
    --------
    >>> import nmrmodels as nm
    >>> fid = nm.simulate(80, 15, 20, n_points=128, random_seed=0)
    >>> result = nm.find_resonances(fid, 3, quick=True, random_seed=0, progressbar=False)
    >>> ax = nm.plot_order(result)
    """
    if "order" not in checked(result).children:
        raise ValueError(
            "this result has one fixed order; nm.find_resonances and nm.solvent_model infer theirs"
        )
    probability = result["order"].to_dataset()["probability"]
    ax = canvas.new_axes(ax, canvas.SMALL)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    if probability.ndim == 1:
        _draw_bars(ax, _relevant(probability, margin=2))
    else:
        _draw_map(ax, _relevant(probability, margin=1).transpose("n_sin", "n_cos"))
    return ax


def _relevant(probability: xr.DataArray, margin: int) -> xr.DataArray:
    places = np.nonzero(probability.values >= _NEGLIGIBLE * probability.values.max())
    return probability[tuple(slice(max(i.min() - margin, 0), i.max() + margin + 1) for i in places)]


def _draw_bars(ax: Axes, probability: xr.DataArray) -> None:
    bars = ax.bar(probability[probability.dims[0]].values, probability.values, color=canvas.PART)
    if len(bars) <= 10:  # more numbers would overlap
        texts = [f"{value:.2f}" if value >= _NEGLIGIBLE else "" for value in probability.values]
        ax.bar_label(bars, texts, padding=2, fontsize="small")
    ax.set_ymargin(0.1)
    canvas.label_axes(ax, f"Number of {str(probability.dims[0])[2:]}", "Probability")


def _draw_map(ax: Axes, probability: xr.DataArray) -> None:
    n_cos, n_sin = (probability[dim].values for dim in ("n_cos", "n_sin"))
    edges = [np.append(counts, counts[-1] + 1) - 0.5 for counts in (n_cos, n_sin)]
    mesh = ax.pcolormesh(*edges, probability.values, cmap="Blues", vmin=0)
    ax.figure.colorbar(mesh, ax=ax, label="Probability")
    ax.yaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    canvas.label_axes(ax, "Cosine terms, n_cos", "Sine terms, n_sin")
