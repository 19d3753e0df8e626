"""Which file a path means: named files, nested folders, letter case and archives."""

import gzip
import shutil
import subprocess
import sys
import zipfile
from functools import partial

import numpy as np
import pytest
import synthetic_files as files
import xarray as xr
from synthetic_files import DWELL, series, signal

from nmrmodels.io import limits, memory, read

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def made(folder):
    folder.mkdir(parents=True)
    return folder


def zipped(folder, rename=str, method=zipfile.ZIP_DEFLATED):
    with zipfile.ZipFile(folder.with_suffix(".zip"), "w", method) as archive:
        for file in filter(lambda path: path.is_file(), folder.rglob("*")):
            archive.writestr(rename(file.relative_to(folder).as_posix()), file.read_bytes())
    return folder.with_suffix(".zip")


def bruker_with_everything(folder, values):
    files.bruker_parameters(made(folder / "pdata" / "1") / "procs", {"SF": 400.001})
    (folder / "vdlist").write_text("1\n2\n")
    return files.write_bruker(folder, np.array([values, values]))


@pytest.mark.parametrize(
    "write",
    [
        bruker_with_everything,
        files.write_varian,
        files.write_spinsolve,
        files.write_jeol,
        files.write_pipe,
        files.write_jcamp,
        files.write_jmrui,
        files.write_lcmodel,
        files.write_simpson,
        files.write_npy,
        files.write_text,
        partial(files.write_voxel, name="test.nii.gz"),
    ],
)
def test_a_download_reads_as_the_original(tmp_path, write):
    top = tmp_path / "download"
    original = read(write(made(top / "study" / "sample"), signal()), dwell=DWELL)
    (top / "log.gz").write_bytes(gzip.compress(b"done"))
    (top / "README.txt").write_text("Acquired on 3 May 2020 at 400 MHz.\n")
    (made(top / "__MACOSX") / "acqus").write_bytes(b"\0\5")
    archive = zipped(top, lambda name: name.upper().replace("/", "\\"))
    for path in (top, archive, archive / "study" / "sample"):
        xr.testing.assert_identical(read(path, dwell=DWELL), original)
    for path in sorted((top / "study").rglob("*"), reverse=True):
        path.rename(path.with_name(path.name.upper()))
    xr.testing.assert_identical(read(top, dwell=DWELL), original)


def test_several_experiments_are_listed_and_one_can_be_chosen(tmp_path):
    for seed, place in enumerate(("a/2", "a/10", "b/c/1")):
        files.write_bruker(made(tmp_path / "all" / place), signal(seed=seed))
    for path in (tmp_path / "all", zipped(tmp_path / "all")):
        with pytest.raises(ValueError, match=r"3 data sets \(a/2, a/10, b/c/1\)"):
            read(path)
        np.testing.assert_array_equal(read(path / "a" / "10"), signal(seed=1))
        with pytest.raises(FileNotFoundError, match="a/3"):
            read(path / "a" / "3")


def test_the_one_fid_in_a_folder_wins_over_lists_and_deeper_data(tmp_path):
    files.write_jcamp(tmp_path, signal())
    (tmp_path / "peaks.csv").write_text("CH3,1.2,3\nCH2,3.6,2\n")
    (tmp_path / "loop").symlink_to(tmp_path)
    np.testing.assert_array_equal(read(tmp_path), signal())
    files.write_varian(made(tmp_path / "old" / "1"), signal(seed=1))
    with pytest.warns(UserWarning, match="old/1"):
        np.testing.assert_array_equal(read(tmp_path), signal())


@pytest.mark.parametrize(
    ("write", "name"),
    [(files.write_bruker, "fid"), (files.write_varian, "fid"), (files.write_spinsolve, "data.1d")],
)
def test_a_named_file_is_that_file(tmp_path, write, name):
    folder = write(made(tmp_path / "1"), signal())
    shutil.copy(write(made(tmp_path / "2"), signal(seed=1)) / name, folder / "corrected")
    files.write_text(folder, signal(seed=2)).rename(folder / "export")
    (folder / "title").write_text("Sample 3\n")
    for file, seed in {name: 0, "title": 0, "corrected": 1, "export": 2}.items():
        np.testing.assert_array_equal(read(folder / file), signal(seed=seed))
    (folder / "cut").write_bytes((folder / "corrected").read_bytes()[:300])
    np.savetxt(folder / "real", signal().real)
    for file, cause in {"cut": "truncated", "real": "real-only"}.items():
        with pytest.raises(ValueError, match=cause):
            read(folder / file)


@pytest.mark.parametrize(
    ("write", "name"), [(files.write_bruker, "fid"), (files.write_spinsolve, "data.1d")]
)
def test_a_folder_gives_its_series_and_a_file_its_own_trace(tmp_path, write, name):
    write(write(tmp_path, signal(seed=9)), series(3))
    np.testing.assert_array_equal(read(tmp_path), series(3))
    np.testing.assert_array_equal(read(tmp_path / name), signal(seed=9))


def test_archives_that_cannot_be_read_say_why(tmp_path):
    folder = files.write_bruker(made(tmp_path / "1"), signal())
    with pytest.raises(ValueError, match="not compressed by deflate"):
        read(zipped(folder, method=zipfile.ZIP_BZIP2))
    archive = zipped(folder, method=zipfile.ZIP_STORED)
    archive.write_bytes(archive.read_bytes().replace((folder / "fid").read_bytes()[:8], bytes(8)))
    with pytest.raises(ValueError, match=r"damaged .*CRC"):
        read(archive)
    (folder / "[Content_Types].xml").write_text("<Types/>")
    with pytest.raises(ValueError, match="save the sheet as CSV"):
        read(zipped(folder))


@pytest.mark.parametrize(
    ("write", "claim"),
    [(files.write_npy, limits.MAX_FILE_BYTES), (files.write_jcamp, limits.MAX_TEXT_BYTES)],
)
def test_an_archive_that_unpacks_past_the_limits_is_refused(tmp_path, write, claim):
    with zipfile.ZipFile(tmp_path / "large.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.write(write(tmp_path, signal()), "data")
        archive.getinfo("data").file_size = claim + 1
    with pytest.raises(ValueError, match="the limit is"):
        read(tmp_path / "large.zip")


def large_npy(folder):
    """A valid file of 512 MiB, which takes no room on disk."""
    values = np.lib.format.open_memmap(folder / "large.npy", "w+", complex, (2**12, 2**13))
    values[0, :100] = signal()
    return folder / "large.npy"


def test_a_file_too_large_for_a_container_is_refused_before_it_is_read(tmp_path, monkeypatch):
    monkeypatch.setattr(memory, "available_bytes", lambda: 5e8)
    with pytest.raises(ValueError, match=r"too large for the memory.*1\.3 GB, of 0\.5 GB"):
        read(large_npy(tmp_path), dwell=DWELL)


@pytest.mark.skipif(sys.platform != "linux", reason="other systems do not enforce the cap")
def test_a_file_too_large_for_a_capped_process_gets_a_message(tmp_path):
    script = """
import resource, sys
from nmrmodels.cli import main
import nmrmodels.io
cap = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize() + 2**27
resource.setrlimit(resource.RLIMIT_AS, (cap, cap))
sys.exit(main(["info", sys.argv[1], "--dwell", "0.001"]))
"""
    command = [sys.executable, "-c", script, large_npy(tmp_path)]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 1
    assert "too large for the memory" in done.stderr
