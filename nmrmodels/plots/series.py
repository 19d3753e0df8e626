"""The figure of a series."""

from typing import Any

import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator
from pandas.api.types import is_integer_dtype, is_numeric_dtype

from nmrmodels.plots import canvas
from nmrmodels.plots.curves import draw_curves
from nmrmodels.results.layout import is_series

_MARKERS = "os^Dv"


def plot_series(
    table: pd.DataFrame | xr.DataTree,
    quantity: str = "amplitude",
    x: str | None = None,
    *,
    ax: Axes | None = None,
) -> Axes:
    """A quantity of each line over a series, with error bars of one standard deviation.

    Where the traces have different numbers of lines, as from `find_resonances`, a label does not
    mean one line throughout. The points are then coloured by their place in the spectrum.

    Parameters
    ----------
    table
        ``fit_series(...).table``, or some of its rows. The result of a `series_model` gives each
        trace's own amplitudes, and the law with its 95% band.
    quantity
        A column that has an ``_sd`` column, such as ``"ppm"``, ``"linewidth"`` or ``"ratio"``.
    x
        The column to plot it over. By default it is the series' coordinate, or else ``trace``.
    ax
        The axes to draw on; by default those of a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes drawn on.

    Examples
    --------
    >>> import nmrmodels as nm
    >>> fids = [nm.simulate(80, 15, 40 / 2**k, n_points=128, random_seed=k) for k in range(4)]
    >>> model = nm.series_model(fids, [(70, 90)], "decay", [0, 0.1, 0.2, 0.3], drift=False)
    >>> ax = nm.plot_series(nm.laplace(model, draws=200, random_seed=0))
    """
    if isinstance(table, xr.DataTree) and is_series(table):
        return draw_curves(table, ax)
    if isinstance(table, pd.DataFrame) and "line" not in table:
        table = table.rename(columns={"metabolite": "line"})
    _check(table, quantity, x)
    x = _coordinate(table) if x is None else x
    if quantity == "ratio" and "ratio_low" not in table:  # the trace's, which each row repeats
        table = table.drop_duplicates("trace")
    ax = canvas.new_axes(ax, canvas.WIDE)
    if is_numeric_dtype(table[x]):
        places = table[x]
        if is_integer_dtype(places):
            ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    else:
        codes, names = pd.factorize(table[x])
        places = pd.Series(codes, table.index)
        ax.set_xticks(range(len(names)), list(map(str, names)), rotation=90, parse_math=False)
    points = table.assign(_x=places, _y=table[quantity], _sd=table[f"{quantity}_sd"])

    counts = table.groupby("trace").size()
    if counts.max() == 1:
        ax.errorbar(
            "_x", "_y", "_sd", data=points, fmt="o", ms=4, color=canvas.PART, label=quantity
        )
    elif counts.nunique() == 1 or not is_integer_dtype(table["line"]):
        _draw_by_line(ax, points)
    else:
        _draw_by_shift(ax, points)
    canvas.label_axes(ax, canvas.with_unit(x), canvas.with_unit(quantity))
    return ax


def _check(table: Any, quantity: str, x: str | None) -> None:
    if not isinstance(table, pd.DataFrame) or not {"trace", "line"} <= set(table):
        raise TypeError("plot_series takes the table of a series: nm.fit_series(...).table")
    if table.empty:
        raise ValueError("the table has no lines")
    valid = [name for name in table if f"{name}_sd" in table and table[name].notna().any()]
    if quantity not in valid:
        raise ValueError(f"quantity must be one of {', '.join(valid)}, not {quantity!r}")
    if x is not None and x not in table:
        raise ValueError(f"the table has no column {x!r}")


def _coordinate(table: pd.DataFrame) -> str:
    """The last numeric column before ``line`` that tells all traces apart."""
    leading, count = table.columns[: table.columns.get_loc("line")], table["trace"].nunique()
    usable = [n for n in leading if is_numeric_dtype(table[n]) and table[n].nunique() == count]
    return usable[-1] if usable else "trace"


def _draw_by_line(ax: Axes, points: pd.DataFrame) -> None:
    handles = []
    for index, (line, rows) in enumerate(points.groupby("line", sort=False)):
        marker, label = _MARKERS[index % len(_MARKERS)], str(line)
        label = label if isinstance(line, str) else f"line {label}"
        handles.append(ax.errorbar("_x", "_y", "_sd", data=rows, fmt=marker, ms=4, label=label))
    canvas.add_legend(ax, handles)


def _draw_by_shift(ax: Axes, points: pd.DataFrame) -> None:
    name = "ppm" if points["ppm"].notna().all() else "frequency"
    ax.errorbar("_x", "_y", "_sd", data=points, fmt="none", color=canvas.MUTED, linewidth=0.8)
    dots = ax.scatter(
        "_x", "_y", c=name, data=points, s=20, edgecolors=canvas.DATA, lw=0.5, zorder=3
    )
    ax.figure.colorbar(dots, ax=ax, label=canvas.with_unit(name))
