"""New lines: many at once, each judged with all the parameters of the others free."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray
from scipy import fft
from scipy.linalg import solve_triangular

from nmrmodels.core.threads import spread
from nmrmodels.spectrum.bins import Bins, to_samples
from nmrmodels.spectrum.covariance import Block
from nmrmodels.spectrum.equations import Columns, Equations, amplitude_sizes, scaled_factor
from nmrmodels.spectrum.fit import FREE_PHASE_PROBABILITY, Fit
from nmrmodels.spectrum.lorentzians import lorentzians

# These only choose what is tried. Whether a line stays is settled by its odds.
_LEAST_GAIN = 11.0  # in log likelihood, which is about what a faint line's priors cost
_FEWEST_TRIED = 80
_WIDTH_STEP = 2.2  # between matched filters; a line between two of them loses 4% of its gain
_FASTEST = 0.3  # the broadest filter's decay over a dwell time
_GRID = 0.7  # half-widths between the places tried; a line between two loses 3% of its gain
_BUSY = 6  # components; with more, a segment's covariance changes which lines are likely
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
    fit: Fit, blocks: list[Block], shunned: NDArray, most: int, rng: np.random.Generator
) -> Fit:
    """With at most `most` further lines, and none like the `shunned` poles."""
    bins, count = fit.bins, max(_FEWEST_TRIED, len(fit) // 2)
    poles = np.append(_peaks(fit, blocks, count, rng), _flanks(fit, count // 3, rng))
    poles = 1j * poles.imag - np.clip(-poles.real, fit.beliefs.slowest, fit.beliefs.fastest)
    poles = poles[~(bins.overlaps(poles, shunned) > _ALIKE).any(axis=1)]
    if not len(poles):
        return fit
    products = Columns.of(fit, blocks, poles).products()
    equations = Equations.of(fit, products, amplitude_sizes(fit), poles)
    precision, pull = _given_the_rest(equations, len(poles))
    hosts, overlaps = fit.host_signs(poles, np.zeros(len(poles))), bins.overlaps(poles, poles)
    is_open, index = np.ones(len(poles), bool), np.arange(2 * len(poles)).reshape(-1, 2)
    crowding = np.log(fit.crowding(poles))
    for _ in range(most):
        own, pulls = precision[index[..., None], index[:, None]], pull[index]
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
        links = np.linalg.solve(precision[np.ix_(used, used)], precision[used])
        pull, precision = pull - pull[used] @ links, precision - precision[:, used] @ links
        is_open &= overlaps[best] < _APART
    return fit


def _given_the_rest(equations: Equations, count: int) -> tuple[NDArray, NDArray]:
    """The equations of the last `count` amplitudes, with all else integrated out."""
    size = len(equations.pull)
    new, old = np.r_[size - 2 - 2 * count : size - 2], np.r_[: size - 2 - 2 * count, -2, -1]
    factor, scale = scaled_factor(equations.precision[np.ix_(old, old)])
    links = np.column_stack([equations.precision[np.ix_(old, new)], equations.pull[old]])
    links = solve_triangular(factor, links * scale[:, None], lower=True, check_finite=False)
    explained = links[:, :-1].T @ links
    return equations.precision[np.ix_(new, new)] - explained[:, :-1], equations.pull[
        new
    ] - explained[:, -1]


def _flanks(fit: Fit, count: int, rng: np.random.Generator) -> NDArray:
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


def _peaks(fit: Fit, blocks: list[Block], count: int, rng: np.random.Generator) -> NDArray:
    """The poles at which a line would gain most, roughly."""
    bins, columns = fit.bins, Columns.of(fit, blocks)
    n_widths = np.log(2 * _FASTEST / (bins.width * bins.dwell)) / np.log(_WIDTH_STEP)
    decays = bins.width / 2 * _WIDTH_STEP ** np.arange(max(n_widths, 1))
    local = _LOCAL * max(block.segment.half_length for block in blocks)
    maps = list(_matched_filters(bins, blocks, columns.residual, decays, local))
    narrow = decays[decays < local]
    busy = [i for i, block in enumerate(blocks) if len(block.owners) > _BUSY and len(narrow)]

    def in_segment(number: int, offsets: NDArray) -> tuple[NDArray, NDArray]:
        n_own = np.count_nonzero(columns.indices[number] < 2 * len(fit))
        rows = columns.local[number][-n_own - 1 :]
        return _local_gains(bins, blocks[number], rows, narrow, offsets)

    maps += spread(in_segment, busy, rng.random((len(busy), len(narrow))))
    poles, gains = map(np.concatenate, zip(*maps, strict=True))
    is_top = (gains > np.roll(gains, 1)) & (gains >= np.roll(gains, -1)) & (gains > _LEAST_GAIN / 2)
    poles = poles[is_top][np.argsort(-gains[is_top])[: 8 * count]]
    return poles[~np.tril(bins.overlaps(poles, poles) > _ALIKE, -1).any(axis=1)][:count]


def _matched_filters(
    bins: Bins, blocks: list[Block], residual: NDArray, decays: NDArray, local: float
) -> Iterator[tuple[NDArray, NDArray]]:
    weighted = np.concatenate([x.whiten.solve(residual[x.segment.bins]) for x in blocks])
    series = to_samples(weighted)
    starts, levels = np.array([(x.segment.omega[0], x.level) for x in blocks]).T
    is_plain = np.array([len(block.owners) <= _BUSY for block in blocks])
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
    bins: Bins, block: Block, rows: NDArray, decays: NDArray, offsets: NDArray
) -> tuple[NDArray, NDArray]:
    """With the segment's own covariance, and its lines nearly free."""
    low, high = block.segment.omega[[0, -1]]
    steps = np.maximum(_GRID * decays, np.pi / bins.duration)
    grids = [np.arange(low + x * step, high, step) for x, step in zip(offsets, steps, strict=True)]
    poles = np.concatenate([1j * grid - decay for grid, decay in zip(grids, decays, strict=True)])
    basis = np.linalg.qr(rows[:-1].T / np.linalg.norm(rows[:-1], axis=1)).Q
    residual = rows[-1] - _EXPLAINED * basis @ (rows[-1] @ basis.conj())
    lost = [np.sqrt(_LOST_TO_LINES) * basis, np.sqrt(_LOST_TO_WINGS) * block.smooth]
    directions, gains = np.column_stack([*lost, residual]).conj(), []
    for own in np.array_split(poles, -(-len(poles) // _AT_ONCE)):
        white = block.whiten(lorentzians(own, block.segment.rotors, *bins.sampling))
        along, energy = np.abs(white @ directions) ** 2, np.vecdot(white, white).real
        left = np.maximum(energy - along[:, :-1].sum(axis=1), (1 - _LOST_TO_LINES) * energy)
        gains.append(along[:, -1] / left / 2)
    return poles, np.concatenate(gains)
