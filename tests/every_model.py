"""One small model of every kind, by name."""

import tempfile
from pathlib import Path

import in_vivo
import numpy as np
import pymc as pm

import nmrmodels as nm

WINDOWS, NO_DELAY = [(-70, -30), (60, 100)], {"priors": {"delay": 0}}
KNOWLEDGE = """Index,A,B
Initial Values,,
amplitude,10,5
chemicalshift,-0.5,0.8
linewidth,3,3
phase,0,0
g,0,0
Bounds,,
amplitude,"(0,","(0,"
chemicalshift,"(-0.7, -0.3)","(0.6, 1.0)"
linewidth,"(1, 10)","(1, 10)"
phase,"(-180, 180)","(-180, 180)"
g,0,0
"""


def pair(seed=0, scale=1.0):
    sizes = scale * np.array([10, 5])
    return nm.simulate([-50, 80], 10, sizes, n_points=128, random_seed=seed).assign_attrs(mhz=100.0)


def triplet_and_others(seed=0):
    """The triplet has J = 20 Hz and an area of 160."""
    frequency, sizes = [-220, -200, -180, 30, 250], [40, 80, 40, 20, 60]
    return nm.simulate(frequency, 12, sizes, 0.3, n_points=256, random_seed=seed)


def other_lines(weights=(1, 2, 1), fid=None, **options):
    offsets = np.arange(len(weights)) - (len(weights) - 1) / 2
    with pm.Model() as model:
        centre, coupling = pm.Normal("centre", -190, 30), pm.Uniform("coupling", 10, 30)
        triplet = nm.Lines(
            centre + coupling * offsets,
            pm.LogNormal("width", 2, 1),
            phase=pm.Uniform("turn", -1, 2),
            proportions=np.array(weights) / sum(weights),
        )
        fid = triplet_and_others() if fid is None else fid
        nm.marginal("fid", triplet, fid, **{"other_lines": {"delay": 0}} | options)
    return model


ABX = nm.SpinSystem(
    {"A": 2.0, "B": 2.3, "X": 3.4}, {("A", "B"): -14.0, ("A", "X"): 4.0, ("B", "X"): 9.0}
)


def abx(mhz=60.0, seed=0, system=ABX, amplitude=15):
    """With an undeclared line at 4.2 ppm."""
    axis = {"n_points": 512, "dwell": 1 / (4 * mhz), "mhz": mhz, "carrier_ppm": 3.0}
    spins = nm.simulate(system, 4, amplitude, 0.7, random_seed=seed, **axis)
    return spins.copy(data=spins + nm.simulate(1.2 * mhz, 5, 8, 0.7, sigma=0, **axis))


def amares():
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "knowledge.csv")).write_text(KNOWLEDGE)
        return nm.amares_model(pair(), path)


def series():
    x = np.linspace(0, 2, 4)
    values = [pair(seed, size).values for seed, size in enumerate(np.exp(-x))]
    return nm.series_model(nm.as_fid(values, dwell=1e-3), WINDOWS, "decay", x, **NO_DELAY)


def exponentials():
    x = np.linspace(0, 3, 40)
    values = 50 * np.exp(-2 * x) + np.random.default_rng(0).standard_normal(len(x))
    return nm.exponentials_model(values, x, 1)


def solvent():
    fid = nm.simulate([0, 80], 10, [200, 5], n_points=128, random_seed=0)
    return nm.solvent_model(fid, WINDOWS[1:], (-10, 10), max_order=3, **NO_DELAY)


MODELS = {
    "lines": lambda: nm.lines_model(pair(), WINDOWS, **NO_DELAY),
    "ratio": lambda: nm.ratio_model(pair(), *WINDOWS),
    "solvent": solvent,
    "amares": amares,
    "metabolites": lambda: nm.metabolite_model(
        in_vivo.spectrum(), in_vivo.basis_set(), **in_vivo.PLAIN
    ),
    "series": series,
    "exponentials": exponentials,
    "spectrum": lambda: nm.spectrum_model(triplet_and_others(), random_seed=0),
    "other lines": other_lines,
    # The tables hold the responses' default prior, a joint Student's t, to second order only.
    "spins": lambda: nm.spin_model(abx(), ABX, priors={"response_sd": 0.03}),
}
