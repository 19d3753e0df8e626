"""Test signals, and quiet seeded calls of the samplers."""

import json
import re
import warnings
from pathlib import Path

import numpy as np
import pymc as pm
import pytest

import nmrmodels as nm

SHARED = Path(__file__).resolve().parents[2] / "shared"
needs_shared = pytest.mark.skipif(not SHARED.is_dir(), reason="../shared is absent")

THREE = {"frequency": [-210, 47.7, 55.7], "decay": [15, 10, 30], "amplitude": [10, 20, 15]}
ELEVEN = {
    "frequency": [-86, -70, -54, 152, 168, 292, 308, 360, 440, 490, 530],
    "decay": [50] * 7 + [25, 285.7, 25, 200],
    "amplitude": [75, 150, 75, 150, 150, 150, 150, 150, 1400, 60, 500],
}
LITTLE = {"frequency": [-330, -205, -60, 120], "decay": [12, 10, 14, 9], "amplitude": [4, 3, 3, 2]}
LITTLE_WINDOWS = [(centre - 10, centre + 10) for centre in LITTLE["frequency"]]


def three_lines(seed=0, **options):
    return nm.simulate(**THREE, phase=0.7, n_points=512, random_seed=seed, **options)


def eleven_lines(sigma, seed):
    return nm.simulate(
        **ELEVEN, phase=np.radians(135), sigma=sigma, n_points=256, dwell=1 / 3000, random_seed=seed
    )


def little_lines(seed=0):
    return nm.simulate(**LITTLE, phase=0.4, n_points=2048, dwell=5e-4, random_seed=seed)


def with_solvent(size, seed=0):
    fid = little_lines(seed)
    t = fid["time"].values
    exponent = (2j * np.pi * 1.5 - 9) * t - (t / 0.35) ** 2 + 0.6j * np.exp(-t / 0.12) + 0.9j
    return fid + size * np.exp(exponent) * (0.8 + 0.2 * np.exp(2j * np.pi * 2.5 * t))


def reference_priors(phase):
    """The priors of the brute-force evidences."""
    priors = {
        "frequency": pm.Uniform.dist(-500, 500),
        "decay": pm.LogNormal.dist(np.log(20), 1),
        "beta": 0.01,
    }
    return priors if phase == "independent" else priors | {"delay": 0.0}


def reference_case(index):
    case = json.loads((SHARED / "reference" / "evidence.json").read_text())[index]
    return nm.as_fid(np.array(case["real"]) + 1j * np.array(case["imag"]), case["dwell"]), case


def _checked(function, *args, allow=(), **options):
    """Fail on any warning of the fit that holds none of the texts in `allow`."""
    with warnings.catch_warnings():
        for text in [allow] if isinstance(allow, str) else allow:
            warnings.filterwarnings("ignore", f".*{re.escape(text)}", nm.FitWarning)
        return function(*args, **{"random_seed": 0, "progressbar": False, **options})


def sample(model=None, **options):
    return _checked(nm.sample, model, **options)


def find(fid, **options):
    return _checked(nm.find_resonances, fid, **options)


def messages(result):
    return " ".join(json.loads(result.attrs["warnings"]))


def log_evidence(result):
    return float(result["sample_stats"]["log_marginal_likelihood"].mean())


def assert_covers(table, truth, sds=4):
    """Each true value lies within this many posterior standard deviations."""
    for name, values in truth.items():
        assert len(table) == len(values)
        assert (np.abs(table[name] - values) < sds * table[f"{name}_sd"]).all(), table
