"""The labeller: making each label mean one line in all draws, where the model allows it."""

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import linear_sum_assignment
from scipy.sparse.csgraph import connected_components

from nmrmodels.core import parameters as slot
from nmrmodels.inference.density.structure import Line
from nmrmodels.inference.density.target import Target

_TRADING = 0.1  # the share of draws in which lines have traded places, above which that is undone
_FOR_WINDOW_ORDER = 0.6  # of the draws, by which another naming must lead to be preferred


def relabel(target: Target, points: NDArray, by: str = "kind") -> NDArray:
    """The same points, with lines exchanged only where that leaves their density as it is.

    Lines of one kind (or group) come out in order of frequency. Single lines that fit either of
    two overlapping windows equally well come out in the order of those windows.
    """
    structure, size, points = target.structure, points.shape[1], points.copy()
    lines = structure.lines(size)
    for group in structure.groups(size, by):
        members = [lines[index] for index in group]
        points = _permuted(points, members, _matched(target, points, members))
    if by == "kind" and not structure.any_count and not structure.couples_lines and lines:
        meet = [[a.overlaps(b) and a.is_single and b.is_single for a in lines] for b in lines]
        count, cluster = connected_components(np.array(meet))
        for members in (
            [x for x, own in zip(lines, cluster, strict=True) if own == i] for i in range(count)
        ):
            if (
                len({x.kind for x in members}) > 1
                and len({len(x.coordinates) for x in members}) == 1
            ):
                points = _in_window_order(target, points, members)
    return points


def _in_window_order(target: Target, points: NDArray, lines: list[Line]) -> NDArray:
    model, matched = target.model, _matched(target, points, lines)
    shares = np.eye(len(lines))[matched].mean(axis=0)  # (physical line, label)
    if not ((shares > _TRADING).sum(axis=1) > 1).any():
        return points
    rank = np.argsort(np.argsort([sum(line.reach) for line in lines]))
    labels = linear_sum_assignment(
        shares + _FOR_WINDOW_ORDER * (rank == np.arange(len(lines))[:, None]), maximize=True
    )[1]
    sources = matched[:, np.argsort(labels)]
    moved = model.points_with(_permuted(model.values_at(points), lines, sources), points)
    before, after = (model.parameters(x) for x in (points, moved))
    terms = np.array([line.terms for line in lines])
    expected = np.take_along_axis(before.terms[:, terms], sources[..., None, None], axis=1)
    with np.errstate(invalid="ignore"):
        change = (
            after.log_prior
            - model.log_jacobian(moved)
            - before.log_prior
            + model.log_jacobian(points)
        )
    is_same = np.isclose(after.terms[:, terms], expected, 1e-9, 1e-9).all(axis=(1, 2, 3))
    return np.where((is_same & (np.abs(change) < 1e-7))[:, None], moved, points)


def _permuted(points: NDArray, lines: list[Line], sources: NDArray) -> NDArray:
    points, coordinates = points.copy(), np.array([line.coordinates for line in lines])
    points[:, coordinates] = np.take_along_axis(points[:, coordinates], sources[..., None], axis=1)
    return points


def _matched(target: Target, points: NDArray, lines: list[Line]) -> NDArray:
    terms = (
        target.model.parameters(points).terms[:, np.array([x.terms for x in lines])].mean(axis=2)
    )
    duration = target.parts[lines[0].parts[0]].marginal.description.observation.duration
    return match_lines(terms[..., slot.FREQUENCY], slot.half_widths(terms, duration))


def match_greedily(lines: NDArray, centres: NDArray, scales: NDArray) -> NDArray:
    """For each particle, the nearest free line to each centre in turn, and then the rest.

    `lines` is (particle, line, coordinate). The outcome does not depend on how the lines were
    numbered, so it divides the m! labellings of a posterior into equal parts.
    """
    ranks = np.full(lines.shape[:2], len(centres))
    for rank, (centre, scale) in enumerate(zip(centres, scales, strict=True)):
        distance = np.where(ranks < rank, np.inf, (lines - centre) ** 2 @ scale**-2.0)
        ranks[np.arange(len(lines)), distance.argmin(axis=1)] = rank
    return np.argsort(ranks, axis=1, kind="stable")


def match_lines(frequency: NDArray, half_width: NDArray) -> NDArray:
    """For draws of shape (draw, line), the permutations that make each label mean one line.

    Sorting would shift every label whenever a faint line wanders past. Instead each draw is
    assigned to reference lines, which are then re-estimated robustly. The labels come out in
    order of frequency, or of width if that is all that differs.
    """
    if not np.ptp(frequency):  # exponentials
        return np.argsort(half_width, axis=1)
    ascending = np.sort(frequency, axis=1)
    if (ascending.max(axis=0)[:-1] < ascending.min(axis=0)[1:]).all():  # no two ever meet
        return np.argsort(frequency, axis=1)
    features = np.stack([frequency, np.log(half_width)], axis=-1)
    centres = _typical_draw(features)
    scales = np.column_stack([np.exp(centres[:, 1]), np.ones(len(centres))])
    few = features[:: max(1, len(features) // 200)]
    for _ in range(2):
        ordered = np.take_along_axis(few, _assign(few, centres, scales)[..., None], axis=1)
        centres = np.median(ordered, axis=0)
        scales = np.quantile(np.abs(ordered - centres), 0.8, axis=0) + 1e-12
    matches = np.concatenate([_assign(chunk, centres, scales) for chunk in _chunks(features)])
    return matches[:, np.argsort(centres[:, 0])]


def _typical_draw(features: NDArray) -> NDArray:
    """Of a few draws, the one whose lines recur most often in the others."""
    few = features[:: max(1, len(features) // 12)]
    gaps = np.abs(few[:, None, :, None, 0] - few[None, :, None, :, 0]) / np.exp(
        few[:, None, :, None, 1]
    )
    return few[np.argmin(np.log1p(gaps.min(axis=3) ** 2).sum(axis=(1, 2)))]


def _chunks(features: NDArray) -> list[NDArray]:
    return np.array_split(features, 1 + len(features) * features.shape[1] ** 2 // 1_000_000)


def _assign(features: NDArray, centres: NDArray, scales: NDArray) -> NDArray:
    squares = sum(
        ((features[:, None, :, k] - centres[:, k, None]) / scales[:, k, None]) ** 2
        for k in range(2)
    )
    costs = np.log1p(squares / 4)  # heavy tails: a line that is away must not evict another
    return np.array([linear_sum_assignment(cost)[1] for cost in costs])
