"""A fit as a Plotly figure: data, fit and lines, above the residual."""

import html
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import plotly.graph_objects as go
from jinja2.utils import htmlsafe_json_dumps
from numpy.typing import NDArray

from nmrmodels.html_report.blocks import Chart
from nmrmodels.html_report.curves import Curve, Fit
from nmrmodels.plots import canvas
from nmrmodels.plots.fitted import joined

_BAND_COLOUR = "rgba(213, 94, 0, 0.25)"  # canvas.MODEL, seen through
_GRID_COLOUR = "#e6e6e6"
_FEW_POINTS = 300  # up to which a decay's data are dots
_SINGLE_PRECISION = 1e-6  # the smallest step, as a share of x, that 32 bits still hold well
_MOST_FIGURES, _MOST_BYTES = 24, 4_500_000  # Plotly itself is as much again
_AXIS: dict[str, Any] = {
    "showline": True,
    "ticks": "outside",
    "showgrid": False,
    "zeroline": False,
    "zerolinecolor": _GRID_COLOUR,
    "exponentformat": "e",
    "automargin": False,
}


def chart(fit: Fit, caption: str) -> Chart:
    return Chart([("", _as_json(fit))], caption)


def chart_of_traces(
    titles: Sequence[str], fit_of: Callable[[int], Fit], first: int, caption: str
) -> Chart:
    """The trace `first`, and a menu of as many others as fit at full resolution."""
    figures = {first: _as_json(fit_of(first))}
    count = int(np.clip(_MOST_BYTES // len(figures[first]), 1, min(_MOST_FIGURES, len(titles))))
    chosen = np.linspace(0, len(titles) - 1, count).round().astype(int)
    chosen[np.abs(chosen - first).argmin()] = first
    figures |= {index: _as_json(fit_of(index)) for index in chosen.tolist() if index != first}
    if count < len(titles):
        caption += f" To keep the file small, {count} of the {len(titles)} traces are drawn."
    return Chart([(titles[x], figures[x]) for x in chosen], caption, chosen.tolist().index(first))


def as_text(text: str) -> str:
    """Plotly reads tags and entities in any label, and ``%{...}`` in some."""
    return html.escape(text, quote=False).replace("%", "&#37;")


def _as_json(fit: Fit) -> str:
    figure = go.Figure(_traces(fit), _layout(fit)).to_dict()
    figure["marks"] = [
        {"x": float(x), "label": as_text(label), "hint": as_text(hint), "length": len(label)}
        for x, label, hint in fit.marks
    ]
    figure["whole"] = _range(fit, fit.data.x[[0, -1]])
    return htmlsafe_json_dumps(figure, separators=(",", ":"), allow_nan=False)


def _traces(fit: Fit) -> list[go.Scatter]:
    x = fit.data.x
    is_fine = np.nanmin(np.diff(x), initial=np.inf) < _SINGLE_PRECISION * np.nanmax(np.abs(x))

    def trace(curve: Curve, colour: str, width: float, **options: Any) -> go.Scatter:
        return go.Scatter(
            x=np.asarray(curve.x, "f8" if is_fine else "f4"),
            y=np.asarray(curve.y, "f4"),
            name=as_text(curve.name),
            line={"color": colour, "width": width, "dash": options.pop("dash", "solid")},
            **{"mode": "lines", "hoverinfo": "skip"} | options,
        )

    points: dict[str, Any] = {"hoverinfo": "x+y"}
    if not fit.is_spectrum and len(x) <= _FEW_POINTS:
        points |= {"mode": "markers", "marker": {"size": 5}}
    traces = [trace(fit.data, canvas.DATA, 1.1, legendrank=1, **points)]
    if fit.band is not None:
        outline = _outline(fit.model.x, fit.band)
        traces.append(trace(outline, _BAND_COLOUR, 0, fill="toself", fillcolor=_BAND_COLOUR))
    if fit.baseline is not None:
        traces.append(
            trace(Curve("baseline", fit.model.x, fit.baseline), "#009E73", 1, dash="dash")
        )
    if fit.parts:
        xs, ys = (joined([getattr(part, axis) for part in fit.parts]) for axis in "xy")
        traces.append(trace(Curve(fit.parts_name, xs, ys), canvas.PART, 0.8))
    traces.append(trace(fit.model, canvas.MODEL, 1.1, legendrank=2))
    residual = Curve("residual", x, fit.residual)
    return [*traces, trace(residual, "#777777", 0.8, yaxis="y2", showlegend=False, **points)]


def _outline(x: NDArray, band: NDArray) -> Curve:
    """Along one edge and back along the other, region by region."""
    regions = np.split(np.vstack([x, band]), np.flatnonzero(np.isnan(x)), axis=1)
    regions = [region[:, ~np.isnan(region[0])] for region in regions]
    return Curve("95% band", *joined([np.hstack([own[:2], own[::2, ::-1]]) for own in regions]))


def _range(fit: Fit, limits: Any) -> list[float]:
    """A spectrum falls to the right, and a decay's outer points get some room."""
    low, high = map(float, np.log10(limits) if fit.is_logarithmic else limits)
    margin = 0.02 * (high - low)
    return [high, low] if fit.is_spectrum else [low - margin, high + margin]


def _layout(fit: Fit) -> go.Layout:
    across, up = ({"text": as_text(title), "standoff": 12} for title in fit.titles)
    return go.Layout(
        template={},  # or the user's default would come along
        margin={"l": 80, "r": 16, "t": 30, "b": 50},
        font={"family": "system-ui, sans-serif", "size": 12, "color": "#222222"},
        legend={"orientation": "h", "x": 0, "y": 1, "yanchor": "bottom", "itemdoubleclick": False},
        hovermode="closest",
        xaxis=_AXIS
        | {
            "title": across,
            "anchor": "y2",
            "type": "log" if fit.is_logarithmic else "linear",
            "range": _range(fit, fit.view or fit.data.x[[0, -1]]),
            "hoverformat": ".6~g",
            "exponentformat": "none" if fit.is_spectrum else "power",
        },
        yaxis=_AXIS | {"title": up, "domain": [0.23, 1], "zeroline": True},
        yaxis2=_AXIS
        | {"title": {"text": "Residual"}, "domain": [0, 0.18], "zeroline": True, "nticks": 4},
    )
