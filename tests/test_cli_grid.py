"""Every fitting command on one file, on several files and on a series."""

import shlex

import in_vivo
import numpy as np
import pandas as pd
import pytest

import nmrmodels as nm
from nmrmodels.cli import main

SIZES = {"a": 14.0, "b": 22.0}
READING = "--dwell 0.001 --mhz 123.2 --carrier-ppm 4.65"
SAMPLING = "--draws 50 --chains 2 --cores 1 --seed 0"
FIXED = "--prior delay=0 --prior shift_departure=0 --prior decay_departure=0 --prior gaussian=0"
KNOWLEDGE = """Index,NAA
amplitude,10
chemicalshift,2
linewidth,5
phase,0
g,0
amplitude,"(0,"
chemicalshift,"(1.9,2.1)"
linewidth,"(1,20)"
phase,"(-180,180)"
g,0
"""
# Each command's options, and the second line that its data need.
COMMANDS = {
    "find": ("--max-lines 1", 0),
    "fit": ("--line -335:-315", 0),
    "ratio": ("--numerator -335:-315 --denominator -10:10", 10),
    "solvent": ("--line -335:-315 --solvent -10:10 --max-order 2", 500),
    "amares": ("--knowledge knowledge.csv", 0),
    "metabolites": (f"--basis basis --region 0.7:4 --no-lipids --no-macromolecules {FIXED}", 0),
}
INPUTS = {"a.npy": [14], "a.npy b.npy": [14, 22], "both.npy": [14, 22]}


@pytest.fixture(autouse=True)
def in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write_fids(other=0):
    fids = [
        nm.simulate([-325, 0], 20, [size, other], sigma=0.3, n_points=128, random_seed=int(size))
        for size in SIZES.values()
    ]
    for name, fid in zip(SIZES, fids, strict=True):
        np.save(f"{name}.npy", fid)
    np.save("both.npy", fids)


def table_of(line):
    assert main(shlex.split(f"{line} {SAMPLING} --csv table.csv")) == 0
    return pd.read_csv("table.csv")


@pytest.mark.parametrize("files", INPUTS)
@pytest.mark.parametrize("command", COMMANDS)
def test_trace_by_trace(command, files, tmp_path):
    options, other = COMMANDS[command]
    write_fids(other)
    (tmp_path / "knowledge.csv").write_text(KNOWLEDGE)
    basis = nm.simulate(-325, 5, sigma=0, n_points=256).expand_dims(metabolite=["Ace"])
    in_vivo.write_fsl(tmp_path / "basis", basis)
    amplitudes = table_of(f"{command} {files} {READING} {options}")["amplitude"]
    np.testing.assert_allclose(amplitudes[:: 1 + (command == "ratio")], INPUTS[files], atol=0.5)


@pytest.mark.parametrize("files", ["a.npy b.npy", "both.npy"])
def test_series(files):
    write_fids()
    table = table_of(f"series {files} {READING} --line -335:-315 --law decay --x 1,0 --no-drift")
    assert table["rate"].item() == pytest.approx(np.log(22 / 14), abs=0.05)


def test_series_says_that_one_trace_is_too_few(capsys):
    write_fids()
    assert main(shlex.split(f"series a.npy {READING} --law decay")) == 1
    assert "two or more traces" in capsys.readouterr().err


@pytest.mark.parametrize("files", ["a.txt", "a.txt b.txt", "both.txt", "a.txt both.txt"])
def test_decay(files):
    x = np.linspace(0, 1, 20)
    noise = np.random.default_rng(0).normal(0, 0.05, (4, 20))
    decays = np.outer([14, 22, 14, 22], np.exp(-3 * x)) + noise
    for name, own in (("a", decays[:1]), ("b", decays[1:2]), ("both", decays[2:])):
        np.savetxt(f"{name}.txt", np.column_stack([x, *own]))
    np.testing.assert_allclose(table_of(f"decay {files} --n-terms 1")["rate"], 3, atol=0.05)


def test_an_unreadable_first_file_and_edited_knowledge(tmp_path, capsys):
    write_fids()
    line = f"amares absent.npy a.npy {READING} {SAMPLING} --knowledge k.csv --output fits"
    for name in ("NAA", "Ace"):
        (tmp_path / "k.csv").write_text(KNOWLEDGE.replace("NAA", name))
        assert main(shlex.split(line)) == 1
        out, err = capsys.readouterr()
        assert name in out and "trace 0" in err
