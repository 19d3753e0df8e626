"""The tables of what a fit found."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
import xarray as xr

from nmrmodels.fid import Window
from nmrmodels.html_report.blocks import Block, Column, Paragraph, Table
from nmrmodels.html_report.columns import columns_of, estimate, interval, text_column
from nmrmodels.plots import canvas
from nmrmodels.results.layout import (
    counted,
    is_decay,
    is_series,
    is_whole_spectrum,
    marginals_of,
    observed,
)
from nmrmodels.results.multiplets.table import multiplet_text, without_traces
from nmrmodels.results.tables import flat, summary

_MANY_ROWS = 40  # beyond which a table of lesser interest starts folded
_ZOOM_WIDTHS = 10  # linewidths shown on either side
_DOUBTFUL = 0.5  # a line's probability of existing
_LISTED_DIMENSIONS = {"term", "metabolite", "coupling"}
_LINE_VARIABLES = {
    *("frequency", "decay", "gaussian", "amplitude", "line_phase", "shares_phase", "exists"),
    *("J", "rate", "T1", "T2", "D", "coefficient"),
}
_LEADING = ("ratio", "reciprocal", "log_mean_rate", "constant", "sigma")
ERRORS = "Numbers are posterior means ± one standard deviation."


def multiplet_blocks(table: pd.DataFrame, fid: xr.DataArray) -> Iterator[Block]:
    """The multiplets from left to right, and their text for a journal."""
    if table.empty:
        yield Paragraph("There are no multiplets.")
        return
    table = table.sort_values("frequency", ascending=False)
    major, has_ppm = without_traces(table), "mhz" in fid.attrs
    unshown = ["ppm_low", "ppm_high", *["frequency", "frequency_sd"] * has_ppm]
    caption = f"{ERRORS} The pattern is m where no first-order one fits. "
    if not table.attrs.get("is_relative"):
        caption += "Areas are in the data's units: only their ratios have meaning. "
    is_minor = ~table.index.isin(major.index)
    caption += "Grey rows are traces, which the text below leaves out." * bool(is_minor.any())
    zooms = [
        _zoom(*table.attrs["spans"][index], width, fid)
        for index, width in table["linewidth"].items()
    ]
    yield Table(columns_of(table.drop(columns=unshown)), caption, "", zooms, is_minor.tolist())
    if has_ppm:
        yield Paragraph(multiplet_text(major), "journal")


def line_table(result: xr.DataTree, is_secondary: bool) -> Block:
    """Lines from left to right, or a decay's terms."""
    table = summary(result)
    if table.empty:
        return Paragraph(f"There are no {counted(result)}s.")
    units = table.attrs.get("units")
    if is_decay(result):
        return Table(columns_of(table.reset_index(), units), f"{ERRORS} T is the median of 1/rate.")
    table, fid = table[::-1], observed(result)
    caption = f"{ERRORS} Frequencies are from the carrier, and widths are at half height."
    if is_series(result):
        caption += " Amplitudes are those of the strongest trace, and time constants are medians."
    if is_whole_spectrum(result):
        caption += " Grey lines may not exist. In crowded places rely on areas, not single lines."
    reach = table.filter(regex=r"^J\d*$").sum(axis=1) * 1.5  # as far as a quartet's outer lines
    edges = table["frequency"] - reach, table["frequency"] + reach, table["linewidth"]
    # The width says the same as a Lorentzian's decay.
    shown = table if "gaussian" in table else table.drop(columns=["decay", "decay_sd"])
    return Table(
        columns_of(shown.reset_index(), units),
        caption,
        f"All {len(table)} lines" * (is_secondary and len(table) > _MANY_ROWS),
        [_zoom(low, high, width, fid) for low, high, width in zip(*edges, strict=True)],
        (table["probability"] < _DOUBTFUL).tolist() if "probability" in table else (),
    )


def metabolite_blocks(table: pd.DataFrame) -> Iterator[Block]:
    caption = ERRORS
    if standard := table.attrs.get("relative_to"):
        caption += f" Ratios are to {standard}."
    for total, members in table.attrs.get("sums", {}).items():
        caption += f" {total} = {' + '.join(members)}."
    yield Table(columns_of(table.reset_index()), caption)


def parameter_blocks(result: xr.DataTree) -> Iterator[Block]:
    """The posterior's variables that no other table has; long vectors in a folded one."""
    posterior, parts = result["posterior"].to_dataset(), marginals_of(result)
    few: dict[str, np.ndarray] = {}
    many: dict[str, np.ndarray] = {}
    names = sorted(map(str, posterior), key=lambda name: name not in _LEADING)
    for name in (x for x in names if not _is_listed(x, posterior[x], parts)):
        variable = posterior[name].transpose("chain", "draw", ...)
        draws, dims = flat(variable).astype(float), variable.dims[2:]
        for index in np.ndindex(draws.shape[1:]):
            labels = [str(variable[dim].values[i]) for dim, i in zip(dims, index, strict=True)]
            title = f"{name}[{', '.join(labels)}]" if labels else name
            (few if draws[0].size <= _MANY_ROWS // 8 else many)[title] = draws[:, *index]
    if few:
        yield Table(_parameter_columns(few), "sigma is the noise level of each channel.")
    if many:
        yield Table(_parameter_columns(many), folded_as=f"{len(many)} more")


def _is_listed(name: str, variable: xr.DataArray, parts: dict[str, xr.DataTree]) -> bool:
    """Whether a table of lines, terms or metabolites has it, or a marginal's own section."""
    if not {"chain", "draw"} <= set(variable.dims):
        return True
    if parts:
        return any(
            name == f"{title}_{own}" for title, part in parts.items() for own in part["posterior"]
        )
    return name in _LINE_VARIABLES and bool({"line", *_LISTED_DIMENSIONS} & set(variable.dims))


def _parameter_columns(draws: dict[str, np.ndarray]) -> list[Column]:
    intervals = [interval(*np.quantile(x, [0.025, 0.975])) for x in draws.values()]
    return [
        text_column("Parameter", map(canvas.with_unit, draws)),
        Column("Mean", [estimate(x.mean(), x.std()) for x in draws.values()]),
        Column("95% interval", [(text, "") for text in intervals]),
    ]


def _zoom(low: float, high: float, width: float, fid: xr.DataArray) -> Window:
    resolution = 1 / float(np.ptp(fid["time"].values))
    margin = max(_ZOOM_WIDTHS * max(width, resolution), (high - low) / 4)
    return float(canvas.to_axis(high + margin, fid)), float(canvas.to_axis(low - margin, fid))
