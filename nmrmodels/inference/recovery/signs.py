"""Settling the signs of amplitudes.

A line with (phase + π, −amplitude) is the same line. With a common phase this twin holds for
all lines at once, and where a change of delay turns some lines by π, for those alone. Every
draw is rewritten, without changing its signal, to have the signs of one chosen mode.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

_PLAUSIBLE = 0.02  # the share of draws that a pattern of signs needs in order to be chosen
_DEFINITE = 0.7  # the length of a line's mean doubled phasor, above which its phase is known


class Settled(NamedTuple):
    amplitude: NDArray
    phase: NDArray
    turned: NDArray  # the draws whose common phase is to be turned by π
    ambiguous: bool  # signs are mixed, but another delay would change that


def settle(
    amplitude: NDArray, phase: NDArray, tied: NDArray, delay: NDArray, twins: bool
) -> Settled:
    """Arrays are (draw, line). `tied` marks signed amplitudes, and `twins` an unknown phase."""
    doubled = np.exp(2j * phase).mean(axis=0)
    held = tied.any(axis=0) & (np.abs(doubled) > _DEFINITE)
    turns = np.where(np.cos(phase - np.angle(doubled) / 2) < 0, -1.0, 1.0)
    size = np.median(amplitude * turns, axis=0)
    # A draw with its own phase has no sign, and counts as positive.
    patterns = np.where(tied, turns, np.where(size < 0, -1.0, 1.0))[:, held]

    flips, ambiguous = np.ones(amplitude.shape), False
    overall = np.where(twins & ((amplitude * tied).sum(axis=1) < 0), -1.0, 1.0)
    if held.any():
        lead = np.argmax(np.abs(size[held]))
        chosen, n_plausible = _choose(patterns, size[held], delay[:, held][:, lead], lead, twins)
        flips[:, held] = turns[:, held] * chosen
        overall = patterns[:, lead] * chosen[lead] if twins else overall
        clear = np.abs(size[held]) > 3 * (amplitude * turns)[:, held].std(axis=0)
        ambiguous = n_plausible > 1 and len(np.unique(np.sign(size[held] * chosen)[clear])) > 1
    flips[:, ~held] = np.where(tied[:, ~held], overall[:, None], 1)
    return Settled(
        amplitude * flips, unwrapped(phase + np.pi * (flips < 0)), overall < 0, ambiguous
    )


def unwrapped(angles: NDArray) -> NDArray:
    """Draws of angles, within π of their circular mean so that means and spreads make sense."""
    centre = np.angle(np.exp(1j * angles).mean(axis=0))
    return centre + np.angle(np.exp(1j * (angles - centre)))


def _choose(
    patterns: NDArray, size: NDArray, delay: NDArray, lead: np.intp, twins: bool
) -> tuple[NDArray, int]:
    """The pattern that needs no delay if there is one, else the one most nearly all positive."""
    if twins:
        patterns = patterns * patterns[:, [lead]]
    distinct, which, counts = np.unique(patterns, axis=0, return_inverse=True, return_counts=True)
    plausible = np.flatnonzero(counts >= min(_PLAUSIBLE * len(patterns), float(counts.max())))
    if twins:
        distinct = distinct * np.where(distinct @ size < 0, -1, 1)[:, None]

    def appeal(index: int) -> tuple[bool, float]:
        low, high = np.quantile(delay[which == index], [0.002, 0.998])
        near_zero = np.abs(delay[which == index]).min() <= 0.02 * (high - low)
        return bool(near_zero), float(distinct[index] @ size)

    return distinct[max(plausible.tolist(), key=appeal)], len(plausible)
