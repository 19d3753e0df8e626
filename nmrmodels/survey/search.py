"""The most probable lines of a whole spectrum, and the noise and shape error that go with them."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import count

import numpy as np
from numpy.typing import NDArray

from nmrmodels.core.envelope import Envelope
from nmrmodels.core.segments.bins import Bins
from nmrmodels.core.segments.covariance import Covariance, Errors, covariance_of
from nmrmodels.survey.births import births
from nmrmodels.survey.climb import climb
from nmrmodels.survey.equations import Equations
from nmrmodels.survey.errors import (
    LARGEST_ERROR,
    Noises,
    covariance_about,
    errors_about,
    learn_errors,
    learn_noises,
)
from nmrmodels.survey.linearisation import NONE, residual_of
from nmrmodels.survey.lines import LineList, PriorSummary
from nmrmodels.survey.odds import log_evidence, pruned
from nmrmodels.survey.samples import with_spikes, with_spoilt_start
from nmrmodels.survey.start import agreement, calls_for_long_delay, phased, typical, with_peaks

_PHASE_ERROR, _SHAPE_ERROR = 0.03, 0.025  # to start from; more would hide close splittings for good
SOLVENT_ERROR = 0.5  # to start from, so that the other lines settle the envelope
_ANY_PHASE = 0.5  # radians: an error that lets each line show its own phase
_BETTER_PHASING = 0.05  # in the lines' mean cosine, which a turn of 0.3 radians loses
_STIFF = 0.003  # the envelope's first prior, lest it take up a splitting that most peaks have
_EARLY_ROUNDS = 2  # while strong lines are missing, they would be learnt as noise
_IN_PHASE_ROUNDS = (0, 1, 3)  # whose births are tried with free lines made ordinary
_FEWEST_ROUNDS, _MOST_ROUNDS = 5, 12
_SETTLED = 0.03  # of the lines: a round that changes fewer ends the search
# The search restarts if the fitted width over the guessed one is outside these. Too narrow a guess
# only costs time, and suits the sharpest lines of a mixed spectrum.
_WIDTH_RATIOS = (0.5, 4.0)
_FREEING_ROUNDS = 2
_HARDLY_IN_PHASE = 0.1  # the cosine of a phase that no ordinary lines could give
_SAME = 0.5  # the overlap of two dropped lines that are one


@dataclass(frozen=True, eq=False)
class Found:
    """`changed` has the poles that the last round added or dropped, if it was not `settled`."""

    equations: Equations
    covariance: Covariance
    errors: Errors
    shape_errors: NDArray  # the ε of the peaks of `errors`
    changed: NDArray
    n_components: float  # of the shape error, that the data settle

    @cached_property
    def log_evidence(self) -> float:
        return log_evidence(self.equations, self.covariance)

    def is_exact(self) -> bool:
        """Whether plain Lorentzians fit as well, but for what the further terms gain by chance."""
        fit, levels = self.equations.fit, np.array([noise.level for noise in self.covariance])
        bins = replace(fit.bins, envelope=Envelope.flat())
        plain = replace(fit, bins=bins, envelope=NONE, errors=0 * fit.errors)
        excess = (
            climb(plain, covariance_about(plain, Noises(levels, 0 * levels)), 6).value
            - self.equations.value
        )
        return excess < 4 * (self.n_components + len(fit.envelope))


def first_lines(bins: Bins, priors: PriorSummary) -> LineList:
    empty = LineList.empty(bins, _PHASE_ERROR, _SHAPE_ERROR)
    return phased(with_peaks(replace(empty, priors=priors)))


def search(
    fit: LineList,
    restart: Callable[[float], LineList] | None,
    max_lines: int,
    rng: np.random.Generator,
    next_rng: Callable[[LineList], np.random.Generator | None],
) -> Found:
    """Rounds of climbing, learning, dropping and adding, until the lines settle.

    `restart` gives the first lines for another typical width. Once that is settled, `next_rng`
    gives each round's random numbers in place of `rng`. It stops the search by giving None.
    """
    noises, dropped, rejected, n_components = Noises.usual(len(fit.bins.segments)), NONE, NONE, 0.0
    priors, fit = fit.priors, fit.take(np.argsort(-fit.strengths)[:max_lines])
    fit = fit.with_priors(envelope_sd=min(_STIFF, priors.envelope_sd))
    fit = replace(fit, errors=fit.errors + LARGEST_ERROR / 2)
    # A broad line makes no first peak. Were it still missing, the others would move to make it up.
    covariance = covariance_about(fit, noises)
    fit = with_spikes(climb(fit, covariance, 0).fit, covariance)
    fit = births(fit, covariance, NONE, max_lines - len(fit), rng)
    fit = phased(climb(fit, covariance, 5).fit)
    fit = replace(fit, errors=np.where(fit.is_solvent, SOLVENT_ERROR, fit.shape_error))
    guessed = fit.bins.width
    for number in range(_MOST_ROUNDS):
        if number == _EARLY_ROUNDS - 1 and len(fit):
            bins = fit.bins.for_width(typical(-fit.poles.real, fit.strengths))
            fit = replace(fit, bins=bins, envelope=0 * fit.envelope, priors=priors)
        covariance = covariance_about(fit, noises)
        if abs(number - _EARLY_ROUNDS) == 1:
            fit = _rephased(fit, covariance)
        equations = climb(fit, covariance, 3)
        residual = residual_of(equations.fit)
        noises = learn_noises(equations.fit, covariance, residual, number >= _EARLY_ROUNDS)
        if number >= _EARLY_ROUNDS:
            learnt, n_components = learn_errors(equations.fit, covariance, residual)
            equations = replace(equations, fit=learnt)
        fit, gone = pruned(equations)
        if len(gone):
            fit, more = pruned(equations := climb(fit, covariance, 1, equations))
            fit, gone = climb(fit, covariance, 0, equations).fit, np.append(gone, more)
        if not number:
            fit = with_spoilt_start(fit, covariance)
        fit = with_spikes(fit, covariance)
        if number in _IN_PHASE_ROUNDS and fit.is_free.any():
            fit = climb(_in_phase(fit), covariance, 1).fit
        if number == _EARLY_ROUNDS and restart and len(fit):
            width = typical(fit.widths, fit.strengths)
            if not _WIDTH_RATIOS[0] < width / guessed < _WIDTH_RATIOS[1]:
                return search(restart(width), None, max_lines, rng, next_rng)
        if number > _EARLY_ROUNDS:  # a line that is dropped twice would be born for ever
            rejected = np.append(
                rejected, gone[(fit.bins.overlaps(gone, dropped) > _SAME).any(axis=1)]
            )
            dropped = np.append(dropped, gone)
        before, fit = (
            len(fit),
            births(fit, covariance, rejected, max_lines - len(fit), rng, number >= _EARLY_ROUNDS),
        )
        changed = np.append(gone, fit.poles[before:])
        if len(fit) > before:
            fit = climb(fit, covariance, 2).fit
        if number + 1 >= _FEWEST_ROUNDS and len(changed) <= 1 + _SETTLED * len(fit):
            changed = NONE
            break
        if (later := next_rng(fit)) is None:
            break
        rng = later if number >= _EARLY_ROUNDS else rng
    fit = replace(fit, priors=priors)
    fit = fit.take(np.argsort(fit.poles.imag))
    covariance = covariance_of(fit.bins, errors := errors_about(fit, noises))
    equations = polished(climb(fit, covariance, 4), covariance)
    return Found(equations, covariance, errors, fit.errors, changed, n_components)


def polished(equations: Equations, covariance: Covariance) -> Equations:
    """With no line left to drop. Lines may be freed for a while only, or this might not end."""
    for number in count():
        fit, gone = pruned(equations)
        was_free = equations.fit.is_free[~np.isin(equations.fit.poles, gone)]
        is_free = fit.is_free & (was_free | (number < _FREEING_ROUNDS))
        if not len(gone) and (is_free == was_free).all():
            break
        equations = climb(replace(fit, is_free=is_free), covariance, 2, equations)
    return equations


def _in_phase(fit: LineList) -> LineList:
    """Two lines with opposite errors of phase can pass for several ordinary ones."""
    is_turned = np.abs(fit.phased.real) < _HARDLY_IN_PHASE * np.abs(fit.phased)
    return replace(fit, is_free=fit.is_free & (fit.is_solvent | is_turned))


def _rephased(fit: LineList, covariance: Covariance) -> LineList:
    """The first peaks' phasing may be a solvent's, and each line then shifts to make up for it."""
    loose = climb(replace(fit, phase_error=_ANY_PHASE), covariance, 2).fit
    old, new = replace(loose, phase=fit.phase, delay=fit.delay), phased(loose)
    is_better = len(fit) and agreement(new) > agreement(old) + _BETTER_PHASING
    is_better = is_better or (len(fit) and calls_for_long_delay(new, old))
    return replace(new, phase_error=fit.phase_error) if is_better else fit
