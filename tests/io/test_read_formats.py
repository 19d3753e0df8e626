"""Each format's layouts and conventions, on files with known contents."""

import subprocess
import sys
from functools import partial

import numpy as np
import pytest
import synthetic_files as files
import xarray as xr
from synthetic_files import CARRIER, DWELL, MHZ, series, signal

from nmrmodels.io import describe, read
from nmrmodels.io.asdf import decode_table

voxel = partial(files.write_voxel, SpecFreqChemShift=CARRIER)
WRITERS = [
    *(("bruker", partial(files.write_bruker, dtype=t)) for t in ("<i4", ">i4", "<f8", ">f8")),
    ("bruker", partial(files.write_bruker, padded=False)),
    *(("varian", partial(files.write_varian, dtype=t)) for t in (">f4", ">i4", ">i2")),
    *(("jeol", partial(files.write_jeol, dtype=t)) for t in ("<f8", ">f8", "<f4")),
    *(("nmrpipe", partial(files.write_pipe, order=order)) for order in "<>"),
    *(
        ("jcamp-dx", partial(files.write_jcamp, form=form))
        for form in ("plain", "commas", "packed", "squeezed", "differences")
    ),
    ("spinsolve", files.write_spinsolve),
    ("spinsolve", partial(files.write_spinsolve, axis=DWELL * np.arange(100))),
    ("nifti-mrs", voxel),
    ("nifti-mrs", partial(voxel, name="test.nii.gz", version=1, dtype=">c16")),
]


@pytest.mark.parametrize(("name", "write"), WRITERS)
def test_samples_times_and_referencing(tmp_path, name, write):
    write(tmp_path, signal())
    for path in (tmp_path, *tmp_path.iterdir()):
        fid = read(path)
        np.testing.assert_array_equal(fid, signal())
        np.testing.assert_allclose(fid.time, DWELL * np.arange(100), atol=1e-14)
        assert (fid.attrs["format"], fid.mhz) == (name, MHZ)
        assert fid.carrier_ppm == pytest.approx(CARRIER)
        assert {type(value) for value in fid.attrs.values()} <= {str, int, float}


@pytest.mark.parametrize(
    "write",
    [
        files.write_bruker,
        partial(files.write_bruker, padded=False),
        files.write_varian,
        partial(files.write_varian, per_block=3),
        files.write_jeol,
        files.write_pipe,
        files.write_spinsolve,
        files.write_jmrui,
        files.write_npy,
        lambda folder, values: files.write_npy(folder, np.asfortranarray(values)),
    ],
)
def test_series_without_labels(tmp_path, write):
    fid = read(write(tmp_path, series(6)), dwell=DWELL)
    assert fid.dims == ("trace", "time")
    np.testing.assert_array_equal(fid, series(6))


def test_bruker_delays_take_their_units_and_survive_netcdf(tmp_path):
    files.write_bruker(tmp_path, series(4))
    (tmp_path / "vdlist").write_text("2\n0.5s\n20m\n100u\n7\n")
    fid = read(tmp_path)
    np.testing.assert_allclose(fid["delay"], [2, 0.5, 0.02, 1e-4])
    fid.real.to_netcdf(tmp_path / "saved.nc")
    xr.testing.assert_identical(xr.load_dataarray(tmp_path / "saved.nc"), fid.real)
    assert "2, 0.5, 0.02, 0.0001 s" in describe(fid)


def test_bruker_reference_comes_from_the_chosen_processing(tmp_path):
    files.write_bruker(tmp_path, signal())
    for number, shift in (("1", 1.0), ("2", 2.0)):
        (tmp_path / "pdata" / number).mkdir(parents=True)
        files.bruker_parameters(tmp_path / "pdata" / number / "procs", {"SF": MHZ + 4e-4 * shift})
    assert read(tmp_path).carrier_ppm == pytest.approx(CARRIER - 1, abs=1e-4)
    assert read(tmp_path / "pdata" / "2").carrier_ppm == pytest.approx(CARRIER - 2, abs=1e-4)


def test_varian_arrays_become_coordinates(tmp_path):
    delays = [0.1, 0.2, 0.4]
    fid = read(files.write_varian(tmp_path, series(3), array="d2", d2=delays))
    assert fid.dims[0] == "d2"
    assert fid["d2"].values.tolist() == delays
    arrays = {"array": "pw,(d2,nt)", "pw": [5, 6], "d2": delays, "nt": [1, 2, 3]}
    fid = read(files.write_varian(tmp_path, series(6), **arrays))
    assert fid["pw"].values.tolist() == [5, 5, 5, 6, 6, 6]
    assert fid["d2"].values.tolist() == 2 * delays


def test_varian_integer_blocks_are_scaled_back(tmp_path):
    fid = read(files.write_varian(tmp_path, signal(), ">i2", scale=2))
    np.testing.assert_array_equal(fid, 4 * signal())


def test_jeol_delays(tmp_path):
    fid = read(files.write_jeol(tmp_path, series(3), delays=[0.1, 0.5, 2.0]))
    assert fid["delay"].values.tolist() == [0.1, 0.5, 2.0]


def test_nifti_keeps_every_dimension(tmp_path):
    stored = np.random.default_rng(0).normal(size=(2, 1, 3, 16, 2, 3, 2, 2)) @ [1, 1j]
    tags = {"dim_5": "DIM_COIL", "dim_6": "DIM_INDIRECT_0", "dim_7": "DIM_EDIT"}
    tags["dim_6_header"] = {"EchoTime": {"start": 0.03, "increment": 0.01}}
    tags["dim_7_header"] = {"EditCondition": ["ON", "OFF"]}
    fid = read(files.write_nifti(tmp_path, stored, dtype="<c16", **tags))
    assert fid.dims == ("x", "z", "coil", "indirect_0", "edit", "time")
    np.testing.assert_allclose(fid["EchoTime"], [0.03, 0.04, 0.05])
    trace = fid.isel(x=1, z=2, coil=0, indirect_0=1).sel(edit="OFF")
    np.testing.assert_array_equal(trace, stored[1, 0, 2, :, 0, 1, 1].conj())
    assert fid.carrier_ppm == 4.65


def test_nifti_orientation_is_the_same_for_a_negative_gyromagnetic_ratio(tmp_path):
    fid = read(files.write_voxel(tmp_path, signal(), ResonantNucleus=["129XE"]))
    np.testing.assert_array_equal(fid, signal())
    assert (fid.nucleus, fid.carrier_ppm) == ("129Xe", 0)


def test_jmrui_header(tmp_path):
    fid = read(files.write_jmrui(tmp_path, signal(), BeginTime="3E-1", TypeOfNucleus="2E0"))
    np.testing.assert_allclose(fid.time, 3e-4 + DWELL * np.arange(100))
    assert (fid.nucleus, fid.mhz, fid.carrier_ppm) == ("31P", MHZ, 0)


def test_jcamp_reversal_factors_and_missing_points(tmp_path):
    labels = {"$REVERSE": "yes", "$TDoff": -16, "FACTOR": "1, 0.5, 0.5"}
    fid = read(files.write_jcamp(tmp_path, signal(), **labels))
    np.testing.assert_array_equal(fid, signal().conj() / 2)
    assert fid.time[0] == pytest.approx(8 * DWELL)


def test_jcamp_fid_is_found_among_linked_blocks(tmp_path):
    spectrum = files.write_jcamp(tmp_path, signal(50), **{"DATA TYPE": "NMR SPECTRUM"}).read_text()
    path = files.write_jcamp(tmp_path, signal())
    link = "##TITLE= both\n##JCAMP-DX= 6.0\n##DATA TYPE= LINK\n"
    path.write_text(link + spectrum + path.read_text() + spectrum + "##END=\n")
    np.testing.assert_array_equal(read(path), signal())


@pytest.mark.parametrize(
    ("lines", "expected"),
    [
        (["0A0U b"], [10, 10, 10, -2]),
        (["0AJU", "3D%Tk", "6B"], [1, 2, 3, 4, 4, 4, 2]),
        (["0E1e2"], [51, -52]),
        (["0,1,2", "2,3,4"], [1, 2, 3, 4]),
        (["0 1.5e3 -2E-1"], [1500, -0.2]),
    ],
)
def test_jcamp_compression(lines, expected):
    assert decode_table(lines, len(expected)).tolist() == expected


def test_overrides_replace_the_file(tmp_path):
    files.write_varian(tmp_path, signal())
    fid = read(tmp_path, dwell=0.01, mhz=60, carrier_ppm=1, dead_time=0.5, conjugate=False, skip=2)
    np.testing.assert_array_equal(fid, signal().conj()[2:])
    np.testing.assert_allclose(fid.time, 0.5 + 0.01 * np.arange(2, 100))
    assert (fid.mhz, fid.carrier_ppm) == (60, 1)


def test_npy_of_two_real_columns_with_zero_padding(tmp_path):
    padded = np.pad(signal(), (0, 28))
    path = files.write_npy(tmp_path, np.column_stack([padded.real, padded.imag]))
    np.testing.assert_array_equal(read(path, dwell=DWELL, conjugate=True), signal().conj())


def test_importing_the_readers_loads_no_slow_package():
    code = "import sys, nmrmodels.io; print({'pymc', 'nmrglue', 'nibabel'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
