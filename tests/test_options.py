"""Whole fits with the core's options, alone and together."""

import json
import re
from pathlib import Path

import numpy as np
import pymc as pm
import pytest
from examples import THREE, assert_covers, find, log_evidence, sample, three_lines
from scipy.signal import firwin, lfilter

import nmrmodels as nm

WINDOWS = [(-220, -200), (40, 52), (52, 65)]
POSITIONS = {name: THREE[name] for name in ("frequency", "amplitude")}


def notes(result):
    return " ".join(json.loads(result.attrs["notes"]))


def test_line_broadening_is_recognised_and_can_be_overridden():
    fid = nm.simulate(**THREE, random_seed=0)
    fid = fid * np.exp(-np.pi * fid["time"])
    result = find(fid)
    assert_covers(nm.summary(result), THREE | {"decay": np.add(THREE["decay"], np.pi)})
    assert nm.Noise.of(result).line_broadening == pytest.approx(1, abs=0.05)
    assert "line broadening" in notes(result)
    told = nm.Noise(line_broadening=1.0)
    assert nm.Noise.of(find(fid, noise=told)) == told


def test_filtered_noise_gives_no_false_lines():
    noise = nm.simulate(n_points=1200, random_seed=0).values
    fid = nm.simulate(**THREE, sigma=0, n_points=1024)
    result = find(fid + lfilter(firwin(15, 0.6), 1, noise)[-1024:] + 0.05 * noise[:1024])
    assert_covers(nm.summary(result), THREE)
    assert "coloured" in notes(result)


def test_white_noise_is_taken_as_white():
    assert nm.Noise.of(find(three_lines())) == nm.Noise()


def test_shape_error_keeps_strong_misshapen_lines_whole():
    clean = nm.simulate([-300, -80, 210], [6, 9, 7], [60, 90, 40], 0.4, sigma=0, n_points=1024)
    t = clean["time"].values
    shimming = np.exp(-((3 * t) ** 2)) * np.sinc(1.5 * t) / np.sqrt(1 - 4j * t)
    result = find(clean * shimming + nm.simulate(n_points=1024, random_seed=0))
    assert_covers(nm.summary(result), {"amplitude": [60, 90, 40]})


@pytest.mark.parametrize("option", ["solvent", "rho", "uneven"])
def test_a_region_goes_with_other_options(option):
    time = np.sort(np.random.default_rng(0).choice(1024, 700, replace=False)) * 1e-3
    fid = nm.simulate(**THREE, random_seed=0, **({"time": time} if option == "uneven" else {}))
    options = {"region": (-50, 150), "correlated_noise": option == "rho"}
    if option == "solvent":
        fid = fid + nm.simulate(110, 8, 1e3, sigma=0)
        model = nm.solvent_model(fid, WINDOWS[1:], (105, 115), max_order=4, **options)
    else:
        model = nm.lines_model(fid, WINDOWS[1:], **options)
    result = sample(model, draws=200, chains=2)
    assert_covers(nm.summary(result), {name: values[1:] for name, values in THREE.items()})


def test_real_data():
    result = sample(
        nm.lines_model(three_lines().real, [*WINDOWS[1:], (200, 220)], phase="independent")
    )
    assert_covers(nm.summary(result), {"frequency": [47.7, 55.7, 210], "amplitude": [20, 15, 10]})


def test_positive_amplitudes_stay_positive_where_there_is_no_line():
    priors = {"frequency": {"none": 300.0}, "decay": {"none": 20.0}, "delay": 0.0}
    lines = dict(zip("abc", WINDOWS, strict=True)) | {"none": (290, 310)}
    result = sample(nm.lines_model(three_lines(), lines, amplitudes="positive", priors=priors))
    assert (result["posterior"]["amplitude"] > 0).all()
    assert_covers(nm.summary(result)[:3], POSITIONS)


def test_two_marginals_share_a_frequency():
    fids = {"first": (10, 0), "second": (4, 1)}
    with pm.Model():
        frequency = pm.Uniform("frequency", -500, 500)
        for name, (amplitude, seed) in fids.items():
            fid = nm.simulate(80, 15, amplitude, n_points=256, random_seed=seed)
            nm.marginal(name, nm.Lines(frequency, decay=15.0), fid)
        result = sample()
    for name, (amplitude, _) in fids.items():
        table = nm.summary(result[f"marginals/{name}"])
        assert_covers(table, {"frequency": [80], "amplitude": [amplitude]})


def test_the_manuals_kind_of_column_equals_the_same_basis():
    text, names = (Path(__file__).parents[1] / "docs" / "code.md").read_text(), {}
    exec(re.search(r"```python\n(.*?)```", text, re.S)[1], names)
    fid = nm.simulate(0, 30, 10, n_points=128, random_seed=0)

    def evidence(component):
        with pm.Model():
            nm.marginal("fid", component(pm.LogNormal("rate", 3, 1)), fid)
            return log_evidence(sample())

    basis = evidence(lambda rate: nm.Basis(pm.math.exp(-rate * fid["time"].values), np.zeros(128)))
    assert evidence(names["Relaxation"]) == pytest.approx(basis, abs=0.1)
