"""Choosing regions that hold all of a spectrum's peaks, and that end where it is empty."""

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from scipy.ndimage import median_filter
from scipy.signal import find_peaks, peak_widths

from nmrmodels.core.observation import MIN_BINS, Observation
from nmrmodels.core.peaks import Periodogram, noise_level
from nmrmodels.fid import Window, is_evenly_spaced, sweep

# In half-widths: peaks closer than this share a region, and a region takes this much room if
# it can, since its baseline competes with the wings of its lines.
_REACH, _MARGIN = 12, 60
_CROWDED = 16  # peaks, above which a region is cut at its widest gap


def cover(fid: xr.DataArray) -> list[Window]:
    """Windows in Hz, in rising order."""
    time = fid["time"].values
    if not is_evenly_spaced(time):
        raise ValueError('region="auto" needs evenly spaced sample times; give the windows')
    lowest, highest = sweep(fid)
    spacing = 1 / (len(time) * (time[1] - time[0]))
    centres, widths = _peaks(fid, spacing)
    if not len(centres):
        return [(lowest, highest)]

    widths = np.maximum(widths, 2 * spacing)
    cuts = sorted(_cuts(centres, _REACH * widths, 2 * MIN_BINS * spacing))
    edges = [lowest, *((centres[cut - 1] + centres[cut]) / 2 for cut in cuts), highest]
    lows, highs = (np.split(centres + side * _MARGIN * widths, cuts) for side in (-1, 1))
    apart = 1e-3 * spacing  # so that no bin lies in two regions
    return [
        (max(edges[i], low.min()) + apart, min(edges[i + 1], high.max()) - apart)
        for i, (low, high) in enumerate(zip(lows, highs, strict=True))
    ]


def _peaks(fid: xr.DataArray, spacing: float) -> tuple[NDArray, NDArray]:
    """Their frequencies, in rising order, and their half-widths."""
    spectrum = np.fft.fftshift(np.fft.fft(fid.values, norm="ortho"))
    sigma = noise_level(spectrum)
    tops, _ = find_peaks(np.abs(spectrum), prominence=7 * sigma)
    widths = peak_widths(np.abs(spectrum) ** 2, tops)[0] / 2

    # Fainter lines show only under a matched filter, once the strong ones' tails are gone.
    smooth = [median_filter(part, 129, mode="wrap") for part in (spectrum.real, spectrum.imag)]
    spectrum -= smooth[0] + 1j * smooth[1]
    for top, reach in zip(tops, np.ceil(_REACH * widths).astype(int), strict=True):
        spectrum[max(top - reach, 0) : top + reach + 1] = 0
    rest = np.fft.ifft(np.fft.ifftshift(spectrum), norm="ortho")
    periodogram = Periodogram(Observation(fid["time"].values).as_series(rest), sigma**2)
    faint = [
        x for x in periodogram.peaks(200, sweep(fid), apart=5) if x.gain > np.log(fid.size) + 4
    ]

    centres = np.append((tops - fid.size // 2) * spacing, [peak.frequency for peak in faint])
    widths = np.append(widths * spacing, [peak.decay / (2 * np.pi) for peak in faint])
    rising = [index for index in np.argsort(centres) if centres[index] >= sweep(fid)[0]]
    return centres[rising], widths[rising]


def _cuts(centres: NDArray, reach: NDArray, least_gap: float) -> list[int]:
    """The peaks that begin a region: where none reach across, or where there are too many."""
    if len(centres) < 2:
        return []
    from_below = np.maximum.accumulate(centres + reach)[:-1]
    from_above = np.minimum.accumulate((centres - reach)[::-1])[::-1][1:]
    gaps = from_above - from_below
    if gaps.max() <= 0 and len(centres) > _CROWDED:
        gaps = np.diff(centres) - least_gap
    if gaps.max() <= 0:
        return []
    cut = 1 + int(np.argmax(gaps))
    above = _cuts(centres[cut:], reach[cut:], least_gap)
    return [*_cuts(centres[:cut], reach[:cut], least_gap), cut, *(cut + index for index in above)]
