"""Turning modes into the chain's proposals."""

from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import linear_sum_assignment

from nmrmodels.core import parameters as slot
from nmrmodels.inference.jumps import sweep
from nmrmodels.inference.jumps.chain import FAINT, Chain, passes_in_sweep
from nmrmodels.inference.jumps.state import BLOCK, MOST_TRADED, Guide, Priors, Side
from nmrmodels.inference.jumps.tables import Tables
from nmrmodels.inference.search.optimise import Mode
from nmrmodels.inference.search.placement import DOUBTFUL
from nmrmodels.results.tables import spread_evenly

_MOVED = 2.0  # standard deviations
_WELL_REDRAWN, _FEWEST_STEPS = 0.5, 0.05  # one such redraw does more than a step in each direction
_HAUNTS = 40  # each costs a little at every birth and death
_CHEAP_SHAPES = 20  # functions of shape error that a sweep can afford to try each time


def make_guide(tables: Tables, mode: Mode, rivals: list[Mode], chains: list[Chain]) -> Guide:
    """Proposals about a mode, which learn from the `chains` that have run there, if any."""
    priors = tables.priors
    view, fit = _View(tables, mode), mode.fit.parts[0]
    n_shapes = len(shape.sizes) if (shape := fit.description.shape_error) else 0
    ranked = sorted(mode.present, key=mode.significance, reverse=True)
    ranking = np.append(np.arange(priors.n_shared), view.coordinates[ranked])
    anchors = np.array([view.birthplace(line) for line in ranked]).reshape(-1, 4)

    reach = priors.edges[priors.n_shared + priors.position, [0, -1]]
    birthplaces: list = [[reach.mean(), np.log(priors.least_width), np.ptp(reach) / 2, 2]]
    for frequency, decay, gain in fit.periodogram.peaks(10, tuple(reach)):
        width = decay + priors.least_width
        birthplaces.append(
            [frequency, np.log(width), width / (2 * np.pi) * min(1, 2.5 / gain**0.5), 0.7]
        )
    birthplaces += [
        view.birthplace(line) * [1, 1, 1.3, 1.3]
        for line in ranked
        if mode.significance(line) < FAINT
    ]

    others = [_View(tables, rival) for rival in rivals if priors.width >= 0]
    trades = [trade for other in others if (trade := _trade(view, other))]
    sides = [side for trade in trades for side in trade.sides]
    directions, n_gaussian = _sparse_directions(mode)
    step_rates = np.ones(len(directions))
    if chains:
        birthplaces += list(_haunts(np.vstack([x.lines() for x in chains]), anchors))
        redrawn = np.mean([chain.redrawn for chain in chains], axis=0)
        needs = 1 - redrawn.repeat(BLOCK)[:n_gaussian] / _WELL_REDRAWN
        step_rates[:n_gaussian] = np.maximum(needs, _FEWEST_STEPS)
    pulls = directions[:n_gaussian] @ mode.precision / np.where(view.slope, view.slope, np.inf)
    return Guide(
        birthplaces=np.array(birthplaces),
        anchors=anchors,
        n_firm=sum(int(mode.significance(line) >= FAINT) for line in ranked),
        directions=np.ascontiguousarray((directions * view.slope)[:, ranking]),
        centre=view.state[ranking],
        pulls=np.ascontiguousarray(pulls[:, ranking]),
        repeats=_repeats(priors, len(ranked), n_gaussian, step_rates, len(trades)),
        n_passes=passes_in_sweep(mode),
        step_rates=step_rates,
        finest=float(np.clip(mode.fit.energies.max(initial=1) ** -0.5, 1e-9, 0.1)),
        toggle_rate=min(1.0, (_CHEAP_SHAPES / max(n_shapes, 1)) ** 1.5),
        trade_centres=np.array([trade.centre for trade in trades]),
        trade_shifts=np.array([trade.shift[ranking] for trade in trades]).reshape(
            len(trades), len(ranking)
        ),
        trade_sides=Side(
            np.array([side.n_lines for side in sides], np.int64),
            np.array([side.mean for side in sides]).reshape(-1, 2 * MOST_TRADED),
            np.array([side.root for side in sides]).reshape(-1, 2 * MOST_TRADED, 2 * MOST_TRADED),
        ),
    )


def _haunts(lines: NDArray, anchors: NDArray) -> NDArray:
    """Birthplaces where lines that the mode lacks have lain. Deaths there become easy too."""
    lines = lines[np.argsort(lines[:, 0], kind="stable")]
    is_new, reaches = np.ones(len(lines), bool), 2 * _MOVED * anchors[:, 2:]
    for anchor, reach in zip(anchors, reaches, strict=True):
        near = slice(*np.searchsorted(lines[:, 0], [anchor[0] - reach[0], anchor[0] + reach[0]]))
        is_new[near] &= np.abs(lines[near, 1] - anchor[1]) > reach[1]
    lines = lines[is_new]
    lines = lines[spread_evenly(len(lines), min(len(lines), _HAUNTS))]
    return np.column_stack([lines, np.exp(lines[:, 1]) / (8 * np.pi), np.full(len(lines), 0.3)])


def _repeats(
    priors: Priors, n_lines: int, n_gaussian: int, step_rates: NDArray, n_trades: int
) -> NDArray:
    n_jumps, n_own = 4 + n_lines // 2, priors.stride - 1 - (priors.width >= 0)
    repeats = {
        sweep.REDRAW: -(-n_gaussian // BLOCK),
        sweep.STEP: len(step_rates),
        sweep.BIRTH: n_jumps,
        sweep.SPLIT: 2 + n_jumps // 2,
        sweep.RELOCATE: 1 + n_jumps // 4,
        sweep.TRADE: min(2 * n_trades, n_jumps),
        sweep.NUDGE_LINE: 1 + min(n_lines, int(step_rates.sum() / 2)),
        sweep.NUDGE_OWN: (n_lines + 1) * n_own,
        sweep.NUDGE_SHARED: min(priors.n_shared, 4),
        sweep.PIVOT: 2,
        sweep.TOGGLE: 1,
    }
    return np.array([repeats[kind] for kind in sweep.KINDS])


class _View:
    """A mode in the chain's terms; `lines` holds each one's frequency and log width."""

    def __init__(self, tables: Tables, mode: Mode) -> None:
        self.priors = priors = tables.priors
        self.mode = mode
        step = 1e-3 / np.sqrt(np.diag(mode.precision))
        points = mode.point + np.outer([0, 1, -1], step)
        self.state, up, down = tables.states(points, is_proposal=True)
        self.slope = np.nan_to_num((up - down) / (2 * step))
        self.slope[tables.structure.periods(len(step)) > 0] = 1.0
        self.coordinates = np.arange(priors.n_shared, len(mode.point)).reshape(-1, priors.stride)

        self._pairs = self.coordinates[:, [priors.position, priors.width]]
        decay = self.state[self._pairs[:, 1]] * (priors.width >= 0)
        self._widths = np.maximum(priors.least_width + decay, priors.least_width / 10)
        self.lines = np.column_stack([self.state[self._pairs[:, 0]], np.log(self._widths)])

    def birthplace(self, line: int) -> NDArray:
        sd = np.sqrt(np.diag(self._covariance([line])))
        return np.append(self.lines[line], sd if self.priors.width >= 0 else [sd[0], 1])

    def side(self, lines: list[int]) -> Side:
        lines = sorted(lines, key=lambda line: self.lines[line, 0])
        size, mean, root = 2 * len(lines), np.zeros(2 * MOST_TRADED), np.eye(2 * MOST_TRADED)
        covariance = self._covariance(lines)
        mean[:size] = self.lines[lines].ravel()
        root[:size, :size] = np.linalg.cholesky(covariance + 1e-6 * np.diag(np.diag(covariance)))
        return Side(np.array(len(lines)), mean, root)

    def _covariance(self, lines: list[int]) -> NDArray:
        index, widths = self._pairs[lines].ravel(), self._widths[lines]
        slope = self.slope[index] / np.column_stack([np.ones(len(lines)), widths]).ravel()
        covariance = self.mode.covariance[np.ix_(index, index)] * np.outer(slope, slope)
        covariance += 1e-30 * np.eye(len(index))
        # Laplace's widths mean little beyond the line's own.
        limit = np.column_stack([widths / np.pi, np.ones(len(lines))]).ravel()
        shrink = np.minimum(1, limit / np.sqrt(np.diag(covariance)))
        return covariance * np.outer(shrink, shrink)


class _Trade(NamedTuple):
    """The way from a mode to a rival: the lines nearest `centre` are replaced, the rest shifted."""

    centre: float
    sides: tuple[Side, Side]
    shift: NDArray


def _trade(view: _View, other: _View) -> _Trade | None:
    """None if the modes' counts differ in a way that no one cluster of lines accounts for."""
    sd = np.array([view.birthplace(line)[2:] for line in range(len(view.lines))]).reshape(-1, 1, 2)
    distance = np.linalg.norm((view.lines[:, None] - other.lines) / sd, axis=-1)
    here, there = linear_sum_assignment(np.log1p(distance))
    stays = distance[here, there] <= _MOVED
    changed = np.append(
        np.delete(view.lines[:, 0], here[stays]), np.delete(other.lines[:, 0], there[stays])
    )

    # The cluster that holds the most changed lines, and the fewest others.
    clusters = [(0, 0.0, np.zeros(len(view.lines), bool), np.zeros(len(other.lines), bool))]
    for low, high in combinations_with_replacement(np.sort(changed), 2):
        old, new, inside = (
            (low <= x) & (x <= high) for x in (view.lines[:, 0], other.lines[:, 0], changed)
        )
        clusters.append((2 * inside.sum() - old.sum(), (low + high) / 2, old, new))
    for _, centre, old, new in sorted(clusters, key=lambda cluster: -cluster[0]):
        if np.sum(~old) == np.sum(~new) and max(old.sum(), new.sum()) <= MOST_TRADED:
            partners = linear_sum_assignment(np.log1p(distance[~old][:, ~new]))[1]
            shift = _shift(view, other, view.coordinates[~old], other.coordinates[~new][partners])
            sides = (
                view.side(np.flatnonzero(old).tolist()),
                other.side(np.flatnonzero(new).tolist()),
            )
            return _Trade(centre, sides, shift)
    return None


def _shift(view: _View, other: _View, lines: NDArray, partners: NDArray) -> NDArray:
    """The change in the shared parameters, and in the coordinates `lines`."""
    shared, shift = np.arange(view.priors.n_shared), np.zeros(len(view.state))
    here, there = np.append(shared, lines), np.append(shared, partners)
    shift[here] = other.state[there] - view.state[here]
    matters = np.abs(shift) * np.sqrt(np.diag(view.mode.precision)) > 0.3 * np.abs(view.slope)
    # β is broad enough to stay as it is, and a shift could take it below zero.
    if (beta := view.priors.field_source[slot.BETA]) >= 0:
        matters[beta] = False
    return np.where(matters, shift, 0)


def _sparse_directions(mode: Mode) -> tuple[NDArray, int]:
    """Rows that whiten the posterior, with entries too small to matter set to zero.

    The Cholesky factor in order of frequency moves only neighbouring lines together, and the
    kernels recompute only the lines that move. The rows along which the posterior should be close
    to Gaussian come first, and are counted.
    """
    terms, model = mode.fit.terms, mode.structure.model
    lines = sorted(mode.lines, key=lambda line: terms[line.terms[0], slot.FREQUENCY])
    ranking = np.concatenate([np.arange(model.n_shared), *(line.coordinates for line in lines)])
    ranking = ranking[~model.is_binary(len(mode.point))[ranking]]
    sd = np.sqrt(np.diag(mode.covariance))[ranking]
    correlation = mode.covariance[np.ix_(ranking, ranking)] / np.outer(sd, sd)
    directions = np.zeros((len(ranking), len(mode.point)))
    directions[:, ranking] = np.linalg.cholesky(correlation + 1e-13 * np.eye(len(sd))).T * sd
    directions[np.abs(directions) * np.sqrt(np.diag(mode.precision)) < 0.1] = 0
    # Gauss-Newton's curvature links all parameters but those, such as β, that it does not see.
    is_gaussian = np.count_nonzero(mode.precision, axis=1) > 1
    for index, line in enumerate(mode.lines):
        is_gaussian[line.coordinates] &= mode.significance(index) > DOUBTFUL
    return directions[np.argsort(~is_gaussian[ranking], kind="stable")], is_gaussian[ranking].sum()
