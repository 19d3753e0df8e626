"""Part of a spectrum: its Fourier bins, and a baseline for the tails of lines outside it."""

import numpy as np
from numpy.typing import NDArray
from scipy.signal import find_peaks, peak_widths

MIN_BINS = 8
_MAX_BASELINE = 24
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


def baseline_functions(values: NDArray, bins: NDArray) -> NDArray:
    """Orthonormal functions on `bins` that span the tails of all signal outside them.

    Beside a constant and a slope, they are the principal components of the tails of the
    peaks outside the region, down to the noise. A strong neighbour so costs a few functions
    at its edge, where a polynomial would need a high order everywhere.
    """
    n_points, n_bins = len(values), len(bins)
    spectrum = np.roll(np.fft.fft(values, norm="ortho"), -bins[0])
    sigma, size = noise_level(spectrum), np.abs(spectrum)
    line = np.linalg.qr(np.vander(np.linspace(-1, 1, n_bins), 2))[0].T.astype(complex)

    # One bin inside each edge is included, so that a peak in the first bin outside counts.
    outside = np.append(size[n_bins - 1 :], size[0])
    peaks, _ = find_peaks(outside, prominence=5 * sigma)
    if not len(peaks):
        return line
    half_width = peak_widths(outside**2, peaks)[0] / 2
    centre = peaks + n_bins - 1
    distance = np.minimum(centre - n_bins + 1, n_points - centre)
    reach = outside[peaks] * half_width
    chosen = np.argsort(-reach / np.sqrt(distance))[:_MAX_OUTSIDE_PEAKS]

    half_width, centre = half_width[chosen, None], centre[chosen, None]
    place = np.clip(centre + half_width * _SPREAD.imag, n_bins - 0.5, n_points - 0.5)
    steps = 2 * np.pi * (1j * place - half_width * (1 + _SPREAD.real)) / n_points
    rotors = np.exp(-2j * np.pi * np.arange(n_bins) / n_points)
    strength = 2 * np.pi * reach[chosen, None, None] / n_points / np.sqrt(len(_SPREAD))
    tails = (strength / (1 - np.exp(steps)[..., None] * rotors)).reshape(-1, n_bins)
    tails -= (tails @ line.conj().T) @ line

    # A seeded sketch finds the leading components without a large decomposition.
    sketch = np.random.default_rng(0).standard_normal((2 * _MAX_BASELINE, len(tails)))
    _, singular, components = np.linalg.svd(sketch @ tails / np.sqrt(len(sketch)), False)
    floor = max(sigma, 1e-10 * singular[0])
    count = min(np.count_nonzero(singular > floor), _MAX_BASELINE, n_bins // 4)
    return np.concatenate([line, components[:count]])
