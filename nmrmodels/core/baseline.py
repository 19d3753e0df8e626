"""A region's baseline: what the signal outside the region leaves within it."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray
from scipy.signal import find_peaks, peak_widths

from nmrmodels.core.first_fit import first_fit
from nmrmodels.core.peaks import noise_level
from nmrmodels.core.shape_error import ShapeError
from nmrmodels.core.whitening import Whitening

_MAX_BASELINE = 24  # functions; a neighbour of 1e5 σ at the very edge needs about 12
_MAX_OUTSIDE_PEAKS = 200  # the tails of more distant or weaker ones add nothing new
_PROMINENCE = 5.0  # σ, which peaks of noise do not reach
_OUTSIDE_SHAPE_ERROR = 0.1  # how far an outside line may be from the Lorentzian fitted to it

# Where, in half-widths, an outside peak's signal may really lie: broader + i·shifted.
_SPREAD = np.array([0, 0.5j, -0.5j, 1j + 0.5, -1j + 0.5, -0.5, 1, 3])


def baseline(whitening: Whitening, values: NDArray) -> tuple[NDArray, NDArray]:
    """Functions over the picked values, each with a complex amplitude, and the β expected of it."""
    observation = whitening.observation
    if observation.bins is None:
        return _outside_lines(whitening, values)
    count = observation.size // (1 + observation.is_real)
    functions, beta = _tail_components(values, observation.bins[:count])
    return np.pad(functions, ((0, 0), (0, observation.size - count))), beta


def _outside_lines(whitening: Whitening, values: NDArray) -> tuple[NDArray, NDArray]:
    """At uneven times a line leaks to all frequencies, so the outside lines are fitted whole."""
    observation, (low, high) = whitening.observation, whitening.observation.band
    peaks = first_fit(replace(observation, region=None), whitening(values), np.zeros(0))
    frequency = peaks.poles.imag / (2 * np.pi)
    peaks = peaks.take((frequency < low) | (frequency > high))
    departures = ShapeError.around(peaks, whitening)
    functions = np.vstack(
        [
            observation.sinusoids(peaks.poles),
            departures.matrix @ observation.sinusoids(departures.poles),
        ]
    )
    return functions, 1 / np.append(peaks.strengths, _OUTSIDE_SHAPE_ERROR * departures.sizes)


def _tail_components(values: NDArray, bins: NDArray) -> tuple[NDArray, NDArray]:
    """Orthonormal functions on `bins` that span the tails of all signal outside, and a β for each.

    They are the principal components, down to the noise, of the tails of the outside peaks and
    of a constant and a slope. A strong neighbour so costs a few functions at its edge, where a
    polynomial would need a high order everywhere. Each β follows the size expected of its
    function; an unlimited baseline would take away the wings of the lines inside.
    """
    n_bins = len(bins)
    spectrum = np.roll(np.fft.fft(values, norm="ortho"), -bins[0])
    # One bin inside each edge is included, so that a peak in the first bin outside counts.
    outside = np.abs(np.append(spectrum[n_bins - 1 :], spectrum[0]))
    sigma = max(noise_level(spectrum), 1e-12 * outside.max())
    flanks = np.median([outside[: n_bins // 2], outside[::-1][: n_bins // 2]], axis=1).max()
    line = np.vander(np.linspace(-1, 1, n_bins), 2).T * [[0.3], [1]] * flanks
    tails = _tails(outside, n_bins, sigma)

    # A seeded sketch finds the leading components without a large decomposition.
    sketch = np.random.default_rng(0).standard_normal((2 * _MAX_BASELINE, len(tails)))
    candidates = np.vstack([line, sketch @ tails / np.sqrt(len(sketch))])
    _, sizes, components = np.linalg.svd(candidates, full_matrices=False)
    count = int(np.clip(np.count_nonzero(sizes > sigma), 1, min(_MAX_BASELINE, n_bins // 4)))
    return components[:count], sigma / np.maximum(sizes[:count], sigma)


def _tails(outside: NDArray, n_bins: int, sigma: float) -> NDArray:
    """What lines at and about each peak of the magnitudes `outside` would leave in the region."""
    n_points = len(outside) + n_bins - 2
    peaks, _ = find_peaks(outside, prominence=_PROMINENCE * sigma)
    half_width, centre = peak_widths(outside**2, peaks)[0] / 2, peaks + n_bins - 1
    reach = outside[peaks] * half_width
    distance = np.minimum(peaks, n_points - centre)
    chosen = np.argsort(-reach / np.sqrt(distance))[:_MAX_OUTSIDE_PEAKS]

    half_width, centre = half_width[chosen, None], centre[chosen, None]
    place = np.clip(centre + half_width * _SPREAD.imag, n_bins - 0.5, n_points - 0.5)
    steps = 2 * np.pi * (1j * place - half_width * (1 + _SPREAD.real)) / n_points
    rotors = np.exp(-2j * np.pi * np.arange(n_bins) / n_points)
    strength = 2 * np.pi * reach[chosen, None, None] / n_points / np.sqrt(len(_SPREAD))
    return (strength / (1 - np.exp(steps)[..., None] * rotors)).reshape(-1, n_bins)
