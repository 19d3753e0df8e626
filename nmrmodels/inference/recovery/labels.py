"""Making each label mean one line in all draws."""

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import linear_sum_assignment
from scipy.sparse.csgraph import connected_components

from nmrmodels.inference.density.anatomy import Anatomy, Unit, overlaps
from nmrmodels.inference.matching import consistent_order
from nmrmodels.likelihood import design as layout
from nmrmodels.likelihood.peaks import duration


def relabel(anatomy: Anatomy, points: NDArray) -> NDArray:
    """The same points, with interchangeable lines in order of frequency."""
    size, points = points.shape[1], points.copy()
    units, groups = anatomy.units(size), anatomy.groups(size)
    terms = anatomy.target.parameters(points if groups else points[:1]).terms
    for group in groups:
        order = _order(anatomy, terms[:, np.array([units[i].terms for i in group])].mean(axis=2))
        coordinates = np.array([units[index].coordinates for index in group])
        points[:, coordinates] = np.take_along_axis(points[:, coordinates], order[..., None], 1)
    return points


def untrade(anatomy: Anatomy, size: int, terms: NDArray) -> NDArray:
    """For each draw, the order of terms that undoes trades between overlapping windows.

    Lines that fit either way round get their labels in the order of their windows.
    """
    units, orders = anatomy.units(size), np.tile(np.arange(terms.shape[1]), (len(terms), 1))
    plain = len(units) == terms.shape[1] and terms[..., layout.STARTS_LINE].all()
    if not plain or len({unit.group for unit in units}) < 2 or not anatomy.target.per_line:
        return orders
    count, cluster = connected_components(
        np.array([[overlaps(a, b) for a in units] for b in units])
    )
    for members in (np.flatnonzero(cluster == index) for index in range(count)):
        order = _order(anatomy, terms[:, members])
        shares = np.eye(len(members))[order].mean(axis=0)  # (physical line, label)
        if ((shares > 0.1).sum(axis=1) > 1).any():
            rank = np.argsort(np.argsort([sum(units[index].reach) for index in members]))
            in_order = rank == np.arange(len(members))[:, None]
            labels = linear_sum_assignment(shares + 0.6 * in_order, maximize=True)[1]
            low, high = np.transpose([_window(anatomy, units[i]) for i in members[labels]])
            frequency = np.take_along_axis(terms[:, members, layout.FREQUENCY], order, axis=1)
            allowed = ((low <= frequency) & (frequency <= high)).all(axis=1)
            orders[np.ix_(allowed, members[labels])] = members[order[allowed]]
    return orders


def _window(anatomy: Anatomy, unit: Unit) -> NDArray:
    if unit.position is None:
        return np.array(unit.reach)
    axis = anatomy.axis_of(unit.coordinates[unit.position], unit.terms[0], layout.FREQUENCY)
    return axis.value[[0, -1]]


def _order(anatomy: Anatomy, lines: NDArray) -> NDArray:
    rates = np.abs(lines[..., layout.DECAY]) + np.abs(lines[..., layout.GAUSSIAN])
    half_width = (rates + 1 / duration(anatomy.target.design)) / (2 * np.pi)
    return consistent_order(lines[..., layout.FREQUENCY], half_width)
