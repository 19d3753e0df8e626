"""The worked examples of Bretthorst's papers."""

import numpy as np
import pytest
from examples import sample

import nmrmodels as nm


def mean_and_sd(density, values):
    weights = density / density.sum()
    mean = float((weights * values).sum())
    return mean, float((weights * (values - mean) ** 2).sum() ** 0.5)


def test_stationary_line():
    fid = nm.simulate(100.3, 0, np.sqrt(2), 1.0, n_points=1000, random_seed=0)
    model = nm.lines_model(fid, [(90, 110)], phase="independent", priors={"decay": 0, "sigma": 1})
    for result in (sample(model), nm.laplace(model, random_seed=0)):
        assert nm.summary(result)["frequency_sd"][0] == pytest.approx(0.0123, rel=0.15)

    grid = np.linspace(100, 100.6, 601)
    posterior = nm.frequency_posterior(fid, grid, sigma=1)
    periodogram = abs(np.exp(-2j * np.pi * np.outer(grid, fid["time"])) @ fid.values) ** 2 / 2000
    assert np.ptp(posterior.values - periodogram) < 1e-6
    assert np.trapezoid(np.exp(posterior), grid) == pytest.approx(1)


def test_correlated_noise():
    fid = nm.simulate(
        0.3 / (2 * np.pi), 0.01, 100, 1, rho=0.5**0.5, n_points=512, dwell=1, random_seed=0
    )
    rho = sample(nm.lines_model(fid, 1, phase="independent", correlated_noise=True))["posterior"][
        "rho"
    ]
    assert float(rho.std()) == pytest.approx(0.022, rel=0.15)
    assert float(rho.mean()) == pytest.approx(0.707, abs=0.066)


def test_amplitude_ratio():
    fid = nm.simulate([47.7, 55.7], [10, 100], [100, 200], n_points=2048, random_seed=0)
    windows = (51, 65), (40, 51)
    result = sample(nm.ratio_model(fid, *windows))
    ratio = result["posterior"]["ratio"]
    assert float(ratio.mean()) == pytest.approx(2, abs=0.04)
    assert float(ratio.std()) == pytest.approx(0.013, rel=0.15)
    np.testing.assert_allclose(result["posterior"]["reciprocal"], 1 / ratio)
    np.testing.assert_allclose(nm.summary(result)["amplitude"], [100, 200], rtol=0.02)

    density = nm.ratio_closed_form(fid, *windows)
    mean, sd = mean_and_sd(density, density["ratio"])
    assert mean == pytest.approx(float(ratio.mean()), abs=0.005)
    assert sd == pytest.approx(0.007, rel=0.15)
    assert mean_and_sd(density, 1 / density["ratio"])[1] == pytest.approx(0.0017, rel=0.15)
