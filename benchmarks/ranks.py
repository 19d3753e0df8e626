"""Judging ranks for uniformity, with a band that holds for the whole ECDF at once."""

from functools import cache

import numpy as np
from matplotlib.figure import Figure
from scipy.stats import binom

GRID = np.linspace(0, 1, 51)[1:-1]


def fractional_rank(rng, draws, truth):
    """Uniform on 0..1 if `truth` is distributed as the draws are."""
    return (np.sum(draws < truth) + rng.random()) / (len(draws) + 1)


def judge(ranks):
    """`p_value` is the share of uniform samples whose ECDF strays as far, anywhere."""
    ranks = np.asarray(ranks)
    p_value = np.mean(_null(len(ranks)) <= _smallest_tail(_counts(ranks), len(ranks)))
    return {
        "p_value": p_value,
        "inside_99_band": p_value >= 0.01,
        "coverage_95": np.mean(np.abs(ranks - 0.5) < 0.475),
    }


def plot(ranks_by_model):
    """A panel for each model, with each quantity's ECDF less the uniform one."""
    n_rows = -(-len(ranks_by_model) // 4)
    figure = Figure(figsize=(13, 4 * n_rows), layout="constrained")
    panels = figure.subplots(n_rows, 4, sharey=True).ravel()
    for panel, (model, quantities) in zip(panels, ranks_by_model.items(), strict=False):
        n = len(next(iter(quantities.values())))
        tail = np.quantile(_null(n), 0.01)
        low, high = binom.ppf(tail, n, GRID) / n, binom.isf(tail, n, GRID) / n
        panel.fill_between(GRID, low - GRID, high - GRID, color="0.88", label="99% band")
        for i, (name, ranks) in enumerate(quantities.items()):
            style = "-" if i < 10 else "--"  # the colours repeat after ten
            panel.plot(GRID, _counts(np.asarray(ranks)) / n - GRID, style, linewidth=1, label=name)
        panel.set(title=f"{model}, {n} data sets", xlabel="fractional rank")
        panel.legend(loc="upper center", bbox_to_anchor=(0.5, -0.18), ncols=2, fontsize=7)
    for panel in panels[len(ranks_by_model) :]:
        panel.remove()
    figure.supylabel("ECDF − uniform")
    return figure


def _counts(ranks):
    return np.sum(ranks[:, None] <= GRID, axis=0)


def _smallest_tail(counts, n):
    return np.minimum(binom.cdf(counts, n, GRID), binom.sf(counts - 1, n, GRID)).min(axis=-1)


@cache
def _null(n):
    bins = np.random.default_rng(0).multinomial(n, np.diff([0, *GRID, 1]), size=20_000)
    return _smallest_tail(bins.cumsum(axis=1)[:, :-1], n)
