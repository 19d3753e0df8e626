"""The whitened values of lines and solvent polynomials."""

import cmath
import math

from numpy.typing import NDArray

from nmrmodels.core.columns import solvent as solvent_slot
from nmrmodels.core.kernels.bins import add_sinusoid_bins, fill_bins, gaussian_as_exponentials
from nmrmodels.core.kernels.design import (
    LANES,
    Design,
    first_line_signal,
    first_solvent_signal,
    is_plain,
)
from nmrmodels.core.kernels.sums import clear_row, row_product
from nmrmodels.core.kernels.workspace import HAS_ROWS, Products
from nmrmodels.core.parameters import DECAY, DELAY, FREQUENCY, GAUSSIAN, PHASE, WEIGHT
from nmrmodels.jit import inner_kernel, separate_kernel

# Rows end here, long before denormal numbers would slow the arithmetic.
_VANISHED = 150.0
_GAUSSIAN_FIT = gaussian_as_exponentials()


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


@separate_kernel
def add_line(
    out: NDArray,
    factor: complex,
    terms: NDArray,
    envelope_weights: NDArray,
    design: Design,
    scratch: NDArray,
) -> None:
    """out += factor · the line made of `terms`"""
    for index in range(len(terms)):
        for part in range(len(envelope_weights)):
            weight = factor * term_weight(terms, index) * envelope_weights[part]
            pole = term_pole(terms[index]) + design.envelope_poles[part]
            add_sinusoid(out, weight, pole, terms[index, GAUSSIAN], design, scratch)


@separate_kernel
def add_sinusoid(
    out: NDArray, weight: complex, pole: complex, gaussian: float, design: Design, scratch: NDArray
) -> None:
    """out += weight·exp(pole·t − (gaussian·t)²), whitened"""
    if design.bin_table.size and gaussian == 0:
        add_sinusoid_bins(out, weight, pole, design)
    elif design.bin_table.size:
        for part in range(_GAUSSIAN_FIT.shape[1]):
            shift, share = _GAUSSIAN_FIT[0, part], _GAUSSIAN_FIT[1, part]
            add_sinusoid_bins(out, weight * share, pole + abs(gaussian) * shift, design)
    else:
        count, n_taps = _fill_samples(scratch, pole, gaussian, design), len(design.filters)
        weight *= cmath.exp(pole * design.time[0])
        if gaussian != 0 or count < n_taps:
            _add_filtered(out, weight, scratch, design.filters, count)
            return
        # Once the filter has settled, it only scales an exponential.
        _add_filtered(out, weight, scratch, design.filters, n_taps - 1)
        gain = 0j
        for lag in range(n_taps):
            gain += design.filters[-1, lag] * complex(
                scratch[0, n_taps - 1 - lag], scratch[1, n_taps - 1 - lag]
            )
        _add_shifted(out, weight * gain, scratch, n_taps - 1, 0, count)


@separate_kernel
def whiten(out: NDArray, samples: NDArray, design: Design, scratch: NDArray) -> None:
    """The row of any values at the sample times."""
    if design.bin_table.size:
        fill_bins(out, samples, design, scratch)
    else:
        clear_row(out)
        _add_filtered(out, 1 + 0j, samples, design.filters, design.n_samples)


@separate_kernel
def _add_filtered(
    out: NDArray, weight: complex, samples: NDArray, filters: NDArray, end: int
) -> None:
    settled = len(filters) - 1
    for n in range(min(settled, end)):
        for lag in range(n + 1):
            value = weight * filters[n, lag] * complex(samples[0, n - lag], samples[1, n - lag])
            out[0, n] += value.real
            out[1, n] += value.imag
    for lag in range(settled + 1):
        _add_shifted(out, weight * filters[settled, lag], samples, settled, settled - lag, end)


@separate_kernel
def _add_shifted(
    out: NDArray, weight: complex, row: NDArray, begin: int, source: int, end: int
) -> None:
    """out[begin:end] += weight·row[source:]"""
    out_real = out[0, begin:]
    out_imag = out[1, begin:]
    real = row[0, source:]
    imag = row[1, source:]
    for n in range(end - begin):
        x, y = real[n], imag[n]
        out_real[n] += weight.real * x - weight.imag * y
        out_imag[n] += weight.real * y + weight.imag * x


@separate_kernel
def _fill_samples(row: NDArray, pole: complex, gaussian: float, design: Design) -> int:
    """exp(pole·(t − t₀) − (gaussian·t)²) until it vanishes; return how many samples that is."""
    time = design.time
    if design.dwell == 0:
        for n in range(len(time)):
            value = cmath.exp(pole * (time[n] - time[0]) - (gaussian * time[n]) ** 2)
            row[0, n], row[1, n] = value.real, value.imag
        return len(time)
    count = _count_until_vanished(-pole.real, gaussian, design.dwell, len(time))
    _fill_powers(row, pole * design.dwell, count)
    if gaussian != 0:
        _apply_gaussian(row, gaussian, time[0], design.dwell, count)
    return count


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


@separate_kernel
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
def solvent_pole(products: Products, design: Design) -> complex:
    """At the parameters that `products` was last updated with."""
    own = products.last_shared[design.solvent_slot :]
    return complex(-own[solvent_slot.DECAY], 2 * math.pi * own[solvent_slot.FREQUENCY])


@separate_kernel
def fill_solvent_rows(products: Products, design: Design) -> None:
    """Bring the solvent's rows up to date, which waits until they are needed."""
    if products.solvent_state[HAS_ROWS]:
        return
    rows = products.rows[first_solvent_signal(design) : first_line_signal(design)]
    plain, pole = is_plain(design), solvent_pole(products, design)
    _fill_solvent(rows if plain else products.samples, pole, design, products.scratch)
    for order in range(0 if plain else len(rows)):
        whiten(rows[order], products.samples[order], design, products.scratch)
    products.solvent_state[HAS_ROWS] = True


@separate_kernel
def _fill_solvent(rows: NDArray, pole: complex, design: Design, scratch: NDArray) -> None:
    """Orthonormal polynomials times exp(pole·t), unwhitened, by Stieltjes' recurrence."""
    clear_row(rows[0])
    count = _fill_samples(scratch, pole, 0.0, design)
    _add_shifted(rows[0], cmath.rect(1.0, pole.imag * design.time[0]), scratch, 0, 0, count)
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
