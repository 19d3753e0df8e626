"""The noise and the shape error together, as one covariance for each segment.

The shape error is that of `core.shape_error`, about the lines of a fit. Segments are independent,
and each has a noise level of its own, which allows for a receiver's filter. Each also has a jitter:
noise in proportion to the lines' heights, as an unsteady field or receiver gives.
"""

from dataclasses import dataclass, replace
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import block_diag

from nmrmodels.core.low_rank import Whitener
from nmrmodels.core.shape_error import departed, differences
from nmrmodels.core.threads import spread
from nmrmodels.spectrum.bins import N_NODES, Segment
from nmrmodels.spectrum.fit import Fit
from nmrmodels.spectrum.lorentzians import lorentzians

LARGEST_ERROR = 0.14  # of a line's ε; with more, unresolved splittings would stay hidden in it
_CEILING = 0.05  # of a line, the most that one component may be, lest it stand in for the line
_DETECTABLE = 0.4  # σ; a smaller component changes no weight by more than 8%
_PULL = 3.0  # components' worth, by which each line's ε is drawn to the typical one
_RELATIVE_ERRORS = (0.5, 3.0)  # the range of a line's ε over the typical one
_MOST_SAY = 5.0  # components' worth, so that the strongest line alone does not set the typical ε
_LEVEL_SCATTER = 0.15  # in the log of a segment's level, which is 3.5 times that of chance
_ROUGH_MARGIN = 1.3  # a level may exceed that of the residual's steps by this; the rest is signal
_USUAL_JITTER, _LARGEST_JITTER = 0.002, 0.02  # more would hide satellites on a line's wing
# Whatever its ε, a line may have this share of its area in feet so many times as wide. They stand
# for sidebands and satellites too faint to be lines, and make an area as uncertain as its wings.
_FOOT_SHARE, _FOOT_WIDTHS = 0.02, np.array([8, 24, 72])
_SOLVENT_SLACK = 10.0  # times the largest ε and jitter, lest a solvent bend the envelope to itself
_ERROR_OVER_JITTER = 2.5  # at least, for a solvent: jitter would hide that its shape is its own
_LINES_AT_ONCE = 4  # on one thread, so that their values stay in the cache
_EDGE_FALL = 0.5  # from each order of an edge's polynomial to the next


class Noises(NamedTuple):
    """Each segment's level over σ, and its jitter."""

    levels: NDArray
    jitters: NDArray

    @classmethod
    def usual(cls, n_segments: int) -> "Noises":
        return cls(np.ones(n_segments), np.full(n_segments, _USUAL_JITTER))


@dataclass(frozen=True, eq=False)
class Block:
    """A segment's whitener, with the components of the lines near it and the line of each.

    The whitened interpolation from the nodes is ``(smooth @ from_nodes).T``.
    """

    segment: Segment
    level: float
    jitter: float
    powers: NDArray  # of the lines, in each bin
    whiten: Whitener
    components: NDArray
    owners: NDArray
    smooth: NDArray
    from_nodes: NDArray


class _Functions:
    """The functions of shape error about each line, as weights on plain Lorentzians.

    They are its principal components, the terms of any envelope of its own, and then its feet.
    """

    def __init__(self, fit: Fit) -> None:
        bins, (sizes, vectors), errors = fit.bins, _components(), fit.errors[:, None]
        departures = departed(fit.poles, bins.duration)
        # A departure narrower than a line that outlasts the record would grow.
        decays = np.minimum(departures.real, fit.poles.real[:, None] / 4)
        # A solvent gets an envelope of its own, lest it bend the shared one.
        excess = np.maximum(errors - LARGEST_ERROR, 0)
        own = bins.envelope.poles if excess.any() else np.zeros(0)
        terms = bins.envelope_terms if excess.any() else np.zeros((0, 0))
        offsets = np.append(own, -bins.width * _FOOT_WIDTHS)
        self._poles = np.hstack([decays + 1j * departures.imag, fit.poles[:, None] + offsets])
        self._sampling, n_feet = bins.sampling, len(_FOOT_WIDTHS)
        self._weights = block_diag(vectors, terms, np.eye(n_feet)).astype(complex)
        self._weights[-n_feet:, 0] = -1

        ceilings = _CEILING * np.maximum(errors / LARGEST_ERROR, 1)
        is_seen = fit.strengths[:, None] * errors * sizes > _DETECTABLE
        spreads = is_seen * errors / np.hypot(1, errors * sizes / ceilings)
        feet = np.full((len(fit), n_feet), _FOOT_SHARE)
        scales = np.hstack([spreads, excess.repeat(len(terms), axis=1), feet])
        self._scales = np.abs(fit.amplitudes)[:, None] * scales
        has_feet = fit.strengths * _FOOT_SHARE * (fit.errors > 0) > _DETECTABLE
        self.lines = np.flatnonzero(is_seen.any(axis=1) | has_feet)

    def at(self, lines: NDArray, rotors: NDArray) -> tuple[NDArray, NDArray, NDArray]:
        """Over function: its values, its place in `lines`, and whether it is a foot."""
        plain = lorentzians(self._poles[lines].ravel(), rotors, *self._sampling)
        plain = plain.reshape(len(lines), self._poles.shape[1], rotors.shape[1])
        scales = self._scales[lines]
        used = np.flatnonzero(scales.any(axis=0))
        values = (scales[:, used, None] * self._weights[used]) @ plain
        places, kinds = np.nonzero(scales[:, used])
        return values[places, kinds], places, used[kinds] >= scales.shape[1] - len(_FOOT_WIDTHS)


def covariance(fit: Fit, noises: Noises) -> list[Block]:
    bins, functions = fit.bins, _Functions(fit)
    lines = functions.lines
    is_near = bins.is_near(fit.poles[lines])

    def wings_of(chosen: NDArray) -> NDArray:
        """Over (segment, node, node), the covariance that these lines give to distant segments."""
        values, places, _ = functions.at(lines[chosen], bins.node_rotors)
        values = values.reshape(-1, len(bins.segments), N_NODES).transpose(1, 2, 0)
        values = values * ~is_near[:, None, chosen[places]]
        return values @ values.conj().mT

    def block_of(
        segment: Segment, near: NDArray, far: NDArray, level: float, jitter: float
    ) -> Block:
        variances, vectors = np.linalg.eigh(far)
        own, places, is_foot = functions.at(lines[near], segment.rotors)
        rows = [own, (vectors * np.sqrt(np.abs(variances))).T @ segment.interpolation]
        if segment.is_edge:
            size = np.abs(bins.spectrum[segment.bins]).mean() * _EDGE_FALL ** np.arange(N_NODES)
            rows.append(size[:, None] * segment.polynomials)
        shapes = lorentzians(fit.poles[lines[near]], segment.rotors, *bins.sampling)
        powers = np.abs(fit.amplitudes[lines[near]]) ** 2 @ np.abs(shapes) ** 2
        whiten = Whitener.of(np.vstack(rows), np.sqrt(level**2 + jitter**2 * powers))
        smooth, from_nodes = np.linalg.qr(whiten(segment.interpolation).T)
        components, owners = own[~is_foot], lines[near][places[~is_foot]]
        return Block(segment, level, jitter, powers, whiten, components, owners, smooth, from_nodes)

    groups = np.array_split(np.argsort(fit.strengths[lines]), 1 + len(lines) // _LINES_AT_ONCE)
    distant = np.sum(spread(wings_of, groups), axis=0)
    return spread(block_of, bins.segments, is_near, distant, *noises)


def learn_noises(fit: Fit, blocks: list[Block], residual: NDArray, with_levels: bool) -> Noises:
    """MacKay's update of each segment's jitter, and a robust one of its level."""
    noises = []
    for block in blocks:
        own, variances = residual[block.segment.bins], block.jitter**2 * block.powers
        squares = variances @ np.abs(block.whiten.solve(own)) ** 2 / 2
        ratio = (squares + 1) / (variances @ block.whiten.precisions() + 1)
        white = block.whiten(own[None])[0] * block.level
        steps = np.median(np.abs(np.diff(white))) / np.sqrt(2)
        level = min(np.median(np.abs(white)), _ROUGH_MARGIN * steps) / np.sqrt(2 * np.log(2))
        is_unusual = with_levels and abs(np.log(level := max(level, 1e-3))) > _LEVEL_SCATTER
        is_solvent = fit.is_solvent[block.owners].any()
        jitter = min(block.jitter * np.sqrt(ratio), _LARGEST_JITTER * _SOLVENT_SLACK**is_solvent)
        noises.append((level if is_unusual else 1.0, jitter))
    levels, jitters = np.transpose(noises)
    # A filter that weakens the noise also bends the lines, so such a segment gets no more weight.
    usual = np.median(levels[[not block.segment.is_edge for block in blocks]])
    return Noises(np.maximum(levels, usual), jitters)


def learn_errors(fit: Fit, blocks: list[Block], residual: NDArray) -> tuple[Fit, float]:
    """MacKay's update of each ε, and the number of components that the data settle.

    `blocks` must come from these same lines.
    """
    squares, freedom, jitters = np.zeros((3, len(fit)))
    for block in blocks:
        own = residual[block.segment.bins]
        pulls = block.components.conj() @ block.whiten.solve(own)
        shares = np.linalg.norm(block.whiten(block.components), axis=1) ** 2
        squares += np.bincount(block.owners, np.abs(pulls) ** 2 / 2, len(fit))
        freedom += np.bincount(block.owners, shares, len(fit))
        jitters[block.owners] = np.maximum(jitters[block.owners], block.jitter)
    typical, variances = fit.shape_error, fit.errors**2
    if freedom.sum() > 1:
        logs = np.log(variances * (squares + 1e-9) / (freedom + 1e-9))
        typical = np.exp(np.average(logs, weights=np.minimum(freedom, _MOST_SAY)) / 2)
        typical = min(typical, LARGEST_ERROR / 2)
    errors = np.sqrt((variances * squares + _PULL * typical**2) / (freedom + _PULL))
    usual = np.minimum(np.clip(errors / typical, *_RELATIVE_ERRORS) * typical, LARGEST_ERROR)
    errors = np.maximum(errors, _ERROR_OVER_JITTER * jitters)
    errors = np.clip(errors, usual, np.where(fit.is_solvent, _SOLVENT_SLACK * LARGEST_ERROR, usual))
    fit = replace(fit, errors=errors, shape_error=float(typical))
    return fit, float(freedom.sum())


@cache
def _components() -> tuple[NDArray, NDArray]:
    """The principal components of a line's shape error: relative sizes, and weights."""
    poles = departed(np.array(-1 + 0j), np.inf)
    gram = -2 / (poles.conj()[:, None] + poles)
    variances, vectors = np.linalg.eigh(differences().conj() @ gram @ differences().T)
    return np.sqrt(np.abs(variances[::-1])), vectors[:, ::-1].T @ differences()
