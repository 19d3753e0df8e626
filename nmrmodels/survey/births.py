"""New lines: many at once, each judged with all the parameters of the others free."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray
from scipy import fft
from scipy.linalg import solve_triangular

from nmrmodels.core.segments.bins import Bins, to_samples
from nmrmodels.core.segments.covariance import Covariance, SegmentNoise, weighted
from nmrmodels.core.segments.lorentzians import lorentzians
from nmrmodels.core.threads import spread
from nmrmodels.core.triangles import scaled_factor
from nmrmodels.survey.equations import Equations, amplitude_sizes
from nmrmodels.survey.errors import large_feet
from nmrmodels.survey.linearisation import Linearisation, lines_at, residual_of
from nmrmodels.survey.lines import FREE_PHASE_PROBABILITY, LineList

# These only choose what is tried. Whether a line stays is settled by its odds.
_LEAST_GAIN = 11.0  # in log likelihood, which is about what a faint line's priors cost
_FEWEST_TRIED = 80
_WIDTH_STEP = 2.2  # between matched filters; a line between two of them loses 4% of its gain
_FASTEST = 0.3  # the broadest filter's decay over a dwell time
_GRID = 0.7  # half-widths between the places tried; a line between two loses 3% of its gain
_BUSY = 9  # components; with more, a segment's covariance changes which lines are likely
_LOCAL = 1 / 15  # of a segment's half-length: a narrower line is judged in that segment alone
_BROAD_BOOST = 3.0  # shape error hides a part of any broad line, so its plain gain is too low
_ALIKE, _APART = 0.75, 0.25  # overlaps: of two candidates that are one, and of two born together
_SPLITTABLE = 30.0  # the signal-to-noise ratio at which a line's flank may hold another
_FLANK_SHIFTS, _FLANK_DECAYS = (0.5, 1.3), (0.7, 1.5)  # in its own and in typical half-widths
# The shares of a candidate's energy along the nearby lines and along a polynomial that count as
# lost, and of the residual along those lines. The other segments hold these directions too.
_LOST_TO_LINES, _LOST_TO_WINGS, _EXPLAINED = 0.98, 0.5, 0.9
_AT_ONCE = 256  # candidates, whose bins then stay in the cache
_FREE_MARGIN = 1.15  # of the gain, since a line that is off its place seems out of phase


def births(
    fit: LineList,
    covariance: Covariance,
    rejected: NDArray,
    most: int,
    rng: np.random.Generator,
    tries_feet: bool = False,
) -> LineList:
    """With at most `most` further lines, and none like the `rejected` poles.

    It `tries_feet` as lines only once the rest fits, since until then all feet are large.
    """
    bins, count = fit.bins, max(_FEWEST_TRIED, len(fit) // 2)
    residual = residual_of(fit)
    peaks = _peaks(fit, covariance, residual, count, rng)
    poles = np.append(peaks, _flanks(fit, count // 3, rng))
    if tries_feet:
        feet = _distinct(bins, large_feet(fit, covariance, residual)[: 2 * count])
        poles = np.append(poles, feet[: count // 4])
    poles = 1j * poles.imag - np.clip(-poles.real, fit.priors.slowest, fit.priors.fastest)
    poles = poles[~(bins.overlaps(poles, rejected) > _ALIKE).any(axis=1)]
    if not len(poles):
        return fit
    products = Linearisation(fit, covariance).products(fit, poles)
    equations = Equations(fit, products, amplitude_sizes(fit), poles)
    precision, pull = _given_the_rest(equations, len(poles))
    hosts, overlaps = fit.host_signs(poles, np.zeros(len(poles))), bins.overlaps(poles, poles)
    is_open, index = np.ones(len(poles), bool), np.arange(2 * len(poles)).reshape(-1, 2)
    crowding = np.log(fit.crowding(poles))
    taken = np.zeros((0, len(pull)))  # the root of what the lines born so far explain
    own = precision[index[..., None], index[:, None]]
    for _ in range(most):
        pulls = pull[index]
        own[~is_open] = np.eye(2)
        real, free = pulls[:, 0] / own[:, 0, 0], np.linalg.solve(own, pulls[..., None])[..., 0]
        signs = np.where(hosts * real < 0, -np.inf, 0)
        signs = np.where(hosts == 0, fit.log_sign_probability(np.sign(real)), signs)
        ordinary = real * pulls[:, 0] / 2 + signs
        freed = (free * pulls).sum(axis=1) / 2 + 2 * np.log(FREE_PHASE_PROBABILITY)
        is_free = (hosts == 0) & (freed > _FREE_MARGIN * ordinary)
        gains = np.where(is_open, np.where(is_free, freed, ordinary) + crowding, -np.inf)
        if not gains[best := np.argmax(gains)] > _LEAST_GAIN:
            break
        amplitude = complex(*free[best]) if is_free[best] else real[best]
        fit = fit.with_lines(poles[[best]], amplitude * fit.turns(poles[[best]]), is_free[[best]])
        used = index[best, : 1 + is_free[best]]
        rows = precision[used] - taken[:, used].T @ taken
        rows = np.linalg.solve(
            np.linalg.cholesky(rows[:, used]), np.column_stack([rows, pull[used]])
        )
        pull, taken = pull - rows[:, -1] @ rows[:, :-1], np.vstack([taken, rows[:, :-1]])
        own = own - np.einsum("kia,kib->iab", rows[:, index], rows[:, index])
        is_open &= overlaps[best] < _APART
    return fit


def _given_the_rest(equations: Equations, count: int) -> tuple[NDArray, NDArray]:
    """The equations of the last `count` amplitudes, with all else integrated out."""
    size = len(equations.pull)
    new, old = np.r_[size - 2 - 2 * count : size - 2], np.r_[: size - 2 - 2 * count, -2, -1]
    order = np.append(old, new)
    factor, scale = scaled_factor(equations.precision[order].take(order, axis=1))
    white = solve_triangular(factor, equations.pull[order] * scale, lower=True, check_finite=False)
    root = factor[len(old) :, len(old) :] / scale[len(old) :, None]
    return root @ root.T, root @ white[len(old) :]


def _flanks(fit: LineList, count: int, rng: np.random.Generator) -> NDArray:
    """A line beside each of the strongest, where the residual hardly shows a missing one."""
    chosen = np.argsort(-fit.strengths)[:count]
    chosen = chosen[fit.strengths[chosen] > _SPLITTABLE]
    shifts = (
        fit.widths[chosen]
        * rng.uniform(*_FLANK_SHIFTS, len(chosen))
        * rng.choice([-1, 1], len(chosen))
    )
    decays = np.minimum(
        -fit.poles[chosen].real, fit.bins.width * rng.uniform(*_FLANK_DECAYS, len(chosen))
    )
    return 1j * (fit.poles[chosen].imag + shifts) - decays


def _peaks(
    fit: LineList, covariance: Covariance, residual: NDArray, count: int, rng: np.random.Generator
) -> NDArray:
    """The poles at which a line would gain most, roughly."""
    bins = fit.bins
    n_widths = np.log(2 * _FASTEST / (bins.width * bins.dwell)) / np.log(_WIDTH_STEP)
    decays = bins.width / 2 * _WIDTH_STEP ** np.arange(max(n_widths, 1))
    local = _LOCAL * max(noise.segment.half_length for noise in covariance)
    maps = list(_matched_filters(bins, covariance, residual, decays, local))
    narrow, is_near = decays[decays < local], bins.is_near(fit.poles)
    busy = [i for i, noise in enumerate(covariance) if len(noise.owners) > _BUSY and len(narrow)]

    def in_segment(number: int, offsets: NDArray) -> tuple[NDArray, NDArray]:
        noise = covariance[number]
        lines = lines_at(fit, fit.poles[is_near[number]], noise.segment.rotors)
        rows = noise.split(np.vstack([lines, residual[noise.segment.bins]]))[1]
        return _local_gains(bins, noise, rows, narrow, offsets)

    maps += spread(in_segment, busy, rng.random((len(busy), len(narrow))))
    poles, gains = map(np.concatenate, zip(*maps, strict=True))
    is_top = (gains > np.roll(gains, 1)) & (gains >= np.roll(gains, -1)) & (gains > _LEAST_GAIN / 2)
    poles = poles[is_top][np.argsort(-gains[is_top])[: 8 * count]]
    return _distinct(bins, poles)[:count]


def _distinct(bins: Bins, poles: NDArray) -> NDArray:
    return poles[~np.tril(bins.overlaps(poles, poles) > _ALIKE, -1).any(axis=1)]


def _matched_filters(
    bins: Bins, covariance: Covariance, residual: NDArray, decays: NDArray, local: float
) -> Iterator[tuple[NDArray, NDArray]]:
    series = to_samples(weighted(covariance, residual))
    starts, levels = np.array([(x.segment.omega[0], x.level) for x in covariance]).T
    is_plain = np.array([len(noise.owners) <= _BUSY for noise in covariance])
    for decay in decays:
        weights = np.exp(-decay * bins.dwell * np.arange(len(series)))
        weights = weights[weights > 1e-3]
        size = fft.next_fast_len(2 * len(weights))
        omega = 2 * np.pi * fft.fftfreq(size, bins.dwell)
        gains = np.abs(fft.fft(series[: len(weights)] * weights, size)) ** 2 / (
            2 * weights @ weights
        )
        scales = levels**2 * (is_plain if decay < local else _BROAD_BOOST)
        yield 1j * omega - decay, gains * scales[np.searchsorted(starts[1:], omega)]


def _local_gains(
    bins: Bins, noise: SegmentNoise, rows: NDArray, decays: NDArray, offsets: NDArray
) -> tuple[NDArray, NDArray]:
    """With the segment's own covariance, and its lines nearly free."""
    low, high = noise.segment.omega[[0, -1]]
    steps = np.maximum(_GRID * decays, np.pi / bins.duration)
    grids = [np.arange(low + x * step, high, step) for x, step in zip(offsets, steps, strict=True)]
    poles = np.concatenate([1j * grid - decay for grid, decay in zip(grids, decays, strict=True)])
    basis = np.linalg.qr(rows[:-1].T / np.linalg.norm(rows[:-1], axis=1)).Q
    residual = rows[-1] - _EXPLAINED * basis @ (rows[-1] @ basis.conj())
    lost = [np.sqrt(_LOST_TO_LINES) * basis, np.sqrt(_LOST_TO_WINGS) * noise.smooth]
    directions, gains = np.column_stack([*lost, residual]).conj().astype(np.complex64), []
    whiten = noise.whiten.in_single_precision()
    for own in np.array_split(poles, -(-len(poles) // _AT_ONCE)):
        white = whiten(lorentzians(own, noise.segment.rotors, *bins.sampling).astype(np.complex64))
        along, energy = np.abs(white @ directions) ** 2, np.vecdot(white, white).real
        left = np.maximum(energy - along[:, :-1].sum(axis=1), (1 - _LOST_TO_LINES) * energy)
        gains.append(along[:, -1] / left / 2)
    return poles, np.concatenate(gains)
