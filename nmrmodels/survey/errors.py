"""The sizes of the noise and of the shape error about a list of lines, and how they are learnt.

The shape error is that of `core.shape_error`.
"""

from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import block_diag

from nmrmodels.core.segments.bins import N_NODES
from nmrmodels.core.segments.covariance import Covariance, Errors, covariance_of
from nmrmodels.core.shape_error import departed, differences
from nmrmodels.survey.lines import LineList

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
_LARGE_FOOT = 2.5  # prior sds
_SOLVENT_SLACK = 10.0  # times the largest ε and jitter, lest a solvent bend the envelope to itself
_ERROR_OVER_JITTER = 2.5  # at least, for a solvent: jitter would hide that its shape is its own
_EDGE_FALL = 0.5  # from each order of an edge's polynomial to the next


class Noises(NamedTuple):
    """Each segment's level over σ, and its jitter."""

    levels: NDArray
    jitters: NDArray

    @classmethod
    def usual(cls, n_segments: int) -> "Noises":
        return cls(np.ones(n_segments), np.full(n_segments, _USUAL_JITTER))


def errors_about(fit: LineList, noises: Noises) -> Errors:
    """A line's components are the principal ones, any envelope of its own, and then its feet."""
    bins, (sizes, vectors), errors = fit.bins, _components(), fit.errors[:, None]
    departures = departed(fit.poles, bins.duration)
    # A departure narrower than a line that outlasts the record would grow.
    decays = np.minimum(departures.real, fit.poles.real[:, None] / 4)
    # A solvent gets an envelope of its own, lest it bend the shared one.
    excess = np.maximum(errors - LARGEST_ERROR, 0)
    own = bins.envelope.poles if excess.any() else np.zeros(0)
    terms = bins.envelope_terms if excess.any() else np.zeros((0, 0))
    offsets, n_feet = np.append(own, -bins.width * _FOOT_WIDTHS), len(_FOOT_WIDTHS)
    departures = np.hstack([decays + 1j * departures.imag, fit.poles[:, None] + offsets])
    weights = block_diag(vectors, terms, np.eye(n_feet)).astype(complex)
    weights[-n_feet:, 0] = -1

    ceilings = _CEILING * np.maximum(errors / LARGEST_ERROR, 1)
    is_seen = fit.strengths[:, None] * errors * sizes > _DETECTABLE
    spreads = is_seen * errors / np.hypot(1, errors * sizes / ceilings)
    feet = np.full((len(fit), n_feet), _FOOT_SHARE)
    scales = np.hstack([spreads, excess.repeat(len(terms), axis=1), feet])
    has_feet = (fit.strengths * _FOOT_SHARE > _DETECTABLE) & (fit.errors > 0)
    scales *= (np.abs(fit.amplitudes) * (is_seen.any(axis=1) | has_feet))[:, None]

    edges = [np.abs(bins.spectrum[x.bins]).mean() if x.is_edge else 0 for x in bins.segments]
    baselines = np.outer(edges, _EDGE_FALL ** np.arange(N_NODES))
    amplitudes = np.abs(fit.amplitudes)
    return Errors(fit.poles, amplitudes, departures, weights, scales, *noises, baselines)


def covariance_about(fit: LineList, noises: Noises) -> Covariance:
    return covariance_of(fit.bins, errors_about(fit, noises))


def large_feet(fit: LineList, covariance: Covariance, residual: NDArray) -> NDArray:
    """Poles for the broad lines that feet may be standing in for, the likeliest first."""
    poles, sizes = [np.zeros(0, complex)], [np.zeros(0)]
    for noise in covariance:
        is_foot = noise.kinds >= -len(_FOOT_WIDTHS)
        pulls = noise.components[is_foot].conj() @ noise.whiten.solve(residual[noise.segment.bins])
        widths = fit.bins.width * _FOOT_WIDTHS[noise.kinds[is_foot]]
        poles.append(noise.peaks[is_foot] - widths)
        sizes.append(np.abs(pulls))
    order = np.argsort(-(size := np.concatenate(sizes)))
    return np.concatenate(poles)[order[size[order] > _LARGE_FOOT]]


def learn_noises(
    fit: LineList, covariance: Covariance, residual: NDArray, with_levels: bool
) -> Noises:
    """MacKay's update of each segment's jitter, and a robust one of its level."""
    noises = []
    for noise in covariance:
        own, variances = residual[noise.segment.bins], noise.jitter**2 * noise.powers
        squares = variances @ np.abs(noise.whiten.solve(own)) ** 2 / 2
        ratio = (squares + 1) / (variances @ noise.whiten.precisions() + 1)
        white = noise.whiten(own[None])[0] * noise.level
        steps = np.median(np.abs(np.diff(white))) / np.sqrt(2)
        level = min(np.median(np.abs(white)), _ROUGH_MARGIN * steps) / np.sqrt(2 * np.log(2))
        is_unusual = with_levels and abs(np.log(level := max(level, 1e-3))) > _LEVEL_SCATTER
        slack = _SOLVENT_SLACK if fit.is_solvent[noise.owners].any() else 1
        jitter = min(noise.jitter * np.sqrt(ratio), _LARGEST_JITTER * slack)
        noises.append((level if is_unusual else 1.0, jitter))
    levels, jitters = np.transpose(noises)
    # A filter that weakens the noise also bends the lines, so such a segment gets no more weight.
    usual = np.median(levels[[not noise.segment.is_edge for noise in covariance]])
    return Noises(np.maximum(levels, usual), jitters)


def learn_errors(
    fit: LineList, covariance: Covariance, residual: NDArray
) -> tuple[LineList, float]:
    """MacKay's update of each ε, and the number of components that the data settle.

    `covariance` must come from these same lines.
    """
    squares, freedom, jitters = np.zeros((3, len(fit)))
    for noise in covariance:
        own = residual[noise.segment.bins]
        scaled = noise.kinds < -len(_FOOT_WIDTHS)
        components, owners = noise.components[scaled], noise.owners[scaled]
        pulls = components.conj() @ noise.whiten.solve(own)
        shares = np.linalg.norm(noise.whiten(components), axis=1) ** 2
        squares += np.bincount(owners, np.abs(pulls) ** 2 / 2, len(fit))
        freedom += np.bincount(owners, shares, len(fit))
        jitters[owners] = np.maximum(jitters[owners], noise.jitter)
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
