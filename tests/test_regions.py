"""Regions and multiplets."""

import numpy as np
import pymc as pm
import pytest
import xarray as xr
from examples import assert_covers, find, log_evidence, messages, sample

import nmrmodels as nm

INSIDE = {"frequency": [60, 140], "decay": [6, 9], "amplitude": [3, 2]}


@pytest.mark.parametrize("gap", [5, 20, 80])
def test_a_huge_line_just_outside_costs_little(gap):
    fid = nm.simulate(
        [60, 140, 200 + gap], [6, 9, 8], [3, 2, 3000], 0.5, n_points=2048, random_seed=gap
    )
    windows = [(50, 70), (130, 150)]
    part = sample(nm.lines_model(fid, windows, region=(0, 200), phase="independent"))
    whole = sample(nm.lines_model(fid, [*windows, (201, 300)], phase="independent"))
    assert messages(part) == ""
    assert_covers(nm.summary(part), INSIDE)
    for column in ("frequency_sd", "decay_sd", "amplitude_sd"):
        assert (nm.summary(part)[column] < 1.3 * nm.summary(whole)[column][:2]).all()


def test_gaussian_lines_in_a_region():
    fid = nm.simulate([60, -300], 0, [30, 50], gaussian=20, random_seed=0)
    result = sample(nm.lines_model(fid, 1, region=(0, 150), lineshape="gaussian"))
    assert_covers(nm.summary(result), {"gaussian": [20], "amplitude": [30]})


@pytest.mark.parametrize("region", ["auto", [(-420, -280), (-60, 80), (250, 400)]], ids=str)
def test_a_spectrum_is_covered_region_by_region(region, tmp_path):
    truth = {"frequency": [-350, 0, 9, 310, 340], "amplitude": [4, 6, 5, 0.7, 3]}
    fid = nm.simulate(**truth, decay=5, phase=1, n_points=4096, random_seed=0)
    result = find(fid, region=region, allow="do not pin down")
    assert_covers(nm.summary(result).query("abs(amplitude) > 3 * amplitude_sd"), truth)
    assert float(result["order"]["probability"].sel(n_lines=5)) > 0.25
    assert float(nm.integrate(result, (-500, 100)).mean()) == pytest.approx(15, abs=0.8)
    assert float((fid - nm.predict(result)).real.std()) == pytest.approx(1, abs=0.03)
    result.to_netcdf(tmp_path / "result.nc")
    xr.testing.assert_identical(nm.load(tmp_path / "result.nc"), result)


def test_overlapping_regions_are_refused():
    with pytest.raises(ValueError, match="overlap"):
        find(nm.simulate(random_seed=0), region=[(0, 100), (50, 200)])


def test_multiplets_give_couplings_and_total_amplitudes():
    triplet, doublets = -100 + 7 * np.arange(-1, 2), 150 + np.array([-7.5, -4.5, 4.5, 7.5])
    amplitudes = [3, 6, 3, 2, 2, 2, 2, 5]
    fid = nm.simulate([*triplet, *doublets, 20], 4, amplitudes, 0.4, delay=5e-4, random_seed=0)
    lines = {
        "t": nm.Multiplet((-115, -85), "t"),
        "s": (0, 40),
        "dd": nm.Multiplet((130, 170), "dd"),
    }
    table = nm.summary(sample(nm.lines_model(fid, lines)))
    assert_covers(table, {"frequency": [-100, 20, 150], "amplitude": [12, 5, 8]})
    assert_covers(table.loc[["t", "dd"]], {"J": [7, 12]})
    assert_covers(table.loc[["dd"]], {"J2": [3]})


def test_a_prior_on_j_and_given_weights():
    fid = nm.simulate([-32, 0, 32], 6, 4, random_seed=0)

    def evidence(prior):
        lines = [nm.Multiplet((-10, 10), (1, 1, 1))]
        return log_evidence(sample(nm.lines_model(fid, lines, priors={"J": prior})))

    gain = evidence(pm.Uniform.dist(30, 34)) - evidence(pm.Uniform.dist(0, 40))
    assert gain == pytest.approx(np.log(10), abs=0.1)
    with pytest.raises(ValueError, match="unknown multiplet pattern"):
        nm.Multiplet((0, 1), "x")
