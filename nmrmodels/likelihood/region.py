"""Part of a spectrum: its Fourier bins, and a baseline for the tails of lines outside it."""

import numpy as np
from numpy.typing import NDArray
from scipy.signal import find_peaks, peak_widths

MIN_BINS = 8
_MAX_BASELINE = 24
_ALLOWANCE = 2.0
_MAX_OUTSIDE_PEAKS = 200

# Where, in half-widths, an outside peak's signal may really lie: broader + i·shifted.
_SPREAD = np.array([0, 0.5j, -0.5j, 1j + 0.5, -1j + 0.5, -0.5, 1, 3])


def region_bins(time: NDArray, low: float, high: float) -> NDArray:
    """The signed numbers of the Fourier bins from `low` to `high` Hz."""
    duration = len(time) * (time[-1] - time[0]) / (len(time) - 1)
    bins = np.arange(np.ceil(low * duration), np.floor(high * duration) + 1).astype(int)
    if len(bins) < MIN_BINS:
        raise ValueError(
            f"the region holds {len(bins)} Fourier bins, and {MIN_BINS} are the fewest: "
            f"make it at least {MIN_BINS / duration:.3g} Hz wide"
        )
    return bins[: len(time)]


def to_bins(values: NDArray, bins: NDArray) -> NDArray:
    """The unitary transform, which keeps white noise white and σ unchanged."""
    return np.fft.fft(values, norm="ortho")[..., bins]


def from_bins(values: NDArray, bins: NDArray, n_points: int) -> NDArray:
    """The FID that has these values in `bins` and nothing elsewhere."""
    spectrum = np.zeros((*values.shape[:-1], n_points), complex)
    spectrum[..., bins] = values
    return np.fft.ifft(spectrum, norm="ortho")


def noise_level(spectrum: NDArray) -> float:
    """A rough σ from the steps between neighbouring bins, which ignores sparse lines."""
    return float(np.median(np.abs(np.diff(spectrum))) / np.sqrt(4 * np.log(2)))


def baseline_functions(values: NDArray, bins: NDArray) -> tuple[NDArray, NDArray]:
    """Orthonormal functions on `bins` that span the tails of all signal outside, and a β for each.

    They are the principal components, down to the noise, of the tails of the outside peaks and
    of a constant and a slope. A strong neighbour so costs a few functions at its edge, where a
    polynomial would need a high order everywhere. Each β allows its function several times the
    size expected of it; an unlimited baseline would take away the wings of the lines inside.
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
    return components[:count], sigma / (_ALLOWANCE * np.maximum(sizes[:count], sigma))


def _tails(outside: NDArray, n_bins: int, sigma: float) -> NDArray:
    """What lines at and about each peak of the magnitudes `outside` would leave in the region."""
    n_points = len(outside) + n_bins - 2
    peaks, _ = find_peaks(outside, prominence=5 * sigma)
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
