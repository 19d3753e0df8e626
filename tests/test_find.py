"""`find_resonances` on simulated FIDs."""

import numpy as np
import pymc as pm
import pytest
import xarray as xr
from examples import (
    ELEVEN,
    THREE,
    assert_covers,
    eleven_lines,
    find,
    log_evidence,
    messages,
    three_lines,
)

import nmrmodels as nm


@pytest.fixture(scope="module")
def result():
    return find(three_lines())


def test_finds_three_lines(result):
    assert_covers(nm.summary(result), THREE | {"phase": [0.7] * 3})
    assert messages(result) == ""
    assert result["adequacy"].attrs["effective_draws"] >= 400


def test_order_group_marks_what_was_not_sampled(result):
    order = result["order"].to_dataset()
    assert float(order["probability"].sum()) == pytest.approx(1)
    assert list(order["status"].sel(n_lines=[0, 3, 50]).values) == [
        "screened",
        "sampled",
        "unreached",
    ]
    assert order["log_evidence_se"].notnull().equals(order["status"] == "sampled")


def test_select_gives_another_probable_count(result):
    other = nm.select(result, n_lines=4)
    assert len(nm.summary(other)) == 4
    assert log_evidence(other) == pytest.approx(float(result["order"]["log_evidence"][4]))
    assert float(abs(nm.predict(other) - nm.predict(result)).max()) < 1
    with pytest.raises(ValueError, match="not 9"):
        nm.select(result, n_lines=9)


def test_integrate_sums_whatever_lines_are_in_the_window(result):
    area = nm.integrate(result, (20, 90))
    assert area.dims == ("chain", "draw")
    assert abs(area.mean() - 35) < 4 * area.std() < 4
    assert float(np.median(nm.integrate(result, (300, 400)))) == 0


@pytest.mark.parametrize("sigma", [1, 5, 15])
def test_eleven_lines(sigma):
    assert_covers(nm.summary(find(eleven_lines(sigma, seed=1))), ELEVEN)


def test_a_barely_resolved_triplet_is_not_left_as_one_broad_line():
    result = nm.find_resonances(eleven_lines(15, 9), quick=True, random_seed=0, progressbar=False)
    assert int(result["order/probability"].idxmax()) == 11


def test_noise_has_no_lines():
    results = [find(nm.simulate(n_points=256, random_seed=seed)) for seed in range(5)]
    assert [len(nm.summary(result)) for result in results] == [0] * 5
    assert not nm.predict(results[0]).any()


def test_same_seed_same_result_on_any_number_of_cores(result):
    xr.testing.assert_identical(find(three_lines(), cores=1), result)


@pytest.mark.parametrize("scale", [1e-9, 1e9])
def test_scale_changes_only_amplitudes_sigma_and_a_constant(result, scale):
    scaled = find(three_lines() * scale)
    table, expected = nm.summary(scaled), nm.summary(result)
    table["amplitude"] /= scale
    assert_covers(expected, {name: table[name] for name in THREE}, sds=0.3)
    shift = -2 * 512 * np.log(scale)
    assert log_evidence(scaled) == pytest.approx(log_evidence(result) + shift, abs=0.15)


def test_warns_at_max_lines():
    with pytest.warns(nm.FitWarning) as caught:
        nm.find_resonances(three_lines(), max_lines=2, random_seed=0, progressbar=False)
    assert any("max_lines=2" in str(warning.message) for warning in caught)
    assert caught[0].filename == __file__


@pytest.mark.parametrize(
    ("prior", "count"), [(4, 4), (2, 2), (pm.DiscreteUniform.dist(4, 6), 4), ([1, 0, 0, 1], 3)]
)
def test_prior_on_the_count(prior, count):
    assert (
        find(
            three_lines(),
            priors={"n_lines": prior},
            draws=100,
            allow=("shape error is at", "stands in for", "do not pin down", "not converged"),
        )["posterior"].sizes["line"]
        == count
    )


def test_data_with_no_noise_give_the_lines_and_a_message():
    result = find(three_lines(sigma=0), allow="")
    assert "no noise" in messages(result)
    table = nm.summary(result).query("abs(amplitude) > 1e-3")
    np.testing.assert_allclose(table[list(THREE)].T, list(THREE.values()), rtol=1e-5)


def test_only_the_turned_line_has_its_own_phase():
    phases = [0.3, 0.3 + np.pi / 2, 0.3]
    fid = nm.simulate([-200, 30, 140], 15, 10, phases, n_points=256, random_seed=0)
    table = nm.summary(find(fid, phase="automatic", priors={"delay": 0.0}))
    assert (table["shares_phase"] > 0.5).tolist() == [True, False, True]
    assert table["shares_phase"][1] < 0.05
    assert_covers(table, {"phase": phases, "amplitude": [10] * 3})


def test_an_inverted_line_is_negative():
    fid = nm.simulate([-100, 150], 15, [10, -5], 2.0, n_points=256, random_seed=0)
    assert_covers(
        nm.summary(find(fid, allow="signs depend")), {"amplitude": [10, -5], "phase": [2, 2]}
    )


def test_a_line_above_the_average_nyquist_frequency():
    time = np.sort(np.random.default_rng(0).uniform(0, 0.5, 200))  # on average 400 Hz
    fid = nm.simulate([-40, 610], 6, 3, time=time, random_seed=0)
    assert_covers(nm.summary(find(fid)), {"frequency": [-40, 610], "amplitude": [3, 3]})


def test_a_shared_lineshape_keeps_misshapen_lines_whole():
    clean = nm.simulate([-300, -80, 210], [6, 9, 7], [60, 90, 40], 0.4, sigma=0, n_points=1024)
    t = clean["time"].values
    shimming = 0.7 + 0.3 * np.exp(2j * np.pi * 1.5 * t - (4 * t) ** 2)
    fid = clean * shimming + nm.simulate(n_points=1024, random_seed=0)
    assert len(nm.summary(find(fid, shape_error=0, draws=50, allow=""))) > 3
    assert_covers(nm.summary(find(fid, lineshape="shared")), {"amplitude": [60, 90, 40]})
