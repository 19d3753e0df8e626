"""The search of a whole spectrum: its start, and its rivals."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import nmrmodels as nm
from nmrmodels.inference.whole.checks import doubts
from nmrmodels.spectrum.climb import climb
from nmrmodels.spectrum.equations import NONE
from nmrmodels.spectrum.fit import Beliefs
from nmrmodels.spectrum.rivals import area_differences, best_of_several
from nmrmodels.spectrum.settled import Spectrum

ASPIRIN = Path(__file__).parents[2] / "shared" / "data" / "bruker-aspirin"


@pytest.fixture(scope="module")
def settled():
    fid = nm.simulate([-200, 30, 250], 10, [100, 60, 80], n_points=1024, random_seed=0)
    return Spectrum.of(fid, Beliefs()).settle(100, np.inf, np.random.default_rng(0), lambda _: None)


def spoilt(found, factor):
    """With the middle line's amplitude off its best value, and the misfit to match."""
    equations = found.equations
    fit = replace(equations.fit, amplitudes=equations.fit.amplitudes * [1, factor, 1])
    return replace(found, equations=replace(equations, fit=fit, value=equations.value + 50))


def test_a_difference_in_area_is_counted_in_its_standard_deviations(settled):
    ours = settled.candidates.found.equations
    covariance = np.linalg.inv(ours.precision)
    expected = 0.1 * abs(ours.fit.phased[1]) / np.sqrt(2 * covariance[2, 2])
    scores = area_differences(ours, spoilt(settled.candidates.found, 1.1).equations)
    np.testing.assert_allclose(scores, [0, expected, 0], rtol=0.02, atol=1e-6)


def test_the_best_search_is_kept_once_another_agrees(settled):
    good = settled.candidates.found
    same = replace(good, equations=climb(good.equations.fit, good.blocks, 0))
    searches = iter([good, same, None])
    best, disputed = best_of_several(spoilt(good, 1.5), lambda: next(searches))
    assert best is good or best is same
    assert not len(disputed)
    assert list(searches) == [None]


def test_an_area_that_other_searches_dispute_is_named(settled):
    good = settled.candidates.found
    best, disputed = best_of_several(good, lambda: spoilt(good, 1.5))
    assert best is good
    (message,) = doubts(replace(settled, disputed=disputed), NONE, NONE, False)
    assert "other areas at 30 Hz" in message


@pytest.mark.skipif(not ASPIRIN.exists(), reason="../shared/data is absent")
def test_aspirins_broad_acid_line_does_not_drag_the_sharp_ones_astray():
    result = nm.find_resonances(nm.read(ASPIRIN), quick=True, random_seed=0, progressbar=False)
    methyl, ring = (nm.integrate(result, x, "ppm").mean() for x in [(2, 2.6), (6.95, 7.15)])
    assert float(methyl / ring) == pytest.approx(3, rel=0.1)
    assert np.abs(result["posterior"]["shape"].mean(["chain", "draw"])).max() < 0.3
