"""Labelling samples as an FID, and simulating one."""

import numpy as np
import pytest

import nmrmodels as nm

SAMPLES = np.exp((2j * np.pi * 50 - 10) * 0.001 * np.arange(16))
SPELLINGS = {
    "1H": ["1H", "H1", "h1", "<1H>", "^1H", "¹H", "proton", "Proton", "H-1", " 1 H", "H"],
    "2H": ["H2", "deuterium", "D"],
    "13C": ["C13", "Carbon13", "carbon-13", "carbon", "¹³C"],
    "23Na": ["23NA", "Sodium23"],
    "31P": ["P31", "phosphorus"],
    "129Xe": ["XE129", "xenon-129"],
    "nitrogen": ["nitrogen"],  # either isotope
    "my label": ["my label"],
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_each_nucleus_has_one_name(name):
    for spelling in SPELLINGS[name]:
        assert nm.as_fid(SAMPLES, 0.001, nucleus=spelling).attrs["nucleus"] == name


def as_fid(**changes):
    return nm.as_fid(**{"values": SAMPLES, "dwell": 0.001} | changes)


def simulate(**changes):
    return nm.simulate(**{"frequency": [50, 60]} | changes)


def read(**changes):
    return nm.read(**{"path": "absent.npy"} | changes)


def read_basis_set(**changes):
    return nm.read_basis_set(**{"path": "absent.BASIS"} | changes)


def fit_series(**changes):
    return nm.fit_series([as_fid()], 1, **changes)


WRONG = {
    as_fid: {
        "values": [[[1j, 2, 3, 4], [1j]]],
        "dwell": [0, -1, "0.001", np.nan, [1, 2], True],
        "dead_time": [-1e-4, np.inf, "1ms", None],
        "mhz": [0, "400", 1j],
        "carrier_ppm": [np.nan, "water"],
        "nucleus": [13],
        "dims": [["x"], 3],
    },
    simulate: {
        "frequency": ["50", [np.nan], [[1, 2], [3, 4]]],
        "decay": [-5, [1, -1], [1, 2, 3], None],
        "gaussian": [-1],
        "amplitude": ["big"],
        "phase": [1j],
        "delay": [np.inf],
        "sigma": [-1, np.nan],
        "rho": [2, "0"],
        "n_points": [-5, 0, 10.5, "64"],
        "dwell": [0, -0.001],
        "time": [5, ["a", "b"]],
        "random_seed": [-1, "a"],
    },
    read: {
        "path": [5, None],
        "dwell": ["0.001"],
        "dead_time": [-1e-4],
        "carrier_ppm": ["4.7"],
        "conjugate": ["no"],
        "as_series": ["False"],
        "time_unit": [["ms"]],
    },
    read_basis_set: {"path": [5], "mhz": [-1], "conjugate": ["no"], "nucleus": [1, "water"]},
    fit_series: {"executor": [4], "signed": ["no"], "output": [True], "cores": [0]},
}


@pytest.mark.parametrize("function", WRONG)
def test_an_impossible_value_or_a_wrong_type_is_named(function):
    for name, values in WRONG[function].items():
        for value in values:
            with pytest.raises((TypeError, ValueError), match=rf"\b{name} (must|has|needs)"):
                function(**{name: value})


def test_numbers_may_come_from_arrays_and_tables():
    fid = as_fid(dwell=as_fid()["time"][1], mhz=np.float32(400), dead_time=np.array(0))
    assert fid.identical(as_fid(mhz=400))
    assert simulate(decay=np.array([1, 2.0], object), n_points=64.0).size == 64
