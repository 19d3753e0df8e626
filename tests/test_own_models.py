"""Models that users write with `marginal`, under our sampler and PyMC's."""

import arviz as az
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from examples import THREE, assert_covers, log_evidence, sample, three_lines
from scipy import stats

import nmrmodels as nm


def doublet(centre_prior=lambda: pm.Normal("centre", 50, 2)):
    fid = nm.simulate([46.5, 53.5], 12, [8, 8], 0.5, n_points=256, random_seed=0) + 0.5
    with pm.Model() as model:
        centre, split = centre_prior(), pm.Normal("split", 7, 0.5)
        frequency = pt.stack([centre - split / 2, centre + split / 2])
        lines = nm.Lines(frequency=frequency, decay=pm.HalfNormal("decay", 20))
        nm.marginal("fid", lines + nm.Offset(), observed=fid)
    return model


@pytest.mark.filterwarnings("error:Numba will use object mode")
def test_nuts_and_smc_agree_on_a_doublet():
    model = doublet()
    idata = pm.sample(model=model, chains=4, cores=1, random_seed=0, progressbar=False)
    assert not idata["sample_stats"]["diverging"].any()
    assert az.summary(idata, round_to="none")["r_hat"].max() < 1.01

    nuts, smc = nm.recover(idata, model, random_seed=0)["posterior"], sample(model)["posterior"]
    for name in ("centre", "split", "decay", "amplitude", "sigma"):
        mean, sd = smc[name].mean(["chain", "draw"]), smc[name].std(["chain", "draw"])
        assert (abs(nuts[name].mean(["chain", "draw"]) - mean) < 0.15 * sd).all()
        np.testing.assert_allclose(nuts[name].std(["chain", "draw"]), sd, rtol=0.12)
    assert "amplitude" not in idata["posterior"]


def test_nuts_from_a_warm_start_matches_our_sampler():
    model = nm.lines_model(nm.simulate(**THREE, random_seed=0), 3)
    with pytest.warns(nm.FitWarning, match="other modes"):  # those of another delay
        started = nm.warm_start(model, random_seed=0)
    idata = pm.sample(model=started, chains=4, cores=1, random_seed=0, progressbar=False)
    assert az.summary(idata, round_to="none")["r_hat"].max() < 1.01
    result = nm.recover(idata, model, random_seed=0)
    nuts, ours = result["posterior"], sample(model, draws=1000)["posterior"].to_dataset()
    ours = ours.where(abs(ours["delay"]) < 1e-3)
    for name in ("frequency", "decay", "amplitude"):
        mean, sd = ours[name].mean(["chain", "draw"]), ours[name].std(["chain", "draw"])
        assert (abs(nuts[name].mean(["chain", "draw"]) - mean) < 0.15 * sd).all()
        np.testing.assert_allclose(nuts[name].std(["chain", "draw"]), sd, rtol=0.12)
    assert not any(x is not None for x in model.rvs_to_initial_values.values())


def test_a_warm_start_keeps_a_transform_and_the_labels_that_priors_give():
    ordered = {"transform": pm.distributions.transforms.ordered, "initval": [-1, 0, 1]}
    with pm.Model() as model:
        frequency = pm.Normal("frequency", 0, 200, shape=3, **ordered)
        nm.marginal("fid", nm.Lines(frequency, pm.HalfNormal("decay", 30, shape=3)), three_lines())
        started = nm.warm_start(random_seed=0)
    start = started.rvs_to_initial_values[started["frequency"]]
    np.testing.assert_allclose(start, THREE["frequency"], atol=1)
    assert list(model.rvs_to_initial_values[frequency]) == [-1, 0, 1]


def test_the_log_prior_is_that_of_each_draw_and_shows_a_prior_that_conflicts():
    def fit(mean, sd):
        priors = {"decay": pm.LogNormal.dist(np.log(mean), sd)}
        result = sample(nm.lines_model(three_lines(), 3, priors=priors))
        expected = stats.lognorm(sd, scale=mean).logpdf(result["posterior/decay"])
        np.testing.assert_allclose(result["log_prior/decay"], expected)
        return az.psense_summary(nm.compute_log_likelihood(result), var_names="decay")["prior"]

    assert fit(20, 2).max() < 0.05 < fit(20, 0.1).max()


def test_a_tied_multiplet_is_found_anywhere_in_the_sweep():
    narrow = sample(doublet(lambda: pm.Uniform("centre", 45, 55)))
    wide = sample(doublet(lambda: pm.Uniform("centre", -500, 500)))
    assert log_evidence(narrow) - log_evidence(wide) == pytest.approx(np.log(100), abs=0.1)


def test_labellings_are_counted_in_a_hand_written_model():
    priors = {"frequency": pm.Uniform.dist(-500, 500), "decay": pm.HalfNormal.dist(30)}
    built_in = sample(nm.lines_model(three_lines(), 3, phase="independent", priors=priors))
    with pm.Model():
        frequency = [pm.Uniform(f"f{line}", -500, 500) for line in range(3)]
        nm.marginal("fid", nm.Lines(frequency, pm.HalfNormal("rate", 30, shape=3)), three_lines())
        result = sample()
    assert log_evidence(result) == pytest.approx(log_evidence(built_in), abs=0.1)
    assert_covers(nm.summary(result), THREE)


def test_an_extra_potential_and_a_copied_model_are_respected():
    model = doublet()
    with model.copy() as changed:
        pm.Potential("belief", pm.logp(pm.Normal.dist(50.3, 0.001), changed["centre"]))
    assert float(sample(changed)["posterior"]["centre"].mean()) == pytest.approx(50.3, abs=0.005)
    fixed = sample(pm.do(model, {"split": 7.25}))["posterior"]["frequency"]
    np.testing.assert_allclose(fixed.diff("line"), 7.25)


def test_a_basis_recovers_a_gain_mismatch():
    clean = nm.simulate(80, 10, 30, 0.6, sigma=0, n_points=256)
    fid = clean.copy(data=clean.real + 1.1j * clean.imag) + nm.simulate(n_points=256, random_seed=0)
    t = fid["time"].values
    with pm.Model():
        angle = 2 * np.pi * pm.Uniform("frequency", -500, 500) * t
        envelope, gain = pt.exp(-pm.HalfNormal("decay", 20) * t), pm.LogNormal("gain", 0, 0.2)
        cosine, sine = envelope * pt.cos(angle), envelope * pt.sin(angle)
        nm.marginal("fid", nm.Basis([cosine, -sine], [gain * sine, gain * cosine]), fid)
        result = sample()
    gain = result["posterior"]["gain"]
    assert abs(gain.mean() - 1.1) < 3 * gain.std() < 0.05
    assert float(result["posterior"]["frequency"].mean()) == pytest.approx(80, abs=0.1)
    amplitudes = result["posterior"]["basis_amplitude"].mean(["chain", "draw"])
    np.testing.assert_allclose(amplitudes, 30 * np.array([np.cos(0.6), np.sin(0.6)]), atol=1)
    assert float((fid - nm.predict(result)).real.std()) == pytest.approx(1, abs=0.1)


def test_models_that_our_sampler_cannot_take_are_refused():
    with pm.Model(), pytest.raises(ValueError, match=r"needs a model with an nm\.marginal"):
        pm.Normal("x")
        sample()
    with pm.Model(), pytest.raises(ValueError, match="proper prior"):
        nm.marginal("fid", nm.Lines(pm.Flat("frequency"), 10), three_lines())
        sample()
