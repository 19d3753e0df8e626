"""Turning modes into the chain's proposals."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from nmrmodels.inference.jumps.state import Guide, Priors, Side
from nmrmodels.inference.jumps.tables import Tables
from nmrmodels.inference.optimise import Mode
from nmrmodels.inference.shadows import shadows
from nmrmodels.likelihood import design as layout

_FAINT = 150.0  # (amplitude/sd)² below which a line may die, and must be easy to bring back


class Rival(NamedTuple):
    """A mode that has the lines `new` in place of `old`, and all others in the same order."""

    mode: Mode
    old: list[int]
    new: list[int]


def make_guide(tables: Tables, priors: Priors, mode: Mode, rivals: list[Rival]) -> Guide:
    """Proposals that suit the posterior about a mode."""
    view = _View(tables, priors, mode)
    ranked = sorted(mode.present, key=mode.unit_significance, reverse=True)
    order = np.append(np.arange(priors.n_shared), view.coordinates[ranked])
    anchors = np.array([view.spot(line) for line in ranked]).reshape(-1, 4)

    reach = priors.edges[priors.n_shared + priors.position, [0, -1]]
    spots: list = [[reach.mean(), np.log(priors.least_width), np.ptp(reach) / 2, 2]]
    for frequency, decay, gain in mode.fit.periodogram.peaks(10, tuple(reach)):
        width = decay + priors.least_width
        spots.append([frequency, np.log(width), width / (2 * np.pi) * min(1, 2.5 / gain**0.5), 0.7])
    spots += [
        view.spot(line) * [1, 1, 1.3, 1.3]
        for line in ranked
        if mode.unit_significance(line) < _FAINT
    ]

    rivals = rivals if priors.width >= 0 else []
    views = [_View(tables, priors, rival.mode) for rival in rivals]
    sides = [
        side
        for rival, other in zip(rivals, views, strict=True)
        for side in (view.side(rival.old), other.side(rival.new))
    ]
    shifts = [_shift(view, other, rival)[order] for rival, other in zip(rivals, views, strict=True)]
    return Guide(
        spots=np.array(spots),
        anchors=anchors,
        directions=np.ascontiguousarray((_sparse_directions(mode) * view.slope)[:, order]),
        finest=float(np.clip(mode.fit.energies.max(initial=1) ** -0.5, 1e-9, 0.1)),
        shadows=shadows(mode),
        trade_centres=np.array(
            [view.lines[rival.old, 0].mean() if rival.old else 0.0 for rival in rivals]
        ),
        trade_shifts=np.array(shifts).reshape(len(rivals), len(order)),
        trade_sides=Side(
            np.array([side.n_lines for side in sides], np.int64),
            np.array([side.mean for side in sides]).reshape(-1, 4),
            np.array([side.root for side in sides]).reshape(-1, 4, 4),
        ),
    )


class _View:
    """A mode in the chain's terms; `lines` holds each one's frequency and log width."""

    def __init__(self, tables: Tables, priors: Priors, mode: Mode) -> None:
        self.priors, self.mode = priors, mode
        step = 1e-3 / np.sqrt(np.diag(mode.precision))
        self.state, up, down = tables.states(mode.point + np.outer([0, 1, -1], step))
        self.slope = np.nan_to_num((up - down) / (2 * step))
        if tables.anatomy.period:
            self.slope[tables.anatomy.phase] = 1.0
        self.coordinates = np.arange(priors.n_shared, len(mode.point)).reshape(-1, priors.stride)

        self._pairs = self.coordinates[:, [priors.position, priors.width]]
        decay = self.state[self._pairs[:, 1]] * (priors.width >= 0)
        self._widths = np.maximum(priors.least_width + decay, priors.least_width / 10)
        self.lines = np.column_stack([self.state[self._pairs[:, 0]], np.log(self._widths)])

    def spot(self, line: int) -> NDArray:
        sd = np.sqrt(np.diag(self._covariance([line])))
        return np.append(self.lines[line], sd if self.priors.width >= 0 else [sd[0], 1])

    def side(self, lines: list[int]) -> Side:
        size, mean, root = 2 * len(lines), np.zeros(4), np.eye(4)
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


def _shift(view: _View, other: _View, rival: Rival) -> NDArray:
    """From the mode to its rival, in the shared parameters and the lines that both have."""
    n_shared, shift = view.priors.n_shared, np.zeros(len(view.state))
    here = np.append(np.arange(n_shared), np.delete(view.coordinates, rival.old, axis=0))
    there = np.append(np.arange(n_shared), np.delete(other.coordinates, rival.new, axis=0))
    shift[here] = other.state[there] - view.state[here]
    # β is broad enough to stay as it is, and a shift could take it below zero.
    matters = np.abs(shift) * np.sqrt(np.diag(view.mode.precision)) > 0.3 * np.abs(view.slope)
    if (beta := view.priors.column_source[layout.BETA]) >= 0:
        matters[beta] = False
    return np.where(matters, shift, 0)


def _sparse_directions(mode: Mode) -> NDArray:
    """Rows that whiten the posterior, with entries too small to matter set to zero.

    The Cholesky factor in order of frequency moves only neighbouring lines together, and the
    kernels recompute only the lines that move.
    """
    terms, target = mode.fit.terms, mode.problem.anatomy.target
    lines = sorted(mode.units, key=lambda unit: terms[unit.terms[0], layout.FREQUENCY])
    order = np.concatenate([np.arange(target.n_shared), *(unit.coordinates for unit in lines)])
    order = order[~target.is_binary(len(mode.point))[order]]
    sd = np.sqrt(np.diag(mode.covariance))[order]
    correlation = mode.covariance[np.ix_(order, order)] / np.outer(sd, sd)
    directions = np.zeros((len(order), len(mode.point)))
    directions[:, order] = np.linalg.cholesky(correlation + 1e-13 * np.eye(len(sd))).T * sd
    directions[np.abs(directions) * np.sqrt(np.diag(mode.precision)) < 0.1] = 0
    return directions
