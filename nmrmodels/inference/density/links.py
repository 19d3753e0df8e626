"""Which outputs of a function each coordinate moves, so that many are differenced at once."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

_AT_ONCE = 128  # points, whose outputs then stay in the cache


def links(
    function: Callable[[NDArray], NDArray], probes: NDArray, steps: NDArray
) -> sparse.csr_array:
    """Over (coordinate, output), as steps from a few points show.

    A link that they miss would spoil only a gradient or a proposal, and never the density.
    """
    pieces = [sparse.csr_array((0, function(probes[:1]).shape[1]), dtype=bool)]
    for start in range(0, len(steps), _AT_ONCE):
        moves = np.eye(min(_AT_ONCE, len(steps) - start), len(steps), start) * steps
        is_moved = np.array(False)
        for point in probes:
            outputs = function(np.vstack([point, point + moves]))
            is_moved = is_moved | (outputs[1:] != outputs[0])
        pieces.append(sparse.csr_array(is_moved))
    return sparse.vstack(pieces, format="csr")


def colours_of(moves: sparse.csr_array) -> NDArray:
    """Greedily, groups of coordinates that move no output in common (Curtis, Powell and Reid)."""
    colours, taken = np.zeros(moves.shape[0], int), [0] * moves.shape[1]
    indices, ends = moves.indices.tolist(), moves.indptr.tolist()
    for coordinate in range(len(colours)):
        outputs, used = indices[ends[coordinate] : ends[coordinate + 1]], 0
        for output in outputs:
            used |= taken[output]
        lowest = ~used & (used + 1)  # each bit stands for a colour
        colours[coordinate] = lowest.bit_length() - 1
        for output in outputs:
            taken[output] |= lowest
    return colours


def jacobian(
    function: Callable[[NDArray], NDArray], point: NDArray, steps: NDArray, moves: sparse.csr_array
) -> sparse.csr_array:
    """Over (coordinate, output), by central differences."""
    colours = colours_of(moves)
    offsets = (np.arange(colours.max(initial=0) + 1)[:, None] == colours) * steps
    above, below = np.split(function(point + np.vstack([offsets, -offsets])), 2)
    rows, columns = moves.nonzero()
    slopes = (above - below)[colours[rows], columns] / (2 * steps[rows])
    return sparse.csr_array((slopes, (rows, columns)), moves.shape)
