"""A result is the posterior of the model that was declared, whatever it holds."""

import os
import subprocess
import sys

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from examples import assert_covers, find, log_evidence, sample, three_lines, with_solvent
from pytensor import ifelse

import nmrmodels as nm

PAIR = {"frequency": [-100, 150], "amplitude": [10, 6]}


def pair(seed=0):
    return nm.simulate(**PAIR, decay=15, phase=0.5, n_points=256, random_seed=seed)


def test_a_broad_line_under_many_narrow_ones_keeps_its_area():
    frequency = [*np.linspace(-130, 130, 14), 5]
    decay, amplitude = [4] * 14 + [200], [5] * 14 + [60]
    phase = 2 * np.pi * np.array(frequency) * 1e-3  # a delay of one dwell
    fid = nm.simulate(frequency, decay, amplitude, phase, n_points=2048, random_seed=0)
    result = find(fid, region=(-200, 200))
    assert len(nm.summary(result)) == 15
    area = nm.integrate(result, (-200, 200))
    assert abs(area.mean() - 130) < 3 * area.std() < 15


@pytest.mark.parametrize("lineshape", ["lorentzian", "shared"])
def test_a_faint_shoulder_is_a_line(lineshape):
    truth = {"frequency": [-200, 100, 106], "amplitude": [100, 200, 10]}
    result = find(nm.simulate(**truth, decay=10, random_seed=0), lineshape=lineshape)
    assert_covers(nm.summary(result), truth)
    assert result["order"]["probability"].sel(n_lines=3) > 0.9


def test_a_search_beside_a_solvent_has_the_evidence_of_the_solvent_model():
    fid = with_solvent(1e4)
    found = find(fid, solvent=(-10, 10), shape_error=0, draws=200, allow="number of lines")
    model = nm.solvent_model(fid, found["posterior"].sizes["line"], solvent=(-10, 10))
    assert log_evidence(found) == pytest.approx(log_evidence(sample(model, draws=200)), abs=0.5)


def test_a_potential_on_one_label_is_obeyed_and_halves_the_evidence():
    plain = sample(nm.lines_model(pair(), 2))
    with nm.lines_model(pair(), 2) as model:
        pm.Potential("away", pt.switch(abs(model["frequency"][0] + 100) > 20, 0, -np.inf))
    result = sample(model)
    assert (abs(result["posterior"]["frequency"][..., 0] - 150) < 5).all()
    assert log_evidence(result) == pytest.approx(log_evidence(plain) - np.log(2), abs=0.1)


def test_a_search_obeys_a_potential_that_keeps_lines_apart():
    def apart(name, dims):
        frequency = pm.Uniform(name, -500, 500, dims=dims)
        is_close = abs(frequency[:, None] - frequency) < 30
        pm.Potential("apart", pt.switch(is_close.sum() > frequency.size, -np.inf, 0))
        return frequency

    result = find(three_lines(), max_lines=4, priors={"frequency": apart}, shape_error=0, allow="")
    assert np.diff(np.sort(result["posterior"]["frequency"])).min() >= 30


def test_a_scaled_marginal_widens_the_posterior():
    def frequency_sd(weight):
        with pm.Model():
            lines = nm.Lines(pm.Uniform("frequency", -120, -80), decay=15.0, beta=0.01)
            fid = nm.simulate(-100, 15, 10, n_points=256, random_seed=0)
            pm.Potential("rest", (weight - 1) * nm.marginal("fid", lines, fid, sigma=1.0))
            return nm.summary(sample(allow="0.1 times"))["frequency_sd"][0]

    assert frequency_sd(0.1) / frequency_sd(1.0) == pytest.approx(np.sqrt(10), rel=0.1)


def test_named_lines_keep_their_own_values():
    fid = nm.simulate([47, 56], [10, 11], [10, 10], n_points=256, random_seed=0)
    priors = {"decay": {"a": 10.0, "b": 11.0}}
    model = nm.lines_model(fid, {"a": (40, 60), "b": (42, 62)}, priors=priors)
    assert (sample(model, allow="do not pin down")["posterior"]["decay"] == [10, 11]).all()


def test_compare_refuses_an_improper_prior_beside_a_proper_one():
    options = {"improper": None, "proper": {"sigma": pm.HalfNormal.dist(2)}}
    results = {k: sample(nm.lines_model(pair(), 2, priors=x)) for k, x in options.items()}
    with pytest.raises(ValueError, match="improper"):
        nm.compare(results)


def test_the_ordered_transform_and_ifelse_have_pymcs_evidence():
    def evidence(decay, **options):
        with pm.Model():
            frequency = pm.Normal("frequency", 0, 200, shape=2, **options)
            nm.marginal("fid", nm.Lines(frequency, decay(frequency)), pair())
            return log_evidence(sample(allow="do not pin down"))  # ifelse ties the lines together

    plain = evidence(lambda _: 15.0)
    ordered = {"transform": pm.distributions.transforms.ordered, "initval": [-1, 1]}
    assert evidence(lambda _: 15.0, **ordered) == pytest.approx(plain - np.log(2), abs=0.1)
    branched = evidence(lambda f: ifelse(f.max() > 0, np.float64(15), np.float64(99)))
    assert branched == pytest.approx(plain, abs=0.1)


def test_pymc_draws_from_the_priors_in_compiled_code(recwarn):
    for model in (nm.lines_model(pair(), 2), nm.solvent_model(pair(), [(100, 200)], (-110, -90))):
        draws = pm.sample_prior_predictive(50, model=model, random_seed=0)["prior"]
        assert ((draws["beta"] > 1e-9) & (draws["beta"] < 1)).all()
    assert not [x for x in recwarn if "object mode" in str(x.message)]


def test_fits_run_with_numba_switched_off():
    script = """
import nmrmodels as nm
fid = nm.simulate(100, 20, 10, n_points=64, random_seed=0)
options = dict(draws=50, chains=2, random_seed=0, progressbar=False)
for result in nm.sample(nm.lines_model(fid, 1), **options), nm.find_resonances(fid, 1, **options):
    assert abs(nm.summary(result)["frequency"][0] - 100) < 1
"""
    environment = os.environ | {"NUMBA_DISABLE_JIT": "1"}
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, env=environment)
    assert done.returncode == 0, done.stderr.decode()
