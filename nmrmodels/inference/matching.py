"""Telling interchangeable lines apart, by matching them to reference lines."""

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import linear_sum_assignment

from nmrmodels.jit import kernel


@kernel
def match_greedily(lines: NDArray, centres: NDArray, scales: NDArray) -> NDArray:
    """For each particle, the nearest free line to each centre in turn, and then the rest.

    `lines` is (particle, line, coordinate). The outcome does not depend on how the lines were
    numbered, so it divides the m! labellings of a posterior into equal parts.
    """
    n_particles, n_lines, size = lines.shape
    order = np.empty((n_particles, n_lines), np.int64)
    for particle in range(n_particles):
        chosen = order[particle]
        for line in range(n_lines):
            chosen[line] = line
        for centre in range(len(centres)):
            best, least = centre, np.inf
            for place in range(centre, n_lines):
                distance = 0.0
                for k in range(size):
                    gap = (lines[particle, chosen[place], k] - centres[centre, k]) / scales[
                        centre, k
                    ]
                    distance += gap * gap
                if distance < least:
                    best, least = place, distance
            chosen[centre], chosen[best] = chosen[best], chosen[centre]
    return order


def consistent_order(frequency: NDArray, half_width: NDArray) -> NDArray:
    """For draws of shape (draw, line), the permutations that make each label mean one line.

    Sorting would shift every label whenever a faint line wanders past. Instead each draw is
    assigned to reference lines, which are then re-estimated robustly. The labels come out in
    order of frequency.
    """
    ascending = np.sort(frequency, axis=1)
    if (ascending.max(axis=0)[:-1] < ascending.min(axis=0)[1:]).all():  # no two ever meet
        return np.argsort(frequency, axis=1)
    features = np.stack([frequency, np.log(half_width)], axis=-1)
    centres = _typical_draw(features)
    scales = np.column_stack([np.exp(centres[:, 1]), np.ones(len(centres))])
    few = features[:: max(1, len(features) // 200)]
    for _ in range(2):
        ordered = np.take_along_axis(few, _assign(few, centres, scales)[..., None], axis=1)
        centres = np.median(ordered, axis=0)
        scales = np.quantile(np.abs(ordered - centres), 0.8, axis=0) + 1e-12
    order = np.concatenate([_assign(chunk, centres, scales) for chunk in _chunks(features)])
    return order[:, np.argsort(centres[:, 0])]


def _typical_draw(features: NDArray) -> NDArray:
    """Of a few draws, the one whose lines recur most often in the others."""
    few = features[:: max(1, len(features) // 12)]
    gaps = np.abs(few[:, None, :, None, 0] - few[None, :, None, :, 0]) / np.exp(
        few[:, None, :, None, 1]
    )
    return few[np.argmin(np.log1p(gaps.min(axis=3) ** 2).sum(axis=(1, 2)))]


def _chunks(features: NDArray) -> list[NDArray]:
    return np.array_split(features, 1 + len(features) * features.shape[1] ** 2 // 1_000_000)


def _assign(features: NDArray, centres: NDArray, scales: NDArray) -> NDArray:
    squares = sum(
        ((features[:, None, :, k] - centres[:, k, None]) / scales[:, k, None]) ** 2
        for k in range(2)
    )
    costs = np.log1p(squares / 4)  # heavy tails: a line that is away must not evict another
    return np.array([linear_sum_assignment(cost)[1] for cost in costs])
