"""Simulated ¹H spectra whose shapes come from physics, and not from the package's model."""

from typing import NamedTuple

import numpy as np

DWELL, N_POINTS, MHZ = 2.5e-4, 12_288, 400.0
SPACING = (200, 380)  # Hz between multiplets, so that each one's satellites are nearest to it
CLOSEST = 2.0  # Hz between the centres of a pair
PATTERNS = [(), (1,), (2,), (3,), (1, 1), (1, 2), (1, 3), (1, 1, 1), "AB"]


class Spectrum(NamedTuple):
    values: np.ndarray
    centres: np.ndarray
    areas: np.ndarray
    noise_sd: np.ndarray  # of the Fourier integral over the lines ± 10 widths


def field(rng, time):
    """A sample in random z, z² and z⁴ shims, and in half the cases spinning."""
    z = np.linspace(-1, 1, 401)
    offsets = rng.normal(0, [0.4, 0.8, 2.0]) @ np.array([z, z**2, z**4])
    coil = 1 / (1 + (z / 0.8) ** 8)
    envelope = np.exp(2j * np.pi * np.outer(time, offsets - offsets @ coil / coil.sum())) @ coil
    depth = rng.uniform(0, 0.04) * (rng.random() < 0.5)
    spinning = 1 + depth * (np.cos(2 * np.pi * rng.uniform(12, 25) * time) - 1)
    return envelope / coil.sum() * spinning


def multiplet(rng, time):
    """Of unit area, with roofing, unresolved couplings and ¹³C satellites; and half its span."""
    pattern, turn, span = PATTERNS[rng.integers(len(PATTERNS))], np.pi * time, 0
    if pattern == "AB":
        coupling = rng.uniform(8, 16)
        distance = np.hypot(coupling, rng.uniform(1, 3) * coupling)
        signal = np.cos(distance * turn) * np.cos(coupling * turn) + 0j
        signal += coupling / distance * np.sin(distance * turn) * np.sin(coupling * turn)
        span = distance + coupling
    else:
        signal = np.ones(len(time), complex)
        for spins in pattern:
            coupling, lean = rng.uniform(2, 14), rng.uniform(-1, 1) / 100
            angle, span = coupling * turn, span + spins * coupling
            signal *= (np.cos(angle) + 1j * lean * coupling * np.sin(angle)) ** spins
    signal *= np.cos(rng.uniform(0, 0.6) * turn) ** rng.integers(4)
    satellites = np.cos(rng.uniform(125, 165) * turn) * np.exp(-2j * turn * rng.uniform(0, 2))
    signal *= (0.989 + 0.011 * satellites) * np.exp(-rng.uniform(0.3, 1.2) * turn)
    return signal, span / 2


def spectrum(seed, count=8):
    """With unit noise. The tallest peak is 1e3 to 1e5 σ high, and none is below 1e2."""
    rng = np.random.default_rng([5, seed])
    time = DWELL * np.arange(N_POINTS)
    centres = np.cumsum(rng.uniform(*SPACING, count))
    centres -= centres.mean()
    shapes = field(rng, time) * np.array([multiplet(rng, time)[0] for _ in centres])
    spectra = np.fft.fft(shapes, norm="ortho").real
    top = rng.uniform(3, 5)
    areas = 10 ** rng.uniform(max(2, top - 1.5), top, count) / spectra.max(axis=1)
    values = areas @ (shapes * np.exp(2j * np.pi * centres[:, None] * time))
    values *= np.exp(1j * rng.uniform(0, 2 * np.pi))
    bins = np.count_nonzero(spectra > spectra.max(axis=1, keepdims=True) / 400, axis=1)
    noise = rng.standard_normal((N_POINTS, 2)) @ [1, 1j]
    return Spectrum(values + noise, centres, areas, 2 * np.sqrt(bins / N_POINTS))


def pairs(seed, gaps, count=4):
    """Phased pairs whose outer lines lie `gaps` Hz apart; less than 0 interleaves them.

    Returns the values, and over (pair, member) the centres and areas, and each pair's boundary.
    """
    rng = np.random.default_rng([6, seed])
    time = DWELL * np.arange(N_POINTS)
    shapes, halves = map(
        np.array, zip(*(multiplet(rng, time) for _ in range(2 * count)), strict=True)
    )
    boundaries = 2 * SPACING[0] * (np.arange(count) - count / 2) + rng.uniform(0, 100, count)
    offsets = halves.reshape(-1, 2) + rng.uniform(*gaps, (count, 1)) / 2
    offsets += np.maximum(CLOSEST - offsets.sum(axis=1, keepdims=True), 0) / 2
    centres = boundaries[:, None] + [-1, 1] * offsets
    shapes = shapes * field(rng, time)
    areas = 10 ** (rng.uniform(2, 4) + rng.uniform(0, 1, 2 * count))
    areas /= np.fft.fft(shapes, norm="ortho").real.max(axis=1).mean()
    values = areas @ (shapes * np.exp(2j * np.pi * centres.reshape(-1, 1) * time))
    values += rng.standard_normal((N_POINTS, 2)) @ [1, 1j]
    return values, centres, areas.reshape(-1, 2), boundaries
