"""`from_spectrum`: a processed spectrum as an FID."""

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike, NDArray
from scipy import fft

from nmrmodels.checking import finite_numbers, real_number
from nmrmodels.fid import as_fid

_FEWEST_POINTS = 16
_UNEVEN = 0.6  # of a step, by which an axis that was printed with few digits may be off
_BLOCKS, _SHORTEST_BLOCK = 128, 64  # over which the noise's level is followed
_EMPTY, _CLEAR = 16.0, 30.0  # ratios of power: of noise over zero filling, and to be well above it


def from_spectrum(
    values: ArrayLike, ppm: ArrayLike, mhz: float, *, nucleus: str | None = None
) -> xr.DataArray:
    """Take a processed spectrum back to an FID, which any model then takes.

    Zero filling is recognised and dropped, since it holds no information. The first sample is
    dropped too: processing scales it, and a baseline's offset lands in it. Any apodisation stays in
    the FID. `spin_model`, `spectrum_model` and `find_resonances` recognise it, and the other
    models take it as ``noise=``.

    Parameters
    ----------
    values
        The real or complex spectrum. It need not be phased, but must not be a magnitude.
    ppm
        Its evenly spaced axis, in either order.
    mhz, nucleus
        As for `as_fid`.

    Returns
    -------
    xarray.DataArray
        As from `as_fid`, with the carrier in the middle of the axis.

    Examples
    --------
    >>> import numpy as np
    >>> import nmrmodels as nm
    >>> fid = nm.simulate(50, 10, 10, random_seed=0)
    >>> spectrum = np.fft.fft(fid.values, 8192).real
    >>> ppm = np.fft.fftfreq(8192, 0.001) / 400
    >>> nm.from_spectrum(spectrum, ppm, 400).sizes["time"]
    1023
    """
    spectrum, axis = finite_numbers("values", values, kinds="iufc"), finite_numbers("ppm", ppm)
    mhz = real_number("mhz", mhz, "positive")
    if spectrum.ndim != 1 or axis.shape != spectrum.shape or len(axis) < _FEWEST_POINTS:
        raise ValueError(
            f"values and ppm must be lists of the same length, {_FEWEST_POINTS} or more, and have "
            f"the shapes {spectrum.shape} and {axis.shape}"
        )
    if not np.ptp(spectrum.real):
        raise ValueError("the spectrum is flat")
    order, size = np.argsort(axis, kind="stable"), len(axis)
    step, start = np.polyfit(np.arange(size), axis[order], 1)
    errors = np.abs(axis[order] - start - step * np.arange(size))
    if not errors.max() < _UNEVEN * step:
        raise ValueError(
            f"the axis is not evenly spaced near {axis[order][errors.argmax()]:.5g} ppm: give the "
            "spectrum without gaps, and its axis with more digits"
        )
    samples = fft.ifft(fft.ifftshift(spectrum[order]))
    if not spectrum.imag.any():
        samples = 2 * samples[: size // 2]
    elif np.linalg.norm(samples[1 : size // 8]) < np.linalg.norm(samples[1 - size // 8 :]):
        samples = np.roll(samples[::-1], 1).conj()  # programs differ in the imaginary part's sign
    dwell = 1 / (size * step * mhz)
    return as_fid(
        samples[1 : _acquired(samples)],
        dwell,
        dead_time=dwell,
        mhz=mhz,
        carrier_ppm=start + step * (size // 2),
        nucleus=nucleus,
    )


def _acquired(samples: NDArray) -> int:
    """How many samples come before the noise sinks to the rounding of the spectrum's numbers."""
    length = max(len(samples) // _BLOCKS, _SHORTEST_BLOCK)
    if (count := len(samples) // length) < 8:
        power = np.abs(samples) ** 2
        return int(np.flatnonzero(power > 1e-20 * power.max())[-1]) + 1
    blocks = samples[: count * length].reshape(count, length) * np.hanning(length)
    levels = np.quantile(np.abs(fft.fft(blocks)) ** 2, 0.25, axis=1) + 1e-300
    # A complex spectrum's last samples may be those of a filter, from before the FID's start.
    floor, top = np.median(levels[-max(count // 16, 3) - 1 : -1]), np.quantile(levels[1:], 0.95)
    is_empty = levels[1:] < min(_CLEAR * floor, np.sqrt(top * floor))
    last = max(int(np.argmax(is_empty)), 1)
    if top < _EMPTY * floor or last > count - 4:
        return len(samples)
    # The abrupt end of a zero-filled FID lies in this block or the next.
    power = np.abs(samples[(last - 1) * length : (last + 2) * length]) ** 2
    high, low = power[:length].mean(), power[-length // 2 :].mean() + 1e-300
    if high < _EMPTY * low:  # apodisation has taken it down, perhaps to the rounding
        _, middle, end = map(np.median, np.array_split(levels[last:-1], 3))
        has_levelled = middle < 2 * end and top > _CLEAR**2 * floor
        return last * length if has_levelled else len(samples)
    low = max(low, high / 100)
    return (
        (last - 1) * length
        + 1
        + int(np.argmax(np.cumsum(power / low - power / high - np.log(high / low))))
    )
