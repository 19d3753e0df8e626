"""A scan for the shift, phase and width at which a basis set matches the data."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import nnls

from nmrmodels.core.baseline import baseline
from nmrmodels.measurement import Measurement
from nmrmodels.models.metabolites.background import towering_water

# In units of a ppm of protons. Each width is an added full width, and the step between shifts.
_REACH = 0.5
_WIDTHS = (0.025, 0.08)
_PHASES = np.linspace(-np.pi, np.pi, 8, endpoint=False)
_RIDGE = 1e-6  # of normalised templates, some of which may be nearly alike
_SMOOTH_TERMS = 8  # of the baseline, which are free here
_DISTINCT = 0.1  # between shifts that are different matches

# In log likelihood: what the best of all shifts gains on noise alone is about 10.
DETECTED = 25.0
_MIRROR_FACTOR = 1.5


class Match(NamedTuple):
    """`gain` is the log likelihood over that of a baseline alone."""

    gain: float
    shift: float
    phase: float
    decay: float
    strengths: NDArray  # the signal-to-noise ratio of each template's part


class Alignment(NamedTuple):
    best: Match
    rival: Match  # the best at a clearly different shift
    is_mirrored: bool


def align(
    templates: NDArray, measurement: Measurement, smooth: NDArray, hertz_per_ppm: float
) -> Alignment:
    """Fit the FID, and its mirror image, with positive amplitudes on a grid."""
    values, whitening = measurement.values, measurement.whitening
    time, sides = whitening.observation.time, []
    for fid in (values, values.conj()):
        wings, water = baseline(whitening, fid)[0], towering_water(measurement, fid)
        nuisance = whitening.weigh(np.vstack([wings, water, smooth[:_SMOOTH_TERMS]]))
        sides.append((whitening(fid), np.linalg.qr(nuisance.T)[0].T, list[Match]()))
    for width in _WIDTHS:
        decay = np.pi * width * hertz_per_ppm
        for shift in np.arange(-_REACH, _REACH, width) * hertz_per_ppm:
            columns = whitening(templates * np.exp((2j * np.pi * shift - decay) * time))
            for data, nuisance, matches in sides:
                gain, phase, strengths = _fit(np.vstack([columns, data]), nuisance)
                matches.append(Match(gain, shift, phase, decay, strengths))
    best, mirrored = (max(matches, key=lambda match: match.gain) for *_, matches in sides)
    others = [x for x in sides[0][2] if abs(x.shift - best.shift) > _DISTINCT * hertz_per_ppm]
    rival = max(others, key=lambda match: match.gain)
    return Alignment(best, rival, mirrored.gain > _MIRROR_FACTOR * best.gain + DETECTED)


def _fit(rows: NDArray, nuisance: NDArray) -> tuple[float, float, NDArray]:
    """The gain, phase and strengths with which the other rows fit the last."""
    rows = rows - rows @ nuisance.conj().T @ nuisance
    rows /= np.linalg.norm(rows, axis=1, keepdims=True) + 1e-300
    columns, freedom = rows[:-1], max(rows.shape[1] - len(nuisance), 1)
    root = np.linalg.cholesky((columns.conj() @ columns.T).real + _RIDGE * np.eye(len(columns)))
    overlaps = np.linalg.solve(root, columns.conj() @ rows[-1])

    def at(phase: float) -> tuple[float, float, NDArray]:
        target = (overlaps * np.exp(-1j * phase)).real
        amplitudes, distance = nnls(root.T, target, maxiter=30 * len(root))
        left = max(1 - target @ target + distance**2, 1e-12)
        return -freedom * np.log(left), phase, amplitudes * np.sqrt(2 * freedom / left)

    _, _, amplitudes = max(map(at, _PHASES), key=lambda found: found[0])
    return at(float(np.angle(amplitudes @ root @ overlaps)))
