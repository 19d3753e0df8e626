"""What lies under the metabolites: lipids, macromolecules, a baseline and residual water."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from nmrmodels.components import BetaSource, Block, Component
from nmrmodels.core.columns.functions import ConstantFunctions
from nmrmodels.core.peaks import noise_level
from nmrmodels.measurement import Measurement
from nmrmodels.nuclei import WATER_PPM

# Gaussian lines as (ppm, full width in ppm, protons): LCModel's defaults (Provencher, 1993).
BROAD_LINES = {
    "lipid": {
        "Lip09": [(0.89, 0.14, 3.0)],
        "Lip13a": [(1.28, 0.15, 2.0)],
        "Lip13b": [(1.28, 0.089, 2.0)],
        "Lip20": [(2.04, 0.15, 1.33), (2.25, 0.15, 0.67), (2.8, 0.2, 0.87)],
    },
    "macromolecule": {
        "MM09": [(0.91, 0.14, 3.0)],
        "MM12": [(1.21, 0.15, 2.0)],
        "MM14": [(1.43, 0.17, 2.0)],
        "MM17": [(1.67, 0.15, 2.0)],
        "MM20": [(2.08, 0.15, 1.33), (2.25, 0.2, 0.33), (1.95, 0.15, 0.33), (3.0, 0.2, 0.4)],
    },
}
_WIDEST_FIELD = 200.0  # MHz; their widths are mostly couplings, so in Hz they grow little beyond it
_KINDS = {"lipid": r"lip", "macromolecule": r"mac|mm(?!a)"}  # MMA is methylmalonate

_BASELINE_TERMS = 16  # the last has a period of a quarter of a ppm over the default region
_WATER_REACH = 0.3  # ppm
_WATER_WIDTHS = np.array([0.01, 0.03, 0.1, 0.3])  # ppm
_MOST_WATER_TERMS = 40
_TOWERING = 2.0  # times the tallest other peak


def kind_of(name: str) -> str:
    """By the usual names: Lip13a, Mac, MM09, MMexp and so on."""
    kinds = (kind for kind, start in _KINDS.items() if re.match(start, name, re.I))
    return next(kinds, "metabolite")


def broad_lines(kind: str, fid: xr.DataArray, region: tuple[float, float]) -> dict[str, NDArray]:
    """The FIDs, with 1 for each proton at t = 0, of those that have a peak in the region."""
    time, mhz, fids = fid["time"].values, fid.attrs["mhz"], {}
    for name, peaks in BROAD_LINES[kind].items():
        ppm, width, protons = np.transpose(peaks)
        frequency = (ppm - fid.attrs.get("carrier_ppm", 0.0)) * mhz
        rate = np.pi * width * min(mhz, _WIDEST_FIELD) / (2 * np.sqrt(np.log(2)))
        if ((region[0] < frequency) & (frequency < region[1])).any():
            damping = np.minimum(np.outer(rate, time) ** 2, 50)  # which avoids denormal numbers
            fids[name] = protons @ np.exp(2j * np.pi * np.outer(frequency, time) - damping)
    return fids


@dataclass(frozen=True, eq=False)
class Functions(Component):
    """Orthonormal functions over the bins. Each has a complex amplitude of sd σ·size/`beta`."""

    part: str
    values: NDArray
    sizes: NDArray
    beta: Any

    def block(self, measurement: Measurement, beta: BetaSource) -> Block:
        observation = measurement.whitening.observation
        columns = ConstantFunctions(observation, self.values, True, self.part, 1 / self.sizes)
        return Block(columns, [self.beta + np.zeros(len(self.sizes))])


def smooth_functions(n_bins: int) -> tuple[NDArray, NDArray]:
    """The principal components of a smooth baseline, and their sizes.

    It is the spectrum of a random signal that starts at the first sample, and falls off as 1/t²
    once t is beyond the inverse of the region's width. That is the smoothness of a cubic spline,
    and it gives the baseline the dispersion that belongs to its absorption.
    """
    count = min(_BASELINE_TERMS, n_bins // 8)
    cycles = np.arange(0, 2 * count, 0.25)
    waves = np.exp(-2j * np.pi * np.outer(cycles, np.arange(n_bins) / n_bins))
    _, sizes, functions = np.linalg.svd(waves / (1 + cycles[:, None]) ** 2, full_matrices=False)
    return functions[:count], sizes[:count] / sizes[0]


def water_functions(measurement: Measurement) -> tuple[NDArray, NDArray]:
    """The principal components of lines near water, as large as the data there in units of σ.

    There are none unless the region reaches water; its wings belong to the region's own baseline.
    """
    observation = measurement.whitening.observation
    near = _near_water(measurement, 1)
    if not near.any():
        return np.zeros((0, observation.size), complex), np.zeros(0)
    functions, sizes = _water_components(measurement, 1)
    sigma = noise_level(np.fft.fft(measurement.values, norm="ortho"))
    sizes = sizes * np.linalg.norm(observation.pick(measurement.values)[near]) / sigma
    count = max(np.count_nonzero(sizes > 1), 1)
    return functions[:count], sizes[:count]


def towering_water(measurement: Measurement, values: NDArray) -> NDArray:
    """Functions for water, at its own place or at its mirror image's, where it dwarfs all else."""
    sizes = np.abs(measurement.whitening.observation.pick(values))
    found = [np.zeros((0, len(sizes)), complex)]
    for side in (1, -1):
        near = _near_water(measurement, side)
        if not near.all() and sizes[near].max(initial=0) > _TOWERING * sizes[~near].max():
            found.append(_water_components(measurement, side)[0][: near.sum() // 2 + 4])
    return np.vstack(found)


def _water_frequency(fid: xr.DataArray) -> float:
    return (WATER_PPM - fid.attrs.get("carrier_ppm", 0.0)) * fid.attrs["mhz"]


def _near_water(measurement: Measurement, side: int) -> NDArray:
    fid, observation = measurement.fid, measurement.whitening.observation
    frequency = np.asarray(observation.bins) / (fid.size * observation.dwell)
    return np.abs(frequency - side * _water_frequency(fid)) < _WATER_REACH * fid.attrs["mhz"]


def _water_components(measurement: Measurement, side: int) -> tuple[NDArray, NDArray]:
    mhz, observation = measurement.fid.attrs["mhz"], measurement.whitening.observation
    places = side * _water_frequency(measurement.fid) + mhz * _WATER_REACH * np.linspace(-1, 1, 41)
    poles = np.pi * np.add.outer(2j * places, -mhz * _WATER_WIDTHS).ravel()
    _, sizes, functions = np.linalg.svd(observation.sinusoids(poles), full_matrices=False)
    return functions[:_MOST_WATER_TERMS], sizes[:_MOST_WATER_TERMS] / sizes[0]
