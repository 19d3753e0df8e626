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

from nmrmodels.core import parameters as slot
from nmrmodels.core.first_fit import Peaks, widths
from nmrmodels.core.whitening import Whitening

LARGEST = 0.3  # of ε: beyond it a peak is better described as several

# The grid, in half-widths. Shifts are in units of the two widths together.
_WIDTHS = 0.25 * 2.5 ** np.arange(6)
_SPACING = 1.3  # of a departure's own widths, which leaves no smooth shape between two
_SHIFTS = (0.01, 0.8, 1.6, 2.8, 4.5)  # spinning sidebands and satellites lie further out, as lines
# The weights v by width and shift. They are the rounded empirical-Bayes estimates from 14 peaks
# and multiplets of eight data sets. The unshifted ones are raised by half, for heavier tails, and
# the farthest are cut, lest they hide satellites.
_WEIGHTS = np.array([
    [0.15, 0.05, 0.02, 0.005, 0.001],
    [8.0, 4.5, 0.2, 0.05, 0.005],
    [45.0, 6.0, 0.8, 0.35, 0.05],
    [16.0, 0.0, 1.0, 0.6, 0.2],
    [6.0, 0.0, 1.0, 0.2, 0.0],
    [1.5, 0.0, 0.0, 0.0, 0.0],
])  # fmt: skip
_DISPLACEMENT = 0.5  # half-widths at ε = 1, as between a skewed peak's top and its centre
_SLOPE_STEP = 0.15  # half-widths to each of the two lines whose difference stands for t·exp(p·t)
# Of a peak, the most that any one component may be. More, and it could stand in for the line.
_CEILING = 0.08
_SMOOTH = 0.4  # of a peak at ε = 1; smoothness leaves larger components as they are

# A peak's own ε is pulled to the typical one by this many components' worth. A peak that is worse
# beyond doubt gets a little more than its estimate, since too little costs a false line.
_PULL, _GENEROSITY, _MOST_RELATIVE = 2.0, 1.5, 3.0
_FIXED_POINT_STEPS = 6
_LONGEST_SHIFT = 0.5  # half-widths, beyond which a line is far from linear in its pole
# Factors on a strength that can be believed. Signal that the peaks leave out passes for noise, and
# lowers them all; peaks that overlap may grow and cancel.
_CORRECTIONS = (2 / 3, 3.0)

# A peak below this share of the strongest is left exact, unless it is strong in itself. Its line
# costs much evidence beside the strong ones, and shape error of its own could take its place.
_MINOR, _ALWAYS_STRONG = 0.02, 200.0

_DETECTABLE = 1 / LARGEST  # σ at ε = 1; a smaller component is under the noise at any ε
_RIDGE = 1e-9  # relative; it keeps the weights on a few sinusoids from growing huge and cancelling
_ROUNDING = 1e-13
_MOST_COMPONENTS = 600  # each costs a product with every line, at every move


@dataclass(frozen=True, eq=False)
class ShapeError:
    """Functions ``matrix @ exp(poles·t)`` that are orthonormal once whitened.

    Both parts of a function's complex amplitude have the prior Normal(0, (σ·spread)²). The spread
    is ε·size·roughness^smoothness, up to its ceiling.
    """

    whitening: Whitening
    peaks: Peaks
    scales: NDArray
    poles: NDArray
    matrix: NDArray
    sizes: NDArray
    ceilings: NDArray
    roughness: NDArray

    @classmethod
    def of(
        cls, peaks: Peaks, whitening: Whitening, white: NDArray, nuisance: NDArray
    ) -> "ShapeError":
        """For a first fit of whitened data, beside the `nuisance` functions."""
        is_strong = peaks.strengths > min(_ALWAYS_STRONG, _MINOR * peaks.strengths.max(initial=0))
        minor = peaks.poles[~is_strong]
        strong = peaks.take(is_strong)
        steps = _SLOPE_STEP * widths(minor, whitening.observation.duration)
        nuisance = np.vstack(
            [nuisance, whitening.sinusoids(np.append(minor - steps, minor + steps))]
        )
        refitted, scales = _refit(strong, whitening, white, nuisance)
        return cls.around(refitted, whitening, scales)

    @classmethod
    def around(
        cls, peaks: Peaks, whitening: Whitening, scales: NDArray | None = None
    ) -> "ShapeError":
        """`scales` are each peak's own factor on ε."""
        scales = np.ones(len(peaks.poles)) if scales is None else scales
        poles, blocks = _by_peak(peaks.poles, peaks.strengths * scales, whitening)
        matrix, sizes, vectors = _principal(block_diag(*blocks), whitening.gram(poles))
        strengths = np.repeat(peaks.strengths, [len(block) for block in blocks[1:]])
        strengths = np.sqrt(strengths**2 @ np.abs(vectors) ** 2)
        roughness = np.minimum(sizes / (_SMOOTH * strengths), 1)
        return cls(
            whitening,
            peaks,
            scales,
            poles,
            matrix / sizes[:, None],
            sizes,
            _CEILING * strengths,
            roughness,
        )

    def spreads(self, shared: NDArray) -> NDArray:
        """The prior's standard deviations over σ, at the noise's parameters."""
        return _spreads(shared, self.sizes, self.roughness, self.ceilings)

    def shares(self, shared: NDArray) -> NDArray:
        """The shape error's share of the variance along each function."""
        return 1 - 1 / (1 + self.spreads(shared) ** 2)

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

    def overlaps(self, poles: NDArray) -> NDArray:
        """`project` of each whitened sinusoid, over (function, sinusoid)."""
        if self.whitening.has_closed_form:
            return self.matrix.conj() @ self.whitening.gram(self.poles, poles)
        return self.functions.conj() @ self.whitening.sinusoids(poles).T

    def combine(self, weights: NDArray) -> NDArray:
        """Σ weight·function"""
        if not self.whitening.has_closed_form:
            return weights @ self.functions
        return self.whitening.combine(self.poles, weights @ self.matrix)


def _refit(
    peaks: Peaks, whitening: Whitening, white: NDArray, nuisance: NDArray
) -> tuple[Peaks, NDArray]:
    """Better peaks, and for each how much further than the typical one it is from a Lorentzian.

    The first fit weights late samples, where shape error is largest, so its errors follow the very
    departures that are to be described. One step under the shape error's covariance mends that.

    One ε for all would suit the typical peak, and leave the worst to be fitted by further lines.
    These are MacKay's fixed-point estimates of each one's own ε, beside free Lorentzians.
    """
    if not len(peaks.poles):
        return peaks, np.ones(0)
    poles, blocks = _by_peak(peaks.poles, peaks.strengths, whitening)
    steps = _SLOPE_STEP * widths(peaks.poles, whitening.observation.duration)
    lines = np.concatenate([peaks.poles, peaks.poles - steps, peaks.poles + steps])
    poles = np.append(poles, lines)
    owner = np.repeat(np.arange(len(blocks) - 1), [len(x) for x in blocks[1:]])
    gram, basis = whitening.gram(poles), np.linalg.qr(nuisance.T).Q.T
    white = white - (basis.conj() @ white) @ basis
    crossed = np.reshape([whitening.project(poles, row) for row in basis], (len(basis), len(poles)))
    sizes = np.tile(peaks.strengths, 3) / np.sqrt(np.diag(gram).real[-len(lines) :])
    mean = np.eye(len(steps)) * sizes[: len(steps)]
    slope = np.eye(len(steps)) * sizes[: len(steps)] / _SLOPE_STEP
    matrix = block_diag(*blocks, np.block([[mean, 0 * mean, 0 * mean], [0 * mean, slope, -slope]]))
    gram = matrix.conj() @ (gram - crossed.T @ crossed.conj()) @ matrix.T
    pulls, own = matrix.conj() @ whitening.project(poles, white), np.full(len(steps), LARGEST / 3)
    for _ in range(_FIXED_POINT_STEPS):
        spreads = np.append(own[owner], np.ones(2 * len(steps)))
        inverse = np.linalg.inv(np.eye(len(gram)) + gram * np.outer(spreads, spreads))
        drawn = inverse @ (spreads * pulls)
        variance = (np.vdot(white, white) - np.vdot(spreads * pulls, drawn)).real / len(white)
        squares = np.bincount(
            owner, np.abs(drawn * spreads)[: len(owner)] ** 2 / abs(variance), len(own)
        )
        freedom = np.bincount(owner, 1 - np.diag(inverse).real[: len(owner)], len(own))
        typical = np.exp(
            freedom @ np.log(squares / (freedom + 1e-300) + 1e-12) / (freedom.sum() + 1e-300)
        )
        own = np.sqrt((squares + _PULL * typical) / (freedom + _PULL))
    ratios = own / np.sqrt(typical)
    is_worse = np.log(ratios) > 1 / np.sqrt(freedom + _PULL)  # by two standard errors
    scales = np.where(is_worse, np.minimum(ratios**_GENEROSITY, _MOST_RELATIVE), 1.0)
    heights, slopes = drawn[len(owner) :].reshape(2, -1) / np.sqrt(abs(variance) / 2)
    return _corrected(peaks, heights, -2 * slopes / heights, whitening), scales


def _corrected(peaks: Peaks, heights: NDArray, shifts: NDArray, whitening: Whitening) -> Peaks:
    """With amplitudes over σ multiplied by `heights`, and poles shifted by so many half-widths."""
    shifts = shifts / np.maximum(1, np.abs(shifts) / _LONGEST_SHIFT)
    poles = peaks.poles + shifts * widths(peaks.poles, whitening.observation.duration)
    poles = np.minimum(poles.real, 0) + 1j * poles.imag
    old, new = (np.diag(whitening.gram(x)).real for x in (peaks.poles, poles))
    factors = np.abs(heights) * np.sqrt(new / old)
    is_small = (_CORRECTIONS[0] < factors) & (factors < _CORRECTIONS[1])
    return Peaks(
        np.where(is_small, poles, peaks.poles), np.where(is_small, factors, 1) * peaks.strengths
    )


def _by_peak(
    poles: NDArray, strengths: NDArray, whitening: Whitening
) -> tuple[NDArray, list[NDArray]]:
    """Sinusoids, then an empty block and each peak's principal components as their weights."""
    observation = whitening.observation
    kept_poles, blocks = [np.zeros(0, complex)], [np.zeros((0, 0), complex)]
    for own, strength in zip(departed(poles, observation.duration), strengths, strict=True):
        gram = whitening.gram(own)
        # The real part of a sinusoid has half its energy.
        amplitude = strength / np.sqrt(gram[0, 0].real / (1 + observation.is_real))
        kept, matrix = _compressed(_principal(amplitude * differences(), gram)[0], gram)
        kept_poles.append(own[kept])
        blocks.append(matrix)
    return np.concatenate(kept_poles), blocks


def departed(poles: NDArray, duration: float) -> NDArray:
    """For each pole, itself and then its departures, along a new last axis."""
    return poles[..., None] + widths(poles, duration)[..., None] * _grid()[0]


def differences() -> NDArray:
    """The weights on `departed` sinusoids that one real part of each z stands for at ε = 1."""
    return _grid()[1]


def prior_differences(shared: NDArray, poles: NDArray, whitening: Whitening) -> NDArray:
    """`differences` at the noise's parameters, for one peak's `departed` poles."""
    matrix, gram = differences(), whitening.gram(poles)
    gram = gram * (1 + whitening.observation.is_real) / gram[0, 0].real
    variances, vectors = np.linalg.eigh(matrix.conj() @ gram @ matrix.T)
    sizes = np.sqrt(np.maximum(variances, _ROUNDING))
    spreads = _spreads(shared, sizes, np.minimum(sizes / _SMOOTH, 1), _CEILING)
    return (spreads / sizes)[:, None] * (vectors.T @ matrix)


def _spreads(
    shared: NDArray, sizes: NDArray, roughness: NDArray, ceilings: NDArray | float
) -> NDArray:
    # A soft ceiling would also shrink the components under it, and ε would not be what it says.
    plain = np.abs(slot.shape_error(shared)) * sizes * roughness ** shared[slot.SMOOTHNESS]
    return np.minimum(plain, ceilings)


@cache
def _grid() -> tuple[NDArray, NDArray]:
    deltas, weights = [np.array([0, _SLOPE_STEP, -_SLOPE_STEP])], []
    for width, own in zip(_WIDTHS, _WEIGHTS, strict=True):
        count = int(_SHIFTS[-1] * (1 + width) / (_SPACING * width))
        shifts = _SPACING * width * np.arange(-count, count + 1)
        own = own[np.digitize(np.abs(shifts) / (1 + width), _SHIFTS, right=True)]
        deltas.append(1 - width + 1j * shifts[own > 0])
        weights.append(own[own > 0])
    delta, weight = np.concatenate(deltas), np.concatenate(weights)
    gram, along = 2 / (2 - delta.conj()[:, None] - delta), 2 / (2 - delta)  # for the line exp(−t)
    matrix = np.column_stack([-weight, np.zeros((len(weight), 2)), np.diag(weight)])
    across = along**2 - along

    # A plain shift or broadening is left to the line, whose frequency and decay so remain those of
    # the closest Lorentzian. How far that is from the true line is a component of its own.
    slope = (np.eye(len(delta))[1] - np.eye(len(delta))[2]) / (2 * _SLOPE_STEP)
    matrix = matrix - np.outer(matrix @ across / (slope @ across), slope)

    # The energy that neither the line nor its derivative accounts for.
    explained = np.abs(matrix @ along) ** 2 + np.abs(matrix @ across) ** 2
    energy = np.trace(matrix.conj() @ gram @ matrix.T).real - explained.sum()
    return delta, np.vstack([matrix / np.sqrt(energy), _DISPLACEMENT * slope]) / np.sqrt(2)


def _compressed(matrix: NDArray, gram: NDArray) -> tuple[list[int], NDArray]:
    """A few sinusoids, and weights on them that give the same functions to within the noise.

    The peak's own comes first, and is taken off the others so that g(0) = 0 holds exactly.
    """
    others, products = matrix[:, 1:], gram[1:, 1:] - gram[:1, 1:] - gram[1:, :1] + gram[0, 0]
    products = products + np.diag(_RIDGE * np.diag(gram)[1:].real)
    rest, links = products, products @ others.T
    kept: list[int] = []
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
