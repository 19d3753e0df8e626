"""Decay envelopes written as sums of exponentials, whose transforms are closed forms."""

from functools import cache

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import hankel, null_space
from scipy.signal import peak_widths


@cache
def gaussian_as_exponentials() -> NDArray:
    """Poles and weights with exp(-x²) = Σ weight·exp(pole·x) to 1e-10 for x ≥ 0, by ESPRIT."""
    x, count = np.linspace(0, 12, 241), 12
    values = np.exp(-(x**2))
    vectors = np.linalg.svd(hankel(values[:121], values[120:]))[0][:, :count]
    shift = np.linalg.lstsq(vectors[:-1], vectors[1:])[0]
    poles = np.log(np.linalg.eigvals(shift).astype(complex)) / x[1]
    return np.array([poles, np.linalg.lstsq(np.exp(np.outer(x, poles)), values)[0]])


def tallest_peak_decay(spectrum: NDArray, duration: float) -> float:
    """The decay, in 1/s, that the width of a spectrum's tallest peak suggests."""
    power = np.pad(np.abs(spectrum) ** 2, 1)
    width = peak_widths(power, [int(np.argmax(power))])[0][0]
    return float(np.pi * width / duration)


def shared_shape(time: NDArray, decay: float, n_terms: int) -> tuple[NDArray, NDArray]:
    """The poles and the weight matrix of an envelope 1 + Σ cₖ·φₖ(t) with complex cₖ.

    The `n_terms` functions φₖ are polynomials in an exponential, and vanish at t = 0 so that
    amplitudes stay areas. Weighted by a line of the given `decay` they have unit size, and
    none of them shifts or broadens that line to first order: its frequency and decay remain
    those of the closest Lorentzian.
    """
    t = np.linspace(0, min(time[-1], 8 / decay), 400)
    poles = -np.arange(n_terms + 2) * max(0.4 * decay, 1 / time[-1])
    root_weight = np.exp(-decay * t) / np.linalg.norm(np.exp(-decay * t))
    functions = np.exp(np.outer(t, poles)) * root_weight[:, None]
    slope = (t - t @ root_weight**2) * root_weight
    allowed = null_space([np.ones(len(poles)), slope @ functions / np.linalg.norm(slope)])
    _, sizes, directions = np.linalg.svd(functions @ allowed, full_matrices=False)
    shapes = allowed @ directions.T / sizes
    return poles.astype(complex), np.column_stack([np.eye(len(poles))[0], shapes, 1j * shapes])
