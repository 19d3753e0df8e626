"""The most probable lines of a whole spectrum, and the noise and shape error that go with them."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import count

import numpy as np
from numpy.typing import NDArray

from nmrmodels.core.envelope import Envelope
from nmrmodels.spectrum.bins import Bins
from nmrmodels.spectrum.births import births
from nmrmodels.spectrum.climb import climb
from nmrmodels.spectrum.covariance import (
    LARGEST_ERROR,
    Block,
    Noises,
    covariance,
    learn_errors,
    learn_noises,
)
from nmrmodels.spectrum.equations import NONE, Columns, Equations
from nmrmodels.spectrum.fit import Beliefs, Fit
from nmrmodels.spectrum.odds import pruned
from nmrmodels.spectrum.start import agreement, phased, typical, with_peaks

_PHASE_ERROR, _SHAPE_ERROR = 0.03, 0.025  # to start from; more would hide close splittings for good
_SOLVENT_ERROR = 0.5  # to start from, so that the other lines settle the envelope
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
    blocks: list[Block]
    first: Fit  # whose lines the blocks' shape error lies about
    changed: NDArray
    n_components: float  # of the shape error, that the data settle

    def is_exact(self) -> bool:
        """Whether plain Lorentzians fit as well, but for what the further terms gain by chance."""
        fit, levels = self.equations.fit, np.array([block.level for block in self.blocks])
        bins = replace(fit.bins, envelope=Envelope.flat())
        plain = replace(fit, bins=bins, envelope=NONE, errors=0 * fit.errors)
        excess = (
            climb(plain, covariance(plain, Noises(levels, 0 * levels)), 6).value
            - self.equations.value
        )
        return excess < 4 * (self.n_components + len(fit.envelope))


def first_lines(bins: Bins, beliefs: Beliefs) -> Fit:
    empty = Fit.empty(bins, _PHASE_ERROR, _SHAPE_ERROR)
    return phased(with_peaks(replace(empty, beliefs=beliefs)))


def search(
    fit: Fit,
    restart: Callable[[float], Fit] | None,
    max_lines: int,
    rng: np.random.Generator,
    goes_on: Callable[[Fit], bool],
) -> Found:
    """Rounds of climbing, learning, dropping and adding, for as long as `goes_on` allows.

    `restart` gives the first lines for another typical width.
    """
    noises, dropped, shunned, n_components = Noises.usual(len(fit.bins.segments)), NONE, NONE, 0.0
    beliefs, fit = fit.beliefs, fit.take(np.argsort(-fit.strengths)[:max_lines])
    fit = fit.believing(envelope_sd=min(_STIFF, beliefs.envelope_sd))
    fit = replace(fit, errors=fit.errors + LARGEST_ERROR / 2)
    # A broad line makes no first peak. Were it still missing, the others would move to make it up.
    blocks = covariance(fit, noises)
    fit = births(climb(fit, blocks, 0).fit, blocks, NONE, max_lines - len(fit), rng)
    fit = phased(climb(fit, blocks, 5).fit)
    fit = replace(fit, errors=np.where(fit.is_solvent, _SOLVENT_ERROR, fit.shape_error))
    guessed = fit.bins.width
    for number in range(_MOST_ROUNDS):
        if number == _EARLY_ROUNDS - 1 and len(fit):
            bins = fit.bins.for_width(typical(-fit.poles.real, fit.strengths))
            fit = replace(fit, bins=bins, envelope=0 * fit.envelope, beliefs=beliefs)
        blocks = covariance(fit, noises)
        if abs(number - _EARLY_ROUNDS) == 1:
            fit = _rephased(fit, blocks)
        equations = climb(fit, blocks, 3)
        residual = Columns.of(equations.fit, blocks).residual
        noises = learn_noises(equations.fit, blocks, residual, number >= _EARLY_ROUNDS)
        if number >= _EARLY_ROUNDS:
            learnt, n_components = learn_errors(equations.fit, blocks, residual)
            equations = replace(equations, fit=learnt)
        fit, gone = pruned(equations)
        if len(gone):
            fit, more = pruned(climb(fit, blocks, 1))
            fit, gone = climb(fit, blocks, 0).fit, np.append(gone, more)
        if number in _IN_PHASE_ROUNDS and fit.is_free.any():
            fit = climb(_in_phase(fit), blocks, 1).fit
        if number == _EARLY_ROUNDS and restart and len(fit):
            width = typical(fit.widths, fit.strengths)
            if not _WIDTH_RATIOS[0] < width / guessed < _WIDTH_RATIOS[1]:
                return search(restart(width), None, max_lines, rng, goes_on)
        if number > _EARLY_ROUNDS:  # a line that is dropped twice would be born for ever
            shunned = np.append(
                shunned, gone[(fit.bins.overlaps(gone, dropped) > _SAME).any(axis=1)]
            )
            dropped = np.append(dropped, gone)
        before, fit = len(fit), births(fit, blocks, shunned, max_lines - len(fit), rng)
        changed = np.append(gone, fit.poles[before:])
        if len(fit) > before:
            fit = climb(fit, blocks, 2).fit
        if number + 1 >= _FEWEST_ROUNDS and len(changed) <= 1 + _SETTLED * len(fit):
            changed = NONE
            break
        if not goes_on(fit):
            break
    fit = replace(fit, beliefs=beliefs)
    fit = fit.take(np.argsort(fit.poles.imag))
    equations = climb(fit, blocks := covariance(first := fit, noises), 4)
    return Found(_polished(equations, blocks), blocks, first, changed, n_components)


def _polished(equations: Equations, blocks: list[Block]) -> Equations:
    """With no line left to drop. Lines may be freed for a while only, or this might not end."""
    for number in count():
        fit, gone = pruned(equations)
        was_free = equations.fit.is_free[~np.isin(equations.fit.poles, gone)]
        is_free = fit.is_free & (was_free | (number < _FREEING_ROUNDS))
        if not len(gone) and (is_free == was_free).all():
            break
        equations = climb(replace(fit, is_free=is_free), blocks, 2)
    return equations


def _in_phase(fit: Fit) -> Fit:
    """Two lines with opposite errors of phase can pass for several ordinary ones."""
    is_turned = np.abs(fit.phased.real) < _HARDLY_IN_PHASE * np.abs(fit.phased)
    return replace(fit, is_free=fit.is_free & (fit.is_solvent | is_turned))


def _rephased(fit: Fit, blocks: list[Block]) -> Fit:
    """The first peaks' phasing may be a solvent's, and each line then shifts to make up for it."""
    loose = climb(replace(fit, phase_error=_ANY_PHASE), blocks, 2).fit
    old, new = replace(loose, phase=fit.phase, delay=fit.delay), phased(loose)
    is_better = len(fit) and agreement(new) > agreement(old) + _BETTER_PHASING
    return replace(new, phase_error=fit.phase_error) if is_better else fit
