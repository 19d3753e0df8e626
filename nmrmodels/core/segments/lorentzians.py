"""Lines in Fourier bins. For N samples from t₀ on, with z = exp(pole·dwell), a line is

    exp(pole·t₀)·(1 − z^N) / (1 − z·rotor) / √N        rotor = exp(−i·ω·dwell)

Real and imaginary parts are kept apart, so that the loops over bins use vector instructions.
"""

import numpy as np
from numpy.typing import NDArray

from nmrmodels.jit import kernel


@kernel
def lorentzians(poles: NDArray, rotors: NDArray, start: float, dwell: float, size: int) -> NDArray:
    """Over (line, bin). `rotors` has a row of real parts and one of imaginary parts."""
    real, imag = rotors[0], rotors[1]
    values = np.empty((len(poles), len(real)), np.complex128)
    for line, pole in enumerate(poles):
        z = np.exp(pole * dwell)
        top = np.exp(pole * start) * (1 - np.exp(pole * dwell * size)) / np.sqrt(size)
        for k in range(len(real)):
            x = 1 - (z.real * real[k] - z.imag * imag[k])
            y = z.real * imag[k] + z.imag * real[k]
            scale = 1 / (x * x + y * y)
            values[line, k] = complex(
                scale * (top.real * x - top.imag * y), scale * (top.real * y + top.imag * x)
            )
    return values


@kernel
def enveloped(
    poles: NDArray,
    envelope_poles: NDArray,
    envelope_weights: NDArray,
    rotors: NDArray,
    start: float,
    dwell: float,
    size: int,
) -> NDArray:
    """Lines under an envelope, and then their slopes by the pole."""
    real, imag = rotors[0], rotors[1]
    n_bins = len(real)
    rows = np.empty((2 * len(poles), n_bins), np.complex128)
    steps, starts = np.exp(envelope_poles * dwell), np.exp(envelope_poles * start) / np.sqrt(size)
    ends = np.exp(envelope_poles * (dwell * size))
    for line, pole in enumerate(poles):
        value_real, value_imag = np.zeros(n_bins), np.zeros(n_bins)
        slope_real, slope_imag = np.zeros(n_bins), np.zeros(n_bins)
        step, first, end = np.exp(pole * dwell), np.exp(pole * start), np.exp(pole * dwell * size)
        for term, weight in enumerate(envelope_weights):
            z, head, tail = step * steps[term], first * starts[term], end * ends[term]
            top = head * (1 - tail)
            # With u = 1/(1 − z·rotor), the value is a·u and the slope (b + c·u)·u.
            a, c = weight * top, weight * top * dwell
            b = weight * (top * (start - dwell) - head * tail * size * dwell)
            for k in range(n_bins):
                x = 1 - (z.real * real[k] - z.imag * imag[k])
                y = z.real * imag[k] + z.imag * real[k]
                scale = 1 / (x * x + y * y)
                x, y = x * scale, y * scale
                value_real[k] += a.real * x - a.imag * y
                value_imag[k] += a.real * y + a.imag * x
                inner_real = b.real + c.real * x - c.imag * y
                inner_imag = b.imag + c.real * y + c.imag * x
                slope_real[k] += inner_real * x - inner_imag * y
                slope_imag[k] += inner_real * y + inner_imag * x
        for k in range(n_bins):
            rows[line, k] = complex(value_real[k], value_imag[k])
            rows[len(poles) + line, k] = complex(slope_real[k], slope_imag[k])
    return rows
