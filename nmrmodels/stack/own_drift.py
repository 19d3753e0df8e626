"""Peaks that do not drift with the others.

Radiation damping makes a solvent's width follow its own magnetisation. Being the strongest peak,
it would dictate the shared drift, and so bias every other rate.
"""

import numpy as np
from numpy.typing import NDArray

from nmrmodels.stack.drift import DECISIVE, Whiten, amplitudes_of

_REWEIGHINGS = 10
_APART = 3.0  # times the others' departures from the shared drift, for lines of equal size
_ORDERS = np.arange(5)  # of exp(change·t), which for a solvent is far from linear


def find_own_drifts(
    time: NDArray, values: NDArray, lines: NDArray, whiten: Whiten
) -> dict[int, NDArray]:
    """For each line that goes its own way, the terms of its change at their typical sizes.

    `values` are traces in units of σ. Terms are over (order, time); the first is the line itself.
    """
    columns = whiten(np.vstack([lines, time * lines]))
    sizes, slopes = np.split(amplitudes_of(columns, whiten(values)), 2, axis=1)
    noise = np.linalg.pinv(columns.conj() @ columns.T).diagonal().real[len(lines) :]
    powers, found = _power(sizes), {}
    # Any line can be matched exactly, so the likeliest change is the one that most agree on.
    tried = (_departures(sizes, slopes, noise, leader) / noise for leader in range(len(lines)))
    misfits = min(tried, key=lambda x: np.log(x).sum())
    for index in _outliers(misfits, powers / noise, len(values)):
        change = np.sqrt(_power(slopes[:, index]) / powers[index])
        terms = (change * time) ** _ORDERS[:, None] / np.cumprod(_ORDERS.clip(1))[:, None]
        found[int(index)] = np.sqrt(powers[index]) * terms * lines[index]
    return found


def _power(values: NDArray) -> NDArray:
    return np.mean(np.abs(values) ** 2, axis=0)


def _changing(slopes: NDArray, sizes: NDArray) -> NDArray:
    """What a line shows in all traces alike is its shape, and no drift."""
    return slopes - sizes * np.mean(sizes.conj() * slopes, axis=0) / _power(sizes)


def _departures(sizes: NDArray, slopes: NDArray, noise: NDArray, leader: int) -> NDArray:
    """The variance of each line's slope about a shared change that starts as the `leader`'s."""
    left, variance = _changing(slopes, sizes), np.full(len(noise), np.inf)
    variance[leader] = noise[leader]
    for _ in range(_REWEIGHINGS):
        weights = sizes.conj() / variance
        change = (weights * left).sum(axis=1) / ((weights * sizes).real.sum(axis=1) + 1e-300)
        left = _changing(left - change[:, None] * sizes, sizes)
        variance = np.maximum(_power(left) / 2, noise)
    return variance


def _outliers(misfits: NDArray, strengths: NDArray, n_traces: int) -> NDArray:
    """At most half of the lines, of which each misfits more than all the rest together."""
    order = np.argsort(-misfits)
    for count in range(len(order) // 2, 0, -1):
        odd, rest = np.split(order, [count])
        least, total = misfits[odd[-1]], misfits[rest].sum()
        is_apart = misfits[odd] / strengths[odd] > _APART**2 * total / strengths[rest].sum()
        if least > total and is_apart.all() and n_traces * (least - 1 - np.log(least)) > DECISIVE:
            return np.sort(odd)
    return order[:0]
