"""pyAMARES's prior-knowledge files, and the models that they give."""

import csv

import numpy as np
import openpyxl
import pandas as pd
import pytest
from pages import text_of

import nmrmodels as nm
from nmrmodels.cli import main
from nmrmodels.inference.density.model import ModelFunction
from nmrmodels.io.prior_knowledge import read_prior_knowledge

ROWS = [
    ["# a triplet, with a singlet among its columns"],
    ["Index", "ATP", "ATP2", "PCr", "ATP3"],
    ["Initial Values"],
    ["amplitude", 5, "ATP/2", 9, "ATP2"],
    ["chemicalshift", -1, "ATP-15Hz", 2, "ATP2 + 0.3 ppm"],
    ["linewidth", 6, "ATP", 4, "ATP"],
    ["phase", 0, "ATP", "ATP+90", "ATP"],
    ["g", 0, 0, 0, 0],
    ["Bounds"],
    ["amplitude", "(0, ", "(0,", "(0, inf)", ""],
    ["chemicalshift", "(-1.3,-0.7)", "(-1.25, 0)", "(1.5, 2.5)", ""],
    ["linewidth", "(0,", "", 4, ",20)"],
    ["phase", "(-180, 180)", "(-180, 180)", "(-180, 180)", ""],
    ["g", "(0,1)", "(0,1)", "(0,1)", "(0,1)"],
]


def write(path, changes=None, **dialect):
    rows = [list(row) for row in ROWS]
    for (row, column), cell in (changes or {}).items():
        rows[row - 1][column - 1] = cell
    with path.open("w", newline="", encoding=dialect.pop("encoding", "utf-8")) as file:
        csv.writer(file, **dialect).writerows(rows)
    return path


@pytest.fixture(scope="module")
def fid():
    time = 3e-4 + 1e-3 * np.arange(128)
    poles = 2j * np.pi * np.array([-215, -200, -185, 100]) - np.pi * np.array([6, 6, 6, 4])
    values = np.exp(np.outer(time, poles) + 0.5j) @ [3, 6, 3, 10j]
    values += 0.3 * np.random.default_rng(0).standard_normal(256).view(complex)
    return nm.as_fid(values, time=time, mhz=100, carrier_ppm=1)


def test_bounds_become_priors_and_expressions_ties(fid, tmp_path):
    model = nm.amares_model(fid, write(tmp_path / "a.csv", {(8, 4): 0.25}))
    text = nm.describe_priors(model)
    assert "frequency_ATP ~ Uniform(-210, -170)" in text  # narrowed by the bounds of ATP2
    assert "decay_ATP ~ Uniform(0, 62.83)" in text and "decay_PCr = 12.57" in text
    function = ModelFunction(model)
    frequency, decay, gaussian, weight, _, phase, *_ = function.parameters(
        function.prior_draws
    ).terms.T
    np.testing.assert_allclose((frequency[1:3] - frequency[0]).T, [[-15, 15]] * 512)
    np.testing.assert_allclose(phase[3] - phase[0], np.pi / 2)
    np.testing.assert_allclose(weight[:, 0], [1, 0.5, 0.5, 1])
    np.testing.assert_allclose([decay[3, 0], gaussian[3, 0] ** 2], [3 * np.pi, np.pi])


def test_the_command_recovers_the_lines(fid, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("fid.npy", fid.values)
    write(tmp_path / "a.csv", {(10, 3): "(0, 50)", (10, 4): "(0, 9)"})
    line = "amares fid.npy --knowledge a.csv --dwell 0.001 --dead-time 0.0003 --mhz 100 "
    line += "--carrier-ppm 1 --draws 100 --chains 2 --cores 1 --seed 0 --csv b.csv --png b.png"
    assert main([*line.split(), "--html", "b.html"]) == 0
    assert "what to do The amplitude of PCr is outside its bounds" in text_of("b.html")
    table = pd.read_csv("b.csv", index_col="line")
    assert list(table.index) == ["ATP", "PCr"]
    assert table["warnings"].str.fullmatch("The amplitude of PCr is outside its bounds.*").all()
    np.testing.assert_allclose(table["amplitude"], [12, 10], atol=0.5)
    np.testing.assert_allclose(table[["ppm", "phase"]], [[-1, 0.5], [2, 2.07]], atol=0.03)


def test_spreadsheets_and_their_exports_read_alike(tmp_path):
    expected = read_prior_knowledge(write(tmp_path / "a.csv"), 100)
    for dialect in ({"delimiter": ";"}, {"delimiter": "\t", "encoding": "utf-16"}):
        assert read_prior_knowledge(write(tmp_path / "b.csv", **dialect), 100) == expected
    renamed = write(tmp_path / "c.csv", {(1, 1): "Titel", (3, 1): "Start", (4, 1): "A", (9, 1): ""})
    assert read_prior_knowledge(renamed, 100) == expected
    book = openpyxl.Workbook()
    for row in ROWS:
        book.active.append(row)
    book.save(tmp_path / "a.xlsx")
    assert read_prior_knowledge(tmp_path / "a.xlsx", 100) == expected


def contents(path):
    """What a file says, without where it says it."""
    lines = read_prior_knowledge(path, 100)
    return {(name, row): cell[:3] for name, own in lines.items() for row, cell in own.items()}


def test_rows_are_read_by_their_labels(tmp_path):
    rows = [ROWS[i] for i in (1, 2, 4, 3, 6, 5, 7, 8, 13, 12, 11, 10, 9)]
    with (tmp_path / "b.csv").open("w", newline="") as file:
        csv.writer(file).writerows(rows)
    assert contents(tmp_path / "b.csv") == contents(write(tmp_path / "a.csv"))
    spelt = {(5, 1): "Chemical Shift (ppm)", (6, 1): "LINE_WIDTH", (6, 3): "atp"}
    assert contents(write(tmp_path / "c.csv", spelt)) == contents(tmp_path / "a.csv")


@pytest.mark.parametrize(
    ("labels", "cause"),
    [
        ({(6, 1): "phase", (7, 1): "Breite"}, "row 6 is labelled 'phase', where linewidth is"),
        ({(11, 1): "shift (Hz)"}, "shifts must be in ppm"),
    ],
)
def test_labels_that_contradict_the_layout_are_refused(tmp_path, labels, cause):
    with pytest.raises(ValueError, match=cause):
        read_prior_knowledge(write(tmp_path / "a.csv", labels), 100)


def test_decimal_commas(tmp_path):
    cells = {
        (5, 5): "ATP2 + 0,3 ppm",
        (11, 2): "(-1,3;-0,7)",
        (11, 3): "(-1,25, 0)",
        (12, 4): "4,0",
    }
    path = write(tmp_path / "b.csv", cells, delimiter=";")
    assert contents(path) == contents(write(tmp_path / "a.csv"))
    with pytest.raises(ValueError, match=r"comma in '\(2,5' is ambiguous"):
        contents(write(path, cells | {(12, 2): "(2,5"}, delimiter=";"))


@pytest.mark.parametrize(
    ("row", "column", "cell", "cause"),
    [
        (4, 3, "__import__('os').getcwd()", "no meaning"),
        (4, 3, "PCr/2", "no line to its left"),
        (4, 3, "ATP*ATP", "a number times another line"),
        (4, 3, "ATP/0", "divides by zero"),
        (4, 3, "ATP+1", "positive multiple"),
        (5, 2, "", "expected a number"),
        (5, 2, "1,5", "decimals with a point"),
        (5, 2, "(" * 500, "no meaning"),
        (5, 3, "ATP-15", "its unit, Hz or ppm"),
        (5, 3, "0.1+ATP-2*15Hz", "its unit, Hz or ppm"),
        (7, 3, "ATP+3Hz", "no unit Hz"),
        (11, 4, "(2.5, 1.5)", "above the upper"),
        (11, 4, "(50, 60)", "outside the region or the sweep"),
        (10, 4, "3", "none can be fixed"),
        (11, 3, "(0, 1)", "leave ATP no value"),
    ],
)
def test_a_bad_cell_is_named(fid, tmp_path, row, column, cell, cause):
    with pytest.raises(ValueError, match=rf"row {row} \(\w+\), column {column} \(\w+\).*{cause}"):
        nm.amares_model(fid, write(tmp_path / "a.csv", {(row, column): cell}))
