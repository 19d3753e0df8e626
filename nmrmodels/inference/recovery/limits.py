"""Noticing when a posterior presses against a limit of its prior."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from nmrmodels.inference.density.anatomy import Anatomy, Unit
from nmrmodels.likelihood import design as layout
from nmrmodels.priors import BETA_RANGE


def at_limits(anatomy: Anatomy, points: NDArray, terms: NDArray, labels: NDArray) -> Iterator[str]:
    """Messages about draws of `points`; `labels` names the line of each of their `terms`."""
    if (np.median(terms[..., layout.BETA], axis=0) < 2 * BETA_RANGE[0]).any() and _is_free(anatomy):
        yield (
            "The data seem to have no noise, so the error bars and the number of lines reflect "
            "rounding alone. Add noise to simulated data."
        )
        return
    units = anatomy.units(points.shape[1])
    at_edge = [x for x in units if _presses(anatomy, points, x, x.position, layout.FREQUENCY)]
    too_broad = [x for x in units if _presses(anatomy, points, x, x.width, x.width_column)]
    for found, text in (
        (at_edge, "frequency of line {} is at the edge of its window or region: widen that"),
        (
            too_broad,
            "width of line {} is at the top of its prior: if it is real, declare a wider one",
        ),
    ):
        if found:
            yield f"The {text.format(', '.join(str(labels[unit.terms[0]]) for unit in found))}."
    if anatomy.delay is not None:
        size = points.shape[1]
        offset = (np.median(points, axis=0) - anatomy.centre(size)) / anatomy.spread(size)
        if abs(offset[anatomy.delay]) > 5:
            yield "The delay is far out in its prior: check the dead time, or widen the prior."


def solvent_at_limit(probability: NDArray) -> Iterator[str]:
    """From P(n_cos, n_sin)."""
    if len(probability) > 1 and probability[-1].sum() + probability[:-1, -1].sum() > 0.05:
        yield (
            f"The solvent needs all {len(probability)} polynomial terms, and may need more. Raise "
            "max_order, and check that no large line is missing from the model."
        )


def _presses(anatomy: Anatomy, points: NDArray, unit: Unit, index: int | None, column: int) -> bool:
    """Whether draws pile up at a bound; a width may rest at its lower one."""
    if index is None:
        return False
    axis = anatomy.axis_of(unit.coordinates[index], unit.terms[0], column)
    values = np.interp(points[:, unit.coordinates[index]], axis.coordinate, axis.value)
    edges = axis.value[[0, -1]] if column == layout.FREQUENCY else axis.value[-1:]
    is_narrow = values.std() < 0.03 * np.ptp(axis.value)
    return bool(is_narrow and np.abs(values.mean() - edges).min() < 1.25 * values.std())


def _is_free(anatomy: Anatomy) -> bool:
    return bool(anatomy.moves_terms[..., layout.BETA].any())
