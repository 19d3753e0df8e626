"""Sums of exponentials: the evidence against quadrature, then answers, files and the command."""

from pathlib import Path

import numpy as np
import pymc as pm
import pytest
from matplotlib.figure import Figure
from pages import text_of
from scipy import stats
from scipy.special import logsumexp

import nmrmodels as nm
from nmrmodels.cli import main
from nmrmodels.inference.density.target import Target
from nmrmodels.stack.spaces import exponentials

DATA = Path(__file__).parents[2] / "shared" / "data"
needs_data = pytest.mark.skipif(not DATA.exists(), reason="../shared/data is absent")
QUICK = {"random_seed": 0, "progressbar": False, "draws": 250, "chains": 2}
X = np.geomspace(0.01, 6, 40)


def decay(rates, amplitudes, x=X, seed=0):
    signal = np.asarray(amplitudes) @ np.exp(-np.outer(rates, x))
    return signal + np.random.default_rng(seed).standard_normal(signal.shape)


def is_near(table, name, truth):
    return (np.abs(table[name] - truth) < 3.5 * table[f"{name}_sd"]).all()


@pytest.mark.parametrize("amplitudes", ["signed", "positive"])
@pytest.mark.filterwarnings("ignore:The data do not pin down")
def test_the_evidence_is_that_of_quadrature(amplitudes):
    values, rates = decay([1.5], [0.9]), np.linspace(0.5, 4, 701)
    priors = {"rate": pm.Uniform.dist(0.5, 4), "beta": 0.2, "sigma": 1}
    result = nm.sample(
        nm.exponentials_model(values, X, 1, amplitudes=amplitudes, priors=priors), **QUICK
    )
    columns = np.exp(-np.outer(rates, X))
    columns /= 0.2 * np.linalg.norm(columns, axis=1, keepdims=True)
    sizes = np.linspace(-4 * (amplitudes == "signed") + 1e-3, 4, 2000)
    squares = (sizes * 5) ** 2 - 2 * np.outer(columns @ values, sizes) + values @ values
    prior = stats.norm.logpdf(sizes) + np.log(
        (sizes[1] - sizes[0]) * (1 + (amplitudes == "positive"))
    )
    expected = logsumexp(prior - squares / 2) - np.log(len(rates)) - len(X) / 2 * np.log(2 * np.pi)
    assert nm.compare({"a": result})["log_evidence"].item() == pytest.approx(expected, abs=0.1)
    assert (result["posterior/amplitude"] > 0).all() or amplitudes == "signed"


def test_a_long_train_loses_nothing_by_its_reduction():
    x, rates = 1e-3 * np.arange(1, 5001), np.array([0, 0.013, 3.3, 777, 1e5])
    values = decay([2], [50], x)[None] + 0j
    space, lines = exponentials(x, values), np.exp(-np.outer(rates, x))
    gram, projections = space.products(-rates[None] + 0j)
    assert space.data.shape[1] < 80
    np.testing.assert_allclose(gram[0], lines @ lines.T, rtol=1e-10, atol=1e-12)
    np.testing.assert_allclose(projections[0, :, 0, 0], lines @ values[0], rtol=1e-10, atol=1e-10)


@pytest.fixture(scope="module")
def two():
    return nm.find_exponentials(
        decay([9, 0.7], [200, 100]), X, 3, priors={"n_terms": [1, 1, 1, 0.01]}, **QUICK
    )


def test_two_terms_are_found_slowest_first(two):
    table = nm.summary(two)
    assert two["order/probability"].sel(n_terms=2) > 0.9
    assert is_near(table, "rate", [0.7, 9]) and is_near(table, "amplitude", [100, 200])
    expected = np.exp((np.log(0.7) + 2 * np.log(9)) / 3)
    assert float(two["posterior/log_mean_rate"].mean()) == pytest.approx(expected, rel=0.03)
    chosen = nm.compare({"all": two, "two": nm.select(two, 2)})["log_evidence"]
    assert chosen["all"] - chosen["two"] == pytest.approx(np.log(1 / 3.01), abs=0.1)


def test_it_reloads_predicts_and_draws(two, tmp_path):
    two.to_netcdf(tmp_path / "two.nc")
    result = nm.load(tmp_path / "two.nc")
    assert np.std(nm.predict(result) - decay([9, 0.7], [200, 100])) == pytest.approx(0.8, abs=0.3)
    assert nm.predict(result, draws=3).shape == (3, 40)
    assert nm.plot_fit(result, ax=Figure().add_subplot()).get_xscale() == "log"
    assert nm.plot_order(result, ax=Figure().add_subplot()).get_xlabel() == "Number of terms"


def test_complex_decays_share_rates_and_a_phase_and_have_constants():
    amplitudes = [[100, 200, 20], [150, -60, -10]]
    noise = decay([0], [[0], [0]], seed=1)
    values = (decay([0.7, 9, 0], amplitudes) + 1j * noise) * np.exp(2.5j)
    result = nm.sample(nm.exponentials_model(values[:, ::-1], X[::-1], 2, constant=True), **QUICK)
    table, posterior = nm.summary(result), result["posterior"].to_dataset().mean(["chain", "draw"])
    assert is_near(table, "amplitude", [100, 150, 200, -60]) and is_near(
        table, "rate", [0.7, 0.7, 9, 9]
    )
    np.testing.assert_allclose(posterior["constant"], [20, -10], atol=2.5)
    assert float(posterior["phase"]) == pytest.approx(2.5, abs=0.01)
    assert np.std(nm.predict(result).values - values) == pytest.approx(1.3, abs=0.2)


def test_nearly_equal_rates_never_make_positive_amplitudes_more_than_certain():
    x, rng = np.linspace(0, 2, 2000), np.random.default_rng(0)
    values = decay([1, 5, 30], [3e4, 2e4, 1e4], x)
    positive, signed = (
        Target.of(nm.exponentials_model(values, x, 10, amplitudes=kind))
        for kind in ("positive", "signed")
    )
    points = positive.model.draw_from_prior(3000, rng)
    with np.errstate(invalid="ignore"):
        gains = positive.log_density(points) - signed.log_density(points)
    assert np.isfinite(gains).mean() > 0.5
    assert np.nanmax(gains) < 10 * np.log(2) + 1


def test_noise_has_no_terms():
    result = nm.find_exponentials(
        decay([1], [0]), X, 2, priors={"n_terms": [1, 0.2, 0.02]}, **QUICK
    )
    assert int(result["order/probability"].idxmax()) == 0 and nm.summary(result).empty


def test_a_distribution_and_a_correlated_residual_are_reported():
    x, rates = (
        np.linspace(0.005, 5, 400),
        np.exp(stats.norm.ppf(np.linspace(0.005, 0.995, 100), 1, 0.9)),
    )
    with pytest.warns(nm.FitWarning, match="continuous distribution"):
        nm.sample(nm.exponentials_model(decay(rates, np.full(100, 10), x), x, 4), **QUICK)
    with pytest.warns(nm.FitWarning, match="points are correlated"):
        nm.sample(nm.exponentials_model(decay([1], [100], x) + np.sin(9 * x), x, 1), **QUICK)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((X,), "axis is missing"),
        ((X, X[1:]), "wrong length"),
        ((X, 0 * X), "constant"),
        ((X, X - 1), "negative"),
        ((X * np.nan, X), "finite"),
        ((X[:4], X[:4], 2), "from 0 to 1 terms"),
        ((X, X.astype(str)), "real numbers"),
    ],
)
def test_bad_input_names_its_cause(arguments, message):
    with pytest.raises(ValueError, match=message):
        nm.exponentials_model(*arguments)


@pytest.mark.parametrize(
    ("name", "text", "x", "values"),
    [
        ("a.csv", "time (ms),signal\n1,9\n2,5\n4,2\n", [1e-3, 2e-3, 4e-3], [9, 5, 2]),
        ("a.txt", "9 0.1\n5 0.2\n2 0.4\n", [0.1, 0.2, 0.4], [9, 5, 2]),
        ("a.dps", "0\t1.5\t9\n1\t3\t5\n2\t4.5\t2\n", [1.5e-3, 3e-3, 4.5e-3], [9, 5, 2]),
        ("a.txt", "x re im\n0 9 1\n1 5 2\n2 2 1\n", [0, 1, 2], [9 + 1j, 5 + 2j, 2 + 1j]),
        ("a.txt", "0 9 8\n1 5 3\n2 2 1\n", [0, 1, 2], [[9, 5, 2], [8, 3, 1]]),
        ("a.txt", "b (s/mm^2);S\n0;9,5\n50;5,5\n900;2,5\n", [0, 50, 900], [9.5, 5.5, 2.5]),
    ],
)
def test_tables_are_read(tmp_path, name, text, x, values):
    (tmp_path / name).write_text(text)
    found = nm.read_decay(tmp_path / name)
    np.testing.assert_allclose(found["x"], x)
    np.testing.assert_allclose(found, values)


def test_the_command(tmp_path, capsys):
    np.savetxt(tmp_path / "a.txt", np.column_stack([1e3 * X, decay([2], [100])]))
    words = ["decay", str(tmp_path / "a.txt"), "--time-unit", "ms", "--n-terms", "1", "--seed", "0"]
    words += ["--html", str(tmp_path / "a.html")]
    assert main([*words, "--png", str(tmp_path / "a.png"), "--csv", str(tmp_path / "a.csv")]) == 0
    out = capsys.readouterr().out
    assert "rate (1/s)" in out and "T (s)" in out and "2.00" in out
    assert "Term Rate (1/s) T (s) Amplitude 0 2.00" in text_of(tmp_path / "a.html")


@needs_data
@pytest.mark.parametrize(
    ("name", "rates", "sds"),
    [
        ("Lanczos3", [0.95498, 2.95160, 4.98636], [0.09704, 0.10766, 0.03444]),
        ("MGH17", [0.0128675, 0.0221227], [0.0004486, 0.0008947]),
    ],
)
@pytest.mark.filterwarnings("ignore:The posterior is far from Gaussian")
def test_nists_certified_rates(name, rates, sds):
    values = nm.read_decay(DATA / "nist-strd" / f"{name}.dat")
    model = nm.exponentials_model(values, n_terms=len(rates), constant=name == "MGH17")
    assert (
        np.abs(nm.laplace(model, random_seed=0)["estimate/rate"] - rates) < 0.2 * np.array(sds)
    ).all()


@needs_data
@pytest.mark.parametrize(
    ("path", "size", "first"),
    [
        ("cpmg-spinsolve-lyogel", 2000, 3.5e-3),
        ("cpmg-geospec-sandstone/CPMG_bunter.txt", 23148, 1.08e-4),
        ("cpmg-minispec/cpmg.dps", 10000, 2.1508e-4),
    ],
)
def test_vendors_echo_trains_are_read_in_seconds(path, size, first):
    values = nm.read_decay(DATA / path)
    assert values.shape == (size,) and values["x"].attrs["units"] == "s"
    assert float(values["x"][0]) == pytest.approx(first)
