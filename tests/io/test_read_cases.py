"""Small files with a trap each. Their one line is 200 Hz above the carrier, in 2000 Hz."""

from pathlib import Path

import numpy as np
import pytest

from nmrmodels.fid import to_ppm
from nmrmodels.io import read

CASES = Path(__file__).parent / "cases"
pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore:the convention of .*'test'")


def line_hertz(fid):
    """The mean turn from each sample to the next."""
    turn = np.vdot(fid.values[..., :-1], fid.values[..., 1:])
    return np.angle(turn) / (2 * np.pi * float(fid.time[1] - fid.time[0]))


@pytest.mark.parametrize(
    ("name", "keywords", "hertz"),
    [
        ("jcamp_spinsolve_mirrored.dx", {"carrier_ppm": 5}, 200),
        ("bruker_second_fid", {}, 200),
        ("bruker_second_fid/fid_corrected", {}, -600),
        ("bruker_second_fid/export.prn", {}, -600),
        ("jcamp_last_time_1e-9.dx", {"dwell": 5e-4}, 200),
        ("text_remarks.csv", {}, 200),
        ("text_end_line.txt", {}, 200),
    ],
)
def test_the_line_is_at_its_frequency(name, keywords, hertz):
    assert line_hertz(read(CASES / name, **keywords)) == pytest.approx(hertz, abs=0.1)


@pytest.mark.parametrize(
    ("name", "keywords", "ppm"),
    [
        ("nifti_129xe.nii.gz", {}, 200 / 34.09),
        ("jmrui_129xe.txt", {}, 200 / 34.09),
        ("bruker_reverse", {}, 5.5),
        ("jcamp_shift_reference.dx", {}, 5.5),
        ("spinsolve_d_suffix", {}, 5 + 200 / 43),
        ("spinsolve_no_lowest", {"carrier_ppm": 5}, 5 + 200 / 43),
        ("varian_upper_case", {}, 5.5),
    ],
)
def test_the_line_is_at_its_shift(name, keywords, ppm):
    fid = read(CASES / name, **keywords)
    assert to_ppm(line_hertz(fid), fid) == pytest.approx(ppm, abs=2e-3)


@pytest.mark.parametrize(
    ("name", "delays"),
    [("spinsolve_t1", [1, 2, 3, 4, 5]), ("bruker_t1_fnmode5", [0.1, 0.2, 0.4, 1])],
)
def test_a_series_is_over_its_delays(name, delays):
    fid = read(CASES / name)
    assert (fid["delay"].values.tolist(), fid["delay"].units) == (delays, "s")
    assert fid.shape == (len(delays), 256)


@pytest.mark.parametrize(
    ("name", "warning", "shape"),
    [
        ("jcamp_spectrum_labelled_fid.dx", "look like a processed spectrum", (256,)),
        ("jcamp_filter_already_removed.dx", "removed already", (256,)),
        ("spinsolve_no_lowest", "give carrier_ppm", (256,)),
        ("bruker_stopped_td_acquired", "stopped early", (4, 256)),
    ],
)
def test_a_doubt_is_a_warning_and_costs_no_point(name, warning, shape):
    with pytest.warns(UserWarning, match=warning):
        fid = read(CASES / name)
    assert (fid.shape, float(fid.time[0])) == (shape, 0)


def test_a_stopped_varian_array_repeats_each_value_for_its_block():
    with pytest.warns(UserWarning, match="stopped early"):
        assert read(CASES / "varian_stopped_nf")["d2"].values.tolist() == [1, 1, 2, 2]


def test_an_impossible_sweep_asks_for_dwell():
    with pytest.raises(ValueError, match="impossible: give dwell"):
        read(CASES / "jcamp_last_time_1e-9.dx")


def test_time_starts_at_the_stated_delay():
    assert float(read(CASES / "jcamp_delay.dx").time[0]) == pytest.approx(290e-6)
