"""Orientation, time zero, referencing and plausibility, and keywords in place of a header."""

from functools import partial

import numpy as np
import pytest
import synthetic_files as files
from synthetic_files import CARRIER, DWELL, MHZ, delayed, series, signal

from nmrmodels.io import read

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def jcamp(**labels):
    return partial(files.write_jcamp, **labels)


@pytest.mark.parametrize(
    ("labels", "is_conjugated"),
    [
        ({"ORIGIN": "SPA1 at Magritek"}, True),
        ({"ORIGIN": "a lab", "JCAMP-DX": "5.01 $$ Magritek Spinsolve"}, True),
        ({"ORIGIN": "ISAS Dortmund"}, True),
        ({"ORIGIN": "a lab", "$REVERSE": "yes"}, True),
        ({"ORIGIN": "a lab", "$REVERSE": "no"}, False),
        ({"ORIGIN": "Q Magnetics"}, False),
        ({"ORIGIN": "Bruker BioSpin GmbH"}, False),
    ],
)
def test_jcamp_turns_as_its_writer_does(tmp_path, labels, is_conjugated):
    fid = read(files.write_jcamp(tmp_path, signal(), **labels))
    np.testing.assert_array_equal(fid, signal().conj() if is_conjugated else signal())


def test_an_unknown_writer_is_a_warning_until_conjugate_is_given(tmp_path):
    path = files.write_jcamp(tmp_path, signal(), ORIGIN="a lab")
    with pytest.warns(UserWarning, match="a lab.*conjugate"):
        np.testing.assert_array_equal(read(path), read(path, conjugate=False))


@pytest.mark.parametrize(
    ("labels", "start"),
    [
        ({".DELAY": "(12,5, 12,5)"}, 12.5e-6),
        ({".DELAY": "(40.0,40.0)"}, 40e-6),
        ({".DELAY": "(40, 40)", "FIRST": "4e-5, 0, 0", "LAST": f"{4e-5 + 99 * DWELL}"}, 40e-6),
        ({".DELAY": "(24, 15000)", "ORIGIN": "Magritek"}, 0),
    ],
)
def test_jcamp_time_zero(tmp_path, labels, start):
    fid = read(files.write_jcamp(tmp_path, signal(), **labels))
    np.testing.assert_allclose(fid.time, start + DWELL * np.arange(100), atol=1e-12)


@pytest.mark.parametrize(
    "labels",
    [
        {".SHIFT REFERENCE": "(INTERNAL, 1,4-dioxane, 1, 7.5)"},
        {".SHIFT REFERENCE": "INTERNAL, D2O, 51, 5,0"},
        {".SHIFT REFERENCE": "INTERNAL,TMS,76,3.75", "$BF1": MHZ * (1 + CARRIER * 1e-6)},
        {"$REFERENCE_POINT": -1000},
        {"$OFFSET": 7.5},
        {"$OFFSET": 99, "$SF": MHZ},
    ],
)
def test_jcamp_references(tmp_path, labels):
    fid = read(files.write_jcamp(tmp_path, signal(), **({"$SF": ""} | labels)))
    assert fid.carrier_ppm == pytest.approx(CARRIER, abs=1e-4)


@pytest.mark.parametrize(
    ("write", "keyword"),
    [
        (partial(files.write_bruker, SW_h=None), "dwell"),
        (partial(files.write_bruker, BF1="?"), "mhz"),
        (partial(files.write_varian, sw="?"), "dwell"),
        (partial(files.write_varian, reffrq="?"), "mhz"),
        (partial(files.write_spinsolve, dwellTime=""), "dwell"),
        (partial(files.write_spinsolve, b1Freq="?"), "mhz"),
        (partial(files.write_jeol, x_sweep=0), "dwell"),
        (partial(files.write_jeol, x_freq="?"), "mhz"),
        (partial(files.write_pipe, FDF2SW=0), "dwell"),
        (partial(files.write_pipe, FDF2OBS=np.nan), "mhz"),
        (jcamp(LAST=""), "dwell"),
        (jcamp(UNITS="POINTS, , "), "dwell"),
        (jcamp(**{".OBSERVE FREQUENCY": "?"}), "mhz"),
        (partial(files.write_jmrui, SamplingInterval=""), "dwell"),
        (partial(files.write_jmrui, TransmitterFrequency="?"), "mhz"),
        (partial(files.write_jmrui, BeginTime="?"), "dead_time"),
        (partial(files.write_voxel, SpectrometerFrequency=None), "mhz"),
        (partial(files.write_voxel, AcquisitionStartTime="?"), "dead_time"),
        (partial(files.write_lcmodel, header=f"HZPPPM={MHZ}"), "dwell"),
        (partial(files.write_bruker, SW_h=2e12), "dwell"),
        (partial(files.write_varian, sw=2), "dwell"),
        (partial(files.write_spinsolve, b1Freq=4e8), "mhz"),
        (partial(files.write_jmrui, SamplingInterval=5e-7), "dwell"),
    ],
)
def test_a_keyword_stands_in_for_a_missing_or_impossible_value(tmp_path, write, keyword):
    path = write(tmp_path, signal())
    with pytest.raises(ValueError, match=f"give .*{keyword}"):
        read(path, carrier_ppm=CARRIER)
    value = {"dwell": DWELL, "mhz": MHZ, "dead_time": 0}[keyword]
    fid = read(path, carrier_ppm=CARRIER, **{keyword: value})
    np.testing.assert_array_equal(fid, signal())
    np.testing.assert_allclose(fid.time, DWELL * np.arange(100), atol=1e-12)
    assert (fid.mhz, fid.carrier_ppm) == (MHZ, CARRIER)


@pytest.mark.parametrize(
    "write",
    [
        partial(files.write_bruker, SFO1=None),
        partial(files.write_varian, rfl="?"),
        partial(files.write_spinsolve, lowestFrequency="?"),
        partial(files.write_jeol, x_offset="?"),
        partial(files.write_pipe, FDF2CAR=np.nan),
        partial(files.write_voxel, SpecFreqChemShift="?"),
        jcamp(**{"$SF": ""}),
    ],
)
def test_an_unknown_carrier_is_a_warning_until_it_is_given(tmp_path, write):
    path = write(tmp_path, signal())
    with pytest.warns(UserWarning, match="give carrier_ppm"):
        assert read(path).carrier_ppm == 0
    assert read(path, carrier_ppm=3).carrier_ppm == 3


@pytest.mark.parametrize(
    "write",
    [
        partial(files.write_bruker, GRPDLY=20),
        partial(files.write_pipe, FDDMXVAL=20),
        partial(files.write_jeol, digital_filter="TRUE", orders="1 81", factors="2"),
    ],
)
def test_a_filters_delay_is_dropped_only_if_it_is_there(tmp_path, write):
    with pytest.warns(UserWarning, match="removed already"):
        np.testing.assert_array_equal(read(write(tmp_path, signal(200))), signal(200))
    assert read(write(tmp_path, delayed(signal(200), 20))).filter_delay == 20
    noise = np.random.default_rng(0).normal(0, 20, (200, 2)) @ [1, 1j]
    assert read(write(tmp_path, noise)).filter_delay == 20


@pytest.mark.parametrize(
    "write", [files.write_bruker, files.write_varian, files.write_pipe, files.write_voxel]
)
def test_a_spectrum_under_an_fids_label_is_a_warning(tmp_path, write):
    with pytest.warns(UserWarning, match="processed spectrum"):
        read(write(tmp_path, np.fft.fftshift(np.fft.fft(signal(256)))))


def test_lcmodel_turns_the_other_way_unless_it_says_bruker(tmp_path):
    fid = read(files.write_lcmodel(tmp_path, signal()))
    np.testing.assert_array_equal(fid, signal())
    assert (fid.attrs["format"], fid.mhz, fid.carrier_ppm) == ("lcmodel", MHZ, 4.65)
    fid = read(files.write_lcmodel(tmp_path, signal(), "BRUKER=.true."), dwell=DWELL)
    np.testing.assert_array_equal(fid, signal().conj())


@pytest.mark.parametrize("n_cut", [3, 6, 13])
def test_lcmodel_cut_within_a_sample_is_refused(tmp_path, n_cut):
    path = files.write_lcmodel(tmp_path, signal())
    path.write_text(path.read_text()[:-n_cut])
    with pytest.raises(ValueError, match="truncated"):
        read(path)


def test_simpson_elements_are_a_series_and_its_spectra_are_refused(tmp_path):
    np.testing.assert_array_equal(
        read(files.write_simpson(tmp_path, series(2), NELEM=2)), series(2)
    )
    with pytest.raises(ValueError, match="processed spectrum"):
        read(files.write_simpson(tmp_path, signal(), TYPE="SPE"))


def test_simpson_packed_samples_are_those_that_nmrglue_reads(tmp_path):
    from nmrglue.fileio.simpson import read_binary

    packed = "".join(map(chr, np.random.default_rng(0).integers(60, 64, 64)))
    path = tmp_path / "packed.fid"
    path.write_text(f"SIMP\nNP=6\nSW=2000\nTYPE=FID\nFORMAT=BINARY\nDATA\n{packed}\nEND")
    np.testing.assert_allclose(read(path), read_binary(path)[1][0], rtol=1e-6)
