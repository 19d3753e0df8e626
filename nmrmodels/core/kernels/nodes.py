"""The nodes of a Gauss quadrature for sums over the samples, chosen about a known solvent.

`Design.solvent_nodes` is over (item, 2, node). Its GRID holds the nodes, counted in samples, and
the roots of their weights. Then come the CONSTANTS, and the coordinates of each fixed row.
"""

import math

import numpy as np
from numpy.typing import NDArray

from nmrmodels.core.kernels.design import Design, from_rows
from nmrmodels.jit import inner_kernel

GRID, CONSTANTS, FIRST_FIXED = range(3)
CARRIER, LEFT_OUT = range(2)  # radians per sample; the data's power that the nodes do not hold

_LOG_ROUNDING = -34.0
_SAMPLES_PER_NODE = 4  # with fewer, the samples themselves are as quick
_MOST_NODES = 256  # finding them costs the square of this for each sample


def with_nodes_about(design: Design, pole: complex) -> Design:
    """The same design, made fast for solvents within about a linewidth of this one."""
    order, count, step = len(design.order_log_prior), design.n_samples, pole * design.dwell
    width = abs(step.real) + 2 * np.pi / count
    damping = abs(step.real) + width
    is_exact = getattr(is_polynomial, "py_func", is_polynomial)
    for n_nodes in range(8, min(count // _SAMPLES_PER_NODE, _MOST_NODES) + 1, 8):
        if is_exact(complex(-damping, width), damping, count, n_nodes - order):
            return design._replace(solvent_nodes=_node_table(design, step.imag, n_nodes))
    return design


def _node_table(design: Design, carrier: float, n_nodes: int) -> NDArray:
    """The eigenvectors of the sample's number, among polynomials, each stand for one node."""
    index = np.arange(design.n_samples)
    chebyshev = np.polynomial.chebyshev.chebvander(2 * index / index[-1] - 1, n_nodes - 1)
    polynomials = np.linalg.qr(chebyshev).Q
    places, vectors = np.linalg.eigh((polynomials.T * index) @ polynomials)
    basis = polynomials @ vectors
    fixed = from_rows(design.fixed_rows, design.n_samples) * np.exp(-1j * carrier * index)
    real, imag = fixed.real @ basis, fixed.imag @ basis
    left_out = fixed[0] - basis @ real[0] - 1j * (basis @ imag[0])

    table = np.zeros((FIRST_FIXED + len(fixed), 2, n_nodes))
    table[GRID] = places, basis.sum(axis=0)
    table[CONSTANTS, 0, [CARRIER, LEFT_OUT]] = carrier, np.linalg.norm(left_out) ** 2
    table[FIRST_FIXED:, 0], table[FIRST_FIXED:, 1] = real, imag
    return table


@inner_kernel
def is_polynomial(step: complex, damping: float, count: int, degree: int) -> bool:
    """Whether the Chebyshev terms of exp(step·n) are rounding from this `degree` on.

    They are multiplied by the solvent's polynomials, which may grow as fast as `damping` decays.
    """
    if degree < 1:
        return False
    reach = abs(step) * count / 2 + 1e-300
    bessel = degree * math.log(reach / 2) - math.lgamma(degree + 1) + reach**2 / (4 * degree)
    return bessel + (step.real + 2 * abs(damping)) * count / 2 < _LOG_ROUNDING
