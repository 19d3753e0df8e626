"""Other people's FIDs, against what is known about their samples."""

import numpy as np
import pymc as pm
import pytest
from examples import SHARED, find, needs_shared, sample

import nmrmodels as nm

pytestmark = needs_shared

SHORT_CHAINS = "not converged", "chains disagree"

# pyAMARES 0.3.28 on the brain FID: ppm, amplitude and its standard deviation.
PYAMARES = {
    "β-ATP": (-16.156, 2.789, 0.074),
    "NAD": (-8.250, 0.456, 0.062),
    "α-ATP": (-7.505, 3.161, 0.064),
    "γ-ATP": (-2.460, 3.128, 0.062),
    "PCr": (0.0, 4.454, 0.035),
    "GPC": (2.950, 1.356, 0.042),
    "GPE": (3.506, 0.853, 0.041),
    "Pi": (4.816, 0.827, 0.053),
    "PE": (6.760, 2.249, 0.044),
}


def read(name, **overrides):
    return nm.read(SHARED / "data" / name, **overrides)


def around(centre, half_width):
    return centre - half_width, centre + half_width


@pytest.fixture
def brain():
    return read("amares-31p-brain/fid.txt", dwell=1e-4, mhz=120, dead_time=3e-4)


def test_gaba_carbons():
    table = nm.summary(find(read("bruker-gaba-13c"), allow="not white"))
    np.testing.assert_allclose(table["ppm"], [0, 26.445, 37.176, 42.149, 184.356], atol=0.01)


def test_brain_with_no_prior_knowledge(brain):
    table = nm.summary(find(brain))
    for name, (ppm, _, _) in PYAMARES.items():
        assert np.abs(table["ppm"] - ppm).min() < (0.1 if "ATP" in name else 0.03)
    assert table["amplitude"].max() == pytest.approx(PYAMARES["PCr"][1], rel=0.03)


def test_brain_with_atp_multiplets(brain):
    """ATP's couplings and the bounds on its widths are those that pyAMARES was given."""
    lines = {name: around(ppm, 0.25) for name, (ppm, _, _) in PYAMARES.items()}
    lines |= {"Pex": around(5.24, 0.15), "PC": around(6.24, 0.15)}
    atp = {
        "β-ATP": ("t", 15, 54.3, 61.9),
        "α-ATP": ("d", 16, 31.2, 33.3),
        "γ-ATP": ("d", 16, 36.9, 41.2),
    }
    decay = {}
    for name, (pattern, coupling, narrowest, widest) in atp.items():
        lines[name] = nm.Multiplet(lines[name], pattern, coupling)
        decay[name] = pm.Uniform.dist(np.pi * narrowest, np.pi * widest)
    table = nm.summary(
        sample(nm.lines_model(brain, lines, unit="ppm", priors={"decay": decay}), allow="not white")
    )
    for name, (_, amplitude, sd) in PYAMARES.items():
        assert table["amplitude"][name] == pytest.approx(amplitude, abs=2 * sd)


@pytest.mark.parametrize(
    ("name", "ppm", "pattern", "coupling"),
    [
        ("bruker-gaba-1h", 2.305, "t", 7.38),
        ("jeol-resveratrol", 7.321, "d", 8.59),
        ("jeol-resveratrol", 6.928, "d", 16.26),
        ("jeol-resveratrol", 6.424, "d", 2.15),
    ],
)
def test_couplings(name, ppm, pattern, coupling):
    lines = [nm.Multiplet(around(ppm, 0.02), pattern)]
    model = nm.lines_model(read(name), lines, region=around(ppm, 0.05), unit="ppm")
    result = sample(model, allow=("not white", "delay is far out"))  # the lines are not exact
    assert nm.summary(result)["J"][0] == pytest.approx(coupling, abs=0.1)


def test_the_gaba_triplet_is_three_lines_with_their_satellites():
    table = nm.summary(find(read("bruker-gaba-1h"), region=(2.1, 2.5), unit="ppm"))
    is_main = table["amplitude"].abs() > 0.02 * table["amplitude"].sum()
    triplet = table["frequency"][is_main].to_numpy()
    assert np.diff(triplet) == pytest.approx([7.38, 7.38], abs=0.05)
    # An aliphatic ¹J(CH) is about 128 Hz, and the isotope shift about 1 Hz.
    for satellite in np.append(triplet - 64, triplet + 64):
        assert np.abs(table["frequency"] - satellite).min() < 2


def test_each_carbon_of_ethyl_crotonate_is_reported_once():
    fid, allow = read("jcamp-ethylcrotonate-13c"), ("not white", *SHORT_CHAINS)
    options = {"method": "exact", "draws": 20, "chains": 2}
    table = nm.summary(find(fid, allow=allow, **options))
    shifts = [166.566, 144.420, 122.753, 60.064, 17.909, 14.229, 77.335, 77.079, 76.822]
    matches = [table["amplitude"][abs(table["ppm"] - ppm) < 0.02] for ppm in shifts]
    assert [len(match) for match in matches] == [1] * 9
    assert np.max(matches[-3:]) < 1.05 * np.min(matches[-3:])


@pytest.mark.parametrize(
    ("name", "overrides", "naa", "creatine"),
    [
        (
            "hlsvd-1h-water/testdata.npy",
            {"dwell": 0.256e-3, "mhz": 63.87, "carrier_ppm": 4.7, "conjugate": True},
            2.015,
            3.028,
        ),
        ("nifti-mrs-brain", {}, 1.96, 2.97),
    ],
)
def test_brain_beside_water(name, overrides, naa, creatine):
    fid = read(name, **overrides)
    lines = {"NAA": (1.85, 2.15), "creatine": (2.88, 3.1), "choline": (3.1, 3.35)}
    result = sample(
        nm.solvent_model(fid, lines, solvent=(4.4, 5.0), unit="ppm"),
        draws=100,
        chains=2,
        allow=("not white", "needs all 24"),
    )
    np.testing.assert_allclose(nm.summary(result)["ppm"][:2], [naa, creatine], atol=0.04)

    hertz = np.fft.fftfreq(fid.size, float(fid["time"].diff("time")[0]))
    water = np.abs(fid.carrier_ppm + hertz / fid.mhz - 4.7) < 0.3
    before, after = (np.abs(np.fft.fft(x))[water].max() for x in (fid, fid - nm.predict(result)))
    assert after < 0.01 * before
