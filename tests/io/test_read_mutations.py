"""Damaged files give a usable FID or a clear refusal, never a crash."""

import random
import re
import warnings
import zipfile
from functools import partial

import numpy as np
import pytest
import synthetic_files as files
import xarray as xr
from synthetic_files import DWELL, series, signal

from nmrmodels.io import describe, read

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

N_MUTATIONS = 120
SPINSOLVE_PLAN = {"nrSteps": 2, "minDelay": 1, "maxDelay": 50, "delaySpacing": "log"}
NUMBERS = [b"", b"0", b"-1", b"0.5", b"1e308", b"1e-320", b"nan", b"99999999999", b"x", b"1,2,3"]
WORDS = [b"\0\0\0\0", b"\xff\xff\xff\xff", b"\x7f\xff\xff\xff", b"\xff\xff\xff\x7f", b"\0\0\0\1"]


def bruker_series(folder, values):
    (folder / "vdlist").write_text("1s\n20m\n3\n")
    return files.write_bruker(folder, np.pad(series(3), [(0, 0), (13, 0)]), GRPDLY=12.5)


def zipped(folder):
    originals = sorted(folder.iterdir())
    with zipfile.ZipFile(folder / "test.zip", "w") as archive:
        for file in originals:
            archive.writestr(
                zipfile.ZipInfo(f"1/{file.name}"), file.read_bytes(), zipfile.ZIP_DEFLATED
            )
            file.unlink()
    return folder / "test.zip"


def nifti_series(folder, values):
    tags = {"dim_5": "DIM_DYN", "dim_5_header": {"EchoTime": {"start": 1, "increment": 2}}}
    return files.write_nifti(folder, series(2, 16).T.reshape(1, 1, 1, 16, 2), version=1, **tags)


WRITERS = {
    "bruker": files.write_bruker,
    "bruker series": bruker_series,
    "varian": lambda folder, _: files.write_varian(folder, series(2, 16), array="d2", d2=[1, 2]),
    "jeol": partial(files.write_jeol, digital_filter="TRUE", orders="1 9", factors="2"),
    "jeol series": lambda folder, _: files.write_jeol(folder, series(2, 16), delays=[1, 2]),
    "spinsolve": files.write_spinsolve,
    "nmrpipe": files.write_pipe,
    "jcamp": files.write_jcamp,
    "jcamp plain": partial(files.write_jcamp, form="plain"),
    "jcamp series": lambda f, _: files.write_jcamp_series(f, series(3, 16), [0.1, 0.2, 0.8]),
    "spinsolve series": lambda f, _: files.write_spinsolve(f, series(2, 16), **SPINSOLVE_PLAN),
    "lcmodel": files.write_lcmodel,
    "simpson": files.write_simpson,
    "zip": lambda folder, values: zipped(files.write_bruker(folder, values)),
    "jmrui": files.write_jmrui,
    "nifti": nifti_series,
    "nifti gzip": partial(files.write_voxel, name="test.nii.gz"),
    "npy": files.write_npy,
    "text": files.write_text,
}


def mutated(content, rng):
    at = rng.randrange(min(len(content), rng.choice([64, 512, len(content)])))
    numbers = list(re.finditer(rb"[\d.]+", content))
    number = rng.choice(numbers).span() if numbers else (at, at)
    start, stop, replacement = rng.choice(
        [
            (at, at + 1, rng.randbytes(1)),
            (at - at % 4, at - at % 4 + 4, rng.choice(WORDS)),
            (at, at + rng.randrange(1, 40), b""),
            (at, at, content[at : at + rng.randrange(1, 40)]),
            (*number, rng.choice(NUMBERS)),
        ]
    )
    return content[:start] + replacement + content[stop:]


def outcome(path, name):
    """The FID, or None after a refusal that came from the readers' own checks."""
    try:
        return read(path, dwell=DWELL if name == "npy" else None)
    except FileNotFoundError:
        return None
    except ValueError as error:
        assert not re.search(
            "reshape|broadcast|unpack \\(|zero-size|SVD|cannot convert", str(error)
        )
        return None


@pytest.mark.parametrize("name", WRITERS)
def test_mutated_files_are_read_or_refused(tmp_path, name):
    path, rng = WRITERS[name](tmp_path, signal(32)), random.Random(name)
    originals = {file: file.read_bytes() for file in sorted(tmp_path.iterdir())}
    n_refused = 0
    for _ in range(N_MUTATIONS):
        file = rng.choice(list(originals))
        file.write_bytes(mutated(originals[file], rng))
        if (fid := outcome(path, name)) is None:
            n_refused += 1
        else:
            assert np.isfinite(fid.values).all()
            assert (np.diff(fid.time) > 0).all()
            assert "points" in describe(fid)
        file.write_bytes(originals[file])
    assert n_refused > 0


# Text columns, LCModel's files and lists or plans of delays do not state their length.
@pytest.mark.parametrize("name", sorted(set(WRITERS) - {"text", "lcmodel", "spinsolve series"}))
def test_truncated_files_are_refused_flagged_or_unchanged(tmp_path, name):
    path, rng = WRITERS[name](tmp_path, signal(32)), random.Random(name)
    whole = outcome(path, name)
    for file in sorted(set(tmp_path.iterdir()) - {tmp_path / "vdlist"}):
        content = file.read_bytes()
        ends = range(max(len(content) - 24, 0), len(content), 2)
        for length in (*ends, *rng.sample(range(len(content)), 20)):
            file.write_bytes(content[:length])
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                fid = outcome(path, name)
            if fid is not None and not any("may be truncated" in str(w.message) for w in caught):
                finished = whole[: len(fid)] if "planned_traces" in fid.attrs else whole
                xr.testing.assert_equal(fid, finished)
                assert fid.attrs.get("carrier_ppm") == whole.attrs.get("carrier_ppm")
        file.write_bytes(content)
