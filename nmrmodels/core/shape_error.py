"""Shape error: each strong peak may hand some of its area to lines about it.

A peak A·exp(p·t) of half-width w becomes A·exp(p·t)·(1 + g(t)) with

    g(t) = ε·Σ zₑ·vₑ·(exp(δₑ·w·t) − 1)        zₑ ~ ComplexNormal(0, 1)

over a dense grid of shifts and broadenings δ. So g is a causal, smooth Gaussian process that
vanishes at t = 0, and A stays the area. The weights v are scaled so that ε is the relative RMS
distance of the peak from the nearest Lorentzian.

The z enter linearly and are integrated out, which makes this a part of the noise's covariance.
A, p and w come from the `first_fit`, so that covariance is diagonalised once for every ε.
"""

from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import block_diag

from nmrmodels.core.first_fit import Peaks, widths
from nmrmodels.core.parameters import LEAST_UNMASKED
from nmrmodels.core.whitening import Whitening

LARGEST = 0.3  # of ε: beyond it a peak is better described as several

# The grid, in half-widths. Real peaks need all of these scales; between them they hold shims,
# humps and unresolved couplings. Spinning sidebands and satellites lie further out, and are lines.
_WIDTHS = 0.25 * 2.5 ** np.arange(6)
_SPACING = 1.3  # of a departure's own widths, which leaves no smooth shape between two
_FALL_OFF, _REACH = 1.5, 4.5  # of both widths together: where v has halved, and where it ends

# Real peaks have principal components of size s²/(s² + knee²) + roughness·s/√(1 + s²/knee²),
# where s is the grid's own: the few smoothest are alike, and the rest fall off steeply.
_KNEE, _ROUGHNESS = 0.08, 0.7
# Their wings differ most from a Lorentzian's, as a Voigt line's do. For each of the widths, this
# much more area may go to an unshifted line.
_WINGS = np.array([0, 0, 5, 5, 4, 1.5])
# Of a peak, the most that any one component may be. More, and it could stand in for the line.
_CEILING = 0.12

_DETECTABLE = 10.0  # σ at ε = 1; a smaller component is under the noise at any usual ε
_RIDGE = 1e-9  # relative; it keeps the weights on a few sinusoids from growing huge and cancelling
_ROUNDING = 1e-14
_MOST_COMPONENTS = 600  # each costs a product with every line, at every move


@dataclass(frozen=True, eq=False)
class ShapeError:
    """Functions ``matrix @ exp(poles·t)`` that are orthonormal once whitened.

    Both parts of a function's complex amplitude have the prior Normal(0, (σ·`spreads`)²), which is
    ε times its size until that nears its ceiling.
    """

    whitening: Whitening
    peaks: Peaks
    poles: NDArray
    matrix: NDArray
    sizes: NDArray
    ceilings: NDArray

    @classmethod
    def around(cls, peaks: Peaks, whitening: Whitening) -> "ShapeError":
        observation = whitening.observation
        poles, blocks = [np.zeros(0, complex)], [np.zeros((0, 0), complex)]
        for own, strength in zip(departed(peaks.poles, observation.duration), peaks.strengths, strict=True):
            gram = whitening.gram(own)
            # The real part of a sinusoid has half its energy.
            amplitude = strength / np.sqrt(gram[0, 0].real / (1 + observation.is_real))
            kept, matrix = _compressed(_principal(amplitude * differences(), gram)[0], gram)
            poles.append(own[kept])
            blocks.append(matrix)
        strengths = np.repeat(peaks.strengths, [len(block) for block in blocks[1:]])
        matrix, sizes, vectors = _principal(block_diag(*blocks), whitening.gram(every := np.concatenate(poles)))
        ceilings = _CEILING * np.sqrt(strengths**2 @ np.abs(vectors) ** 2)
        return cls(whitening, peaks, every, matrix / sizes[:, None], sizes, ceilings)

    def spreads(self, size: float) -> NDArray:
        """The prior's standard deviations over σ, at this ε."""
        return size * self.sizes / np.hypot(1, size * self.sizes / self.ceilings)

    def unmasked(self, white: NDArray, size: float) -> NDArray:
        """What is left of each signal's energy once it is whitened for the shape error too."""
        return np.maximum(1 - np.abs(white @ self.functions.conj().T) ** 2 @ self.shares(size) / np.maximum(np.linalg.norm(white, axis=1) ** 2, 1e-300), LEAST_UNMASKED)

    def shares(self, size: float) -> NDArray:
        """The shape error's share of the variance along each function."""
        return 1 / (1 + self.spreads(size) ** -2.0)

    @cached_property
    def functions(self) -> NDArray:
        """Whitened, over (function, sample)."""
        total = np.zeros((len(self.sizes), self.whitening.observation.size), complex)
        for part in np.array_split(np.arange(len(self.poles)), 1 + len(self.poles) // 64):
            total += self.matrix[:, part] @ self.whitening.sinusoids(self.poles[part])
        return total

    def project(self, white: NDArray) -> NDArray:
        """Σ conj(function)·white for each function."""
        return self.matrix.conj() @ self.whitening.project(self.poles, white)

    def combine(self, weights: NDArray) -> NDArray:
        """Σ weight·function"""
        return self.whitening.combine(self.poles, weights @ self.matrix)


def departed(poles: NDArray, duration: float) -> NDArray:
    """For each pole, itself and then its departures, along a new last axis."""
    return poles[..., None] + widths(poles, duration)[..., None] * _grid()[0]


def differences() -> NDArray:
    """The weights on `departed` sinusoids that one real part of each z stands for at ε = 1."""
    return _grid()[1]


@cache
def _grid() -> tuple[NDArray, NDArray]:
    deltas, weights = [np.zeros(1)], []
    for width in _WIDTHS:
        count = int(_REACH * (1 + width) / (_SPACING * width))
        shifts = _SPACING * width * np.arange(-count, count + 1)
        deltas.append(1 - width + 1j * shifts)
        # Each width may change the peak's height alike, however finely it is spaced.
        weights.append(width / np.sqrt(1 + width) / (1 + (shifts / (_FALL_OFF * (1 + width))) ** 2))
    delta, weight = np.concatenate(deltas), np.concatenate(weights)
    gram, along = 2 / (2 - delta.conj()[:, None] - delta), 2 / (2 - delta)  # for the line exp(−t)
    matrix = np.column_stack([-weight, np.diag(weight)]) / np.linalg.norm(weight)
    variances, vectors = np.linalg.eigh(matrix @ gram @ matrix.T)
    sizes = np.sqrt(np.maximum(variances, 0) / variances.max())
    matrix = (sizes / (sizes**2 + _KNEE**2) + _ROUGHNESS / np.hypot(1, sizes / _KNEE))[:, None] * (vectors.T @ matrix)
    matrix /= np.sqrt(variances.max())

    unshifted = np.eye(len(delta))[1:][delta[1:].imag == 0] - np.eye(len(delta))[0]
    matrix = np.vstack([matrix, _WINGS[:, None] * unshifted])

    # The energy that neither the line nor its derivative accounts for.
    explained = np.abs(matrix @ along) ** 2 + np.abs(matrix @ (along**2 - along)) ** 2
    energy = np.trace(matrix.conj() @ gram @ matrix.T).real - explained.sum()
    return delta, matrix / np.sqrt(2 * energy)


def _compressed(matrix: NDArray, gram: NDArray) -> tuple[list[int], NDArray]:
    """A few sinusoids, and weights on them that give the same functions to within the noise.

    The peak's own comes first, and is taken off the others so that g(0) = 0 holds exactly.
    """
    others, products = matrix[:, 1:], gram[1:, 1:] - gram[:1, 1:] - gram[1:, :1] + gram[0, 0]
    products = products + np.diag(_RIDGE * np.diag(gram)[1:].real)
    rest, links, kept = products, products @ others.T, []
    while np.vdot(others.T, links).real > _DETECTABLE**2:  # a Cholesky factor, pivoted on the gain
        if len(kept) > len(rest) / 2:
            return list(range(len(gram))), matrix
        left = np.abs(np.diag(rest))
        left[kept] = np.inf
        kept.append(pivot := int(np.argmax(np.linalg.norm(links, axis=1) ** 2 / left)))
        share = rest[:, pivot] / left[pivot]
        rest, links = rest - np.outer(share, rest[pivot]), links - np.outer(share, links[pivot])
    weights = np.linalg.solve(products[np.ix_(kept, kept)], products[kept] @ others.T).T
    return [0, *(index + 1 for index in kept)], np.column_stack([-weights.sum(axis=1), weights])


def _principal(matrix: NDArray, gram: NDArray) -> tuple[NDArray, ...]:
    """Orthogonal rows with the same covariance down to the noise, their norms, and the rotation."""
    variances, vectors = np.linalg.eigh(matrix.conj() @ gram @ matrix.T)
    # Below this, cancellation between the sinusoids has left no digits to make a row orthogonal.
    rounding = _ROUNDING * np.sum((np.abs(matrix) @ np.sqrt(np.diag(gram).real)) ** 2)
    floor = max(_DETECTABLE**2, rounding)
    kept = np.flatnonzero(variances > floor)[::-1][:_MOST_COMPONENTS]
    return vectors[:, kept].T @ matrix, np.sqrt(variances[kept]), vectors[:, kept]
