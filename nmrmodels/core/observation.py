"""Which numbers are fitted: all samples, a region's Fourier bins, or the real part of either."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from nmrmodels.fid import Window, dwell_time, is_evenly_spaced

MIN_BINS = 8  # fewer leave nothing to fit once the baseline has its share

_GRID_POINTS_PER_DWELL = 4  # uneven times are rounded to a grid, which must be finer than a dwell


class Series(NamedTuple):
    """Evenly spaced values, how many samples each holds, and the frequency that 0 stands for."""

    values: NDArray
    counts: NDArray
    dwell: float
    centre: float


@dataclass(frozen=True, eq=False)
class Observation:
    """Samples at uneven times have no bins, so all of them are kept even with a `region`."""

    time: NDArray
    region: Window | None = None
    is_real: bool = False

    @cached_property
    def is_even(self) -> bool:
        return is_evenly_spaced(self.time)

    @cached_property
    def dwell(self) -> float:
        return dwell_time(self.time)

    @property
    def duration(self) -> float:
        return float(self.time[-1] - self.time[0])

    @property
    def sweep(self) -> Window:
        return -0.5 / self.dwell, 0.5 / self.dwell

    @property
    def band(self) -> Window:
        """The frequencies that the lines can have."""
        return self.region or (0.0 if self.is_real else self.sweep[0], self.sweep[1])

    @cached_property
    def bins(self) -> NDArray | None:
        """Their signed numbers. For real data, the mirror images follow the region's own."""
        if self.region is None or not self.is_even:
            return None
        count, span = len(self.time), len(self.time) * self.dwell
        first, last = np.ceil(self.region[0] * span), np.floor(self.region[1] * span)
        bins = np.arange(first, last + 1).astype(int)[:count]
        if self.is_real:
            bins = bins[(bins > 0) & (2 * bins < count)]
        if len(bins) < MIN_BINS:
            raise ValueError(
                f"the region holds {len(bins)} Fourier bins, and {MIN_BINS} are the fewest: "
                f"make it at least {MIN_BINS / span:.3g} Hz wide"
            )
        return np.append(bins, -bins) if self.is_real else bins

    @property
    def size(self) -> int:
        return len(self.time if self.bins is None else self.bins)

    @property
    def n_values(self) -> int:
        """How many independent real numbers are fitted."""
        return self.size if self.is_real else 2 * self.size

    @cached_property
    def mirror(self) -> NDArray:
        """Where each value goes when the FID is conjugated; -1 if that is outside the region."""
        if self.bins is None:
            return np.arange(self.size)
        place = np.full(len(self.time), -1)
        place[self.bins] = np.arange(self.size)
        return place[-self.bins % len(self.time)]

    def pick(self, values: NDArray) -> NDArray:
        """From values at the sample times. The transform is unitary, so σ stays as it is."""
        return values if self.bins is None else fft.fft(values, norm="ortho")[..., self.bins]

    def restore(self, picked: NDArray) -> NDArray:
        """The adjoint of `pick`: the FID that has these values, and nothing in other bins."""
        if self.bins is None:
            return picked
        return from_bins(picked, self.bins, len(self.time))

    def sinusoids(self, poles: NDArray) -> NDArray:
        """What `pick` gives of each exp(pole·t), in closed form."""
        time, count = self.time, len(self.time)
        if not self.is_even:
            return np.exp(np.multiply.outer(poles, time))
        starts, steps = np.exp(poles * time[0])[:, None], poles[:, None] * self.dwell
        if self.bins is None:
            slow, fast = split_powers(steps[:, 0], count)
            products = (starts * slow)[:, :, None] * fast[:, None]
            return products.reshape(len(poles), slow.shape[1] * fast.shape[1])[:, :count]
        gaps = 1 - np.exp(steps) * np.exp(-2j * np.pi * self.bins / count)
        close = np.nonzero(np.abs(gaps) < 1e-5)  # 0/0 in the bin of an undamped line
        gaps[close] = 1
        sums = (1 - np.exp(steps * count)) / gaps
        turns = 2j * np.pi * self.bins[close[1]] / count
        sums[close] = geometric_sums(steps[close[0], 0] - turns, count)
        return starts / np.sqrt(count) * sums

    def as_series(self, picked: NDArray) -> Series:
        """For periodograms. Real values are scaled to the power that complex ones have."""
        picked = picked * np.sqrt(2) if self.is_real else picked
        if self.bins is not None:
            count, span = self.size // (1 + self.is_real), len(self.time) * self.dwell
            values = fft.ifft(fft.ifftshift(picked[:count]), norm="ortho")
            return Series(values, np.ones(count), span / count, self.bins[count // 2] / span)
        if self.is_even:
            return Series(picked, np.ones(self.size), self.dwell, 0.0)
        dwell = self.dwell / _GRID_POINTS_PER_DWELL
        index = np.rint((self.time - self.time[0]) / dwell).astype(int)
        values = np.bincount(index, picked.real) + 1j * np.bincount(index, picked.imag)
        return Series(values, np.bincount(index).astype(float), dwell, 0.0)


def from_bins(values: NDArray, bins: NDArray, n_points: int) -> NDArray:
    """The FID that has these values in `bins` and nothing elsewhere."""
    spectrum = np.zeros((*values.shape[:-1], n_points), complex)
    spectrum[..., bins] = values
    return fft.ifft(spectrum, norm="ortho")


def sum_sinusoids(time: NDArray, weights: NDArray, poles: NDArray, gaussians: NDArray) -> NDArray:
    """Rows of Σ weight·exp(pole·t − (gaussian·t)²), from arrays of shape (row, sinusoid)."""
    if gaussians.any() or not is_evenly_spaced(time):
        gaussians = gaussians if gaussians.size else np.zeros(poles.shape)
        total = np.zeros((len(weights), len(time)), complex)
        for weight, pole, gaussian in zip(weights.T, poles.T, gaussians.T, strict=True):
            total += weight[:, None] * np.exp(np.outer(pole, time) - np.outer(gaussian, time) ** 2)
        return total
    slow, fast = split_powers(poles * dwell_time(time), len(time))
    blocks = (slow * (weights * np.exp(poles * time[0]))[..., None]).mT @ fast
    return blocks.reshape(len(weights), -1)[:, : len(time)]


def project_on_sinusoids(time: NDArray, poles: NDArray, values: NDArray) -> NDArray:
    """Σ conj(exp(pole·t))·values for each pole, along the last axis of one row or several."""
    if not is_evenly_spaced(time):
        return values @ np.exp(np.outer(time, poles.conj()))
    slow, fast = split_powers(poles.conj() * (time[-1] - time[0]) / (len(time) - 1), len(time))
    padded = np.zeros((*values.shape[:-1], slow.shape[1] * fast.shape[1]), values.dtype)
    padded[..., : len(time)] = values
    blocks = padded.reshape(*values.shape[:-1], slow.shape[1], fast.shape[1])
    return np.exp(poles.conj() * time[0]) * (slow * (fast @ blocks.mT)).sum(axis=-1)


def split_powers(steps: NDArray, count: int) -> tuple[NDArray, NDArray]:
    """Two short tables whose outer product is exp(step·n), for n up to `count` or a little more."""
    length = int(np.sqrt(count)) + 1
    fast = np.multiply.outer(steps, np.arange(length))
    return np.exp(fast[..., : -(-count // length)] * length), np.exp(fast)


def geometric_sums(steps: NDArray, count: int) -> NDArray:
    """Σ exp(step·n) for n below `count`, exact also where exp(step) is close to 1."""
    steps = steps - 2j * np.pi * np.rint(steps.imag / (2 * np.pi)) - 1e-100
    return np.expm1(steps * count) / np.expm1(steps)
