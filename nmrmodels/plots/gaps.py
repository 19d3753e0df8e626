"""An axis that closes up the gaps between regions, and keeps its true coordinates."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator
from numpy.typing import NDArray
from scipy.interpolate import make_interp_spline

_GAP = 0.025  # of the regions' summed width
_TICKS = 8


def close_gaps(ax: Axes, regions: NDArray) -> None:
    """Shrink and shade the wide gaps between `regions`, which are rising rows of (low, high)."""
    widths, starts, ends = np.diff(regions)[:, 0], regions[:-1, 1], regions[1:, 0]
    gap = _GAP * widths.sum()
    if not (wide := ends - starts > 2 * gap).any():
        return
    starts, ends = starts[wide], ends[wide]
    edges = np.array([regions[0, 0], *np.column_stack([starts, ends]).flat, regions[-1, 1]])
    steps = np.diff(edges)
    steps[1::2] = gap
    places = np.append(0, np.cumsum(steps))
    scale = make_interp_spline(edges, places, k=1), make_interp_spline(places, edges, k=1)
    ax.set_xscale("function", functions=scale)
    for start, end in zip(starts, ends, strict=True):
        ax.axvspan(start, end, color="0.93", linewidth=0, zorder=0)

    ticks = [
        tick
        for low, high in edges.reshape(-1, 2)
        for tick in _round_values(low, high, _TICKS * (high - low) / places[-1])
    ]
    crowded = np.diff(scale[0](ticks)).min() < 0.07 * places[-1]
    labels = [f"{round(tick, 6) + 0:g}".replace("-", "−") for tick in ticks]
    ax.set_xticks(ticks, labels, rotation=90 if crowded else 0)


def _round_values(low: float, high: float, count: float) -> NDArray:
    """About `count` round values clear of both ends: at least one, and two if there is room."""
    margin = 0.1 * (high - low)
    low, high = low + margin, high - margin
    fewest = 2 if count > 0.8 else 1
    locator = MaxNLocator(max(int(count), 1), steps=[1, 2, 5, 10], min_n_ticks=fewest)
    values = np.array([x for x in locator.tick_values(low, high) if low <= x <= high])
    return values if count >= 2 else values[[0, -1][:fewest]]
