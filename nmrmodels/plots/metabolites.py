"""The figures of a `metabolite_model`: the fit, each metabolite's part, and their correlations."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from numpy.typing import NDArray
from scipy import fft

from nmrmodels.fid import Window, dwell_time, to_hertz
from nmrmodels.names import check_names
from nmrmodels.plots import canvas
from nmrmodels.results.layout import observed_fid
from nmrmodels.results.metabolites import amplitude_draws, sums_of, with_sums
from nmrmodels.results.prediction import PARTS, model_fids
from nmrmodels.results.tables import spread_evenly

_DRAWS, _DRAWS_OF_A_PART = 120, 60
_UNDERLAY = [part for part in PARTS if part != "lines"]
_GAP = 0.045  # between stacked curves, as a share of the spectrum's height
_WORTH_WRITING = 0.5  # of a correlation


class _Spectra:
    """Absorption spectra in the fitted bins, phased by the result's mean phase and delay."""

    def __init__(self, result: xr.DataTree, window: Window | None, unit: str) -> None:
        self.fid, self.signal = observed_fid(result), result["signal"].to_dataset()
        self._time, self._bins = self.fid["time"].values, self.signal["bin"].values
        dwell = dwell_time(self._time)
        hertz = self._bins / (len(self._time) * dwell)
        low, high = hertz[[0, -1]] if window is None else to_hertz(window, self.fid, unit)
        if (shown := (low <= hertz) & (hertz <= high)).sum() < 2:
            raise ValueError("the window lies outside the region that was fitted")
        self._bins, self.hertz = self._bins[shown], hertz[shown]
        self.x = canvas.to_axis(self.hertz, self.fid)
        phase = np.angle(np.exp(1j * self.signal["template_phase"].values).mean())
        delay = float(self.signal["template_delay"].mean()) + self._time[0]
        self._turns = dwell * np.exp(-1j * (phase + 2 * np.pi * delay * self.hertz))

    def of(self, fids: NDArray) -> NDArray:
        """The first sample counts half, which keeps the baseline at 0."""
        return ((fft.fft(fids)[..., self._bins] - fids[..., :1] / 2) * self._turns).real

    def drawn(self, count: int, parts: Sequence[str], lines: NDArray | None = None) -> NDArray:
        index = spread_evenly(self.signal.sizes["chain"] * self.signal.sizes["draw"], count)
        fids = model_fids(self.signal, self._time, index, parts, lines)
        if "lines" in parts:
            return self.of(fids)
        return (fft.fft(fids)[..., self._bins] * self._turns).real  # these are known by their bins


def plot_metabolite_fit(
    result: xr.DataTree, window: Window | None, unit: str, ax: Axes | None
) -> Axes:
    """`plot_fit`, for such a result."""
    spectra, ax = _Spectra(result, window, unit), canvas.new_axes(ax, canvas.WIDE)
    _draw_fit(ax, spectra)
    return ax


def plot_metabolites(
    result: xr.DataTree,
    window: Window | None = None,
    *,
    unit: str = "ppm",
    ax: Axes | None = None,
) -> Axes:
    """The fit, and under it each metabolite's part with its 95% band, all to one scale.

    Parameters
    ----------
    result
        Of a `metabolite_model`.
    window, unit
        The part to show, in ``"ppm"`` or ``"Hz"``; by default all that was fitted.
    ax
        The axes to draw on; by default those of a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> nm.plot_metabolites(result).figure.savefig("parts.pdf")  # doctest: +SKIP
    """
    amplitude_draws(result)  # refuses other results
    spectra = _Spectra(result, window, unit)
    names = spectra.signal["template"].values.tolist()
    parts = [spectra.drawn(_DRAWS_OF_A_PART, ["lines"], x) for x in np.eye(len(names), dtype=bool)]
    ax = canvas.new_axes(ax, (canvas.WIDE[0], 3.5 + 0.22 * len(names)))
    level, height = _draw_fit(ax, spectra)
    levels: list[float] = []
    order = np.argsort([-part.mean(axis=0).max() for part in parts])
    for draws in (parts[index] for index in order):
        mean = draws.mean(axis=0)
        level -= max(_GAP * height, (0.5 if levels else 1) * mean.max()) + 0.03 * height
        levels.append(level)
        ax.plot(spectra.x, level + mean, color=canvas.PART, linewidth=0.8)
        band = level + np.quantile(draws, [0.025, 0.975], axis=0)
        ax.fill_between(spectra.x, *band, color=canvas.PART, **canvas.BAND)
    ax.set_yticks(levels, [names[index] for index in order], fontsize="small", parse_math=False)
    ax.set_ylabel("")
    ax.margins(y=0.02)
    return ax


def plot_correlations(
    result: xr.DataTree, names: Sequence[str] | None = None, *, ax: Axes | None = None
) -> Axes:
    """The posterior correlations of the metabolites' amplitudes, with the strong ones in percent.

    A strongly negative one means that the data know the sum of two better than either.

    Parameters
    ----------
    result
        Of a `metabolite_model`.
    names
        The metabolites or sums to show; by default all metabolites.
    ax
        The axes to draw on; by default those of a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> nm.plot_correlations(result, ["Glu", "Gln", "GABA", "tCr"])  # doctest: +SKIP
    """
    draws = amplitude_draws(result)
    if names is not None:
        draws = with_sums(draws, sums_of(result))
        draws = draws[check_names(names, list(draws))]
    if (count := draws.shape[1]) < 2:
        raise ValueError("correlations need two or more metabolites")
    matrix = np.where(np.tri(count, k=-1), draws.corr(), np.nan)[1:, :-1]
    ax = canvas.new_axes(ax, (3.2 + 0.19 * count, 2.2 + 0.19 * count))
    image = ax.imshow(matrix, cmap="RdBu_r", vmin=-1, vmax=1)
    for row, column in zip(*np.nonzero(np.abs(matrix) >= _WORTH_WRITING), strict=True):
        text = f"{100 * matrix[row, column]:.0f}".replace("-", "−")
        ax.text(column, row, text, ha="center", va="center", color="white", fontsize=6)
    style: dict[str, Any] = {"fontsize": "small", "parse_math": False}
    ax.set_xticks(range(count - 1), list(draws)[:-1], rotation=90, **style)
    ax.set_yticks(range(count - 1), list(draws)[1:], **style)
    ax.figure.colorbar(image, ax=ax, label="Posterior correlation", shrink=0.7)
    return ax


def _draw_fit(ax: Axes, spectra: _Spectra) -> tuple[float, float]:
    """Returns the lowest value drawn, and the spectrum's height."""
    x, data = spectra.x, spectra.of(spectra.fid.values)
    lines, underlay = spectra.drawn(_DRAWS, ["lines"]), spectra.drawn(_DRAWS, _UNDERLAY)
    # The baseline also holds what the first sample has beyond that of the lines.
    time = spectra.fid["time"].values
    index = spread_evenly(spectra.signal.sizes["chain"] * spectra.signal.sizes["draw"], _DRAWS)
    first = spectra.fid.values[0] - model_fids(spectra.signal, time, index, ["lines"])[:, 0]
    underlay = underlay - spectra.of(np.outer(first, time == time[0]))
    model = (lines + underlay).mean(axis=0)
    ax.plot(x, data, color=canvas.DATA, linewidth=0.9, label="data")
    ax.plot(x, model, color=canvas.MODEL, linewidth=0.9, zorder=3, label="model")
    band = np.quantile(lines + underlay, [0.025, 0.975], axis=0)
    ax.fill_between(x, *band, color=canvas.MODEL, label="95% band", **canvas.BAND)
    ax.plot(x, underlay.mean(axis=0), "--", color=canvas.PART, linewidth=0.9, label="baseline")
    floor = min(data.min(), underlay.mean(axis=0).min(), 0)
    height = data.max() - floor
    residual = data - model - (data - model).max() + floor - 0.04 * height
    ax.plot(x, residual, color=canvas.MUTED, linewidth=0.7, label="residual")
    canvas.frame_spectrum(ax, (spectra.hertz[0], spectra.hertz[-1]), spectra.fid)
    canvas.add_legend(ax)
    return residual.min(), height
