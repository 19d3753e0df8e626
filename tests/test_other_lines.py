"""A marginal with free lines beside its components, and the model of a whole spectrum as PyMC's."""

import json
from pathlib import Path

import numpy as np
import pymc as pm
import pytest
from every_model import other_lines, triplet_and_others
from scipy import stats

import nmrmodels as nm

DATA = Path(__file__).parents[2] / "shared" / "data"
QUICK = {"random_seed": 0, "progressbar": False}


def log_evidence(result):
    return float(result["sample_stats/log_marginal_likelihood"].mean())


def test_a_declared_pattern_takes_the_place_of_the_lines_that_it_explains():
    result = nm.sample(other_lines(), **QUICK)
    posterior, table = result["posterior"], nm.summary(result)
    assert abs(posterior["coupling"].mean() - 20) < 3 * posterior["coupling"].std() < 0.3
    area = nm.integrate(result, (-300, -100))
    assert abs(area.mean() - 160) < 3 * area.std() < 10
    assert table["probability"].round().tolist().count(1) == 3 + 2  # declared, and free
    assert posterior["other_exists"].mean(["chain", "draw"]).round().values.tolist() == [
        0,
        0,
        0,
        1,
        1,
    ]
    assert result.attrs["method"] == "whole" and result["sample_stats/diverging"].mean() < 0.01
    doublet = nm.laplace(other_lines((1, 1)), random_seed=0)
    table = nm.compare({"doublet": doublet, "triplet": result})
    assert table["probability"]["triplet"] > 0.999 and not table["within_error"].any()


def test_a_lineshape_can_be_shared_without_other_lines():
    fid = nm.simulate([-50, 80], 4, [100, 50], gaussian=8, n_points=256, random_seed=0)
    results = {}
    for lineshape in ("lorentzian", "shared"):
        with pm.Model() as model:
            lines = nm.Lines(pm.Normal("f", [-50, 80], 1), pm.LogNormal("d", 2, 1))
            nm.marginal("fid", lines, fid, lineshape=lineshape)
        results[lineshape] = model
    with pytest.warns(nm.FitWarning, match="not white"):
        plain = nm.laplace(results["lorentzian"], random_seed=0)
    shared = nm.sample(results["shared"], **QUICK)
    assert log_evidence(shared) > log_evidence(plain) + 100
    np.testing.assert_allclose(nm.summary(shared)["amplitude"], [100, 50], rtol=0.02)


@pytest.mark.parametrize(
    "options, message",
    [
        ({"region": (-300, 0)}, "region="),
        ({"shape_error": 0.1}, "shape_error="),
        ({"amplitudes": "positive"}, "amplitudes="),
        ({"lineshape": "voigt"}, "give Lines a gaussian"),
        ({"other_lines": {"frequency": 1}}, "unknown prior"),
        ({"other_lines": {"decay": [1, 2]}}, "one prior"),
        ({"noise": nm.Noise(autoregression=[0.3])}, "colour"),
    ],
)
def test_what_cannot_go_with_other_lines_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        other_lines(**options)
    with pm.Model(), pytest.raises(ValueError, match="must be Lines"):
        nm.marginal("fid", nm.Offset(), triplet_and_others(), other_lines=True)


def test_a_declared_decay_prior_reaches_the_evidence_and_every_draw():
    fid, results = triplet_and_others(), []
    priors = [pm.Uniform.dist(11.9, 40), pm.Triangular.dist(lower=0, c=14, upper=50)]
    priors.append(pm.Triangular.dist(lower=0, c=48, upper=50))
    for prior in priors:
        model = nm.spectrum_model(fid, priors={"decay": prior}, random_seed=0)
        results.append(nm.laplace(model, random_seed=0))
    assert results[0]["posterior/decay"].min() >= 11.9
    decays = nm.summary(results[1])["decay"]
    ratios = stats.triang.logpdf(decays, 14 / 50, 0, 50) - stats.triang.logpdf(
        decays, 48 / 50, 0, 50
    )
    assert log_evidence(results[1]) - log_evidence(results[2]) == pytest.approx(
        ratios.sum(), abs=0.5
    )


def test_a_fixed_phase_is_the_results_and_a_wrong_one_has_no_evidence():
    model = nm.spectrum_model(triplet_and_others(), random_seed=0)
    right = nm.laplace(pm.do(model, {"phase": 0.3}), random_seed=0)
    with pytest.warns(nm.FitWarning, match="more than noise"):
        wrong = nm.laplace(pm.do(model, {"phase": 0.8}), random_seed=0)
    assert (right["posterior/phase"] == 0.3).all() and (wrong["posterior/phase"] == 0.8).all()
    assert log_evidence(wrong) < log_evidence(right) - 20
    gradient = model.compile_dlogp(mode="FAST_COMPILE")(model.initial_point())
    assert np.isfinite(gradient).all() and gradient.any()


def test_a_ranking_within_the_errors_is_flagged():
    fid = triplet_and_others()
    priors = {"a": {}, "b": {"delay": pm.Normal.dist(0, 2e-3)}}
    models = {x: nm.spectrum_model(fid, priors=own, random_seed=0) for x, own in priors.items()}
    with pytest.warns(nm.FitWarning, match="lies within the error"):
        table = nm.compare({x: nm.laplace(model, random_seed=0) for x, model in models.items()})
    assert table["within_error"].all()


def test_a_result_does_not_depend_on_the_cores():
    model = other_lines()
    one, two = (nm.sample(model, draws=200, cores=x, **QUICK) for x in (1, 2))
    assert one["posterior"].equals(two["posterior"])


@pytest.mark.skipif(not DATA.exists(), reason="../shared/data is absent")
@pytest.mark.filterwarnings("ignore::nmrmodels.FitWarning")
def test_propionotoluidide_has_an_ethyl_group():
    from benchmarks.ethyl import ethyl_model

    fid = nm.read(DATA / "compounds/propionotoluidide/1h.dx")
    results = {x: nm.laplace(ethyl_model(fid, x), draws=200, random_seed=0) for x in ("q", "t")}
    table = nm.compare(results)
    assert table["probability"]["q"] > 0.999 and not table["within_error"].any()
    assert float(results["q"]["posterior/J"].mean()) == pytest.approx(7.56, abs=0.05)
    assert json.loads(results["q"].attrs["settings"])["method"] == "whole_spectrum"
