"""What PyMC and ArviZ users expect works on every kind of model."""

import arviz as az
import numpy as np
import pymc as pm
import pytest
from every_model import MODELS

import nmrmodels as nm

pytestmark = pytest.mark.filterwarnings("ignore::nmrmodels.FitWarning")
FEW = {"draws": 100, "chains": 2, "random_seed": 0, "progressbar": False}
# A scalar variable, or one whose first element serves.
VARIABLES = {"metabolites": "shift", "series": "rate", "exponentials": "rate", "spectrum": "delay"}
VARIABLES |= {"other lines": "coupling", "amares": "beta", "spins": "J"}


@pytest.fixture(scope="module", params=MODELS)
def fitted(request):
    model = MODELS[request.param]()
    return request.param, model, nm.sample(model, **FEW), VARIABLES.get(request.param, "decay")


def first(result, name):
    return result["posterior"][name].values.reshape(result["posterior/sigma"].size, -1)[:, 0]


def test_arviz_summarises_the_posterior(fitted, request):
    kind, _, result, name = fitted
    assert len(az.summary(result, var_names=["sigma", name])) > 1
    assert np.isfinite(az.summary(result, fmt="xarray", round_to="none")["sigma"][0])
    if kind == "series":
        reason = "xarray cannot stack the released coordinate x beside variables without it"
        request.applymarker(pytest.mark.xfail(reason=reason, raises=ValueError, strict=True))
    assert np.isfinite(az.summary(result)["mean"].astype(float)["sigma"])


def test_loo_and_the_predictive_groups(fitted):
    _, model, result, _ = fitted
    result = nm.compute_log_likelihood(result.copy())
    assert np.isfinite(az.loo(result).elpd)
    assert list(az.compare({"a": result, "b": result})["elpd_diff"]) == [0, 0]
    (observed,) = result["observed_data"].data_vars.values()
    drawn = nm.sample_posterior_predictive(result, 0)["posterior_predictive"][observed.name]
    assert 0.3 < float((drawn - observed).std() / result["posterior/sigma"].mean()) < 2
    prior = nm.prior_predictive(model, 3, random_seed=0)
    assert prior.shape == (3, *observed.shape[:-1]) and np.isfinite(prior).all()


def test_a_potential_and_an_intervention_count(fitted):
    kind, model, result, name = fitted
    mean, sd = first(result, name).mean(), first(result, name).std()
    with MODELS[kind]() as tilted:
        pm.Potential("belief", -(((tilted[name].ravel()[0] - mean - sd) / (0.3 * sd)) ** 2) / 2)
    drawn = first(nm.sample(tilted, **FEW), name)
    assert 0.4 < (drawn.mean() - mean) / sd < 1.3 and drawn.std() < 0.5 * sd

    value = result["posterior"][name].mean(["chain", "draw"]).values + sd
    fixed = nm.laplace(pm.do(model, {name: value}), draws=50, random_seed=0)
    assert name not in fixed["log_prior"]
    if name in fixed["posterior"]:
        np.testing.assert_allclose(first(fixed, name), value.ravel()[0])
    assert 0.9 < fixed["posterior/sigma"].mean() / result["posterior/sigma"].mean() < 1.1


def test_nuts_runs_from_a_warm_start(fitted):
    _, model, result, name = fitted
    started = nm.warm_start(model, random_seed=0)
    settings = {"chains": 1, "random_seed": 0, "quiet": True, "compute_convergence_checks": False}
    settings["compile_kwargs"] = {"mode": "FAST_COMPILE"}  # Numba would take a minute for each
    idata = pm.sample(10, tune=10, model=started, nuts={"max_treedepth": 2}, **settings)
    drawn, expected = first(nm.recover(idata, model, random_seed=0), name), first(result, name)
    assert np.ptp(drawn) and abs(drawn.mean() - expected.mean()) < 5 * expected.std()
