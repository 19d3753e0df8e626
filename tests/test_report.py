"""The HTML report. The tests of each command check its ``--html`` too."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from pages import curves_of, text_of
from playwright.sync_api import sync_playwright

import nmrmodels as nm
from nmrmodels.html_report import charts
from nmrmodels.html_report.columns import columns_of
from nmrmodels.html_report.thinning import smooth_points, spectrum_points
from nmrmodels.inference import prior_checks
from nmrmodels.results.rounding import with_error

SAVED = Path(__file__).parent / "saved"
NAMES = ["<script>", "</script><b>%{x}</b>&lt;"]
TITLE = '</title><img src="a.png">'
QUIET = ["--disable-gpu", "--disable-quic", "--disable-background-networking"]


def two_lines(seed=0):
    options = {"sigma": 0.1, "n_points": 512, "mhz": 100, "carrier_ppm": 5, "random_seed": seed}
    return nm.simulate([-200, 150], 15, [2, 40], **options)


def model_of(fid):
    lines = dict(zip(NAMES, [(-210, -190), (140, 160)], strict=True))
    return nm.lines_model(fid, lines, priors={"delay": 0, "decay": pm.Gamma.dist(2, 0.1)})


def estimate(fid):
    return nm.laplace(model_of(fid), draws=100, random_seed=0)


@pytest.fixture(scope="module")
def named():
    return estimate(two_lines())


@pytest.fixture(scope="module")
def series():
    fids = [two_lines(0), "<b>absent.npy", two_lines(1) / -2]
    with pytest.warns(nm.FitWarning, match="1 of 3 traces failed"):
        return nm.fit_series(fids, estimate, cores=1, random_seed=7, progressbar=False)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "report.html"


@pytest.mark.parametrize("saved", sorted(SAVED.glob("*.nc")), ids=lambda saved: saved.stem)
def test_a_saved_result_shows_its_warnings_first_and_all_its_lines(saved, path):
    table = nm.summary(result := nm.load(saved))
    page = text_of(nm.report(result, path))
    for message in table.attrs["warnings"] + table.attrs["notes"]:
        assert page.index(message) < page.index("Reset")
    assert ("no warnings" in page) == (not table.attrs["warnings"])
    for pair in table[["frequency", "frequency_sd"]].values:
        assert with_error(*pair) in page
    assert ("most probable number of lines" in page) == ("solvent" not in saved.name)
    assert ("The priors are unknown" in page) == (result.attrs["format_version"] < 3)


def test_the_curves_are_the_spectrum(named, path):
    (curves,) = curves_of(nm.report(named, path))
    (x, fit), (_, data), (places, lines) = (curves[name] for name in ("fit", "data", "lines"))
    assert (x[fit.argmax()], fit.max()) == pytest.approx((6.5, 40 / 15), rel=0.01)
    assert np.nanmax(lines[places < 4]) == pytest.approx(2 / 15, rel=0.05)
    np.testing.assert_allclose(data - fit, curves["residual"][1], atol=1e-6)


def test_real_data_lie_on_their_fit(path):
    fid = nm.simulate(150, 15, 40, sigma=0.1, n_points=256, random_seed=0).real
    model = nm.lines_model(fid, 1, priors={"delay": 0})
    (curves,) = curves_of(nm.report(nm.laplace(model, draws=100, random_seed=0), path))
    assert np.abs(curves["residual"][1]).max() < 0.05 * curves["fit"][1].max()


def test_a_reloaded_result_tells_how_to_repeat_it(named, path, tmp_path):
    named.to_netcdf(tmp_path / "a.nc")
    page = text_of(nm.report(nm.load(tmp_path / "a.nc"), path))
    assert " ".join(nm.describe_priors(model_of(two_lines())).split()) in page
    assert f"pymc {pm.__version__}" in page and "random_seed 0" in page
    assert "-210 to -190 Hz (2.9 to 3.1 ppm)" in page


def test_priors_that_cannot_be_described_cost_no_fit(monkeypatch):
    monkeypatch.setattr(prior_checks, "_variables", lambda *_: 1 / 0)
    assert "could not be described: ZeroDivisionError" in estimate(two_lines()).attrs["priors"]


def test_a_table_brings_relative_areas_and_moves_the_axis(path):
    result = nm.load(SAVED / "format-2-whole.nc")
    table = nm.multiplets(result, relative_to=1.25, nuclei=3, unit="ppm", reference=(-1.25, 1.25))
    page = text_of(nm.report(result, path, table=table))
    assert "δ 3.00 (q, J = 7.0 Hz, 2H), 1.25 (t, J = 7.0 Hz, 3H)." in page
    assert page.index("Multiplets") < page.index("Lines") < page.index("Cluster (ppm)")
    x, fit = curves_of(path)[0]["fit"]
    assert x[fit.argmax()] == pytest.approx(1.25, abs=0.002)
    assert result["observed_data/fid"].attrs["carrier_ppm"] == 0


def test_each_marginal_has_its_spectrum(path):
    with pm.Model():
        lines = nm.Lines(pm.Uniform("shift", 70, 90), 15.0, beta=0.05)
        for seed, name in enumerate(["first", "second"]):
            nm.marginal(name, lines, nm.simulate(80, 15, 20, n_points=64, random_seed=seed))
        result = nm.laplace(draws=100, random_seed=0)
    page = text_of(nm.report(result, path))
    assert "second: Spectrum" in page and "shift ~ Uniform(70, 90)" in page
    assert len(curves_of(path)) == 2


def test_a_decay_of_noise_alone_has_a_flat_fit(path):
    values = np.random.default_rng(0).standard_normal(20)
    result = nm.laplace(nm.exponentials_model(values, np.arange(20), 0), draws=100, random_seed=0)
    assert "There are no terms" in text_of(nm.report(result, path))
    assert not curves_of(path)[0]["fit"][1].any()


def test_an_inverted_trace_is_negative(series, path):
    assert series.results[2]["estimate/amplitude"].values == pytest.approx([-1, -20], abs=0.1)
    nm.report(series, path)
    assert curves_of(path)[1]["fit"][1].min() == pytest.approx(-20 / 15, rel=0.01)


def test_a_long_series_draws_its_strongest_trace_and_says_so(series, path, monkeypatch):
    monkeypatch.setattr(charts, "_MOST_BYTES", 1)
    page = text_of(nm.report(series, path))
    assert "1 of the 2 traces are drawn" in page and "random_seed 7" in page
    assert curves_of(path)[0]["fit"][1].max() == pytest.approx(40 / 15, rel=0.01)


def test_thinning_keeps_lines_and_unfitted_peaks_whole():
    index = np.arange(300_000)
    line, missed = (50 / (1 + ((index - centre) / 5) ** 2) for centre in (1e5, 2e5))
    residual = np.random.default_rng(0).standard_normal(len(index)) + missed
    kept = spectrum_points(line, residual, np.array([50_000]))
    assert kept.sum() < 25_000 and kept[residual.argmin()]
    assert all(kept[centre - 100 : centre + 100].all() for centre in (50_000, 100_000, 200_000))
    broad = 1 / (1 + np.linspace(-20, 20, 5000) ** 2)
    few = np.flatnonzero(smooth_points(broad))
    assert len(few) < 300 and np.abs(np.interp(range(5000), few, broad[few]) - broad).max() < 1e-3


def test_a_column_of_huge_numbers_shares_a_factor():
    table = pd.DataFrame({"area": [1.23456e8, 4e6], "area_sd": [2.3e5, 1.2e4]})
    (column,) = columns_of(table)
    assert column.heading == "Area (×10⁶)"
    assert column.cells == [("123.46", "0.23"), ("4.000", "0.012")]


def test_only_a_report_is_replaced(named, path):
    nm.report(named, path, title="First")
    assert text_of(nm.report(named, path, title="Second")).startswith("Second")
    path.write_text("mine")
    with pytest.raises(FileExistsError, match="not a report"):
        nm.report(named, path)
    assert path.read_text() == "mine"


def test_bad_input_is_named_and_leaves_no_file(named, series, path):
    for arguments, options, cause in [
        ((two_lines(), path), {}, "not an nmrmodels result"),
        ((named, path.parent), {}, "is a folder"),
        ((named, path.parent / "absent" / "a.html"), {}, "no folder"),
        ((path, named), {}, "path must be"),
        ((named, path), {"table": nm.summary(named)}, "nm.multiplets"),
        ((series, path), {"table": series.table}, "single FID"),
    ]:
        with pytest.raises((ValueError, TypeError, OSError), match=cause):
            nm.report(*arguments, **options)
    assert not list(path.parent.iterdir())


@pytest.mark.skipif(not shutil.which("chromium"), reason="chromium is not on PATH")
def test_in_a_browser_it_zooms_offline_and_names_stay_text(series, path):
    address, problems = nm.report(series, path, title=TITLE).as_uri(), []
    with sync_playwright() as driver:
        browser = driver.chromium.launch(executable_path=shutil.which("chromium"), args=QUIET)
        page = browser.new_context(offline=True).new_page()
        page.on("console", lambda message: problems.append(message.text))
        page.on("pageerror", lambda error: problems.append(error))
        page.on("request", lambda x: x.url.startswith((address, "data:")) or problems.append(x.url))
        page.goto(address)
        plot = page.locator(".chart[data-ready] .plot")

        def view():
            return plot.evaluate("p => [...p.layout.xaxis.range, p.layout.yaxis.range[1]]")

        def wait_for_top(condition):
            page.wait_for_function(
                f"() => document.querySelector('.plot').layout.yaxis.range[1] {condition}"
            )

        left, right, top = view()
        assert left > 6.5 > 3 > right and top > 40 / 15
        assert page.title() == page.inner_text("h1") == TITLE
        assert set(NAMES) == set(page.locator(".annotation-text").all_text_contents())
        assert set(NAMES) <= set(page.locator("td").all_text_contents())
        assert "<b>absent.npy" in page.inner_text(".failures")

        (panel := page.locator(".nsewdrag").first).scroll_into_view_if_needed()
        box = panel.bounding_box()
        start, end = (box["x"] + box["width"] * (left - x) / (left - right) for x in (3.2, 2.9))
        page.mouse.move(start, level := box["y"] + box["height"] / 2)
        page.mouse.down()
        page.mouse.move(end, level, steps=3)
        page.mouse.up()
        wait_for_top("< 0.25")  # the small line fills the height
        assert view()[:2] == pytest.approx([3.2, 2.9], abs=0.02)
        page.select_option("select", index=1)
        wait_for_top("< 0.05")  # that trace is inverted
        assert view()[:2] == pytest.approx([3.2, 2.9], abs=0.02)
        page.get_by_role("button", name="Reset").click()
        page.wait_for_function("() => document.querySelector('.plot').layout.yaxis.range[0] < -1")
    assert problems == []
