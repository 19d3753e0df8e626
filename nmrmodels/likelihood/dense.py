"""The marginal likelihood by dense QR: slow, plain, and good for any basis and sample times."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.linalg import solve_triangular
from scipy.special import gammaln


class DenseFit(NamedTuple):
    """The amplitudes are Normal(`mean`, σ²·`unit_covariance`); `misfit` is Q."""

    log_likelihood: float
    mean: NDArray
    unit_covariance: NDArray
    misfit: float


def dense_fit(
    data: NDArray,
    basis: NDArray,
    beta: ArrayLike,
    *,
    sigma: float | None = None,
    rho: float = 0.0,
    noise_sample: ArrayLike = (),
) -> DenseFit:
    """Integrate out the real amplitudes of the complex functions `basis` (function, sample).

    Amplitude k has the prior Normal(0, σ²/λₖ) with λₖ = βₖ²·Σ|bₖ|². With no `sigma`, σ is
    integrated out as well, under the prior 1/σ.
    """
    precision = np.square(beta) * np.sum(np.abs(basis) ** 2, axis=-1)
    values, noise = decorrelate(data, rho), decorrelate(np.asarray(noise_sample), rho)
    count, n_values = len(basis), len(values) + len(noise)

    # The prior is `count` further observations of zero; the last column holds the data.
    stacked = np.block(
        [
            [decorrelate(basis, rho).T, values[:, None]],
            [np.diag(np.sqrt(precision)), np.zeros((count, 1))],
        ]
    )
    triangle = np.linalg.qr(stacked, mode="r")
    root = solve_triangular(triangle[:count, :count], np.eye(count))
    misfit = triangle[count, count] ** 2 + noise @ noise

    value = 0.5 * np.log(precision).sum() - np.log(np.abs(np.diag(triangle)[:count])).sum()
    value -= n_values / 4 * np.log1p(-(rho**2))
    if sigma is None:
        value += gammaln(n_values / 2) - np.log(2) - n_values / 2 * np.log(np.pi * misfit)
    else:
        value -= n_values / 2 * np.log(2 * np.pi * sigma**2) + misfit / (2 * sigma**2)
    return DenseFit(value, root @ triangle[:count, count], root @ root.T, misfit)


def decorrelate(values: NDArray, rho: ArrayLike) -> NDArray:
    """Both channels, end to end, mapped so that noise of correlation `rho` becomes white."""
    rho = np.asarray(rho)
    second = (values.imag - rho * values.real) / np.sqrt(1 - rho**2)
    return np.concatenate([np.broadcast_to(values.real, second.shape), second], axis=-1)


def solvent_basis(time: NDArray, frequency: float, decay: float, order: int) -> NDArray:
    """Orthonormal real polynomials, with positive leading terms, times the solvent's sinusoid."""
    rows = np.zeros((order, len(time)))
    for degree in range(order):
        row = time * rows[degree - 1] if degree else np.exp(-decay * (time - time[0]))
        for _ in range(2):  # the second pass removes the first one's rounding
            row = row - (rows[:degree] @ row) @ rows[:degree]
        rows[degree] = row / np.linalg.norm(row)
    return rows * np.exp(2j * np.pi * frequency * time)
