"""Other people's files, against the shifts that their sources list."""

import re
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from scipy.optimize import curve_fit

from nmrmodels.fid import to_ppm
from nmrmodels.io import read

DATA = Path(__file__).resolve().parents[2].parent / "shared" / "data"
pytestmark = pytest.mark.skipif(not DATA.is_dir(), reason="../shared/data is absent")

OVERRIDES = {
    "amares-31p-brain": {"dwell": 1e-4, "mhz": 120.0, "dead_time": 3e-4},
    "ismrm-2016/lcmodel/dataset1.RAW": {"dwell": 1 / 4000, "mhz": 123.22},
    "lcmodel-test": {"dwell": 1 / 2000, "mhz": 127.786142},
    "hlsvd-1h-water": {"dwell": 0.256e-3, "mhz": 63.87, "carrier_ppm": 4.7, "conjugate": True},
}
# The tolerance in ppm, and the shifts; a doublet is a pair (shift, J in Hz).
LINES = {
    "amares-31p-brain": (0.05, [0.0]),
    "bruker-aspirin": (0.005, [2.294]),
    "bruker-gaba-13c": (0.01, [184.356, 42.149, 37.176, 26.445, 0.0]),
    "bruker-gaba-1h": (0.005, [3.018, 2.305, 1.908, 4.784]),
    "bruker-t1-series": (0.01, [0.857]),
    "hlsvd-1h-water": (0.03, [2.015, 3.028, 3.220]),
    "ismrm-2016/lcmodel/dataset1.RAW": (0.02, [2.01, 3.03]),
    "jcamp-ibuprofen-nanalysis": (0.03, [10.51, 7.16]),
    "lcmodel-test": (0.03, [2.01, 3.03, 3.21]),
    "jcamp-aspirin": (0.005, [2.294]),
    "jcamp-ethylcrotonate-13c": (
        0.01,
        [166.566, 144.420, 122.753, 60.064, 17.909, 14.229, 77.335, 77.079, 76.822],
    ),
    "jcamp-ethylcrotonate-oxford": (0.005, [1.373]),
    "jeol-resveratrol": (0.002, [(7.321, 8.59), (6.928, 16.26), (6.424, 2.15), 4.836]),
    "nifti-mrs-brain": (0.03, [4.64, 1.96, 2.97]),
    "pipe-coadd": (0.2, [179.9, 58.2, 44.5, 30.5]),
    "spinsolve-glycine-mix": (0.005, [2.705, 3.524]),
    "varian-31p-kinetics": (0.02, [0.568, 4.15, 4.72]),
    "varian-craft-array": (0.01, [0.856]),
    "varian-sibutramine-qnmr": (0.015, [7.487, 6.419]),
}


def spectrum(fid):
    n_bins = 8 * fid.sizes["time"]
    hertz = np.fft.fftshift(np.fft.fftfreq(n_bins, float(fid.time[1] - fid.time[0])))
    magnitude = np.abs(np.fft.fftshift(np.fft.fft(fid.values, n_bins), axes=-1))
    return fid.carrier_ppm + hertz / fid.mhz, np.atleast_2d(magnitude)


def peak_errors(name):
    """For each listed line, the distance to the tallest peak within three tolerances of it."""
    fid = read(DATA / name, **OVERRIDES.get(name, {}))
    ppm, magnitudes = spectrum(fid)
    height = magnitudes.mean(axis=0)
    tolerance, lines = LINES[name]
    is_peak = (height > np.roll(height, 1)) & (height > np.roll(height, -1))
    is_peak &= height > 1.3 * np.median(height)

    def error(shift):
        near = is_peak & (np.abs(ppm - shift) < 3 * tolerance)
        return ppm[near][np.argmax(height[near])] - shift

    def doublet_error(shift, coupling):
        reach = coupling / fid.mhz
        sides = [(ppm > low) & (ppm < low + reach) for low in (shift - reach, shift)]
        return np.mean([ppm[side][np.argmax(height[side])] for side in sides]) - shift

    return [doublet_error(*line) if isinstance(line, tuple) else error(line) for line in lines]


@pytest.mark.parametrize("name", LINES)
def test_listed_lines_are_at_their_shifts(name):
    assert np.abs(peak_errors(name)).max() <= LINES[name][0]


def test_one_acquisition_in_two_formats_gives_one_array():
    xr.testing.assert_equal(read(DATA / "bruker-aspirin"), read(DATA / "jcamp-aspirin"))


def test_spinsolve_export_agrees_with_its_binary_file():
    binary = read(DATA / "spinsolve-glycine-mix")
    exported = read(DATA / "spinsolve-glycine-mix" / "nmr_fid.dx")
    np.testing.assert_allclose(exported, binary, atol=1e-3)
    assert exported.carrier_ppm == pytest.approx(binary.carrier_ppm, abs=1e-4)


def test_spinsolve_export_with_decimal_commas(tmp_path):
    original = DATA / "spinsolve-glycine-mix" / "nmr_fid.dx"
    (tmp_path / "commas.dx").write_text(re.sub(r"(?<=\d)\.(?=\d)", ",", original.read_text()))
    xr.testing.assert_identical(read(tmp_path / "commas.dx"), read(original))


def test_inversion_recovery_has_its_delays():
    delays = read(DATA / "bruker-t1-series")["delay"]
    assert delays.values.tolist() == [10, 5, 4, 3, 2, 1, 0.5, 0.25, 0.1, 0.01]


def integrals(fid, window):
    """Each trace's Fourier integral, along the phase of the largest."""
    ppm = to_ppm(np.fft.fftfreq(fid.sizes["time"], float(fid.time[1] - fid.time[0])), fid)
    sums = np.fft.fft(fid.values)[:, (ppm > window[0]) & (ppm < window[1])].sum(axis=1)
    return (sums / sums[np.abs(sums).argmax()]).real


def decay(x, constant, amplitude):
    return amplitude * np.exp(-x / constant)


def recovery(x, constant, amplitude, level):
    return level - decay(x, constant, amplitude)


@pytest.mark.parametrize(
    ("name", "axis", "law", "window", "expected"),
    [
        ("bruker-t1-series", "delay", recovery, (0.83, 0.88), 0.867),
        ("spinsolve-t1", "delay", recovery, (4.2, 4.9), 2.577),
        ("bruker-cpmg-espy", "delay", decay, (3.30, 3.38), 0.337),
        ("bruker-dosy-water", "b", decay, (4.0, 4.4), 1 / 2.509e-9),
    ],
)
def test_axes_give_the_known_constants(name, axis, law, window, expected):
    fid = read(DATA / name)
    x = fid[axis].values
    start = [0.5, 1, 1] if law is recovery else [0.5, 1]
    constant = curve_fit(law, x / x.max(), integrals(fid, window), start)[0][0] * x.max()
    assert constant == pytest.approx(expected, rel=0.03)


def test_b_values_are_the_vendors():
    fid = read(DATA / "spinsolve-pgste")
    vendors = 1e9 * np.loadtxt(DATA / "spinsolve-pgste" / "pgste.dat")[:, 0]
    np.testing.assert_allclose(fid["b"], vendors, rtol=1e-4)
    assert (fid["b"].units, fid["gradient"].units) == ("s/m^2", "T/m")


def test_jcamp_pages_have_the_delays_that_were_set():
    fid = read(DATA / "jcamp-nanalysis-t1")
    np.testing.assert_allclose(fid["delay"], np.geomspace(0.01, 60, 8), rtol=1e-5)
    assert (np.diff(np.sign(fid.real[:, 0])) != 0).sum() == 1


def test_an_echo_train_has_a_point_for_each_echo():
    fid = read(DATA / "cpmg-spinsolve-lyogel")
    np.testing.assert_allclose(fid.time, 3.5e-3 * np.arange(1, 2001))


def test_the_official_jcamp_fid_gives_its_spectrum():
    fid = read(DATA / "jcamp-official", carrier_ppm=0)
    ppm, magnitudes = spectrum(fid)
    assert ppm[magnitudes.argmax()] * fid.mhz == pytest.approx(1798, abs=1.5)


def test_lcmodel_and_jmrui_copies_of_one_spectrum_agree():
    exported = read(DATA / "ismrm-2016" / "jmrui" / "dataset1_WS.txt")
    raw = read(DATA / "ismrm-2016" / "lcmodel" / "dataset1.RAW", dwell=1 / 4000)
    np.testing.assert_allclose(raw, exported, rtol=1e-3)


def test_kinetics_run_in_the_listed_direction():
    ppm, magnitudes = spectrum(read(DATA / "varian-31p-kinetics"))
    falling, rising = (magnitudes[:, abs(ppm - at) < 0.04].max(axis=1) for at in (4.15, 4.72))
    assert falling[-1] < falling[0]
    assert rising[-1] > rising[0]


@pytest.mark.parametrize("file", ["bruker-aspirin/pdata/1/1r", "spinsolve-glycine-mix/spectrum.1d"])
def test_spectra_are_refused(file):
    with pytest.raises(ValueError, match="processed spectrum"):
        read(DATA / file)
