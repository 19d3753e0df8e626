"""A result's lines, with each draw's lines matched to those of the most probable count."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from nmrmodels.results.layout import from_channels, is_whole_spectrum, observed_fid, regions_of
from nmrmodels.results.tables import flat, line_draws, linewidth, mixed_counts

_LEAST_OVERLAP = 0.1  # a drawn line that is less like every usual one, ten widths off, is no one's


@dataclass(frozen=True)
class LineDraws:
    """The usual lines in order of frequency, and the drawn ones over (draw, slot).

    Frequencies and full widths are in Hz, and the widths include the record's resolution. `owner`
    is the usual line that a drawn one is most like, or −1.
    """

    frequency: NDArray
    width: NDArray
    drawn_frequency: NDArray
    drawn_width: NDArray
    drawn_amplitude: NDArray
    owner: NDArray
    areas: NDArray  # over (draw, usual line)
    resolution: float

    @classmethod
    def of(cls, result: xr.DataTree) -> "LineDraws":
        resolution = 1 / (np.pi * float(np.ptp(observed_fid(result)["time"].values)))
        regions = regions_of(result)
        drawn = np.concatenate(mixed_counts(result, _numbers), axis=1)
        usual = [_numbers(region["posterior"].to_dataset()) for region in regions]
        if "J" in result["posterior"] and "coupling" in result["posterior"].dims:
            usual = [drawn := _expanded(drawn, result["signal"].to_dataset())]
        typical = np.vstack([np.median(x, axis=0) for x in usual])
        order, widening = np.argsort(typical[:, 0]), np.array([0, resolution, 0])
        typical, drawn = typical[order] + widening, drawn + widening
        if is_whole_spectrum(result):  # its lines keep their labels
            owner = np.broadcast_to(np.argsort(order), drawn.shape[:2])
        else:
            owner = _owners(typical, drawn)
        areas = np.zeros((len(owner), len(typical) + 1))
        np.add.at(areas, (np.arange(len(owner))[:, None], owner), drawn[..., 2])
        frequency, width, amplitude = np.moveaxis(drawn, -1, 0)
        return cls(
            typical[:, 0],
            typical[:, 1],
            frequency,
            width,
            amplitude,
            owner,
            areas[:, :-1],
            resolution,
        )

    @cached_property
    def area(self) -> NDArray:
        return self.areas.mean(axis=0)

    def signal(self, line: int, draws: NDArray, time: NDArray, carrier: float) -> NDArray:
        """The FID of one usual line in these draws, over (draw, time), with no phase."""
        row, slot = np.nonzero(self.owner[draws] == line)
        at = draws[row], slot
        poles = np.pi * (2j * (self.drawn_frequency[at] - carrier) - self.drawn_width[at])
        total = np.zeros((len(draws), len(time)), complex)
        np.add.at(total, row, self.drawn_amplitude[at][:, None] * np.exp(poles[:, None] * time))
        return total


def _owners(usual: NDArray, drawn: NDArray) -> NDArray:
    """From arrays whose last axis is frequency, width and amplitude."""
    frequency, width, amplitude = np.moveaxis(drawn, -1, 0)
    owner, best = np.full(width.shape, -1), np.zeros(width.shape)
    for index, (own_frequency, own_width, own_amplitude) in enumerate(usual):
        distance = (width + own_width) ** 2 + 4 * (frequency - own_frequency) ** 2
        overlap = 4 * width * own_width / distance  # the Lorentzians' squared correlation
        # A large line is a part of a large one, however near a tiny one it lies.
        share = abs(own_amplitude) / (abs(own_amplitude) + np.abs(amplitude) + 1e-300)
        likeness = overlap * share * (overlap > _LEAST_OVERLAP**2)
        owner[likeness > best], best = index, np.maximum(best, likeness)
    return owner


def _numbers(posterior: xr.Dataset) -> NDArray:
    frequency, amplitude = (line_draws(posterior, name) for name in ("frequency", "amplitude"))
    return np.stack([frequency, linewidth(posterior), amplitude], axis=-1)


def _expanded(drawn: NDArray, signal: xr.Dataset) -> NDArray:
    """Each declared multiplet as its single lines."""
    parts, weights = [], from_channels(signal["weight"]).reshape(len(drawn), -1)
    for line in range(drawn.shape[1]):
        own = signal["line_index"].values == line
        decay = flat(signal["decay"])[0, own]
        # An envelope makes the same run of sinusoids of each single line.
        run = next(n for n in range(1, len(decay) + 1) if np.allclose(decay, np.roll(decay, n)))
        offsets = flat(signal["frequency"])[:, own][:, ::run]
        shares = np.abs(weights[:, own].reshape(len(drawn), -1, run).sum(axis=2))
        single = np.repeat(drawn[:, line, None], offsets.shape[1], axis=1)
        single[..., 0] += offsets - offsets.mean(axis=1, keepdims=True)
        single[..., 2] *= shares / shares.sum(axis=1, keepdims=True)
        parts.append(single)
    return np.concatenate(parts, axis=1)
