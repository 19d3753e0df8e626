"""Each trace's own small shift, phase and change of width.

A first fit measures them, and the traces are turned back by the first two, which leaves their
noise as it is. What is left of the drift enters linearly, about that fit, and is integrated out.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from nmrmodels.core.first_fit import widths

_REACH, _REACH_IN_WIDTHS = 5.0, 3.0  # the largest shift looked for, in Hz and half-widths
_SCAN_POINTS, _STEPS = 41, 3
_FAR = 4.0  # declared standard deviations
_SEEN = 25.0  # in log likelihood: a trace with less signal shows no shift
_ANY_PHASE = 0.5  # radians, as a prior's sd; a phase is known only to within π
_SIZES = np.append(0, np.geomspace(1e-4, 1, 33))  # tried for each sd, over the largest
DECISIVE = 5.0  # in log likelihood, by which a kind of drift must win in order to be included
_MOST_GROWTH = 1.0  # as a logarithm: a line narrower than the change would grow without end
_IS_TURNED = np.array([1, 1, 0])

Whiten = Callable[[NDArray], NDArray]


@dataclass(frozen=True, eq=False)
class Drift:
    """Kinds are shift (Hz), phase and decay (1/s). `signals` are the first fits, turned back."""

    time: NDArray
    sds: NDArray
    estimates: NDArray  # over (trace, kind)
    signals: NDArray

    def turns(self, values: NDArray) -> NDArray:
        return _turns(self.time, values)

    def changes(self, departures: NDArray) -> NDArray:
        """What departures from the estimates add to the signals."""
        shift, phase, decay = departures.T[..., None]
        return ((2j * np.pi * shift - decay) * self.time + 1j * phase) * self.signals

    def columns(self, whiten: Whiten) -> NDArray:
        """The signals' derivatives, over (trace, kind, coordinate)."""
        return _slopes(self.time, self.signals, whiten)


def measure_drift(
    time: NDArray,
    values: NDArray,
    reference: NDArray | None,
    poles: NDArray,
    lines: NDArray,
    whiten: Whiten,
    sds: NDArray | None,
) -> Drift | None:
    """For traces in units of σ that hold these `lines`, as FIDs. Unknown `sds` are estimated.

    None if there are no lines, or no sign of drift. It is measured from the `reference` if there
    is one, and otherwise from the traces' mean.
    """
    if not len(poles):
        return None
    is_centred, shown = reference is None, values if reference is None else reference[None]
    doubled = np.angle((amplitudes_of(whiten(lines), whiten(shown)) ** 2).sum(axis=0))
    lines = lines * np.exp(0.5j * doubled)[:, None]
    half_width = np.median(widths(poles, np.ptp(time))) / (2 * np.pi)
    widest = np.array(
        [max(_REACH, _REACH_IN_WIDTHS * half_width), _ANY_PHASE, 2 * np.pi * half_width]
    )
    estimates = _scanned(time, values, lines, whiten, widest[0] if sds is None else _FAR * sds[0])

    def refined(estimates: NDArray, mean: NDArray, sds: NDArray) -> tuple[NDArray, ...]:
        for _ in range(_STEPS):
            information, pull, signals = _linearised(time, values, lines, whiten, estimates)
            pull = pull + (information @ (estimates - mean)[..., None])[..., 0]
            estimates = (mean + _posterior(information, pull, sds)[0]) * _IS_TURNED
        return estimates, information, pull, signals

    estimates, information, pull, _ = refined(
        estimates, np.zeros(3), widest if sds is None else _FAR * sds
    )
    if sds is None:
        sds = _likeliest(lambda x: _with_mean(information, pull, x, is_centred)[1], widest)
    if not sds.any():
        return None
    mean = _with_mean(information, pull, sds, is_centred)[0]
    estimates, information, pull, signals = refined(estimates, mean, sds)
    # A slope taken halfway to a trace's own decay is right to second order.
    halfway = mean[2] + _posterior(information, pull, sds)[0][:, 2:] / 2
    signals = signals * np.exp(np.minimum(-halfway * time, _MOST_GROWTH))
    return Drift(time, sds, (estimates - mean) * _IS_TURNED, signals * _turns(time, mean))


def _likeliest(evidence: Callable[[NDArray], float], widest: NDArray) -> NDArray:
    """Each kind's sd in turn, twice over; 0 unless the data call for it."""
    sds = widest.copy()
    for kind in [*range(len(sds))] * 2:
        tried = np.tile(sds, (len(_SIZES), 1))
        tried[:, kind] = widest[kind] * _SIZES
        sds = tried[np.argmax([evidence(x) - DECISIVE * (x[kind] > 0) for x in tried])]
    return sds


def _turns(time: NDArray, drifts: NDArray) -> NDArray:
    return np.exp(1j * (2 * np.pi * drifts[..., :1] * time + drifts[..., 1:2]))


def _slopes(time: NDArray, signals: NDArray, whiten: Whiten) -> NDArray:
    timed = whiten(time * signals)
    return np.stack([2j * np.pi * timed, 1j * whiten(signals), -timed], axis=1)


def amplitudes_of(lines: NDArray, values: NDArray) -> NDArray:
    """By least squares, over (trace, line)."""
    return np.linalg.lstsq(lines.conj() @ lines.T, lines.conj() @ values.T)[0].T


def _scanned(
    time: NDArray, values: NDArray, lines: NDArray, whiten: Whiten, reach: float
) -> NDArray:
    """The shifts at which the lines explain most, and the phases that make amplitudes real."""
    shifts, white = np.linspace(-reach, reach, _SCAN_POINTS), whiten(values)
    gains, phases = np.zeros((2, len(shifts), len(values)))
    for index, shift in enumerate(shifts):
        moved = whiten(lines * np.exp(2j * np.pi * shift * time))
        amplitudes, pulls = amplitudes_of(moved, white), white @ moved.conj().T
        gains[index] = np.vecdot(amplitudes, pulls).real / 2 - len(lines)
        phases[index] = np.angle((amplitudes * pulls).sum(axis=1)) / 2
    best = gains.argmax(axis=0)
    found = np.column_stack([shifts[best], phases[best, np.arange(len(values))], 0 * best])
    return found * (gains.max(axis=0) > _SEEN)[:, None]


def _linearised(
    time: NDArray, values: NDArray, lines: NDArray, whiten: Whiten, estimates: NDArray
) -> tuple[NDArray, NDArray, NDArray]:
    """Each trace's information and pull on its drift, with real amplitudes free; and its fit."""
    white, columns = whiten(values / _turns(time, estimates)), whiten(lines)
    white, columns = (np.ascontiguousarray(x).view(float) for x in (white, columns))
    signals = (amplitudes := amplitudes_of(columns, white)) @ lines
    slopes = np.ascontiguousarray(_slopes(time, signals, whiten)).view(float)
    flat = slopes.reshape(-1, slopes.shape[2])
    flat -= amplitudes_of(columns, flat) @ columns
    return slopes @ slopes.mT, np.vecdot(slopes, (white - amplitudes @ columns)[:, None]), signals


def _posterior(information: NDArray, pull: NDArray, sds: NDArray) -> tuple[NDArray, NDArray, float]:
    """Each trace's mean and covariance under a normal prior about 0, and the log determinant."""
    precision = np.eye(3) + information * np.outer(sds, sds)
    covariance = np.linalg.inv(precision) * np.outer(sds, sds)
    return (covariance @ pull[..., None])[..., 0], covariance, np.linalg.slogdet(precision)[1].sum()


def _with_mean(
    information: NDArray, pull: NDArray, sds: NDArray, is_centred: bool
) -> tuple[NDArray, float]:
    """The drifts' mean, and the log evidence of these sds, with that mean integrated out."""
    drifts, covariance, log_determinant = _posterior(information, pull, sds)
    evidence = (np.sum(drifts * pull) - log_determinant) / 2
    if not is_centred:
        return np.zeros(3), evidence
    total = (information - information @ covariance @ information).sum(axis=0)
    left = (pull - (information @ drifts[..., None])[..., 0]).sum(axis=0)
    mean = np.linalg.lstsq(total, left)[0]
    return mean, evidence + (mean @ left - np.linalg.slogdet(total)[1]) / 2
