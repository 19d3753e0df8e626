"""Humps, bad samples and wrong time origins; the choice of method; and the misfit that is shown."""

import json
from pathlib import Path

import numpy as np
import pytest
from matplotlib.figure import Figure

import nmrmodels as nm
from nmrmodels.survey.samples import gross_spikes

DATA = Path(__file__).parents[2] / "shared" / "data"
needs_data = pytest.mark.skipif(not DATA.exists(), reason="../shared/data is absent")
QUICK = {"quick": True, "draws": 100, "random_seed": 0, "progressbar": False}
CENTRES, AREAS = [-600, -300, 250, 600], np.array([3, 3, 2, 1])


def base(more=lambda time: 0, late=0, n_points=4096, **attrs):
    """A singlet, a triplet, a quartet and a doublet. `late` samples are missing, undeclared."""
    time, turn = (time := 5e-4 * (late + np.arange(n_points))), np.pi * time
    patterns = [1 + 0 * time, np.cos(7 * turn) ** 2, np.cos(7 * turn) ** 3, np.cos(8 * turn)]
    lines = AREAS @ (np.exp(2j * np.outer(CENTRES, turn) - 1.2 * turn) * patterns)
    noise = np.random.default_rng(0).standard_normal((n_points, 2)) @ [1, 1j]
    values = (lines + more(time)) * np.exp(0.7j - (1.5 * time) ** 2) + 0.02 * noise
    return nm.as_fid(values, dwell=5e-4, **{"mhz": 400.0, "nucleus": "1H"} | attrs)


def assert_is_base(result, others=0, relative=False):
    """Returns the further rows, of which there are `others`, or any number for None."""
    table = nm.multiplets(result)
    table = table[table["area"].abs() > 0.05]
    own = table[table["linewidth"] < 5]
    assert list(own["pattern"]) == ["s", "t", "q", "d"]
    assert others is None or len(table) == len(own) + others
    expected = AREAS * (own["area"].sum() / AREAS.sum() if relative else 1)
    assert (np.abs(own["area"] - expected) < 3 * own["area_sd"]).all()
    assert (own["area_sd"] < 0.03 * AREAS).all()
    return table.drop(own.index)


def test_a_broad_line_under_a_narrow_one_is_a_signal_of_its_own():
    fid = base(lambda time: 0.8 * np.exp((-1190j - 20) * np.pi * time))
    (hump,) = assert_is_base(nm.find_resonances(fid, **QUICK), 1).itertuples()
    assert abs(hump.area - 0.8) < 3 * hump.area_sd and hump.linewidth == pytest.approx(20, abs=3)


def test_a_gaussian_hump_is_no_part_of_the_triplet_on_it():
    fid = base(lambda time: np.exp(-600j * np.pi * time - (20 * np.pi * time) ** 2 / np.log(2)))
    pieces = assert_is_base(nm.find_resonances(fid, **QUICK), None)  # as it is no Lorentzian
    assert pieces["area"].sum() == pytest.approx(1, abs=0.2)


@pytest.mark.parametrize("sample, size", [(20, 5), (1500, 20), (3500, 50), (333, 0.5j)])
def test_a_spike_is_named_and_changes_nothing(sample, size):
    fid = base()
    fid[sample] += size
    assert_is_base(result := nm.find_resonances(fid, **QUICK))
    assert f"Sample {sample} is spoilt" in result.attrs["notes"]


@pytest.mark.parametrize("channels", [[1, 1j], [1, 0]])
def test_noise_has_no_gross_spikes(channels):
    for noise in np.random.default_rng(0).standard_normal((20, 30_000, 2)) @ channels:
        noise[777] = 15
        assert list(gross_spikes(noise)) == [777]


def test_protons_of_noise_alone_have_no_lines():
    noise = np.random.default_rng(0).standard_normal((512, 2)) @ [1, 1j]
    fid = nm.as_fid(noise, dwell=5e-4, mhz=400.0, nucleus="1H")
    assert nm.summary(nm.find_resonances(fid, **QUICK)).empty
    with pytest.raises(ValueError, match="no peak stands out"):
        nm.find_resonances(fid, **QUICK | {"method": "whole"})


def test_clipped_samples_are_left_out_with_a_warning():
    parts = base().values.view(float)
    limit = 0.8 * np.abs(parts).max()
    with pytest.warns(nm.FitWarning, match="receiver overflowed"):
        result = nm.find_resonances(
            base().copy(data=parts.clip(-limit, limit).view(complex)), **QUICK
        )
    assert_is_base(result)


def test_a_spoilt_start_is_left_out():
    fid = base()
    fid[:8] *= np.linspace(0.1, 1, 8, endpoint=False)
    assert_is_base(result := nm.find_resonances(fid, **QUICK))
    assert "Samples 0 to 7 are spoilt" in result.attrs["notes"]


@pytest.mark.parametrize("late", [8, 12])
def test_a_late_start_is_found_as_a_delay(late):
    assert_is_base(result := nm.find_resonances(base(late=late), **QUICK), relative=True)
    assert float(result["posterior/delay"].mean()) == pytest.approx(5e-4 * late, rel=0.02)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"lineshape": "shared", "amplitudes": "signed"},
        {"noise": nm.Noise()},
        {"max_seconds": 0},
    ],
    ids=str,
)
@pytest.mark.filterwarnings("ignore:.*ran out of time:nmrmodels.FitWarning")
def test_the_data_choose_the_method(options):
    fid = base(n_points=1024).assign_attrs(nucleus="H1")
    assert nm.find_resonances(fid, **QUICK | options).attrs["method"] == "whole"


@pytest.mark.filterwarnings("ignore::nmrmodels.FitWarning")
def test_the_method_can_be_chosen_and_an_option_that_changes_it_says_so():
    fid = nm.simulate([-50, 80], 10, [10, 5], n_points=256, random_seed=0)
    for method, expected in {"auto": "exact", "exact": "exact", "whole": "whole"}.items():
        result = nm.find_resonances(fid, method=method, **QUICK)
        assert result.attrs["method"] == expected
        np.testing.assert_allclose(nm.summary(result)["amplitude"], [10, 5], atol=0.7)
    result = nm.find_resonances(fid.assign_attrs(nucleus="1H"), offset=True, **QUICK)
    assert "cannot take offset=True" in result.attrs["notes"]
    with pytest.raises(ValueError, match="cannot take offset=True"):
        nm.find_resonances(fid, method="whole", offset=True)
    with pytest.raises(ValueError, match="method must be"):
        nm.find_resonances(fid, method="fast")


def test_exact_lines_that_run_out_of_time_come_back_with_a_warning():
    with pytest.warns(nm.FitWarning) as caught:
        result = nm.find_resonances(base(n_points=250), max_seconds=0, **QUICK | {"quick": False})
    assert any("ran out of time" in str(x.message) for x in caught)
    assert result.attrs["method"] == "exact" and result["posterior"].sizes["line"]


def test_shape_error_that_stands_in_for_a_line_is_drawn_and_warned_of():
    fid = nm.simulate([46, 54], 8, 100, n_points=512, random_seed=0)
    with pytest.warns(nm.FitWarning) as caught:
        result = nm.laplace(nm.lines_model(fid, 1, shape_error=0.3), draws=100, random_seed=0)
    assert any("stands in for a signal" in str(x.message) for x in caught)
    curves = {x.get_label(): x.get_ydata() for x in nm.plot_fit(result, ax=Figure().gca()).lines}
    assert np.ptp(curves["residual"]) > 0.3 * np.ptp(curves["data"])


@needs_data
@pytest.mark.parametrize(
    "name, up, down",
    [
        ("estragole/dept135.dx", [55.3, 113.9, 129.6, 137.9], [39.4, 115.5]),
        ("coumarin/apt.dx", [116.6, 116.8, 124.4, 127.9, 131.8, 143.5], [118.8, 154.0, 160.8]),
    ],
)
def test_each_carbon_is_listed_once_with_its_sign(name, up, down):
    result = nm.find_resonances(nm.read(DATA / "compounds" / name), **QUICK)
    table = nm.multiplets(result)
    table = table[
        (table["area"].abs() > 0.05 * table["area"].max()) & ((table["ppm"] - 77).abs() > 1)
    ]
    np.testing.assert_allclose(table["ppm"][table["area"] > 0], up, atol=0.07)
    np.testing.assert_allclose(table["ppm"][table["area"] < 0], down, atol=0.07)
    assert json.loads(result.attrs["warnings"]) == []
