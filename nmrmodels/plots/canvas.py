"""What all figures share: their axes, colours and labels."""

from collections.abc import Sequence
from typing import Any

import matplotlib.pyplot as plt
import xarray as xr
from matplotlib.axes import Axes
from numpy.typing import NDArray

from nmrmodels.fid import Window, to_ppm

# Okabe and Ito's colours, which stay distinct under colour blindness.
DATA, MODEL, PART, MUTED = "#444444", "#D55E00", "#0072B2", "#999999"
BAND: dict[str, Any] = {"alpha": 0.3, "linewidth": 0}

WIDE, TALL, SMALL = (7.0, 3.5), (7.0, 5.0), (4.5, 3.2)

_UNITS = {
    "frequency": "Hz",
    "linewidth": "Hz",
    "J": "Hz",
    "decay": "1/s",
    "gaussian": "1/s",
    "phase": "rad",
    "delay": "s",
}


def new_axes(ax: Axes | None, size: tuple[float, float]) -> Axes:
    """The user's axes as they are, or else those of a new figure."""
    return new_panels(1, 1, size)[0] if ax is None else ax


def new_panels(rows: int, columns: int, size: tuple[float, float]) -> NDArray:
    """The axes of a new figure, row by row, which share their horizontal axis."""
    _, axes = plt.subplots(
        rows, columns, figsize=size, sharex=True, squeeze=False, layout="constrained"
    )
    for ax in axes.flat:
        ax.spines[["top", "right"]].set_visible(False)
    return axes.ravel()


def label_axes(ax: Axes, x: str, y: str) -> None:
    ax.set_xlabel(x, parse_math=False)
    ax.set_ylabel(y, parse_math=False)


def add_legend(ax: Axes, handles: Sequence[Any] | None = None) -> None:
    """A legend above the axes, where it hides no data."""
    handles = ax.get_legend_handles_labels()[0] if handles is None else handles
    legend = ax.legend(
        handles,
        [str(handle.get_label()) for handle in handles],
        loc="lower right",
        bbox_to_anchor=(1, 1),
        ncols=5,
        frameon=False,
        fontsize="small",
        borderaxespad=0,
        handlelength=1.4,
        columnspacing=1.2,
    )
    for text in legend.get_texts():
        text.set_parse_math(False)


def with_unit(name: str) -> str:
    """A label for a variable such as ``decay[a]`` or ``solvent_frequency``."""
    stem = name.partition("[")[0].removeprefix("solvent_").removeprefix("line_")
    return f"{name} ({_UNITS[stem]})" if stem in _UNITS else name


def titled(name: str, unit: str) -> str:
    return f"{name} ({unit.replace('^2', '²')})" if unit not in ("", "1") else name


def to_axis(hertz: Any, fid: xr.DataArray) -> Any:
    """Frequencies in the unit of a spectrum's axis."""
    return to_ppm(hertz, fid) if "mhz" in fid.attrs else hertz


def spectrum_titles(fid: xr.DataArray) -> tuple[str, str]:
    return "Chemical shift (ppm)" if "mhz" in fid.attrs else "Frequency (Hz)", "Absorption (a.u.)"


def frame_spectrum(ax: Axes, limits: Window, fid: xr.DataArray) -> None:
    """Label a spectrum's axes, and show `limits`, in Hz, falling to the right."""
    ax.set_xlim(to_axis(limits[1], fid), to_axis(limits[0], fid))
    ax.ticklabel_format(axis="x", useOffset=False)
    label_axes(ax, *spectrum_titles(fid))
