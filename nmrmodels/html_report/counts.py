"""How probable each number of lines, or of terms, is."""

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from nmrmodels.html_report.blocks import Block, Column, Paragraph, Table
from nmrmodels.html_report.columns import estimate, text_column
from nmrmodels.html_report.pictures import FULL_WIDTH, picture
from nmrmodels.plots import canvas
from nmrmodels.plots.order import plot_order
from nmrmodels.results.layout import counted, is_whole_spectrum, observed, regions_of, settings_of

_WORTH_SHOWING = 0.001
_MOST_ROWS = 12  # more counts are drawn instead
_MOST_RIVALS = 3


def count_blocks(result: xr.DataTree) -> Iterator[Block]:
    """Nothing, if the count was given."""
    if "order" not in result.children:
        return
    order, what = result["order"].to_dataset(), counted(result)
    if f"n_{what}s" not in order.dims:
        caption = "The probability of each number of terms in the solvent's two polynomials."
        yield picture(partial(plot_order, result), caption, canvas.SMALL)
        return
    probability = order["probability"].values
    best = int(probability.argmax())
    text = f"The most probable number of {what}s is {best}, with probability "
    text += f"{_probability(probability[best])}."
    if is_whole_spectrum(result):
        text += f" The table has all {result['posterior'].sizes['line']} that may exist."
    elif (shown := result["posterior"].sizes[what]) != best:
        text += f" This report shows the fit with {shown}."
    yield Paragraph(text, "plain")
    if len(counts := np.flatnonzero(probability >= _WORTH_SHOWING)) > _MOST_ROWS:
        yield picture(partial(plot_order, result), "P(number of lines).", (FULL_WIDTH, 2.4))
    else:
        yield _count_table(order.isel({f"n_{what}s": counts}), what)
    if "cluster_probability" in order:
        yield _cluster_table(result, order["cluster_probability"])
    elif len(regions := regions_of(result)) > 1:
        windows = [settings_of(region)["region"] for region in regions]
        rows = [np.asarray(region["order/probability"]) for region in regions]
        yield Table(_by_place("Region", windows, rows, observed(result)))


def likely_counts(probabilities: Sequence[NDArray]) -> list[Column]:
    """For each of several P(count) from 0 up: the best count, its probability and its rivals."""
    ranked = [np.argsort(-row, kind="stable")[: 1 + _MOST_RIVALS] for row in probabilities]
    pairs = list(zip(probabilities, ranked, strict=True))
    rivals = [
        ", ".join(f"{m} ({_probability(row[m])})" for m in counts[1:] if row[m] >= _WORTH_SHOWING)
        for row, counts in pairs
    ]
    return [
        Column("Lines", [(str(counts[0]), "") for counts in ranked]),
        _probability_column([row[counts[0]] for row, counts in pairs]),
        text_column("Other counts", rivals),
    ]


def _probability(value: float) -> str:
    """No finite sample shows that a count is certain."""
    return f"{value:.3f}" if value < 1 - _WORTH_SHOWING else f"> {1 - _WORTH_SHOWING}"


def _probability_column(values: Sequence[float]) -> Column:
    return Column("Probability", [(_probability(x), "") for x in values], bars=values)


def _count_table(order: xr.Dataset, what: str) -> Table:
    columns = [
        Column(f"{what.title()}s", [(str(count), "") for count in order[f"n_{what}s"].values]),
        _probability_column(order["probability"].values.tolist()),
    ]
    if "prior" in order and "cluster" not in order.dims:  # whose counts are judged by cluster
        columns.append(Column("Prior", [(f"{x:.2g}", "") for x in order["prior"].values]))
        pairs = zip(order["log_evidence"].values, order["log_evidence_se"].values, strict=True)
        cells = [estimate(x, error) if error > 0 else (f"{x:.1f}", "") for x, error in pairs]
        columns.append(Column("Log evidence", cells))
    return Table(columns)


def _cluster_table(result: xr.DataTree, probability: xr.DataArray) -> Table:
    frequency = result["posterior"].to_dataset()["frequency"].mean(["chain", "draw"])
    clusters = np.asarray(result["posterior"]["line_cluster"])
    members = [frequency.values[clusters == cluster] for cluster in np.unique(clusters)]
    windows = [(own.min(), own.max()) for own in members]
    columns = _by_place("Cluster", windows, list(probability.values), observed(result))
    folded_as = f"The counts of all {len(windows)} clusters" * (len(windows) > _MOST_ROWS)
    return Table(columns, "A cluster is a run of lines that overlap.", folded_as)


def _by_place(
    name: str, windows: Sequence[Sequence[float]], rows: Sequence[NDArray], fid: xr.DataArray
) -> list[Column]:
    order = np.argsort([-window[0] for window in windows])
    unit, decimals = ("ppm", 3) if "mhz" in fid.attrs else ("Hz", 1)
    edges = [canvas.to_axis(np.array(windows[index])[::-1], fid) for index in order]
    places = [" to ".join(dict.fromkeys(f"{x:.{decimals}f}" for x in own)) for own in edges]
    return [text_column(f"{name} ({unit})", places), *likely_counts([rows[x] for x in order])]
