"""The figures of the data alone."""

import xarray as xr
from matplotlib.axes import Axes

from nmrmodels.fid import Window, is_evenly_spaced, single_trace, sweep, to_hertz
from nmrmodels.plots import canvas
from nmrmodels.plots.baseline import without_roll
from nmrmodels.plots.fourier import frequency_grid
from nmrmodels.plots.phasing import automatic_phasing, phasing_of_fit
from nmrmodels.results.layout import observed_fid


def plot_fid(source: xr.DataArray | xr.DataTree, *, ax: Axes | None = None) -> Axes:
    """Both channels of an FID over the time since excitation; uneven samples as dots.

    Parameters
    ----------
    source
        One trace, or a result.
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
    >>> ax = nm.plot_fid(fid)
    """
    fid = _fid_of(source)
    time, ax = fid["time"].values, canvas.new_axes(ax, canvas.WIDE)
    style = "-" if is_evenly_spaced(time) else "."
    ax.plot(time, fid.values.real, style, color=canvas.PART, zorder=3, label="real", lw=0.6, ms=3)
    ax.plot(time, fid.values.imag, style, color=canvas.MODEL, label="imaginary", lw=0.6, ms=3)
    ax.set_xlim(min(time[0], 0), time[-1])
    canvas.label_axes(ax, "Time (s)", "Signal (a.u.)")
    canvas.add_legend(ax)
    return ax


def plot_spectrum(
    source: xr.DataArray | xr.DataTree,
    window: Window | None = None,
    *,
    unit: str = "Hz",
    ax: Axes | None = None,
) -> Axes:
    """The absorption spectrum of the data, with any solvent and no line broadening.

    Where the FID starts late, its missing start is chosen to make the baseline flat.

    Parameters
    ----------
    source
        One trace, which is phased automatically; or a result, which is phased by its lines.
    window, unit
        The part to show, in ``"Hz"`` or ``"ppm"``. The axis is in ppm wherever that is known.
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
    >>> ax = nm.plot_spectrum(fid, (-200, 200))
    """
    fid = _fid_of(source)
    limits = sweep(fid) if window is None else to_hertz(window, fid, unit)
    if isinstance(source, xr.DataTree):
        phasing = phasing_of_fit(source["posterior"].to_dataset(), fid)
    else:
        phasing = automatic_phasing(fid)
    frequency = frequency_grid(fid["time"].values, limits)
    ax = canvas.new_axes(ax, canvas.WIDE)
    values = without_roll(fid, phasing, frequency)
    ax.plot(canvas.to_axis(frequency, fid), values, color=canvas.DATA, linewidth=0.7, label="data")
    canvas.frame_spectrum(ax, limits, fid)
    return ax


def _fid_of(source: xr.DataArray | xr.DataTree) -> xr.DataArray:
    return observed_fid(source) if isinstance(source, xr.DataTree) else single_trace(source)
