"""Text files as people save them."""

import numpy as np
import pytest
from synthetic_files import DWELL, signal

from nmrmodels.fid import is_evenly_spaced
from nmrmodels.io import read

VALUES = signal(40) / 8
TIMES = DWELL * np.arange(40)


def table(row, header="", times=TIMES):
    fields = [
        {"n": n, "s": t, "ms": 1e3 * t, "re": z.real, "im": z.imag, "z": complex(z)}
        for n, (t, z) in enumerate(zip(times, VALUES, strict=True), 1)
    ]
    return header + "".join(row.format(**field) + "\n" for field in fields)


def read_text(folder, text, encoding="utf-8", **overrides):
    (folder / "fid.txt").write_bytes(text.encode(encoding))
    return read(folder / "fid.txt", **overrides)


WITHOUT_TIMES = {
    "blanks": table("  {re}   {im} "),
    "commas": table("{re},{im}", "real,imag\n"),
    "comma and blank": table("{re}, {im}"),
    "tabs and empty cells": table("{re}\t{im}\t\t", "\t\t\n"),
    "decimal commas": table("{re};{im}").replace(".", ","),
    "decimal commas and blanks": table("{re} {im}").replace(".", ","),
    "quoted decimal commas": table('"{re}","{im}"').replace(".", ","),
    "grouped digits": table("{re:,};{im:,}"),
    "title": table("{re} {im}", "Sample 12\n1H, 500 MHz\n\nRe Im\n"),
    "comments and blank lines": table("{re} {im}\n", "# 1 2\n") + "# end\n",
    "imaginary first": table("{im},{re}", "Imaginary,Real\n"),
    "python": table("{z}"),
    "python with decimal commas": table("{re}{im:+}j").replace(".", ","),
    "matlab": table("{re} + {im}i").replace("+ -", "- "),
    "fortran": table("{re:.8E} {im:.8E}").replace("E", "D"),
    "typographic minus": table("{re} {im}").replace("-", "−"),
    "full-width digits": table("{re},{im}").replace("2", "２"),
    "row numbers": table("{n},{re},{im}"),
    "remarks": table("{re},{im},ok", "real,imag,remarks\n"),
    "remarks of several words": table("{re} {im} scan {n} of 40"),
    "quoted remarks": table('{re},{im},"fine, 2 scans"'),
    "a remark of two lines": table("{re},{im},ok").replace("ok", '"new\nsample"', 1),
    "a header longer than the table": table("{re} {im}", 100 * "gain 12\n"),
    "labels first": table("point {n};{im};{re}", "label;imag;real\n"),
    "one remark, on the first row": "re,im\n" + table("{re},{im}").replace("\n", ",first\n", 1),
    "comments after rows": table("{re};{im}  # scan {n}"),
    "aligned columns, then a remark": table("{n:4} {re:12} {im:12} ok"),
    "a remark that is a number": table("{re},{im},ok").replace("ok", "7", 1),
    "numbers in a title": table("{re} {im}", "40 2000 points and Hz\nRe Im\n"),
    "blanks between thousands": table("{re:,};{im:,}").replace(",", " ").replace(".", ","),
    "those, and tabs": table("{re:,}\t{im:,}").replace(",", " "),
    "those, and aligned columns": table("{re:14,} {im:14,}").replace(",", " "),
    "fixed spaces between thousands": table("{re:,} {im:,}").replace(",", "\u202f"),
    "fixed spaces between columns": table("{re}\xa0{im}"),
    "apostrophes between thousands": table("{re:,};{im:,}").replace(",", "'"),
    "closing line": table("{re} {im}") + "END\n",
    "closing count": table("{re} {im}") + "-----\n40 points\n",
    "code fence": table("{re},{im}", "My data:\n```csv\n") + "```\nTaken on 3 May.\n",
    "markdown": table("| {im} | {re} |", "| imag | real |\n|---|---|\n"),
    "old line ends": table("{re} {im}").replace("\n", "\r"),
}
WITH_TIMES = {
    "bare seconds": table("{s} {re} {im}"),
    "milliseconds": table("{ms:.1f};{re};{im}", "Time (ms);Re;Im\n").replace(".", ","),
    "unit after a blank": table("{ms} {re} {im}", "# time [ms] real imag\n"),
    "row of units": table("{ms}\t{re}\t{im}", "Time\tReal\tImag\nms\tV\tV\n"),
    "time last": table("{re},{im},{ms}", "re,im,t_ms\n"),
    "complex": table("{s},{z}"),
    "data frame": table("{n},{s},{re},{im}", ",time,real,imag\n"),
    "remarks between": table("{ms},ok,{re},{im}", "time (ms),state,real,imag\n"),
    "remarks left empty": table("{ms},{re},{im},", "time (ms),real,imag,remarks\n"),
    "extra column": table("{s},{re},{im},1", "t,real,imag,magnitude\n"),
}


@pytest.mark.parametrize("name", WITHOUT_TIMES | WITH_TIMES)
def test_spellings_give_the_same_fid(tmp_path, name):
    dwell = DWELL if name in WITHOUT_TIMES else None
    fid = read_text(tmp_path, (WITHOUT_TIMES | WITH_TIMES)[name], dwell=dwell)
    np.testing.assert_array_equal(fid, VALUES)
    np.testing.assert_allclose(fid.time, TIMES, rtol=1e-12, atol=1e-15)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"])
def test_encodings(tmp_path, encoding):
    text = table("{s:.0f},{re},{im}", "time (µs),re,im\n", 1e6 * TIMES).replace("\n", "\r\n")
    fid = read_text(tmp_path, text, encoding)
    np.testing.assert_array_equal(fid, VALUES)
    np.testing.assert_allclose(fid.time, TIMES)


@pytest.mark.parametrize("digits", [".4f", ".6f", ".3e", ".4g", ".18e"])
def test_rounded_times_become_exactly_even(tmp_path, digits):
    times = 3e-4 + np.arange(40) / 2403.846
    fid = read_text(tmp_path, table(f"{{s:{digits}}} {{re}} {{im}}", times=times))
    assert is_evenly_spaced(fid.time.values)
    np.testing.assert_allclose(fid.time, times, atol=5e-5)


@pytest.mark.parametrize(
    "times",
    [
        0.001 * np.delete(np.arange(41), 20),
        0.001 * np.delete(np.arange(41), 1),
        np.round(0.001 * np.arange(40) + 2e-5 * np.sin(np.arange(40)), 6),
    ],
)
def test_uneven_times_are_kept(tmp_path, times):
    fid = read_text(tmp_path, table("{s:.6g} {re} {im}", times=times))
    np.testing.assert_allclose(fid.time, times, atol=1e-15)


def test_an_unlabelled_unit_is_settled_by_either_keyword(tmp_path):
    text = table("{ms} {re} {im}", times=TIMES + 0.002)
    for overrides in ({"time_unit": "ms"}, {"dwell": DWELL}):
        np.testing.assert_allclose(read_text(tmp_path, text, **overrides).time, TIMES + 0.002)
    np.testing.assert_allclose(read_text(tmp_path, text, time_unit="ms", dead_time=0).time, TIMES)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "empty"),
        ("just\nwords\n", "no columns of numbers"),
        (table("{re} {im}"), "give dwell"),
        (table("{ms} {re} {im}"), "unit is ambiguous"),
        (table("{re}"), "real-only"),
        (table("{s} {re}"), "real-only"),
        (table("{re},{im}").replace(".", ","), "columns are ambiguous"),
        (table("{re:,.0f};{im:,.0f}"), "thousands"),
        (table("{re} {im}") + "1.5", "line 41.*truncated"),
        (table("{re},{im}", "1.5,n/a\n"), "line 1.*damaged row"),
        (table("{s},{re},{im}", "about 0,1,2\n"), "line 1.*damaged row"),
        (table("{re} {im}") + "nan 1", "row 41.*non-finite"),
        (table("{re},{im}") + "1.5,n/a\n", "line 41.*truncated"),
        (table("{re} {im}") + "END\n" + table("{re} {im}"), "line 41.*mixed"),
        (table("{re},{im},ok", "1.5,n/a,first,point\n"), "line 1.*damaged row"),
        (table("{re} {im}", "40 2000 points\n"), "line 1.*header or a row"),
        (table("{re},{im}", "40,2000,points\n"), "line 1.*header or a row"),
        (table("{re:,} {im:,} ok").replace(",", " "), "line"),
        (table("{s},ms,{re},{im}"), "unit 'ms'"),
        (table("0 0"), "all zeros"),
        (table("{s:.2f} {re} {im}"), "does not rise"),
        (table("{s},{re},{im}", "ppm,real,imag\n"), "processed spectrum"),
        (table("{s} {re} {im}", times=10 - TIMES), "processed spectrum"),
        (table("{re},{im}", "magnitude,phase\n"), "magnitude or phase"),
    ],
    ids=lambda value: value if len(value) < 30 else "",
)
def test_refusals_name_the_cause(tmp_path, text, cause):
    with pytest.raises(ValueError, match=cause):
        read_text(tmp_path, text)
