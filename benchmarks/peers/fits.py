"""The peers on simulated signals, each given what a careful user would give it.

Every function takes a list of signals and returns a dict of arrays over lines for each.
"""

from dataclasses import replace
from string import ascii_uppercase

import numpy as np

from benchmarks import peers, signals
from benchmarks.least_squares import fit_lines

MHZ = 120.0


def nmrespy(batch):
    """NMR-EsPy expects phased data, so the true phase is taken out for it."""
    phased = [replace(s, values=s.values * np.exp(-1j * s.phase)) for s in batch]
    return peers.run("nmrespy", [peers.job(signal) for signal in phased])


def hlsvdpropy(batch):
    """Given the true count."""
    return peers.run("hlsvdpropy", [peers.job(s, count=len(s.frequency)) for s in batch])


def pyamares(batch):
    """Given the true count, a common phase, and starting values near the truth."""
    rng = np.random.default_rng(0)
    jobs = [peers.job(s, prior_knowledge=prior_knowledge(s, rng), mhz=MHZ) for s in batch]
    answers = peers.run("pyamares", jobs)
    for answer in answers:
        del answer["summed_amplitude"]
    return answers


def hlsvd_then_least_squares(batch, count=25):
    """Subtract the HLSVD components near the solvent, then fit the rest.

    The band reaches 60% of the way to the nearest line, as a narrower one leaves broad solvent
    components behind. The fit starts from the truth, and its errors ignore the subtraction.
    """
    removals = peers.run("hlsvdpropy", [peers.job(signal, count=count) for signal in batch])
    answers = []
    for signal, found in zip(batch, removals, strict=True):
        frequency, decay = np.array(found["frequency"]), np.array(found["decay"])
        weight = np.array(found["amplitude"]) * np.exp(1j * np.array(found["phase"]))
        half_width = 0.6 * np.abs(signal.frequency - signals.SOLVENT_FREQUENCY).min()
        near = np.abs(frequency - signals.SOLVENT_FREQUENCY) < half_width
        solvent = signals.basis(signal.time, frequency[near], decay[near]) @ weight[near]
        answers.append(fit_lines(replace(signal, values=signal.values - solvent)))
    return answers


def prior_knowledge(signal, rng):
    """Starts are off by about 2 Hz, 20% and 10°.

    Amplitudes and widths are kept positive, and frequencies within the larger of 8 Hz and half
    a linewidth of the truth.
    """
    m = len(signal.frequency)
    names = [f"Line{letter}" for letter in ascii_uppercase[:m]]  # digits would mean a multiplet
    start = signal.frequency + rng.uniform(-3, 3, m)
    half_width = np.maximum(8, signal.decay / (2 * np.pi))
    bounds = np.column_stack([signal.frequency - half_width, signal.frequency + half_width]) / MHZ
    rows = [
        ["Index", *names],
        ["Initial Values", *[""] * m],
        ["amplitude", *signal.amplitude * rng.lognormal(0, 0.2, m)],
        ["chemicalshift", *start / MHZ],
        ["linewidth", *signal.decay / np.pi * rng.lognormal(0, 0.2, m)],
        ["phase", np.degrees(signal.phase) + rng.normal(0, 10), *[names[0]] * (m - 1)],
        ["g", *[0] * m],
        ["Bounds", *[""] * m],
        ["amplitude", *['"(0, "'] * m],
        ["chemicalshift", *[f'"({low:.6f},{high:.6f})"' for low, high in bounds]],
        ["linewidth", *['"(0, "'] * m],
        ["phase", *['"(-180, 180)"'] * m],
        ["g", *['"(0,1)"'] * m],
    ]
    return "".join(",".join(map(str, row)) + "\n" for row in rows)
