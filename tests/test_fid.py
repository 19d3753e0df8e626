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
