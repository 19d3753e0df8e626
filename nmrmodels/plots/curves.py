"""The figures of a series fitted as one, and of a decay."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from numpy.typing import NDArray

from nmrmodels.fid import Window, sweep, to_hertz
from nmrmodels.models.laws import DECAYS, RECOVERIES
from nmrmodels.plots import canvas
from nmrmodels.plots.fourier import frequency_grid, within_bins
from nmrmodels.plots.phasing import automatic_phasing, phasing_of_fit
from nmrmodels.results.layout import from_channels, is_series, observed, settings_of
from nmrmodels.results.stacks import decay_draws, units_of
from nmrmodels.results.tables import flat, spread_evenly, strongest_trace, summary

_DRAWS, _CURVE_POINTS = 200, 300
_MOST_TRACES, _MOST_NAMED = 12, 10  # more would be a thicket, or repeat the colours
_MANY_POINTS = 100  # beyond which markers shrink, and go without error bars
_LOGARITHMIC = 100.0  # the ratio of the largest x to the smallest, above which its axis is


def plot_rates(result: xr.DataTree, *, ax: Axes | None = None) -> Axes:
    """Each line's rate, with its 95% interval, against its shift. For diffusion the rate is D.

    Parameters
    ----------
    result
        From sampling a `series_model` whose law has a ``rate``.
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
    >>> ax = nm.plot_rates(nm.laplace(model, draws=200, random_seed=0))
    """
    if not is_series(result) or "rate" not in (table := summary(result)):
        raise ValueError("plot_rates takes the result of a series_model whose law has a rate")
    ax, fid = canvas.new_axes(ax, canvas.WIDE), observed(result)[0]
    low, middle, high = np.quantile(
        flat(result["posterior"].to_dataset()["rate"].sel(line=table.index)), [0.025, 0.5, 0.975], 0
    )
    places = canvas.to_axis(table["frequency"], fid)
    ax.errorbar(places, middle, [middle - low, high - middle], fmt="o", ms=4, color=canvas.PART)
    canvas.frame_spectrum(ax, _shown(result), fid)
    name = "D" if "D" in table else "rate"
    ax.set_ylabel(canvas.titled(name, units_of(result)[name]), parse_math=False)
    ax.update_datalim([(places.iloc[0], 0)])
    ax.autoscale(axis="y")
    ax.set_ylim(bottom=min(low.min(), 0))
    return ax


def draw_curves(result: xr.DataTree, ax: Axes | None) -> Axes:
    """Each trace's own amplitudes, and the law with its 95% band."""
    ax, settings, traces = (
        canvas.new_axes(ax, canvas.WIDE),
        settings_of(result),
        result["traces"].to_dataset(),
    )
    posterior, x, table = result["posterior"].to_dataset(), traces["x"].values, summary(result)
    grid, handles, is_many = _dense(ax, x), [], len(x) > _MANY_POINTS
    for line in table.index:
        own, points = posterior.sel(line=line), traces.sel(line=line)
        place = table.loc[line]
        label = (
            f"{place['ppm']:.3f} ppm"
            if np.isfinite(place["ppm"])
            else f"{place['frequency']:.1f} Hz"
        )
        errors = None if is_many else points["amplitude_sd"].values
        style: dict[str, Any] = {
            "fmt": "o",
            "ms": 1.5 if is_many else 4,
            "label": line if isinstance(line, str) else label,
        }
        handles.append(ax.errorbar(x, points["amplitude"], errors, **style))
        if settings["law"] in (*DECAYS, *RECOVERIES) and "rate" in own:
            coefficients = flat(own["coefficient"])
            curves = coefficients[:, -1:] * np.exp(-flat(own["rate"])[:, None] * grid)
            _draw_band(ax, grid, curves + coefficients[:, :-1].sum(axis=1)[:, None], handles[-1])
        elif settings["law"] != "free":
            _draw_band(ax, np.sort(x), flat(own["amplitude"])[:, np.argsort(x)], handles[-1])
    canvas.label_axes(ax, canvas.titled(settings["x"], settings["x_units"]), "Amplitude")
    if len(handles) <= _MOST_NAMED:
        canvas.add_legend(ax, handles)
    return ax


def draw_traces(result: xr.DataTree, window: Window | None, unit: str, ax: Axes | None) -> Axes:
    """The absorption spectra of some traces, each above the last, with the model over them."""
    ax, fids, settings = canvas.new_axes(ax, canvas.TALL), observed(result), settings_of(result)
    limits = _shown(result) if window is None else to_hertz(window, fids[0], unit)
    order = np.argsort(fids["x"].values, kind="stable")
    frequency = frequency_grid(fids["time"].values, limits)
    shown = order[np.unique(np.linspace(0, len(order) - 1, _MOST_TRACES).round().astype(int))]
    data, model = trace_spectra(result, shown, frequency)
    offsets = 0.25 * np.abs(data).max() * np.arange(len(shown))
    for values, colour, name in (
        (data, canvas.DATA, "data − baseline"),
        (model, canvas.MODEL, "model"),
    ):
        labels = [name, *["_"] * (len(shown) - 1)]
        ax.plot(
            canvas.to_axis(frequency, fids), values.T + offsets, color=colour, lw=0.8, label=labels
        )
    canvas.frame_spectrum(ax, limits, fids)
    ax.set_yticks(offsets, [f"{x:.3g}" for x in fids["x"].values[shown]])
    ax.set_ylabel(canvas.titled(settings["x"], settings["x_units"]), parse_math=False)
    canvas.add_legend(ax)
    return ax


def trace_spectra(result: xr.DataTree, traces: Any, frequency: NDArray) -> tuple[NDArray, NDArray]:
    """The absorption spectra of some traces' data, less the baseline, and of their lines."""
    fids, signal = observed(result), result["signal"].to_dataset()
    lines, baseline = (from_channels(signal[name]) for name in ("lines", "baseline"))
    residual, time = (fids.values - baseline - lines)[traces], fids["time"].values
    if ends := settings_of(result).get("bins"):
        residual = within_bins(residual, np.arange(ends[0], ends[1] + 1))
    posterior = result["posterior"].to_dataset()
    if np.ptp(flat(posterior["frequency"]), axis=0).any():
        phasing = phasing_of_fit(strongest_trace(posterior), fids[0])
    else:  # lines from a search bring phases of their own, which line_phase does not include
        phasing = automatic_phasing(fids[0].copy(data=lines[upright_trace(result)]))
    model = phasing.absorption(lines[traces], time, frequency)
    return model + phasing.absorption(residual, time, frequency), model


def upright_trace(result: xr.DataTree) -> int:
    """The index of the trace with the largest summed amplitude."""
    return int(flat(result["posterior"].to_dataset()["amplitude"]).sum(axis=(0, 1)).argmax())


def decay_curves(result: xr.DataTree, grid: NDArray) -> tuple[NDArray, NDArray, NDArray]:
    """The phased data and residual over (decay, x), and the model over (draw, decay, grid)."""
    values, posterior = observed(result), result["posterior"]
    x, index = values["x"].values, spread_evenly(posterior["sigma"].size, _DRAWS)
    turn = np.exp(-1j * float(posterior["phase"].mean())) if "phase" in posterior else 1
    data = np.atleast_2d((values.values * turn).real)
    curves = decay_draws(result, grid, index).values.reshape(_DRAWS, len(data), -1)
    return data, data - decay_draws(result, x, index[::8]).mean("draw").values, curves


def draw_decay(result: xr.DataTree, ax: Axes | None) -> Axes:
    """The data, the model with its 95% band and, shifted down and magnified, the residual."""
    ax, x = canvas.new_axes(ax, canvas.WIDE), observed(result)["x"].values
    data, residual, curves = decay_curves(result, grid := _dense(ax, x))
    style: dict[str, Any] = {
        "marker": "o",
        "ls": "",
        "ms": 1 if len(x) > _MANY_POINTS else 3.5,
        "rasterized": len(x) > 2000,
    }
    gain = 10 ** np.floor(np.log10(max(np.ptp(data) / (2 * np.ptp(residual) + 1e-300), 1)))
    shift = min(data.min(), 0) - gain * residual.max() - 0.04 * np.ptp(data)
    points = ax.plot(x, data.T, color=canvas.DATA, label="data", **style)
    models = [ax.plot([], color=canvas.MODEL, label="model with its 95% band")[0]]
    for own in curves.transpose(1, 0, 2):
        _draw_band(ax, grid, own, models)
    name = "residual" + f" × {gain:g}" * bool(gain > 1)
    left = ax.plot(x, gain * residual.T + shift, color=canvas.MUTED, label=name, **style)
    canvas.label_axes(ax, canvas.titled("x", settings_of(result)["x_units"]), "Signal")
    canvas.add_legend(ax, [points[0], models[0], left[0]])
    return ax


def _draw_band(ax: Axes, x: NDArray, curves: NDArray, like: Sequence) -> None:
    low, middle, high = np.quantile(curves, [0.025, 0.5, 0.975], axis=0)
    ax.plot(x, middle, color=like[0].get_color(), linewidth=1, zorder=3)
    ax.fill_between(x, low, high, color=like[0].get_color(), **canvas.BAND)


def spans_decades(x: NDArray) -> bool:
    return bool(x.min() > 0 and x.max() > _LOGARITHMIC * x.min())


def curve_grid(x: NDArray) -> NDArray:
    """Places for a smooth curve."""
    return (np.geomspace if spans_decades(x) else np.linspace)(x.min(), x.max(), _CURVE_POINTS)


def _dense(ax: Axes, x: NDArray) -> NDArray:
    """`curve_grid`, with a logarithmic axis where x spans decades."""
    if spans_decades(x):
        ax.set_xscale("log")
    return curve_grid(x)


def _shown(result: xr.DataTree) -> Window:
    """The region, or else the lines with a margin."""
    table, (low, high) = summary(result), settings_of(result)["region"] or sweep(observed(result))
    margin = max(0.08 * np.ptp(table["frequency"].values), 15 * table["linewidth"].median())
    if settings_of(result)["region"]:
        return low, high
    return max(table["frequency"].min() - margin, low), min(table["frequency"].max() + margin, high)
