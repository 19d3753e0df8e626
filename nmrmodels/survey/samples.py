"""Bad samples: spikes, clipping and a spoilt start. Each gets a column of its own."""

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import median_filter

from nmrmodels.core.segments.bins import to_samples
from nmrmodels.core.segments.covariance import Covariance, weighted
from nmrmodels.survey.climb import climb
from nmrmodels.survey.equations import Equations
from nmrmodels.survey.linearisation import residual_of
from nmrmodels.survey.lines import LineList
from nmrmodels.survey.odds import log_evidence, pruned

MOST_BAD = 256  # each is a column in every segment

_SIGNIFICANT = 40.0  # a χ² that one sample of noise in 5e8 reaches
_NEIGHBOURS = 21  # whose median a burst of up to ten samples leaves alone
_STANDS_OUT = 30.0  # times the neighbours' median power
# So few neighbours are often low by chance. No noise, even in one channel alone, reaches 15 times
# the highest decile of some 200 samples' power.
_REACH, _ABOVE_DECILE = 100, 15.0
_MOST_GROSS = 8  # more are the echoes of evenly spaced lines
_FEWEST_CLIPPED = 3  # samples at the very same extreme
_CLIPPED_SIZE = 30.0  # σ: below it, a digitiser's few levels repeat by chance
_LONGEST_START = 24  # samples
_SPOILT_SHARE = 0.05  # of the signal; a smaller error at the start passes for a baseline


def gross_spikes(values: NDArray) -> NDArray:
    """The samples that stand far above the FID about them."""
    power = np.abs(values) ** 2
    around = median_filter(power, _NEIGHBOURS, mode="mirror")
    found = np.flatnonzero((power > _STANDS_OUT * around) & (around > 0))
    found = found[found > _NEIGHBOURS // 2]
    deciles = [np.quantile(power[max(x - _REACH, 0) : x + _REACH], 0.9) for x in found]
    found = found[power[found] > _ABOVE_DECILE * np.array(deciles)]
    return found if len(found) <= _MOST_GROSS else found[:0]


def clipped_samples(values: NDArray, sigma: float) -> NDArray:
    """Those in which a channel has the very value that limits the whole FID."""
    sizes = np.abs([values.real, values.imag])
    found = np.flatnonzero((sizes >= (1 - 1e-12) * sizes.max()).any(axis=0))
    is_clipped = len(found) >= _FEWEST_CLIPPED and sizes.max() > _CLIPPED_SIZE * sigma
    return found if is_clipped else found[:0]


def with_spikes(fit: LineList, covariance: Covariance) -> LineList:
    """With the samples marked as bad whose residual stands out from their neighbours'."""
    pulls = to_samples(weighted(covariance, residual_of(fit)))
    precision = np.concatenate([x.whiten.precisions() for x in covariance]).mean()
    scores = np.abs(pulls) ** 2 / precision
    around = median_filter(scores, _NEIGHBOURS, mode="mirror")
    is_spike = (scores > _SIGNIFICANT) & (scores > _STANDS_OUT * around)
    # At the start a missing broad line would look the same, and the transform wraps it to the end.
    is_spike[: _NEIGHBOURS // 4] = is_spike[-_LONGEST_START:] = False
    found = np.flatnonzero(is_spike)
    bad = {*fit.bins.bad_samples, *found}
    if not len(fit.bins.bad_samples) < len(bad) <= MOST_BAD:
        return fit
    return climb(fit.with_bad_samples(bad), covariance, 0).fit


def with_spoilt_start(fit: LineList, covariance: Covariance) -> LineList:
    """With the first samples marked as bad, if that has more evidence than very broad lines."""
    bins = fit.bins
    is_brief = -fit.poles.real * bins.dwell * _LONGEST_START > 1
    time, size = bins.time[:_LONGEST_START], np.abs(bins.values[:_LONGEST_START]).max()
    brief = fit.amplitudes[is_brief] @ np.exp(np.outer(fit.poles[is_brief], time))
    if np.abs(brief[1:]).max() < _SPOILT_SHARE * size:
        return fit

    def without(count: int, lines: LineList) -> Equations:
        return climb(lines.with_bad_samples([*bins.bad_samples, *range(count)]), covariance, 2)

    trial = without(_LONGEST_START, fit.take(~is_brief))
    usual = trial.fit.n_usual_transients
    errors = trial.fit.transients @ trial.fit.bins.transient_samples[:, :_LONGEST_START]
    spoilt = np.flatnonzero(np.abs(errors) > max(_SPOILT_SHARE * size, _SIGNIFICANT**0.5))
    if not len(spoilt) or spoilt[-1] >= _LONGEST_START - usual:
        return fit
    trial = without(spoilt[-1] + 1, pruned(trial)[0])
    return max(climb(fit, covariance, 0), trial, key=lambda x: log_evidence(x, covariance)).fit
