"""Files that are incomplete, too large or not FIDs."""

import gzip
import struct
import tracemalloc
from functools import partial

import numpy as np
import pytest
import synthetic_files as files
from synthetic_files import DWELL, series, signal

from nmrmodels.io import limits, read


def patch(path, offset, layout, *values):
    content = bytearray(path.read_bytes())
    struct.pack_into(layout, content, offset, *values)
    path.write_bytes(content)
    return path


@pytest.mark.parametrize(
    ("write", "name"),
    [
        (files.write_bruker, "acqus"),
        (files.write_bruker, "fid"),
        (files.write_varian, "procpar"),
        (files.write_varian, "fid"),
        (files.write_spinsolve, "acqu.par"),
        (files.write_spinsolve, "data.1d"),
    ],
)
def test_missing_files_are_named(tmp_path, write, name):
    (write(tmp_path, signal()) / name).unlink()
    with pytest.raises(FileNotFoundError, match=name):
        read(tmp_path)


@pytest.mark.parametrize(
    "write",
    [
        partial(files.write_pipe, FDF2FTFLAG=1),
        partial(files.write_jeol, unit=26),
        partial(files.write_jcamp, **{"DATA TYPE": "NMR SPECTRUM"}),
        partial(files.write_spinsolve, axis=np.linspace(-5, 15, 100)),
        lambda folder, values: patch(files.write_varian(folder, values) / "fid", 26, ">h", 0xB),
        lambda folder, values: patch(files.write_voxel(folder, values), 500, "<i", 32),
    ],
)
def test_spectra_are_refused(tmp_path, write):
    with pytest.raises(ValueError, match="is a processed spectrum"):
        read(write(tmp_path, signal()))


def test_bare_numbers_that_look_like_a_spectrum_warn(tmp_path):
    path = files.write_npy(tmp_path, np.fft.fftshift(np.fft.fft(signal(512))))
    with pytest.warns(UserWarning, match="processed spectrum"):
        read(path, dwell=DWELL)


@pytest.mark.parametrize(
    "write",
    [
        partial(files.write_bruker, acqu2s={"FnMODE": 6}),
        partial(files.write_bruker, PULPROG="<cosygpqf>"),
        partial(files.write_varian, ni=4),
        partial(files.write_pipe, FDF1QUADFLAG=0),
        partial(files.write_jeol, second_axis=3),
        lambda folder, values: files.write_jcamp(folder, values[0], **{"DATA TYPE": "nD NMR FID"}),
    ],
)
def test_indirect_dimensions_are_refused(tmp_path, write):
    with pytest.raises(ValueError, match="indirect dimension"):
        read(write(tmp_path, series(4)))


@pytest.mark.parametrize("n_stored", [3, 5])
@pytest.mark.parametrize("vendor", ["bruker", "varian"])
def test_a_series_stopped_early_keeps_its_finished_traces(tmp_path, vendor, n_stored):
    values = np.pad(series(3), [(0, n_stored - 3), (0, 0)])
    if vendor == "bruker":
        files.write_bruker(tmp_path, values, acqu2s={"TD": 5})
        (tmp_path / "vdlist").write_text("1\n2\n3\n4\n5\n")
    else:
        files.write_varian(tmp_path, values, arraydim=5, array="d2", d2=[1, 2, 3, 4, 5])
    with pytest.warns(UserWarning, match="3 of its 5"):
        fid = read(tmp_path)
    np.testing.assert_array_equal(fid, series(3))
    assert fid[fid.dims[0]].values.tolist() == [1, 2, 3]


@pytest.mark.parametrize(
    ("name", "command"),
    [("a.rda", "rda"), ("a.SDAT", "philips"), ("meas.dat", "twix"), ("P01234.7", "ge")],
)
def test_scanner_formats_get_the_conversion_command(tmp_path, name, command):
    (tmp_path / name).write_bytes(bytes(range(256)))
    for path in (tmp_path, tmp_path / name):
        with pytest.raises(ValueError, match=f"spec2nii {command} .*{name}"):
            read(path)


def test_objects_in_npy_files_are_not_loaded(tmp_path):
    with pytest.raises(ValueError, match="pickled"):
        read(files.write_npy(tmp_path, np.array([{}, {}])), dwell=DWELL)


def test_a_folder_of_several_fids_lists_them(tmp_path):
    files.write_npy(tmp_path, signal())
    files.write_jcamp(tmp_path, signal())
    with pytest.raises(ValueError, match=r"test\.dx, test\.npy"):
        read(tmp_path)


def huge_npy(folder, values):
    with (folder / "test.npy").open("wb") as file:
        header = {"descr": "<c16", "fortran_order": False, "shape": (2**20, 2**20)}
        np.lib.format.write_array_header_1_0(file, header)
    return folder / "test.npy"


def gzip_bomb(folder, values, offset, claim):
    content = patch(files.write_voxel(folder, values), offset, "<q", claim).read_bytes()
    (folder / "bomb.nii.gz").write_bytes(gzip.compress(content) + 64 * gzip.compress(bytes(2**20)))
    return folder / "bomb.nii.gz"


def repeat_bomb(folder, values):
    path = files.write_jcamp(folder, values)
    path.write_text(path.read_text().replace("XYDATA\n", "XYDATA\n0As99999999999\n"))
    return path


def huge_text(folder, values):
    path = files.write_text(folder, np.tile(values, 10))
    with path.open("ab") as file:
        file.truncate(limits.MAX_TEXT_BYTES + 1)
    return path


@pytest.mark.parametrize(
    "write",
    [
        partial(files.write_bruker, TD=2**40),
        lambda folder, _: files.write_bruker(folder, series(2), acqu2s={"TD": 2**30}),
        lambda folder, values: patch(files.write_varian(folder, values) / "fid", 0, ">i", 2**30),
        lambda folder, values: patch(files.write_jeol(folder, values), 176, ">I", 2**31),
        lambda f, values: patch(files.write_spinsolve(f, values) / "data.1d", 16, "<i", 2**30),
        partial(files.write_pipe, FDSIZE=2**30),
        partial(files.write_jcamp, VAR_DIM="9999999999, 9999999999, 9999999999"),
        partial(files.write_jmrui, PointsInDataset=2**40),
        partial(gzip_bomb, offset=48, claim=2**33),
        partial(gzip_bomb, offset=168, claim=2**33),
        partial(gzip_bomb, offset=48, claim=100),
        repeat_bomb,
        huge_npy,
        huge_text,
    ],
)
def test_excessive_sizes_are_refused_before_allocation(tmp_path, write):
    path = write(tmp_path, signal())
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=r"the limit is|longer than its header|beyond the"):
            read(path)
        assert tracemalloc.get_traced_memory()[1] < 2**21
    finally:
        tracemalloc.stop()
