"""Covering a spectrum region by region."""

import json
from functools import reduce
from itertools import pairwise
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from scipy.ndimage import median_filter
from scipy.signal import find_peaks, peak_widths

from nmrmodels.fid import Window, check_unit, is_evenly_spaced, sweep, to_hertz, to_ppm
from nmrmodels.likelihood.build import Structure, make_design
from nmrmodels.likelihood.peaks import Periodogram
from nmrmodels.likelihood.region import noise_level
from nmrmodels.results.layout import new_result, settings_of, warnings_of
from nmrmodels.results.tables import spread_evenly

_FAINTEST_GAIN = 15.0
_MARGIN = 12  # on each side of a peak, in half-widths and at least in bins
_CROWDED = 16  # peaks, above which a region is cut at its widest gap


def several_regions(fid: xr.DataArray, region: Any, unit: str) -> list[Window] | None:
    """The windows, in `unit` and in rising order, if `region` asks for more than one."""
    check_unit(unit, fid)
    if isinstance(region, str):
        if region != "auto":
            raise ValueError(
                f'region must be a window, a list of windows or "auto", not {region!r}'
            )
        windows = np.array(_cover(fid))
        windows = to_ppm(windows, fid) if unit.lower() == "ppm" else windows
        return [(low, high) for low, high in windows.tolist()]
    if region is None or not np.iterable(region) or not all(map(np.iterable, region)):
        return None
    windows = sorted(region, key=lambda window: to_hertz(window, fid, unit))
    if not windows or any(max(first) > min(second) for first, second in pairwise(windows)):
        raise ValueError("give one or more regions that do not overlap, or lines would count twice")
    return windows


def join_regions(fid: xr.DataArray, parts: list[xr.DataTree], windows: list[Window]) -> xr.DataTree:
    """One result that lists all regions' lines, and holds each fit under ``regions``."""
    posteriors = [part["posterior"].to_dataset() for part in parts]
    count = min(posterior.sizes["draw"] for posterior in posteriors)
    posteriors = [
        p.isel(draw=spread_evenly(p.sizes["draw"], count)).assign_coords(draw=range(count))
        for p in posteriors
    ]
    by_line = [name for name, variable in posteriors[0].items() if "line" in variable.dims]
    posterior = xr.concat([p[by_line] for p in posteriors], "line")
    origin = np.repeat(np.arange(len(parts)), [p.sizes["line"] for p in posteriors])
    posterior = posterior.assign_coords(line=np.arange(len(origin)), line_region=("line", origin))
    posterior["sigma"] = xr.concat([p["sigma"] for p in posteriors], "region").transpose(
        ..., "region"
    )

    probability = np.trim_zeros(
        reduce(np.convolve, [p["order"]["probability"].values for p in parts]), "b"
    )
    groups: dict[str, Any] = {
        "posterior": posterior.assign_coords(region=np.arange(len(parts))),
        "order": xr.Dataset(
            {"probability": ("n_lines", probability)}, {"n_lines": range(len(probability))}
        ),
        "sample_stats": sum(part["sample_stats"].to_dataset() for part in parts).drop_attrs(),  # type: ignore[union-attr]
    }
    groups |= {f"regions/{i}": part.drop_nodes("observed_data") for i, part in enumerate(parts)}
    settings = settings_of(parts[0]) | {
        "region": [settings_of(part)["region"] for part in parts],
        "bins": None,
    }
    result = new_result(fid, groups, settings, parts[0].attrs["random_seed"])
    result.attrs["warnings"] = json.dumps(
        [
            f"Region {index} ({min(window):.6g} to {max(window):.6g}): {message}"
            for index, (window, part) in enumerate(zip(windows, parts, strict=True))
            for message in warnings_of(part)
        ]
    )
    return result


def _cover(fid: xr.DataArray) -> list[Window]:
    """Windows in Hz that hold every peak, and that end where the spectrum is empty."""
    time = fid["time"].values
    if not is_evenly_spaced(time):
        raise ValueError("a region needs evenly spaced sample times")
    (lowest, highest), spectrum = sweep(fid), np.fft.fftshift(np.fft.fft(fid.values, norm="ortho"))
    sigma, spacing = noise_level(spectrum), (highest - lowest) / len(time)
    tops, _ = find_peaks(np.abs(spectrum), prominence=7 * sigma)
    centres = (tops - len(time) // 2) * spacing
    widths = peak_widths(np.abs(spectrum) ** 2, tops)[0] * spacing / 2

    # Fainter lines show only under a matched filter, once the strong ones' tails are gone.
    flat = spectrum - _running_median(spectrum, 65)
    for top, width in zip(tops, np.ceil(_MARGIN * widths / spacing).astype(int), strict=True):
        flat[max(top - width, 0) : top + width + 1] = 0
    rest = np.fft.ifft(np.fft.ifftshift(flat), norm="ortho")
    periodogram = Periodogram(make_design(time, rest, Structure()), rest, sigma**2)
    faint = [
        p for p in periodogram.peaks(200, (lowest, highest), apart=5) if p.gain > _FAINTEST_GAIN
    ]
    centres = np.append(centres, [peak.frequency for peak in faint])
    widths = np.append(widths, [peak.decay / (2 * np.pi) for peak in faint])
    if not len(centres):
        return [(lowest, highest)]

    order = np.argsort(centres)
    centres, reach = centres[order], _MARGIN * np.maximum(widths[order], 2 * spacing)
    windows = _cut(
        centres,
        reach,
        max(lowest, (centres - reach).min()),
        min(highest, (centres + reach).max()),
        spacing,
    )
    return [(low + 1e-6 * spacing, high - 1e-6 * spacing) for low, high in windows]


def _cut(centres: NDArray, reach: NDArray, low: float, high: float, spacing: float) -> list[Window]:
    """Cut a stretch of peaks where they do not reach each other, or where it is crowded."""
    low, high = max(low, (centres - reach).min()), min(high, (centres + reach).max())
    if len(centres) > 1:
        left, right = (
            np.maximum.accumulate(centres + reach),
            np.minimum.accumulate((centres - reach)[::-1])[::-1],
        )
        apart = (right[1:] > left[:-1]).any()
        cut = 1 + np.argmax(right[1:] - left[:-1] if apart else np.diff(centres))
        if apart or (len(centres) > _CROWDED and np.diff(centres).max() > 16 * spacing):
            middle = (
                (left[cut - 1] + right[cut]) / 2 if apart else centres[cut - 1 : cut + 1].mean()
            )
            return [
                *_cut(centres[:cut], reach[:cut], low, middle, spacing),
                *_cut(centres[cut:], reach[cut:], middle, high, spacing),
            ]
    return [(low, high)]


def _running_median(values: NDArray, size: int) -> NDArray:
    return median_filter(values.real, size, mode="wrap") + 1j * median_filter(
        values.imag, size, mode="wrap"
    )
