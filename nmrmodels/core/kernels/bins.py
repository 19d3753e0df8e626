"""Signals in a region's Fourier bins: in closed form, or by Bluestein's chirp transform."""

import cmath
import math
from functools import cache

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import hankel

from nmrmodels.core.kernels.design import Design, as_rows
from nmrmodels.core.kernels.sums import geometric_sum
from nmrmodels.jit import separate_kernel

_BEFORE, _RESPONSE, _AFTER, _TWIDDLES = range(4)


@cache
def gaussian_as_exponentials() -> NDArray:
    """Poles and weights with exp(-x²) = Σ weight·exp(pole·x) to 1e-10 for x ≥ 0, by ESPRIT."""
    x, count = np.linspace(0, 12, 241), 12
    values = np.exp(-(x**2))
    vectors = np.linalg.svd(hankel(values[:121], values[120:]))[0][:, :count]
    shift = np.linalg.lstsq(vectors[:-1], vectors[1:])[0]
    poles = np.log(np.linalg.eigvals(shift).astype(complex)) / x[1]
    return np.array([poles, np.linalg.lstsq(np.exp(np.outer(x, poles)), values)[0]])


@separate_kernel
def add_sinusoid_bins(out: NDArray, weight: complex, pole: complex, design: Design) -> None:
    """Add the unitary Fourier transform of an exponential, a geometric series in each bin."""
    n_points, step, table = len(design.time), pole * design.dwell, design.bin_table
    weight *= cmath.exp(pole * design.time[0]) / math.sqrt(n_points)
    ratio, top = cmath.exp(step), weight * (1 - cmath.exp(step * n_points))
    real, imag, rotor_real, rotor_imag, weights = out[0], out[1], table[0], table[1], table[2]

    # The quotient is 0/0 in the bin of an undamped line.
    nearest = int(np.rint(step.imag * n_points / (2 * math.pi)) - design.first_bin) % n_points
    exact = 0j
    if nearest < design.n_samples:
        offset = 2j * math.pi * (design.first_bin + nearest) / n_points
        exact = complex(real[nearest], imag[nearest])
        exact += weights[nearest] * weight * geometric_sum(step - offset, n_points)
    for k in range(len(rotor_real)):
        x = 1 - (ratio.real * rotor_real[k] - ratio.imag * rotor_imag[k])
        y = ratio.real * rotor_imag[k] + ratio.imag * rotor_real[k]
        scale = weights[k] / (x * x + y * y)
        real[k] += (top.real * x - top.imag * y) * scale
        imag[k] += (top.real * y + top.imag * x) * scale
    if nearest < design.n_samples:
        real[nearest], imag[nearest] = exact.real, exact.imag


def chirp_table(n_points: int, bins: NDArray, weights: NDArray) -> NDArray:
    """What turns the weighted transform into a convolution, whose length is a power of 2."""
    n_bits = max(6, (n_points + len(bins)).bit_length())
    size, n = 2**n_bits, np.arange(2**n_bits)

    def chirp(index: NDArray) -> NDArray:
        return np.exp(1j * np.pi * (index**2 % (2 * n_points)) / n_points)

    reversed_bits = sum(((n >> bit) & 1) << (n_bits - 1 - bit) for bit in range(n_bits))
    half = 2 ** np.floor(np.log2(np.maximum(n, 1)))
    table = np.zeros((4, size), complex)
    table[_BEFORE] = np.exp(-2j * np.pi * (bins[0] * n % n_points) / n_points) / chirp(n)
    table[_RESPONSE] = np.fft.fft(chirp(np.where(n < len(bins), n, n - size)))[reversed_bits]
    table[_AFTER, : len(bins)] = weights / chirp(n[: len(bins)]) / (size * np.sqrt(n_points))
    table[_TWIDDLES] = np.exp(-1j * np.pi * (n - half) / half)
    return as_rows(table)


@separate_kernel
def fill_bins(out: NDArray, samples: NDArray, design: Design, scratch: NDArray) -> None:
    """The weighted bins of any values at the sample times."""
    table, count = design.chirp, len(design.time)
    size, real, imag = table.shape[2], scratch[0], scratch[1]
    for n in range(count, size):
        real[n] = imag[n] = 0.0
    _multiply(scratch, samples, table[_BEFORE], count)
    half = size // 2
    while half:  # the spectrum is left in bit-reversed order, which the way back undoes
        _butterflies(real, imag, table[_TWIDDLES], half, True)
        half //= 2
    _multiply(scratch, scratch, table[_RESPONSE], size)
    half = 1
    while half < size:
        _butterflies(real, imag, table[_TWIDDLES], half, False)
        half *= 2
    _multiply(out, scratch, table[_AFTER], design.n_samples)


@separate_kernel
def _multiply(out: NDArray, left: NDArray, right: NDArray, count: int) -> None:
    for n in range(count):
        a, b, c, d = left[0, n], left[1, n], right[0, n], right[1, n]
        out[0, n], out[1, n] = a * c - b * d, a * d + b * c


@separate_kernel
def _butterflies(real: NDArray, imag: NDArray, twiddles: NDArray, half: int, forward: bool) -> None:
    cosines, sines = twiddles[0, half:], twiddles[1, half:]
    for start in range(0, twiddles.shape[1], 2 * half):
        a, b, c, d = real[start:], imag[start:], real[start + half :], imag[start + half :]
        if forward:
            for j in range(half):
                x, y = a[j] - c[j], b[j] - d[j]
                a[j], b[j] = a[j] + c[j], b[j] + d[j]
                c[j], d[j] = x * cosines[j] - y * sines[j], x * sines[j] + y * cosines[j]
        else:
            for j in range(half):
                x, y = c[j] * cosines[j] + d[j] * sines[j], d[j] * cosines[j] - c[j] * sines[j]
                c[j], d[j] = a[j] - x, b[j] - y
                a[j], b[j] = a[j] + x, b[j] + y
