"""`SpinSystem`, and its spectrum against a dense calculation."""

from itertools import combinations

import numpy as np
import pytest

import nmrmodels as nm
from benchmarks.molecules import dense_fids
from nmrmodels.nuclei import MHZ_PER_TESLA, SPINS
from nmrmodels.spins.pattern import SpinPattern

MHZ, TIME = 60.0, 0.003 + 0.002 * np.arange(400)


def dense(system, time=TIME, mhz=MHZ):
    """Of the protons, with the carrier at 0 ppm."""
    names = [x for x, count in system.counts.items() for _ in range(count)]
    matrix = np.zeros((len(names), len(names)))
    for pair in system.couplings:
        value = system.couplings[system.source_of_coupling(pair)]
        matrix += value * np.outer(*(np.equal(names, x) for x in pair))
    nuclei = [system.nuclei[x] for x in names]
    kinds = [list(dict.fromkeys(["1H", *nuclei])).index(x) for x in nuclei]
    hertz = [system.shifts[system.source_of_shift(x)] * mhz for x in names]
    hertz *= np.array([MHZ_PER_TESLA[x] / MHZ_PER_TESLA["1H"] for x in nuclei])
    return dense_fids(hertz, matrix + matrix.T, time, [SPINS[x] for x in nuclei], kinds).sum(axis=0)


def simulated(system, **options):
    return nm.simulate(system, sigma=0, **{"time": TIME, "mhz": MHZ, "carrier_ppm": 0} | options)


def random_system(rng):
    """Up to 8 nuclei. Round shifts and couplings make levels cross."""
    counts, nuclei = {}, {}
    while sum(counts.values()) < rng.integers(3, 9):
        name = f"s{len(counts)}"
        nuclei[name] = (
            rng.choice(["1H", "19F", "2H", "31P"], p=[0.7, 0.2, 0.05, 0.05]) if counts else "1H"
        )
        counts[name] = min(
            rng.choice([1, 1, 2, 3]), 8 - sum(counts.values()), 1 + 2 * (nuclei[name] != "2H")
        )
    is_round = rng.random() < 0.5
    shifts = {x: rng.integers(3) / 6 if is_round else rng.uniform(-1, 1) for x in counts}
    pairs = [x for x in combinations(counts, 2) if rng.random() < 0.8]
    couplings = {x: 5.0 * rng.integers(-2, 3) if is_round else rng.uniform(-15, 15) for x in pairs}
    return nm.SpinSystem(shifts, couplings, counts=counts, nuclei=nuclei)


@pytest.mark.parametrize("seed", range(30))
def test_the_simulator_equals_a_dense_calculation(seed):
    system = random_system(np.random.default_rng(seed))
    expected = dense(system)
    assert np.abs(simulated(system).values - expected).max() < 1e-8 * np.abs(expected).max()


def test_eight_distinct_spins_and_ties_are_exact_too():
    rng, names = np.random.default_rng(0), list("abcdefgh")
    couplings = {x: rng.uniform(-9, 9) for x in combinations(names, 2)} | {("g", "h"): ("b", "a")}
    system = nm.SpinSystem({x: rng.uniform(-1, 1) for x in names} | {"h": "a"}, couplings)
    np.testing.assert_allclose(simulated(system), dense(system), rtol=0, atol=8e-8)


def test_uneven_times_a_delay_and_another_observed_nucleus():
    system = nm.SpinSystem(
        {"H": 0.5, "F": -1.0}, {("H", "F"): 47}, counts={"H": 2}, nuclei={"F": "F19"}
    )
    time = np.sort(np.random.default_rng(0).uniform(0, 0.1, 200))
    fid = simulated(system, time=time, nucleus="19F", decay=3, delay=0.004)
    late = time + 0.004
    expected = np.cos(np.pi * 47 * late) ** 2 * np.exp(-2j * np.pi * MHZ * late - 3 * time)
    np.testing.assert_allclose(fid, expected, atol=1e-7)
    assert fid.attrs["nucleus"] == "19F"


def test_satellites_share_their_spins_area():
    fid = simulated(nm.SpinSystem({"H": 0.0}, satellites={"H": 130}))
    doublet = np.cos(np.pi * 130 * TIME) * np.exp(-2j * np.pi * 0.002 * MHZ * TIME)
    np.testing.assert_allclose(fid, 0.9893 + 0.0107 * doublet, atol=1e-8)


def test_a_cut_system_states_its_error_and_keeps_within_it():
    shifts = dict(zip("abcdef", [0.0, 0.05, 0.9, 0.98, 1.9, 2.0], strict=True))
    system = nm.SpinSystem(
        shifts, {x: 7.0 for x in combinations(shifts, 2) if abs(ord(x[0]) - ord(x[1])) < 3}
    )
    cut, time = SpinPattern.of(system, None, 400, most=100), 2.5e-4 * np.arange(2000)
    assert len(cut.clusters) == 3 and "0.14 Hz" in next(cut.assumptions())[1]
    terms = np.zeros((6, 9))
    terms[:, 0], parameters = cut.guesses(400, 0)
    terms[:, 3] = 1
    errors = np.abs(cut.fids(terms, parameters, time).sum(axis=0) - dense(system, time, 400))
    assert (
        errors[time < 0.02].max() < 0.02
        and (errors < 6 * (0.003 + 2 * np.pi * cut.cut_error * time)).all()
    )


def test_a_system_prints_as_a_table_and_its_names_stay_text():
    system = nm.SpinSystem(
        {"<b>": 6.9, "A'": "<b>", "F": -110},
        {("<b>", "F"): 8.5, ("F", "A'"): ("F", "<b>")},
        nuclei={"F": "19F"},
    )
    assert "= <b>" in repr(system) and "19F" in repr(system) and "<b>" not in system._repr_html_()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"shifts": {}}, "1 to 64 spins"),
        ({"shifts": {"A": np.nan}}, "shift of 'A' must be finite"),
        ({"shifts": {"A": "B", "B": "A"}}, "spin 'A' run in a circle"),
        ({"shifts": {"CH3": 1, "B": "CH"}}, "did you mean 'CH3'"),
        ({"couplings": {("A", "C"): 7}}, "names 'C', which has no shift"),
        ({"couplings": {("A", "A"): 7}}, "'A' is coupled to itself"),
        ({"couplings": {("A", "B"): 7, ("B", "A"): 6}}, "declared twice"),
        ({"couplings": {("A", "B"): ("A", "C")}}, "which is not declared"),
        ({"couplings": {"A-B": 7}}, "must be a pair"),
        ({"counts": {"A": 1.5}}, "count of 'A' must be a whole number"),
        ({"nuclei": {"A": "12C"}}, "spin 'A' is '12C'"),
        ({"shifts": {"A": 1, "B": "A"}, "nuclei": {"B": "19F"}}, "another nucleus"),
        ({"shift_sd": 0}, "shift_sd must be positive"),
    ],
)
def test_an_inconsistent_system_is_refused(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        nm.SpinSystem(**{"shifts": {"A": 1, "B": 2}} | arguments)


def test_what_cannot_be_simulated_is_refused():
    shifts = {f"H{x}": x / 100 for x in range(14)}
    crowd = nm.SpinSystem(shifts, dict.fromkeys(combinations(shifts, 2), 7))
    with pytest.raises(ValueError, match=r"spins H\d.* over 200,000 transitions"):
        simulated(crowd)
    with pytest.raises(ValueError, match="needs mhz"):
        nm.simulate(crowd)
    with pytest.raises(ValueError, match=r"'A' is 600 Hz from the carrier"):
        simulated(nm.SpinSystem({"A": 10}))
    with pytest.raises(ValueError, match="FID is of 13C"):
        simulated(nm.SpinSystem({"A": 1}), nucleus="13C")
