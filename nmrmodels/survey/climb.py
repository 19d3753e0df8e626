"""Levenberg and Marquardt's method for all lines at once, with a damping for each."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from nmrmodels.core.segments.covariance import Covariance
from nmrmodels.survey.equations import DampedSteps, Equations, amplitude_sizes
from nmrmodels.survey.linearisation import Linearisation
from nmrmodels.survey.lines import LineList

_LONGEST_STEP = 0.7  # half-widths, over which a line's slope holds
_SHORT_STEP = 0.1  # half-widths; a line that moves less is not why a step failed
_FRACTIONS = (1, 0.35, 0.1)  # of a step, tried in turn
_RETRIES = 3  # of a step that is too long, each with more damping
# A line that steps too far is damped by this share of its stiffness and this much more, for each
# half-width of its step. The damping then rises and falls by these factors.
_STIFFENING, _LEAST_DAMPING, _RISE, _FALL = 0.03, 2.0, 4.0, 5.0
_SETTLED = 0.02  # the fall in χ² for each line, below which a step is a tenth of its error bars
_SLOWEST, _FASTEST = 0.02, 0.5  # decays, over the record's length and over the dwell time


def climb(
    fit: LineList, covariance: Covariance, steps: int, before: Equations | None = None
) -> Equations:
    """The equations at a better fit, whose amplitudes are the best for its poles.

    Those from `before` some of its lines were dropped save the first evaluation.
    """
    sizes, damping, columns = (
        amplitude_sizes(fit),
        np.zeros(len(fit)),
        Linearisation(fit, covariance),
    )

    def at(fit: LineList) -> Equations:
        return Equations(fit, columns.products(fit), sizes).with_best_amplitudes(columns.error_in)

    here = before.of_fewer(fit, sizes).with_best_amplitudes() if before else at(fit)
    index = here.of_lines[:, 2:]
    for _ in range(steps):
        stiffness = here.precision[index[:, 0], index[:, 0]]
        damped = DampedSteps(here, index, damping[:, None])
        for retry in range(_RETRIES):
            if retry:
                damped.raise_to(damping[:, None])
            lengths = np.linalg.norm((step := damped.step())[index], axis=1)
            if lengths.max(initial=0) < _LONGEST_STEP:
                break
            more = np.maximum(_RISE * damping, (_STIFFENING * stiffness + _LEAST_DAMPING) * lengths)
            damping = np.where(lengths > _LONGEST_STEP / 2, more, damping)
        for fraction in _FRACTIONS:
            if (there := at(_moved(here.fit, fraction * step))).value < here.value:
                break
            damping = 2 * damping + _STIFFENING / 3 * stiffness * (lengths > _SHORT_STEP)
        else:
            break
        fall, here, damping = here.value - there.value, there, damping / _FALL
        if fall < _SETTLED * len(fit) + 1:
            break
    return here


def _moved(fit: LineList, step: NDArray) -> LineList:
    bins, m = fit.bins, len(fit)
    amplitudes, moves, envelope, first = np.split(
        step[:-2].view(complex), [m, 2 * m, -len(fit.transients)]
    )
    moves = moves / np.maximum(1, np.abs(moves) / _LONGEST_STEP)
    decays = fit.widths * np.exp(-moves.real) - 1 / bins.duration
    decays = np.clip(decays, _SLOWEST / bins.duration, _FASTEST / bins.dwell)
    decays = np.clip(decays, fit.priors.slowest, fit.priors.fastest)
    omega = np.clip(fit.poles.imag + fit.widths * moves.imag, *bins.omega[[0, -1]])
    return replace(
        fit,
        poles=1j * omega - decays,
        amplitudes=fit.amplitudes + amplitudes * fit.turns(fit.poles),
        envelope=fit.envelope + envelope,
        transients=fit.transients + first,
        phase=fit.phase + step[-2],
        delay=fit.delay + step[-1] * bins.dwell,
    )
