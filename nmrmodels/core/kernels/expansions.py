"""Taylor series about known lines, which replace passes over the data near them.

Within the radius used here they are exact to rounding. Each row of `Design.expansions` holds a
centre, as conj(pole)·dwell, the inverse radius, and the coefficients of the data's transform.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from nmrmodels.core.kernels.design import Design, from_rows
from nmrmodels.core.kernels.sums import NEGLIGIBLE_DECAY
from nmrmodels.jit import inner_kernel

_TERMS = 20
_RADIUS = 0.17  # of the decay, so that the last term is 1e-15 of the first
_LEAST_RADIUS = 1.2  # over the record's length, which bounds the series of an undamped line
_CIRCLE_POINTS = 32  # at twice the radius, for Cauchy's formula


def expand_about(design: Design, poles: NDArray, overlaps: Callable | None) -> Design:
    """The same design, made fast near these poles; `overlaps` is that of the shape error."""
    if not design.dwell or not (design.closed_form or overlaps):
        return design
    poles = np.minimum(poles.real, 0) + 1j * poles.imag
    steps, data = poles.conj() * design.dwell, from_rows(design.dual_rows[0], design.n_samples)
    radii = np.maximum(-_RADIUS * steps.real, _LEAST_RADIUS / len(design.time))
    expansions = np.column_stack([steps, 1 / radii, np.zeros((len(steps), _TERMS))])
    for expansion, step, radius in (
        zip(expansions, steps, radii, strict=True) if design.closed_form else ()
    ):
        reach = 1.25 * NEGLIGIBLE_DECAY / max(-step.real, 1e-300)
        index = np.arange(int(min(len(data), reach + 1)))
        summand = data[: len(index)] * np.exp(step * index)
        for power in range(_TERMS):
            expansion[2 + power] = summand.sum()
            summand *= index * (radius / (power + 1))
    series = np.zeros((0, 0, 0), complex)
    if overlaps and len(poles):
        circle = 2 * np.exp(2j * np.pi * np.arange(_CIRCLE_POINTS) / _CIRCLE_POINTS) / design.dwell
        values = np.array(
            [overlaps(pole + radius * circle).T for pole, radius in zip(poles, radii, strict=True)]
        )
        series = (
            np.fft.fft(values, axis=1, norm="forward")[:, :_TERMS]
            / 2.0 ** np.arange(_TERMS)[:, None]
        )
    return design._replace(expansions=expansions, shape_expansions=np.ascontiguousarray(series))


@inner_kernel
def find_expansion(step: complex, expansions: NDArray, hint: int) -> tuple[int, complex]:
    """The series that reaches `step`, or -1; and its argument there."""
    count = len(expansions)
    index = hint if hint < count else 0
    for _ in range(count):
        x = (step - expansions[index, 0]) * expansions[index, 1].real
        if x.real * x.real + x.imag * x.imag < 1:
            return index, x
        index = index + 1 if index + 1 < count else 0
    return -1, 0j


@inner_kernel
def expanded_transform(step: complex, expansions: NDArray, hint: int) -> complex:
    """`transform` of the data from a series that reaches `step`, or else NaN."""
    index, x = find_expansion(step, expansions, hint)
    if index < 0:
        return complex(np.nan, 0)
    total = 0j
    for power in range(expansions.shape[1] - 1, 1, -1):
        total = total * x + expansions[index, power]
    return total
