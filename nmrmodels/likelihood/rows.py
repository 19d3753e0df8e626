"""The values of lines and solvent polynomials, at the sample times or in Fourier bins."""

import cmath
import math

import numpy as np
from numpy.typing import NDArray

from nmrmodels.jit import inner_kernel
from nmrmodels.likelihood.design import (
    DECAY,
    DELAY,
    FREQUENCY,
    GAUSSIAN,
    LANES,
    PHASE,
    WEIGHT,
    Design,
)
from nmrmodels.likelihood.sums import clear_row, geometric_sum, row_product

# Rows end here, long before denormal numbers would slow the arithmetic.
_VANISHED = 150.0


@inner_kernel
def term_pole(term: NDArray) -> complex:
    return complex(-term[DECAY], 2 * math.pi * term[FREQUENCY])


@inner_kernel
def term_phase(term: NDArray) -> float:
    return term[PHASE] + 2 * math.pi * term[FREQUENCY] * term[DELAY]


@inner_kernel
def term_weight(terms: NDArray, index: int) -> complex:
    """A term's factor in its line. The first term's phase is left to the line's `turn`."""
    if index == 0:
        return complex(terms[0, WEIGHT])
    return cmath.rect(terms[index, WEIGHT], term_phase(terms[index]) - term_phase(terms[0]))


@inner_kernel
def add_line(
    out: NDArray,
    factor: complex,
    terms: NDArray,
    shape_weights: NDArray,
    design: Design,
    scratch: NDArray,
) -> None:
    """out += factor · the line made of `terms`"""
    for index in range(len(terms)):
        for part in range(len(shape_weights)):
            weight = factor * term_weight(terms, index) * shape_weights[part]
            pole = term_pole(terms[index]) + design.shape_poles[part]
            add_sinusoid(out, weight, pole, terms[index, GAUSSIAN], design, scratch)


@inner_kernel
def add_sinusoid(
    out: NDArray, weight: complex, pole: complex, gaussian: float, design: Design, scratch: NDArray
) -> None:
    """out += weight·exp(pole·t − (gaussian·t)²)"""
    if design.rotors.size and gaussian == 0:
        _add_bins(out, weight, pole, design)
    elif design.rotors.size:
        for part in range(design.gaussian_fit.shape[1]):
            shift, share = design.gaussian_fit[0, part], design.gaussian_fit[1, part]
            _add_bins(out, weight * share, pole + abs(gaussian) * shift, design)
    elif design.dwell == 0:
        for n in range(design.n_samples):
            t = design.time[n]
            value = weight * cmath.exp(pole * t - (gaussian * t) ** 2)
            out[0, n] += value.real
            out[1, n] += value.imag
    else:
        count = _count_until_vanished(-pole.real, gaussian, design.dwell, design.n_samples)
        _fill_powers(scratch, pole * design.dwell, count)
        if gaussian != 0:
            _apply_gaussian(scratch, gaussian, design.time[0], design.dwell, count)
        weight *= cmath.exp(pole * design.time[0])
        out_real, out_imag, real, imag = out[0], out[1], scratch[0], scratch[1]
        for n in range(count):
            x, y = real[n], imag[n]
            out_real[n] += weight.real * x - weight.imag * y
            out_imag[n] += weight.real * y + weight.imag * x


@inner_kernel
def _count_until_vanished(decay: float, gaussian: float, dwell: float, n_samples: int) -> int:
    rate = max(decay / _VANISHED, abs(gaussian) / math.sqrt(_VANISHED)) * dwell
    return min(n_samples, int(1 / rate) + 1) if rate * n_samples > 1 else n_samples


@inner_kernel
def _fill_powers(row: NDArray, step: complex, count: int) -> None:
    """row[n] = exp(step·n), each half from the half before so that errors stay small."""
    real, imag = row[0], row[1]
    real[0], imag[0] = 1.0, 0.0
    filled, leap = 1, cmath.exp(step)
    while filled < count:
        next_real, next_imag = real[filled:], imag[filled:]
        for n in range(min(filled, count - filled)):
            x, y = real[n], imag[n]
            next_real[n] = leap.real * x - leap.imag * y
            next_imag[n] = leap.real * y + leap.imag * x
        filled *= 2
        leap = leap * leap if filled < 16 else cmath.exp(step * filled)


@inner_kernel
def _apply_gaussian(row: NDArray, gaussian: float, start: float, dwell: float, count: int) -> None:
    rate = gaussian * gaussian
    curvature = math.exp(-2 * rate * dwell * dwell)
    for first in range(0, count, LANES):
        t = start + first * dwell
        value, ratio = math.exp(-rate * t * t), math.exp(-rate * dwell * (2 * t + dwell))
        for n in range(first, min(first + LANES, count)):
            row[0, n] *= value
            row[1, n] *= value
            value *= ratio
            ratio *= curvature


@inner_kernel
def _add_bins(out: NDArray, weight: complex, pole: complex, design: Design) -> None:
    """Add the unitary Fourier transform of an exponential, a geometric series in each bin."""
    n_points, step = len(design.time), pole * design.dwell
    weight *= cmath.exp(pole * design.time[0]) / math.sqrt(n_points)
    ratio, top = cmath.exp(step), weight * (1 - cmath.exp(step * n_points))
    real, imag, rotor_real, rotor_imag = out[0], out[1], design.rotors[0], design.rotors[1]

    # The quotient is 0/0 in the bin of an undamped line.
    nearest = int(np.rint(step.imag * n_points / (2 * math.pi)) - design.first_bin) % n_points
    exact = 0j
    if nearest < design.n_samples:
        offset = 2j * math.pi * (design.first_bin + nearest) / n_points
        exact = complex(real[nearest], imag[nearest])
        exact += weight * geometric_sum(step - offset, n_points)
    for k in range(len(rotor_real)):
        x = 1 - (ratio.real * rotor_real[k] - ratio.imag * rotor_imag[k])
        y = ratio.real * rotor_imag[k] + ratio.imag * rotor_real[k]
        scale = 1 / (x * x + y * y)
        real[k] += (top.real * x - top.imag * y) * scale
        imag[k] += (top.real * y + top.imag * x) * scale
    if nearest < design.n_samples:
        real[nearest], imag[nearest] = exact.real, exact.imag


@inner_kernel
def fill_solvent(rows: NDArray, pole: complex, design: Design, scratch: NDArray) -> None:
    """Orthonormal polynomials times exp(pole·t), by Stieltjes' three-term recurrence."""
    clear_row(rows[0])
    add_sinusoid(rows[0], 1 + 0j, pole, 0.0, design, scratch)
    _divide(rows[0], math.sqrt(row_product(rows[0], rows[0], -1.0).real))
    time, length = design.time, 0.0
    for order in range(1, len(rows)):
        centre = mean_time(rows[order - 1], time)
        squares = 0.0
        for channel in range(2):
            new, last = rows[order, channel], rows[order - 1, channel]
            before = rows[max(order - 2, 0), channel]
            for n in range(len(time)):
                value = (time[n] - centre) * last[n] - length * before[n]
                new[n] = value
                squares += value * value
        length = math.sqrt(squares)
        _divide(rows[order], length)


@inner_kernel
def _divide(row: NDArray, divisor: float) -> None:
    for channel in range(2):
        values = row[channel]
        for n in range(len(values)):
            values[n] /= divisor


@inner_kernel
def mean_time(row: NDArray, time: NDArray) -> float:
    """Σ t·|row|²"""
    real, imag, total = row[0], row[1], 0.0
    for n in range(len(time)):
        total += time[n] * (real[n] * real[n] + imag[n] * imag[n])
    return total
