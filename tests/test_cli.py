"""The commands, run in this process."""

import csv
import gc
import io
import shlex
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pages import text_of

import nmrmodels as nm
from nmrmodels.cli import commands, main
from nmrmodels.results.rounding import with_error

QUICK = "--dwell 0.001 --draws 100 --chains 2 --cores 1 --seed 0"
PAIR = "--line -220:-200 --line 40:60"


def simulate(amplitudes=(10, 20), seed=0):
    return nm.simulate([-210, 50], [15, 10], amplitudes, n_points=256, random_seed=seed).values


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """A function from a command line to its status, output and errors, in a folder with FIDs."""
    monkeypatch.chdir(tmp_path)
    np.save("fid.npy", simulate())
    np.save("series.npy", [simulate((-9, -18), 1), simulate((10, 20), 2)])

    def run(line):
        try:
            status = main(shlex.split(line))
        except SystemExit as stop:
            status = stop.code
        return status, *capsys.readouterr()

    return run


def is_png(name):
    return Path(name).read_bytes().startswith(b"\x89PNG")


def test_info_applies_the_overrides(run):
    status, out, _ = run("info series.npy --dwell 1e-3 --mhz 100 --carrier-ppm -1e1 --skip 6")
    assert status == 0 and "-15.000 to -5.000 ppm" in out and "250" in out and "2 (trace)" in out


def test_find_prints_and_saves_the_same_lines(run):
    status, out, err = run(
        f"find fid.npy {QUICK} --conjugate --csv a.csv --netcdf a.nc --png a.png --html a.html"
    )
    assert (status, err.strip()) == (0, "") and "P(2 lines) = 0.9" in out
    table = pd.read_csv("a.csv")
    np.testing.assert_allclose(table["frequency"], [-50, 210], atol=0.5)
    np.testing.assert_allclose(table["amplitude"], nm.summary(nm.load("a.nc"))["amplitude"])
    assert with_error(*table.loc[0, ["amplitude", "amplitude_sd"]]) in out and is_png("a.png")
    assert not list(Path().glob(".*"))
    page = text_of("a.html")
    assert with_error(*table.loc[0, ["amplitude", "amplitude_sd"]]) in page
    assert f"nmrmodels find fid.npy {QUICK} --conjugate" in page and "frequency ~ Uniform" in page


@pytest.mark.parametrize("regions", ["auto", "-3:-1 --region -.5:1.5"])
def test_find_covers_regions(run, regions):
    line = f"find fid.npy {QUICK} --mhz 100 --unit ppm --region {regions} --csv a.csv --png a.png"
    assert run(line)[0] == 0
    np.testing.assert_allclose(pd.read_csv("a.csv")["ppm"], [-2.1, 0.5], atol=0.01)


def test_fit_takes_multiplets_and_priors(run):
    np.save("triplet.npy", nm.simulate([-57, -50, -43], 5, [5, 10, 5], random_seed=0))
    np.save("noise.npy", nm.simulate(random_seed=1))
    priors = "--prior delay=0 --prior 'decay=Normal(8, 0.001)' --noise-sample noise.npy"
    files = "--csv a.csv --html a.html"
    assert run(f"fit triplet.npy {QUICK} --line CH2=-55:-45:t {priors} {files}")[0] == 0
    assert "patterns CH2 = t" in text_of("a.html")
    row = pd.read_csv("a.csv").iloc[0]
    assert row["line"] == "CH2" and row["decay"] == pytest.approx(8, abs=0.01)
    assert row["J"] == pytest.approx(7, abs=0.2)


def test_warnings_are_printed_once(run):
    status, _, err = run(f"fit fid.npy {QUICK} --n-lines 1")
    assert status == 0 and err.count("warning: The residual is not white") == 1


def test_ratio(run):
    pair = "--numerator -220:-200 --denominator 40:60"
    status, out, _ = run(f"ratio fid.npy {QUICK} {pair} --png a --html b")
    assert status == 0 and is_png("a")
    assert f"is {out.split('ratio = ')[1].splitlines()[0]} times" in text_of("b")
    assert float(out.split("ratio = ")[1].split()[0]) == pytest.approx(0.5, abs=0.05)


@pytest.mark.parametrize("lines", ["", "--line -220:-200 --max-order 4"])
def test_solvent(run, lines):
    np.save("wet.npy", simulate((10, 5000)))
    files = "--csv a.csv --png a.png --html a.html"
    assert run(f"solvent wet.npy {QUICK} --solvent 40:60 {lines} {files}")[0] == 0
    assert "solvent 40 to 60 Hz" in text_of("a.html")
    assert pd.read_csv("a.csv")["amplitude"].tolist() == pytest.approx([10], abs=1)
    assert is_png("a.png")


def test_a_series_is_signed_and_saved(run):
    status, *_ = run(f"fit series.npy {QUICK} {PAIR} --output out --csv out/a.csv --png a.png")
    assert status == 0 and len(list(Path("out").glob("*.nc"))) == 2 and is_png("a.png")
    np.testing.assert_allclose(pd.read_csv("out/a.csv")["amplitude"], [-9, -18, 10, 20], atol=1)


def test_a_bad_file_among_several_is_reported(run):
    status, _, err = run(f"fit absent.npy fid.npy {QUICK} {PAIR} --csv a.csv --html a.html")
    assert status == 1 and "trace 0" in err and "absent.npy" in err
    assert "could not be fitted Trace 0:" in text_of("a.html")
    assert pd.read_csv("a.csv")["file"].tolist() == ["fid.npy"] * 2


def test_text_stays_text_in_a_spreadsheet(run):
    np.save("@a.npy", simulate())
    lines = "--line '=1+1=-220:-200' --line 'x;=2=40:60'"
    assert run(f"fit @a.npy fid.npy {QUICK} {lines} --csv a.csv")[0] == 0
    with open("a.csv", newline="") as file:
        first = next(csv.DictReader(file, quoting=csv.QUOTE_NONNUMERIC))
    assert (first["file"], first["line"]) == ("'@a.npy", "'=1+1")
    assert first["frequency"] == pytest.approx(-210, abs=1)
    assert '"x;=2"' in Path("a.csv").read_text()


def test_nothing_is_overwritten_unasked(run):
    Path("a.csv").write_text("mine")
    status, out, err = run(f"fit fid.npy {QUICK} {PAIR} --csv a.csv")
    assert (status, out, Path("a.csv").read_text()) == (1, "", "mine") and "--overwrite" in err
    assert run(f"fit fid.npy {QUICK} {PAIR} --csv a.csv --overwrite")[0] == 0
    assert len(pd.read_csv("a.csv")) == 2


def test_a_failed_write_leaves_the_old_file(run, monkeypatch):
    def fill_the_disk(table, path):
        path.write_text("half")
        raise OSError("no space left")

    monkeypatch.setattr(commands, "write_csv", fill_the_disk)
    Path("a.csv").write_text("mine")
    status, out, err = run(f"fit fid.npy {QUICK} {PAIR} --csv a.csv --overwrite")
    assert status == 1 and "no space left" in err and "amplitude" in out
    assert Path("a.csv").read_text() == "mine" and not list(Path().glob(".*"))


@pytest.mark.parametrize(
    ("files", "cause"),
    [
        ("fid.npy --netcdf a.nc", "error: cannot write a.nc: File too large"),
        ("series.npy --output fits", "warning: cannot write trace 0 to fits: File too large"),
    ],
)
def test_a_full_disk_costs_neither_the_table_nor_the_other_files(run, files, cause):
    resource = pytest.importorskip("resource")
    run(f"fit fid.npy {QUICK} {PAIR}")  # compiled code is saved before the limit is set
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, limits[1]))
    try:
        status, out, err = run(f"fit {files} {QUICK} {PAIR} --csv a.csv")
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    gc.collect()  # what the failed write left behind must not crash the process later
    assert status == 1 and "amplitude" in out and "amplitude" in pd.read_csv("a.csv")
    assert cause in err and err.count("cannot write") == 1
    assert not [*Path().rglob("*.partial"), *Path().rglob("*.nc")]


@pytest.mark.parametrize(("encoding", "sign"), [("cp1252", "±"), ("ascii", "+/-")])
def test_a_console_that_is_not_utf_8(run, monkeypatch, encoding, sign):
    console = io.TextIOWrapper(io.BytesIO(), encoding)
    monkeypatch.setattr(sys, "stdout", console)
    assert run(f"fit fid.npy {QUICK} {PAIR} --mhz 100 --relative-to 50")[0] == 0
    out = console.buffer.getvalue().decode(encoding)
    assert "delta" in out and sign in out and console.errors == "strict"


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("find absent.npy", "absent.npy"),
        ("find fid.npy --csv fid.npy --overwrite", "is an input"),
        ("find fid.npy --csv a --png a", "a path of their own"),
        ("find fid.npy --html a --png a", "a path of their own"),
        ("find fid.npy --html series.npy", "--overwrite"),
        ("find fid.npy --html fid.npy --overwrite", "is an input"),
        ("amares fid.npy --knowledge series.npy --html series.npy --overwrite", "is an input"),
        ("find fid.npy --csv nowhere/a.csv", "no folder"),
        ("find fid.npy --csv . --overwrite", "folder"),
        ("find fid.npy --output series.npy", "is a file"),
        ("find series.npy --netcdf a.nc", "--output"),
        ("find fid.npy --unit ppm --region 1:2", "spectrometer frequency"),
        ("find fid.npy --region auto --region 1:2", "not both"),
        ("find fid.npy --prior decy=1", "unknown prior name"),
        ("find fid.npy --prior 'decay=sample(1)'", "no distribution"),
        ("find fid.npy --prior decay", "delay=0"),
        ("fit fid.npy", "--line"),
        ("fit fid.npy --line 5", "LOW:HIGH"),
        ("fit fid.npy --line 900:950", "sweep width"),
        ("fit series.npy --line 900:950", "sweep width"),
        ("fit fid.npy --line 1:2:z", "multiplet pattern"),
        ("fit fid.npy --line a=1:2 --line a=3:4", "same name"),
        ("fit fid.npy --n-lines 1 --region auto", "one --region"),
        ("solvent fid.npy", "--solvent"),
    ],
)
def test_errors_name_their_cause(run, line, cause):
    status, out, err = run(f"{line} {QUICK}")
    assert status in (1, 2) and out == "" and cause in err.splitlines()[-1]


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (-210.0793, 0.0774, "-210.079 ± 0.077"),
        (12345.6, 234.5, "12346 ± 234"),
        (2.5e-9, 1.2e-11, "(2.500 ± 0.012)e-9"),
        (7.0, 0.0, "7"),
        (np.nan, np.nan, ""),
    ],
)
def test_numbers_are_rounded_by_their_error(value, error, text):
    assert with_error(value, error) == text
