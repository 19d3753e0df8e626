"""Random spin systems and their spectra, by a dense calculation that shares no code with ours."""

from functools import reduce
from itertools import combinations
from typing import NamedTuple

import numpy as np

from benchmarks.shims import field

SWEEP_PPM, SECONDS = 10.0, 3.0


class Molecule(NamedTuple):
    shifts: dict
    couplings: dict
    counts: dict


def operators(spins):
    """Iz and I⁺ of each nucleus, in the product basis."""
    sizes = [round(2 * x + 1) for x in spins]

    def placed(index, matrix):
        return reduce(np.kron, [matrix if i == index else np.eye(n) for i, n in enumerate(sizes)])

    for index, spin in enumerate(spins):
        m = np.arange(-spin, spin + 1)
        raising = np.diag(np.sqrt(spin * (spin + 1) - m * (m + 1))[:-1], -1)
        yield placed(index, np.diag(m)), placed(index, raising)


def dense_fids(hertz, couplings, time, spins=None, kinds=None):
    """Of each nucleus of the first kind, which start at 1. `couplings` is a matrix."""
    spins = np.full(len(hertz), 0.5) if spins is None else spins
    kinds = np.zeros(len(hertz), int) if kinds is None else np.asarray(kinds)
    z, up = map(np.array, zip(*operators(spins), strict=True))
    hamiltonian = np.tensordot(hertz, z, 1)
    for i, k in combinations(range(len(hertz)), 2):
        flips = (up[i] @ up[k].T + up[i].T @ up[k]) / 2 * (kinds[i] == kinds[k])
        hamiltonian += couplings[i, k] * (z[i] @ z[k] + flips)
    energies, vectors = np.linalg.eigh(hamiltonian)
    own = vectors.T @ up[kinds == 0] @ vectors
    turns = np.exp(2j * np.pi * np.outer(time, energies))
    weights = own * own.sum(axis=0)
    return np.array([((turns @ x) * turns.conj()).sum(axis=1) / x.sum() for x in weights])


def molecule(rng):
    """A chain of CH₃, CH₂ and CH with 3 to 6 distinct spins, and at most 8 protons."""
    while True:
        kinds = rng.choice(
            ["CH3", "CH2", "CHH", "CH"], rng.integers(2, 5), p=[0.2, 0.1, 0.35, 0.35]
        )
        carbons = [[f"H{i}a", f"H{i}b"] if x == "CHH" else [f"H{i}"] for i, x in enumerate(kinds)]
        counts = {
            y: {"CH3": 3, "CH2": 2}.get(x, 1)
            for x, own in zip(kinds, carbons, strict=True)
            for y in own
        }
        if 3 <= len(counts) <= 6 and sum(counts.values()) <= 8 and "CH3" not in kinds[1:-1]:
            break
    shifts, couplings = {}, {}
    for own in carbons:
        centre = rng.uniform(0.9, 4.3)
        shifts |= {x: centre + rng.uniform(-0.25, 0.25) * (len(own) > 1) for x in own}
        couplings |= {tuple(own): rng.uniform(-16, -10)} if len(own) > 1 else {}
    for gap, low, high in ((1, 2, 11), (2, -1.8, 1.8)):
        for first, second in zip(carbons, carbons[gap:], strict=False):
            pairs = [(a, b) for a in first for b in second if gap == 1 or rng.random() < 0.2]
            couplings |= {x: rng.uniform(low, high) for x in pairs}
    return Molecule(shifts, couplings, counts)


def guessed(rng, truth):
    """Off by up to 0.05 ppm and 3 Hz, with small signs lost, and an axis 0.15 ppm off."""
    axis = rng.uniform(-0.15, 0.15)
    shifts = {x: y + axis + rng.uniform(-0.05, 0.05) for x, y in truth.shifts.items()}
    couplings = {
        x: y + rng.uniform(-3, 3) if abs(y) > 2 else rng.choice([-1.0, 1.0])
        for x, y in truth.couplings.items()
    }
    return truth._replace(shifts=shifts, couplings=couplings)


def spectrum(rng, truth, mhz, carrier):
    """With unit noise, shims, unequal responses and widths, satellites, and three impurities.

    Returns the values, the dwell time and the amount.
    """
    dwell = 1 / (SWEEP_PPM * mhz)
    time, names = np.arange(0, SECONDS, dwell), list(truth.shifts)
    owners = np.repeat(range(len(names)), list(truth.counts.values()))
    matrix = np.zeros((len(names),) * 2)
    for (a, b), value in truth.couplings.items():
        matrix[names.index(a), names.index(b)] = matrix[names.index(b), names.index(a)] = value
    hertz = (np.array(list(truth.shifts.values())) - carrier) * mhz
    fids, turn = dense_fids(hertz[owners], matrix[owners][:, owners], time), np.pi * time
    widths = rng.uniform(0.4, 1.2) * rng.uniform(0.8, 1.25, (len(names), 1))
    satellites = 0.989 + 0.011 * np.cos(rng.uniform(125, 150, (len(names), 1)) * turn)
    responses = 1 + rng.uniform(0.02, 0.15) * rng.standard_normal((len(names), 1))
    values = (fids * (responses * satellites * np.exp(-widths * turn))[owners]).sum(axis=0)
    shims = field(rng, time)
    amount = 10 ** rng.uniform(2, 3.7) / np.fft.fft(values * shims, norm="ortho").real.max()
    for area in 10 ** rng.uniform(-1.7, 0.7, 3):
        values += area * np.exp(
            2j * turn * (rng.uniform(0, 7.5) - carrier) * mhz - rng.uniform(0.4, 3) * turn
        )
    values *= amount * shims * np.exp(2j * np.pi * rng.random())
    return values + rng.standard_normal((len(time), 2)) @ [1, 1j], dwell, amount
