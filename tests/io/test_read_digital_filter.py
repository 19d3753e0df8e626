"""What remains after a digital filter must be the signal and white noise."""

import numpy as np
import pytest
import synthetic_files as files
from synthetic_files import DWELL, HERTZ, delayed, signal

import nmrmodels as nm
from nmrmodels.fid import after_ringing
from nmrmodels.io import read


def line(time, amplitude):
    return amplitude * np.exp((2j * np.pi * HERTZ - 5) * time)


def filtered(amplitude, delay, oversampling=8, n_points=1024):
    """A line that starts abruptly, through a symmetric low-pass filter, with noise of σ = 1."""
    half = round(delay * oversampling)
    kernel = np.sinc(np.arange(-half, half + 1) / oversampling) * np.blackman(2 * half + 1)
    time = DWELL / oversampling * np.arange(n_points * oversampling)
    noise = np.random.default_rng(0).normal(0, oversampling**0.5, (len(time), 2)) @ [1, 1j]
    output = np.convolve(line(time, amplitude) + noise, kernel / kernel.sum())
    return output[::oversampling][:n_points]


@pytest.mark.parametrize("amplitude", [10, 1e3, 1e5])
def test_no_ringing_remains_and_time_starts_at_excitation(tmp_path, amplitude):
    files.write_bruker(tmp_path, filtered(amplitude, 67.625), "<f8", GRPDLY=67.625)
    fid = read(tmp_path)
    assert np.abs(after_ringing(fid) - line(fid.time, amplitude)).max() < 5
    assert fid.dropped_points <= 68 + 12
    assert fid.time[0] == pytest.approx((fid.dropped_points - 67.625) * DWELL)


@pytest.mark.parametrize("region", [None, (HERTZ - 150, HERTZ + 150)])
def test_ringing_does_not_reach_a_fit(tmp_path, region):
    files.write_bruker(tmp_path, filtered(1e4, 67.625), "<f8", GRPDLY=67.625)
    fid = read(tmp_path)
    assert fid.rings_until > fid.time[0]
    result = nm.laplace(nm.lines_model(fid, 1, region=region), random_seed=0)
    assert float(result["estimate"]["sigma"]) == pytest.approx(1, abs=0.1)


def test_a_weak_signal_loses_few_points_and_skip_overrides(tmp_path):
    files.write_bruker(tmp_path, filtered(10, 76), "<f8", GRPDLY=76)
    assert read(tmp_path).dropped_points == 76 + 8
    assert read(tmp_path, skip=0).time[0] == 0


def test_delay_of_older_bruker_firmware_comes_from_its_table(tmp_path):
    files.write_bruker(tmp_path, delayed(signal(300), 70), GRPDLY=-1, DSPFVS=10, DECIM=16)
    assert read(tmp_path).filter_delay == 69.53125
    files.write_bruker(tmp_path, delayed(signal(300), 70), GRPDLY=-1, DSPFVS=10, DECIM=16, DIGMOD=0)
    assert read(tmp_path).filter_delay == 0
    files.write_bruker(tmp_path, delayed(signal(300), 70), GRPDLY=-1, DSPFVS=10, DECIM=17)
    with pytest.raises(ValueError, match="delay is unknown"):
        read(tmp_path)


def test_jeol_delay_comes_from_its_stages(tmp_path):
    stages = {"digital_filter": "TRUE", "orders": "2 41 73", "factors": "6  2"}
    assert read(
        files.write_jeol(tmp_path, delayed(signal(), 20), **stages)
    ).filter_delay == pytest.approx(59 / 3)


@pytest.mark.parametrize("write", [files.write_varian, files.write_spinsolve])
def test_first_points_are_dropped_only_if_distorted(tmp_path, write):
    for clean in (signal(2048), line(DWELL * np.arange(2048), 1.0)):
        assert read(write(tmp_path, clean)).dropped_points == 0
    distorted = signal(2048)
    distorted[:2] *= [0.5, 1.05]
    fid = read(write(tmp_path, distorted))
    np.testing.assert_array_equal(fid, distorted[2:])
    assert fid.time[0] == pytest.approx(2 * DWELL)
