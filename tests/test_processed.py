"""Processed spectra as data."""

from pathlib import Path

import numpy as np
import pytest

import nmrmodels as nm

DATA = Path(__file__).parents[2] / "shared" / "data"
FID = nm.simulate([-120, 80], 6, [30, 60], 0.4, mhz=100, carrier_ppm=5, random_seed=0)
QUIET = {"random_seed": 0, "progressbar": False, "quick": True}


def processed(size, window=1.0):
    """From high to low ppm, in whole numbers as a spectrometer stores it."""
    spectrum = np.round(1e3 * np.fft.fftshift(np.fft.fft(FID.values * window, size)))
    return spectrum[::-1], 5 + np.fft.fftshift(np.fft.fftfreq(size, 1e-3))[::-1] / 100


@pytest.mark.parametrize("size", [2048, 3001, 16384])
@pytest.mark.parametrize("part", [np.real, np.asarray, np.conj])
def test_zero_filling_is_dropped_and_the_samples_come_back(size, part):
    values, ppm = processed(size)
    fid = nm.from_spectrum(part(values), ppm, 100)
    assert fid.size == 1023 and fid.attrs["carrier_ppm"] == pytest.approx(5)
    np.testing.assert_allclose(fid["time"], FID["time"][1:], rtol=1e-9)
    np.testing.assert_allclose(fid / 1e3, FID[1:], atol=1e-3)


@pytest.mark.parametrize("broadening", [0.0, 1.0, 5.0])
def test_processing_shrinks_no_error_bar(broadening):
    values, ppm = processed(8192, np.exp(-np.pi * broadening * FID["time"].values))
    raw = nm.summary(nm.find_resonances(FID, **QUIET))
    table = nm.summary(nm.find_resonances(nm.from_spectrum(values.real, ppm, 100), **QUIET))
    assert (abs(table["ppm"] - raw["ppm"]) < 2 * raw["ppm_sd"]).all()
    assert (table["ppm_sd"] / raw["ppm_sd"]).between(0.85, 1.3).all()


@pytest.mark.parametrize(
    ("heading", "scale", "separator"),
    [("", 1, " "), ("ppm;intensity", 1, ";"), ("Frequency (Hz),Real", 100, ",")],
)
def test_text_columns(tmp_path, heading, scale, separator):
    values, ppm = processed(2048)
    rows = [f"{scale * x:.4f}{separator}{y.real}" for x, y in zip(ppm, values, strict=True)]
    text = "\n".join([heading, *rows])
    (path := tmp_path / "s.txt").write_text(text.replace(".", ",") if separator == ";" else text)
    np.testing.assert_allclose(nm.read(path, spectrum=True, mhz=100) / 1e3, FID[1:], atol=1e-3)
    with pytest.raises(ValueError, match="give mhz"):
        nm.read(path, spectrum=True)


def test_brukers_1r(tmp_path):
    values, ppm = processed(2048)
    (folder := tmp_path / "pdata/1").mkdir(parents=True)
    values.real.astype(">i4").tofile(folder / "1r")
    procs = {"SI": 2048, "SF": 100, "SW_p": 1000, "OFFSET": ppm[0], "BYTORDP": 1, "NC_proc": -2}
    (folder / "procs").write_text("".join(f"##${x}= {y}\n" for x, y in procs.items()) + "##END=\n")
    for path in (tmp_path, folder, folder / "1r"):
        fid = nm.read(path, spectrum=True)
        np.testing.assert_allclose(fid / 250, FID[1:], atol=1e-3)
    assert fid.attrs["carrier_ppm"] == pytest.approx(5)
    with pytest.raises(ValueError, match="spectrum=True"):
        nm.read(folder / "1r")


@pytest.mark.skipif(not DATA.exists(), reason="../shared/data is absent")
def test_jcamps_official_spectrum_is_that_of_its_fid():
    def magnitudes(fid):
        return np.abs(np.fft.fft(fid.values[:4000] * np.exp(-np.arange(4000) / 500), 8192))

    with pytest.warns(UserWarning, match="no usable shift reference"):
        fid = nm.read(DATA / "jcamp-official/TESTFID.DX")
    found = nm.read(DATA / "jcamp-official/TESTSPEC.DX", spectrum=True)
    assert np.corrcoef(magnitudes(fid[1:]), magnitudes(found))[0, 1] > 0.95


@pytest.mark.parametrize(
    ("values", "ppm", "message"),
    [
        (np.ones(20), np.arange(21), "same length"),
        (np.ones(20), np.arange(20), "flat"),
        (np.arange(20), np.r_[:10, 20:30], "not evenly spaced"),
        ([np.nan] * 20, np.arange(20), "finite"),
    ],
)
def test_what_is_no_spectrum_is_refused(values, ppm, message):
    with pytest.raises(ValueError, match=message):
        nm.from_spectrum(values, ppm, 100)
