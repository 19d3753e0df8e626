"""The axes of each vendor's series."""

from functools import partial

import numpy as np
import pytest
import synthetic_files as files
from synthetic_files import DWELL, series, signal

from nmrmodels.cli import main
from nmrmodels.io import read

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

GAMMA = 2.675222e8
GRADIENTS = np.array([0.02, 0.1, 0.3])  # T/m


def assert_axis(fid, name, values, units):
    np.testing.assert_allclose(fid[name], values, rtol=1e-5)
    assert fid[name].units == units


def array(entries):
    return "(0..63)\n" + " ".join(str(entries.get(index, 1)) for index in range(64))


def bruker_diffusion(folder, program, constants=None):
    (folder / "difflist").write_text("2\n10\n30\n")
    timing = {"P": array({30: 1000}), "D": array({16: 2e-4, 20: 0.05})}
    return files.write_bruker(
        folder, series(3), PULPROG=f"<{program}>", CNST=array(constants or {}), **timing
    )


@pytest.mark.parametrize(
    ("program", "timing"),
    [
        ("stegp1s", 1e-6 * (0.05 - 1e-3 / 3)),
        ("ledbpgp2s", 4e-6 * (0.05 - 2e-3 / 3 - 1e-4)),
        ("stebpesgp1s", 4e-6 * (0.05 - 2e-3 / 3 - 1e-4)),
        ("dstebpgp3s", 4e-6 * (0.05 - 4e-3 / 3 - 2e-4)),
        ("doneshot", 1.9e-7),
    ],
)
def test_bruker_b_values_follow_the_pulse_program(tmp_path, program, timing):
    (tmp_path / "vdlist").write_text("1\n2\n3\n")  # left over from another experiment
    fid = read(bruker_diffusion(tmp_path, program, {18: 1.9e-7}))
    assert fid.dims[0] == "gradient"
    assert_axis(fid, "gradient", 100 * GRADIENTS, "G/cm")
    assert_axis(fid, "b", (GAMMA * GRADIENTS) ** 2 * timing, "s/m^2")


LISTS = {"vdlist": "1\n2\n9\n", "vclist": "2\n4\n8\n", "vplist": "10m\n500\n0.2s\n"}
AXES = {"delay": [1, 2, 9], "count": [2, 4, 8], "pulse": [0.01, 5e-4, 0.2]}


def bruker_with_lists(folder, program, lists):
    for name, text in lists.items():
        (folder / name).write_text(text)
    return files.write_bruker(folder, series(3), PULPROG=f"<{program}>")


@pytest.mark.parametrize(
    ("program", "source", "dim"),
    [
        ("t1ir", "", "delay"),
        ("t1rho_es", "", "pulse"),
        ("cpmg", "", "count"),
        ("t1rho_mine", "1 ze\n vd ;not vp\n d11 wr #0 if #0 ivd", "delay"),
        ("mine", "define list<pulse> lock = <$VPLIST>", "pulse"),
    ],
)
def test_bruker_reads_the_list_that_the_program_steps_through(tmp_path, program, source, dim):
    fid = read(bruker_with_lists(tmp_path, program, LISTS | {"pulseprogram": source}))
    assert fid.dims[0] == dim
    np.testing.assert_allclose(fid[dim], AXES[dim])


def test_bruker_counts_give_way_to_their_own_times(tmp_path):
    fid = read(bruker_with_lists(tmp_path, "cpmg", LISTS | {"vdlist": "14m\n28m\n56m\n"}))
    assert_axis(fid, "delay", [0.014, 0.028, 0.056], "s")


@pytest.mark.parametrize(
    ("program", "dim", "doubt"),
    [("mine", "delay", "not known which of"), ("ledbpgp2s", "trace", "does not step through")],
)
def test_bruker_lists_in_doubt_are_pointed_out(tmp_path, program, dim, doubt):
    with pytest.warns(UserWarning, match=doubt):
        assert read(bruker_with_lists(tmp_path, program, LISTS)).dims[0] == dim


def test_nifti_has_a_users_own_axis_and_deuteriums_carrier(tmp_path):
    own = {"b value": {"Value": [0, 1000, 3000], "Description": "s/mm2"}}
    stored = series(3).T.reshape(1, 1, 1, -1, 3)
    tags = {"dim_5": "DIM_USER_0", "dim_5_header": own, "ResonantNucleus": ["2H"]}
    fid = read(files.write_nifti(tmp_path, stored, **tags))
    assert_axis(fid, "b_value", [0, 1000, 3000], "")
    assert fid.carrier_ppm == 4.8


def test_bruker_b_values_are_not_guessed(tmp_path):
    with pytest.warns(UserWarning, match="no b values.*homemade"):
        assert "b" not in read(bruker_diffusion(tmp_path, "homemade")).coords


def test_bruker_diffusion_probes_record_their_b_values(tmp_path):
    files.write_bruker(tmp_path, series(3))
    elements = "".join(f'<X g="1"\n B="{b}" AB="7"/>' for b in ("1e6", "2.5e+008", "3e9"))
    (tmp_path / "diff.xml").write_text(f"<diff><Xs>{elements}</Xs></diff>")
    assert_axis(read(tmp_path), "b", [1e6, 2.5e8, 3e9], "s/m^2")
    (tmp_path / "difflist").write_text("1e6\n2.5e8\n3e9\n")
    assert set(read(tmp_path).coords) == {"b", "time"}


@pytest.mark.parametrize(
    ("plan", "listed", "delays"),
    [
        ({"minDelay": 10, "maxDelay": 1000, "delaySpacing": '"lin"'}, "", [0.01, 0.505, 1]),
        ({"minDelay": 10, "maxDelay": 1000, "delaySpacing": '"log"'}, "", [0.01, 0.1, 1]),
        ({"techo": 500, "echoesperstep": 4}, "", [0.002, 0.004, 0.006]),
        ({"maxDelay": 2000}, "0,01\n0,5\n2\n", [0.01, 0.5, 2]),
        ({"maxDelay": 2000}, "10\n500\n2000\n", [0.01, 0.5, 2]),
    ],
)
def test_spinsolve_delays_also_when_stopped(tmp_path, plan, listed, delays):
    if listed:
        (tmp_path / "delayTimes.txt").write_text(listed)
    fid = read(files.write_spinsolve(tmp_path, series(3), nrSteps=3, **plan))
    assert fid.dims[0] == "trace"
    assert_axis(fid, "delay", delays, "s")
    for stopped in (series(2), np.pad(series(2), [(0, 1), (0, 0)])):
        with pytest.warns(UserWarning, match="2 of its 3"):
            fid = read(files.write_spinsolve(tmp_path, stopped, nrSteps=3, **plan))
        assert_axis(fid, "delay", delays[:2], "s")


def test_spinsolve_diffusion(tmp_path):
    files.write_spinsolve(tmp_path, series(3), lDelta=3, bDelta=51)
    (tmp_path / "delayTimes.txt").write_text("2,6E+07\n1E+08\n4E+09\n")
    assert_axis(read(tmp_path), "b", [2.6e7, 1e8, 4e9], "s/m^2")
    np.savetxt(tmp_path / "gradients.par", GRADIENTS)
    assert_axis(read(tmp_path), "gradient", GRADIENTS, "T/m")
    assert_axis(read(tmp_path), "b", (GAMMA * GRADIENTS * 3e-3) ** 2 * 0.05, "s/m^2")


@pytest.mark.parametrize(("listed", "cause"), [("1\n2\n", "2 entries"), ("1\n?\n3\n", "entry '.'")])
def test_a_bad_spinsolve_list_costs_only_the_axis(tmp_path, listed, cause):
    (files.write_spinsolve(tmp_path, series(3)) / "delayTimes.txt").write_text(listed)
    with pytest.warns(UserWarning, match=cause):
        assert set(read(tmp_path).coords) == {"time"}


@pytest.mark.parametrize(("axis", "n_planned"), [(None, 100), (2.0 * np.arange(1, 101), 150)])
def test_spinsolve_echo_train(tmp_path, axis, n_planned):
    plan = {"dwellTime": 2, "echoTime": 2000, "nrEchoes": n_planned, "nrPnts": 16}
    files.write_spinsolve(tmp_path, series(100, 16))
    fid = read(files.write_spinsolve(tmp_path, signal(), axis, **plan))
    np.testing.assert_allclose(fid.time, 0.002 * np.arange(1, 101))


@pytest.mark.parametrize("gamma", [GAMMA, GAMMA / 1e4])
def test_varian_diffusion(tmp_path, gamma):
    dosy = {"gzlvl1": [1000, 5000, 15000], "gcal_": 0.002, "dosytimecubed": 2e-7}
    fid = read(files.write_varian(tmp_path, series(3), array="gzlvl1", dosygamma=gamma, **dosy))
    assert fid.dims[0] == "gzlvl1"
    assert_axis(fid, "gradient", 100 * GRADIENTS, "G/cm")
    assert_axis(fid, "b", (GAMMA * GRADIENTS) ** 2 * 2e-7, "s/m^2")


def test_varian_array_with_stale_increments_and_a_pulses_unit(tmp_path):
    files.write_varian(tmp_path, series(3), array="pw", pw=[2, 4, 6], ni=64)
    procpar = tmp_path / "procpar"
    procpar.write_text(procpar.read_text().replace("pw 1 ", "pw 6 "))
    assert_axis(read(tmp_path), "pw", [2, 4, 6], "us")


@pytest.mark.parametrize(
    ("times", "sequence"), [([0.01, 0.1, 1], "mine"), ([0.1, 0.2, 0.3], "T2-CPMG")]
)
def test_jcamp_pages_of_a_stopped_series(tmp_path, times, sequence):
    path = files.write_jcamp_series(tmp_path, series(3), times, 5, **{".PULSE SEQUENCE": sequence})
    with pytest.warns(UserWarning, match="3 of its 5"):
        fid = read(path)
    np.testing.assert_array_equal(fid, series(3))
    assert_axis(fid, "delay", times, "s")


def test_topspin_exports_its_list_and_both_dimensions_parameters(tmp_path):
    comments = "##$REVERSE= no\n##$REVERSE= yes\n##$BRUKER FILE EXP=vdlist\n$$ 10m\n$$ 1\n$$ 5"
    times = [0, 0.001, 0.002]
    fid = read(files.write_jcamp_series(tmp_path, series(3), times, 3, comments, ORIGIN="Bruker"))
    np.testing.assert_array_equal(fid, series(3))
    assert_axis(fid, "delay", [0.01, 1, 5], "s")


@pytest.mark.parametrize(
    "write",
    [
        partial(files.write_bruker, acqu2s={"FnMODE": 6}),
        partial(files.write_bruker, PULPROG="<cosygpqf>"),
        partial(files.write_varian, ni=2, array="phase", phase=[1, 2]),
        partial(files.write_spinsolve, bandwidth2=1),
        partial(files.write_pipe, FDF1QUADFLAG=0),
        partial(files.write_jeol, second_axis=4),
        partial(files.write_jcamp_series, times=[0, 0.001, 0.002, 0.003]),
        partial(files.write_simpson, NI=4),
    ],
)
def test_the_rows_of_a_2d_file_are_read_on_request(tmp_path, write):
    path = write(tmp_path, series(4))
    with pytest.raises(ValueError, match=r"indirect dimension.*as_series=True"):
        read(path)
    fid = read(path, as_series=True)
    np.testing.assert_array_equal(fid, series(4))
    np.testing.assert_allclose(fid.time[1], DWELL)


def test_the_command_line_can_make_that_request(tmp_path, capsys):
    files.write_bruker(tmp_path, series(4), acqu2s={"FnMODE": 6})
    assert main(["info", str(tmp_path), "--as-series"]) == 0
    assert "4 (trace)" in capsys.readouterr().out


def test_a_ser_with_more_data_than_its_header_counts_is_refused(tmp_path):
    with pytest.raises(ValueError, match="longer than its header"):
        read(files.write_bruker(tmp_path, series(6), acqu2s={"TD": 3}))
