"""χ² near a fit as a quadratic form, so that a draw costs nothing for the number of bins.

A line of half-width w whose pole moves by y·w is a power series in u = y/(2 − y),

    line(u) = (1 + u)·Σ uᵏ·Lₖ

whose Lₖ are orthogonal and of equal size in white noise: they are Laguerre's functions.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

# In σ: a term that is smaller at the far end of a line's moves is left out. Few lines afford more.
_NEGLIGIBLE, _NEGLIGIBLE_PER_LINE = (0.01, 0.1), 0.0004
_MOST_TERMS, _GROWTH = 8, 3.0
_RADII = (1e-3, 0.25)  # of the circle of u, on which the series is exact


class Expansion(NamedTuple):
    """χ² = misfit − 2·Re(cᴴ·pull) + cᴴ·products·c, for coefficients c less their `centre`.

    Term j of the solver has the coefficients from ``starts[j]`` on. After the last come those of
    the fixed columns, and then the envelope's. A line with a pattern has those of a polynomial
    in its parameters, which all count as its first term's.
    """

    poles: NDArray
    widths: NDArray
    starts: NDArray
    centre: NDArray
    products: NDArray
    pull: NDArray
    misfit: float


def terms_needed(slopes: NDArray, plain: NDArray, reaches: NDArray) -> NDArray:
    """For lines that move as far as |u| = `reaches`.

    Shape error hides much of L₁, whose whitened sizes over σ are `slopes`, and less of each later
    term. None exceeds the line's size in `plain` noise.
    """
    powers = np.arange(2, _MOST_TERMS)
    sizes = np.minimum(plain[:, None], slopes[:, None] * _GROWTH ** (powers - 1))
    negligible = np.clip(_NEGLIGIBLE_PER_LINE * len(plain), *_NEGLIGIBLE)
    return 2 + np.count_nonzero(sizes * reaches[:, None] ** powers > negligible, axis=1)


def series_columns(
    poles: NDArray, widths: NDArray, counts: NDArray, reaches: NDArray
) -> tuple[NDArray, NDArray, sparse.csr_array]:
    """Lines, the term that each stands for, and the mixture of them and their slopes that is Lₖ.

    The first two follow from the line and its slope. The others come from further lines on a
    circle of u, by Cauchy's formula.
    """
    starts, n_terms = np.cumsum(counts) - counts, len(poles)
    owners = np.append(np.arange(n_terms), np.repeat(np.arange(n_terms), counts - 2))
    moves, entries, first = np.zeros(len(owners), complex), [], n_terms
    for term, (start, count) in enumerate(zip(starts, counts - 2, strict=True)):
        slope, scale = len(owners) + term, 2 * widths[term]
        entries += [(start, term, 1), (start + 1, term, -1), (start + 1, slope, scale)]
        nodes = np.clip(reaches[term] / 2, *_RADII) * np.exp(2j * np.pi * np.arange(count) / count)
        moves[first : first + count] = 2 * nodes / (1 + nodes)
        for power in range(2, count + 2):
            shares, row = nodes**-power / count, start + power
            entries += [(row, first + k, x) for k, x in enumerate(shares / (1 + nodes))]
            entries += [(row, term, shares @ (nodes - 1)), (row, slope, -scale * shares @ nodes)]
        first += count
    rows, columns, values = zip(*entries, strict=True) if entries else ([], [], [])
    shape = counts.sum(), 2 * len(owners)
    mixture = sparse.csr_array((np.array(values, complex), (rows, columns)), shape)
    return poles[owners] + widths[owners] * moves, owners, mixture
