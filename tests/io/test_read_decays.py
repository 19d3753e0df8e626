"""Decays as people type them."""

import numpy as np
import pytest

from nmrmodels.io import read, read_decay

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

X = np.array([10, 20, 40, 80, 160, 320.0])
Y = np.array([904.8, 818.7, 670.3, 449.3, 201.9, 40.8])
ERRORS = np.array([3.01, 2.86, 2.59, 2.12, 1.42, 0.64])
UNEVEN = np.array([10, 25, 40, 70, 160, 300.0])
SHUFFLED = [3, 0, 5, 1, 4, 2]


@pytest.fixture
def table(tmp_path):
    def write(heading, *columns, delimiter=","):
        rows = [delimiter.join(map(str, row)) for row in zip(*columns, strict=True)]
        (tmp_path / "a.csv").write_text("\n".join([heading, *rows]), encoding="utf-8")
        return tmp_path / "a.csv"

    return write


def assert_decay(decay, x, values, units=""):
    np.testing.assert_allclose(decay["x"], x, strict=True)
    np.testing.assert_allclose(decay, values, strict=True)
    assert decay["x"].units == units


@pytest.mark.parametrize("order", [slice(None), slice(None, None, -1), SHUFFLED])
@pytest.mark.parametrize(
    ("axis", "signal"),
    [
        ("vd", "Intensity"),
        ("TIME", "M(t)"),
        ("t", "S"),
        ("Recovery delay", "Index of peak"),
        ("τ", "counts"),
        ("TE", "SE"),
        ("b (s/mm2)", "S/S0"),
        ("b-value", "B"),
        ("gradient", "I"),
        ("X", "Y"),
    ],
)
def test_the_axis_is_found_by_its_heading_in_any_place_and_order(table, axis, signal, order):
    x, y = UNEVEN[order], Y[order]
    assert_decay(read_decay(table(f"{axis},{signal}", x, y)), x, y)
    assert_decay(read_decay(table(f"{signal},{axis}", y, x)), x, y)


@pytest.mark.parametrize(
    ("heading", "seconds"),
    [
        ("time/ms,I", 1e-3),
        ("t / ms,I / a.u.", 1e-3),
        ("Delay [msec],I", 1e-3),
        ("TAU_MS,I", 1e-3),
        ("echoTimeMs,I", 1e-3),
        ("time in milliseconds,I", 1e-3),
        ("Dauer (µs),I", 1e-6),
        ("TIME (S),I", 1),
        ("t/min,I", 60),
        ("ms,I", 1e-3),
        ("vd,I\nms,a.u.", 1e-3),
        ("vd,I\n(s),(V)", 1),
        ("Time in ms\nvd,I", 1e-3),
    ],
)
def test_units_in_their_usual_spellings(table, heading, seconds):
    assert_decay(read_decay(table(heading, X, Y)), X * seconds, Y, "s")


@pytest.mark.parametrize(
    "name", ["SE", "s.d.", "error", "I_err", "Std. Dev.", "σ", "±", "dI", "Uncertainty (a.u.)"]
)
def test_errors_are_not_taken_for_data(table, name):
    with pytest.warns(UserWarning, match="taken for errors"):
        assert_decay(read_decay(table(f"time,I,{name}", X, Y, ERRORS)), X, Y)


def test_what_may_be_errors_is_pointed_out(table):
    with pytest.warns(UserWarning, match='name it "error"'):
        assert read_decay(table("", X, Y, ERRORS)).shape == (2, 6)


def test_other_columns_beside_the_axis(table):
    count = np.arange(1, 7)
    assert_decay(read_decay(table("time,A,B", X, Y, Y / 2)), X, np.array([Y, Y / 2]))
    assert_decay(read_decay(table("No.,gradient,b,I", count, X, X**2, Y)), X**2, Y)
    assert_decay(read_decay(table("x,t (ms),I", X / 1e3, X, Y)), X / 1e3, Y, "s")
    assert_decay(read_decay(table("Integral,Wartezeit", 1e3 - Y, X)), X, 1e3 - Y)
    assert_decay(read_decay(table("echo,I", count, Y)), 1.0 * count, Y)
    assert_decay(read_decay(table("CPMG at 20 MHz, echo time 2 ms", X, Y)), X, Y)


def test_without_headings_the_regular_column_is_the_axis(table):
    assert_decay(read_decay(table("", X[::-1], Y[::-1])), X[::-1], Y[::-1])
    assert_decay(read_decay(table("", Y, X)), X, Y)
    assert_decay(read_decay(table("", range(6), X, Y)), X, Y)


@pytest.mark.parametrize(
    ("heading", "columns", "cause"),
    [
        ("", [UNEVEN[::-1], Y[::-1]], "axis is ambiguous, either column 1 or column 2"),
        ("time,tau,I", [UNEVEN, X, Y], "axis is ambiguous, either 'time' or 'tau'"),
        ("", [X[SHUFFLED], Y[SHUFFLED]], "no column rises or falls"),
        ("time,I,fit", [X, Y, Y + 1], "are decays"),
        ("time,error", [X, ERRORS], "no values"),
        ("vd,A,B", [[f"{x:g}m" for x in X], Y, Y / 2], "column 1 holds values such as"),
        ("vd,I", [[f"{x} ms" for x in X], Y], "move any units"),
        ("vd,A,B", [X, Y, [f"{y} ± 2" for y in Y]], "column 3 holds values such as"),
    ],
)
def test_what_is_ambiguous_is_refused(table, heading, columns, cause):
    with pytest.raises(ValueError, match=cause):
        read_decay(table(heading, *columns))


@pytest.mark.parametrize("delimiter", [",", ";", "\t", " "])
def test_a_trailing_minus_sign_is_a_minus_sign(table, delimiter):
    negative = [f"{y}-" for y in Y]
    path = table("", X, Y, negative, delimiter=delimiter)
    assert_decay(read_decay(path), X, np.array([Y, -Y]))
    np.testing.assert_allclose(read(path, time_unit="ms"), Y - 1j * Y)


def test_a_european_spreadsheet(table):
    cells = ["1.904,8-", "818,7-", "70,3", "449,3", "901,9", "1.540,8"]
    path = table("Probe 3;\n;\nZEIT [MS];SIGNAL", X.astype(int), cells, delimiter=";")
    assert_decay(read_decay(path), X / 1e3, [-1904.8, -818.7, 70.3, 449.3, 901.9, 1540.8], "s")
