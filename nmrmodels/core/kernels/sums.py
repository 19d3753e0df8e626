"""Sums over samples: inner products of rows, and transforms of damped exponentials."""

import cmath
import math

import numpy as np
from numpy.typing import NDArray

from nmrmodels.core.kernels.design import END, LANES, RATIO, STEP, TAIL
from nmrmodels.jit import inner_kernel, separate_kernel

NEGLIGIBLE_DECAY = 40.0  # exp(-40) is below rounding


@separate_kernel
def row_product(left: NDArray, right: NDArray, sign: float) -> complex:
    """Σ conj(left)·right for a `sign` of -1, and Σ left·right for +1."""
    a, b, c, d = left[0], left[1], right[0], right[1]
    ac = bd = ad = bc = 0.0
    for n in range(len(a)):
        ac += a[n] * c[n]
        bd += b[n] * d[n]
        ad += a[n] * d[n]
        bc += b[n] * c[n]
    return complex(ac - sign * bd, ad + sign * bc)


@inner_kernel
def dot(left: NDArray, right: NDArray) -> float:
    total = 0.0
    for n in range(len(left)):
        total += left[n] * right[n]
    return total


@separate_kernel
def add_row(out: NDArray, factor: complex, row: NDArray) -> None:
    """out += factor·row"""
    out_real, out_imag, real, imag = out[0], out[1], row[0], row[1]
    for n in range(len(real)):
        x, y = real[n], imag[n]
        out_real[n] += factor.real * x - factor.imag * y
        out_imag[n] += factor.real * y + factor.imag * x


@separate_kernel
def clear_row(row: NDArray) -> None:
    for channel in range(2):
        values = row[channel]
        for n in range(len(values)):
            values[n] = 0.0


@inner_kernel
def complex_expm1(x: complex) -> complex:
    grown, sine, cosine = math.expm1(x.real), math.sin(x.imag / 2), math.cos(x.imag / 2)
    versine = 2 * sine * sine
    return complex(grown * (1 - versine) - versine, (grown + 1) * 2 * sine * cosine)


@separate_kernel
def geometric_sum(step: complex, count: int) -> complex:
    """Σ exp(step·n) for n below `count`, exact also where exp(step) is close to 1."""
    if abs(step.real) < 1e-100 and step.imag == 0:
        return complex(count)
    if step.imag == 0:
        return complex(math.expm1(step.real * count) / math.expm1(step.real))
    turned = complex(step.real, step.imag - 2 * math.pi * np.rint(step.imag / (2 * math.pi)))
    if abs(turned.real) + abs(turned.imag) < 1e-100:
        return complex(count)
    return complex_expm1(turned * count) / complex_expm1(turned)


@inner_kernel
def tail_product(left: NDArray, sign: float, right: NDArray, count: int) -> complex:
    """Σ left·right over two exponentials' geometric parts; a `sign` of -1 conjugates `left`."""
    gap = 1 - complex(left[RATIO].real, sign * left[RATIO].imag) * right[RATIO]
    size = gap.real * gap.real + gap.imag * gap.imag
    if size > 1e-3:  # else the gap has lost digits
        end = complex(left[END].real, sign * left[END].imag) * right[END]
        series = (1 - end) * gap.conjugate() * (1 / size)
    else:
        series = geometric_sum(
            complex(left[STEP].real, sign * left[STEP].imag) + right[STEP], count
        )
    return complex(left[TAIL].real, sign * left[TAIL].imag) * right[TAIL] * series


@separate_kernel
def transform(step: complex, row: NDArray, scratch: NDArray) -> complex:
    """Σ exp(step·n)·row[n], by Horner's rule on LANES interleaved sums."""
    n_blocks = row.shape[1] // LANES
    if -step.real * row.shape[1] > NEGLIGIBLE_DECAY:
        n_blocks = min(n_blocks, int(NEGLIGIBLE_DECAY / (-step.real * LANES)) + 1)
    real, imag = scratch[0, :LANES], scratch[1, :LANES]
    odd_real, odd_imag = row[0, (n_blocks - 1) * LANES :], row[1, (n_blocks - 1) * LANES :]
    for lane in range(LANES):
        real[lane], imag[lane] = odd_real[lane] * (n_blocks % 2), odd_imag[lane] * (n_blocks % 2)
    leap = cmath.exp(step * LANES)
    # Two blocks in each pass halve the loads and stores of the sums.
    for block in range(n_blocks - 2 - n_blocks % 2, -1, -2):
        next_real, next_imag = row[0, block * LANES :], row[1, block * LANES :]
        for lane in range(LANES):
            x = leap.real * real[lane] - leap.imag * imag[lane] + next_real[LANES + lane]
            y = leap.real * imag[lane] + leap.imag * real[lane] + next_imag[LANES + lane]
            real[lane] = leap.real * x - leap.imag * y + next_real[lane]
            imag[lane] = leap.real * y + leap.imag * x + next_imag[lane]
    power, count = cmath.exp(step), LANES
    while count > 1:
        count //= 2
        for lane in range(count):
            x, y = real[2 * lane + 1], imag[2 * lane + 1]
            real[lane] = real[2 * lane] + power.real * x - power.imag * y
            imag[lane] = imag[2 * lane] + power.real * y + power.imag * x
        power *= power
    return complex(real[0], imag[0])
