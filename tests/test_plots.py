from pathlib import Path

import matplotlib as mpl
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import nmrmodels as nm

DATA = Path(__file__).parents[2] / "shared" / "data"
QUICK = {"draws": 200, "chains": 2, "cores": 1, "random_seed": 1, "progressbar": False}
FREQUENCY, DECAY = np.array([-310.0, -120, 40, 270]), np.array([15.0, 20, 10, 30])
AMPLITUDE = np.array([10.0, 15, 20, 15])
WINDOWS = [(centre - 10, centre + 10) for centre in FREQUENCY]
LATE = 0.016 + 1e-3 * np.arange(1024)
MATHTEXT = r"$\notacommand{$"  # fails to draw if it is parsed


@pytest.fixture(autouse=True)
def draw_and_close_figures():
    settings = dict(mpl.rcParams)
    yield
    for number in plt.get_fignums():
        plt.figure(number).canvas.draw()
    plt.close("all")
    assert dict(mpl.rcParams) == settings


def signal(amplitude=AMPLITUDE, phase=2.0, **keywords):
    return nm.simulate(FREQUENCY, DECAY, amplitude, phase, sigma=0.2, random_seed=1, **keywords)


def absorption(hertz, amplitude=AMPLITUDE):
    offsets = 2 * np.pi * (hertz[:, None] - FREQUENCY)
    return (amplitude * DECAY / (DECAY**2 + offsets**2)).sum(axis=1)


def fit(fid, lines=WINDOWS, **options):
    return nm.sample(nm.lines_model(fid, lines, **options), **QUICK)


def curve(ax, label):
    (line,) = (line for line in ax.lines if line.get_label() == label)
    return line.get_xydata().T


def legend_texts(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


@pytest.fixture(scope="module")
def found(tmp_path_factory):
    """Reloaded, as every figure must work on a saved result."""
    path = tmp_path_factory.mktemp("plots") / "result.nc"
    nm.find_resonances(signal(mhz=100, carrier_ppm=5), **QUICK).to_netcdf(path)
    return nm.load(path)


@pytest.fixture(scope="module")
def with_solvent():
    fid = signal(n_points=512)
    t = fid["time"].values
    fid = fid + 1e4 * np.exp((2j * np.pi * 150 - 12) * t - (t / 0.3) ** 2)
    return nm.sample(nm.solvent_model(fid, WINDOWS, solvent=(140, 160)), **QUICK)


def test_fit_is_in_falling_ppm_with_every_line(found):
    ax = nm.plot_fit(found)
    assert ax.get_xlim() == pytest.approx((10, 0))
    assert ax.get_xlabel() == "Chemical shift (ppm)"
    assert legend_texts(ax) == ["data", "model", "95% band", "lines", "residual"]
    singles = [line.get_xydata() for line in ax.lines if "line" in line.get_label()]
    tops = np.array(sorted(tuple(xy[xy[:, 1].argmax()]) for xy in singles))
    assert tops[:, 0] == pytest.approx(5 + FREQUENCY / 100, abs=0.005)
    assert tops[:, 1] == pytest.approx(AMPLITUDE / DECAY, rel=0.03)


@pytest.mark.filterwarnings("ignore:The residual is not white")
def test_fit_shows_the_fourier_transform_and_what_the_model_leaves_of_it():
    fid = signal(phase=0.0)
    ax = nm.plot_fit(fit(fid, WINDOWS[:3], priors={"phase": 0.0, "delay": 0.0}))
    (hertz, data), (_, model), (_, residual) = (curve(ax, x) for x in ("data", "model", "residual"))
    sums = np.exp(-2j * np.pi * np.outer(hertz, fid["time"])) @ fid.values - fid.values[0] / 2
    assert data == pytest.approx(1e-3 * sums.real, abs=1e-6)
    assert np.ptp(data - model - residual) < 1e-9
    assert hertz[residual.argmax()] == pytest.approx(FREQUENCY[3], abs=2)
    assert residual.max() < data.min()
    assert ax.get_xlabel() == "Frequency (Hz)" and ax.xaxis_inverted()


@pytest.mark.parametrize(
    ("sampling", "options"),
    [
        ({"time": LATE}, {}),
        ({"delay": 1.4e-3}, {}),
        ({"delay": -0.7e-3, "time": LATE}, {"phase": "independent"}),
        ({"time": np.sort(np.random.default_rng(0).choice(1024, 400, replace=False)) / 1e3}, {}),
        ({"time": np.sort(np.random.default_rng(0).uniform(0, 1, 600))}, {}),
    ],
    ids=["late start", "delay", "independent phases", "gaps", "random times"],
)
def test_fit_is_absorption_on_a_flat_baseline(sampling, options):
    hertz, data = curve(nm.plot_fit(fit(signal(**sampling), **options)), "data")
    assert data == pytest.approx(absorption(hertz), abs=0.07)


def test_fit_keeps_an_inverted_line_negative():
    amplitude = AMPLITUDE * [1, -1, 1, 1]
    hertz, data = curve(nm.plot_fit(fit(signal(amplitude), priors={"delay": 0.0})), "data")
    assert data == pytest.approx(absorption(hertz, amplitude), abs=0.05)


def test_band_has_the_width_that_the_amplitude_and_decay_imply(found):
    ax = nm.plot_fit(found, (5.3, 5.5), unit="ppm")
    assert ax.get_xlim() == pytest.approx((5.5, 5.3))
    x, y = ax.collections[0].get_paths()[0].vertices.T
    at_top = y[x == x[np.abs(x - 5.4).argmin()]]
    posterior = found["posterior"].to_dataset()
    heights = (posterior["amplitude"] / posterior["decay"]).sel(line=nm.summary(found).index[2])
    assert np.ptp(at_top) == pytest.approx(3.92 * float(heights.std()), rel=0.25)


def test_fit_of_regions_draws_only_those_and_closes_the_gap():
    regions = [(-350, -270), (230, 310)]
    result = nm.find_resonances(signal(time=LATE), region=regions, **QUICK)
    ax = nm.plot_fit(result)
    hertz, data = curve(ax, "data − baseline")
    shown = np.isfinite(hertz)
    assert not ((hertz > -270) & (hertz < 230)).any() and not shown.all()
    assert data[shown] == pytest.approx(absorption(hertz[shown]), abs=0.05)
    left, right = ax.transData.transform([(230, 0), (-270, 0)])[:, 0]
    assert 0 < right - left < 0.05 * ax.bbox.width
    assert nm.plot_fit(result["regions/1"]).get_xlim() == pytest.approx((310, 230))
    with pytest.raises(ValueError, match="outside the regions"):
        nm.plot_fit(result, (0, 100))


def test_fit_shows_little_lines_beside_a_solvent(with_solvent):
    ax = nm.plot_fit(with_solvent)
    hertz, data = curve(ax, "data − solvent")
    assert data == pytest.approx(absorption(hertz), abs=0.07)
    assert ax.get_ylim()[1] < 3


def test_no_lines():
    result = nm.find_resonances(nm.simulate(n_points=128, random_seed=1), **QUICK)
    ax = nm.plot_fit(result)
    assert not curve(ax, "model")[1].any() and curve(ax, "data")[1].std() > 0
    assert "lines" not in legend_texts(ax)
    assert nm.plot_order(result).patches[0].get_height() > 0.5


@pytest.mark.filterwarnings("ignore:The residual is not white")
def test_names_are_plain_text():
    result = fit(signal(), {MATHTEXT: WINDOWS[0], "b": WINDOWS[2]})
    assert [text.get_text() for text in nm.plot_fit(result).texts] == [MATHTEXT, "b"]
    assert [text.get_text() for text in nm.plot_fit(result, (0, 100)).texts] == ["b"]
    ax = nm.plot_contours(result, f"decay[{MATHTEXT}]", "sigma")
    assert ax.get_xlabel() == f"decay[{MATHTEXT}] (1/s)"


@pytest.mark.parametrize("plot", ["plot_fid", "plot_spectrum", "plot_fit", "plot_order"])
def test_given_axes_are_drawn_on_and_returned(found, plot):
    figure, ax = plt.subplots()
    assert getattr(nm, plot)(found, ax=ax) is ax
    assert ax.has_data() and plt.get_fignums() == [figure.number]


def test_fid_shows_both_channels():
    fid = signal(time=LATE)
    ax = nm.plot_fid(fid)
    assert np.array_equal(curve(ax, "real"), [LATE, fid.values.real])
    assert np.array_equal(curve(ax, "imaginary"), [LATE, fid.values.imag])
    assert ax.get_xlabel() == "Time (s)"


@pytest.mark.parametrize("sampling", [{}, {"delay": 1.4e-3}, {"time": LATE}], ids=str)
def test_bare_spectrum_is_phased_on_a_flat_baseline(sampling):
    hertz, data = curve(nm.plot_spectrum(signal(**sampling)), "data")
    assert data == pytest.approx(absorption(hertz), abs=0.2)
    empty = np.abs(hertz[:, None] - FREQUENCY).min(axis=1) > 50
    assert np.abs(data[empty]).max() < 0.05


def test_overlapping_lines_do_not_turn_the_automatic_phase():
    fid = nm.simulate([43, 50, 57], 10, [5, 10, 5], phase=2.0, sigma=0.2, random_seed=1)
    _, data = curve(nm.plot_spectrum(fid, (30, 70)), "data")
    assert data == pytest.approx(data[::-1], abs=0.05) and data.min() > 0


@pytest.mark.skipif(not DATA.is_dir(), reason="the public FIDs are absent")
@pytest.mark.parametrize(("name", "tallest"), [("aspirin", 2.294), ("gaba-13c", 37.176)])
def test_real_spectrum_is_upright(name, tallest):
    ppm, data = curve(nm.plot_spectrum(nm.read(DATA / f"bruker-{name}")), "data")
    assert ppm[data.argmax()] == pytest.approx(tallest, abs=0.01)
    assert data.min() > -0.1 * data.max()


def test_order_shows_the_probable_counts(found):
    bars = {round(bar.get_center()[0]): bar.get_height() for bar in nm.plot_order(found).patches}
    assert bars[4] == float(found["order"]["probability"].sel(n_lines=4))
    assert sum(bars.values()) > 0.99 and len(bars) < 10


def test_order_of_a_solvent_is_a_map(with_solvent):
    mesh = nm.plot_order(with_solvent).collections[0]
    row, column = np.unravel_index(mesh.get_array().argmax(), mesh.get_array().shape)
    n_cos, n_sin = mesh.get_coordinates()[row, column] + 0.5
    probability = with_solvent["order"]["probability"]
    assert probability.sel(n_cos=n_cos, n_sin=n_sin) == probability.max()


def test_solvent_has_four_curves_with_bands(with_solvent):
    axes, curves = nm.plot_solvent(with_solvent), nm.solvent_curves(with_solvent)
    names = ["log_envelope", "envelope_departure", "phase_departure", "accumulated_phase"]
    for ax, name in zip(axes, names, strict=True):
        assert curve(ax, "solvent")[1] == pytest.approx(curves[name].values[1])
        assert ax.collections[0].get_paths()[0].vertices[:, 1].max() == curves[name].max()
    _, given = plt.subplots(2, 2)
    assert list(nm.plot_solvent(with_solvent, ax=given)) == list(given.flat)
    with pytest.raises(ValueError, match="four axes"):
        nm.plot_solvent(with_solvent, ax=given[0, 0])


def test_ratio_is_a_density_beside_the_closed_form():
    fid = nm.simulate([-100, 100], 20, [10, 20], n_points=256, random_seed=1)
    windows = (90, 110), (-110, -90)
    result = nm.sample(nm.ratio_model(fid, *windows), **QUICK)
    closed_form = nm.ratio_closed_form(fid, *windows)
    ax = nm.plot_ratio(result, closed_form)
    ratio, density = curve(ax, "posterior")
    assert np.trapezoid(density, ratio) == pytest.approx(1, abs=0.01)
    mean = result["posterior"]["ratio"].values.mean()
    assert np.trapezoid(ratio * density, ratio) == pytest.approx(mean, rel=0.01)
    assert np.array_equal(curve(ax, "closed form")[1], closed_form)


def test_contours_of_a_gaussian_grid_hold_their_mass():
    x, y = np.linspace(-6, 6, 201), np.linspace(-12, 12, 151)
    grid = xr.DataArray(-(x[:, None] ** 2 + (y / 2) ** 2) / 2, {"frequency": x, "decay": y})
    ax = nm.plot_contours(grid)
    for path, mass in zip(ax.collections[1].get_paths(), [0.95, 0.68], strict=True):
        radius = np.hypot(*(path.vertices / [1, 2]).T)
        assert radius == pytest.approx(stats.chi(2).ppf(mass), rel=0.01)
    assert ax.xaxis_inverted() and ax.get_xlabel() == "frequency (Hz)"
    assert nm.plot_contours(grid, "decay").get_ylabel() == "frequency (Hz)"


def test_contours_of_draws_hold_their_mass(found):
    ax = nm.plot_contours(found, "decay[1]", "amplitude[1]")
    draws = [found["posterior"][name].values[..., 1].ravel() for name in ("decay", "amplitude")]
    for path, mass in zip(ax.collections[1].get_paths(), [0.95, 0.68], strict=True):
        assert path.contains_points(np.transpose(draws)).mean() == pytest.approx(mass, abs=0.06)


def test_series_is_drawn_over_its_coordinate_with_error_bars():
    delays = [0.1, 0.5, 2.0]
    fids = xr.concat([signal(AMPLITUDE * np.exp(-x), n_points=256) for x in delays], "delay")
    lines = dict(zip([MATHTEXT, "_b", "c", "d"], WINDOWS, strict=True))
    table = nm.fit_series(fids.assign_coords(delay=delays), lines, **QUICK).table
    ax, rows = nm.plot_series(table), table[table["line"] == "_b"]
    assert legend_texts(ax) == list(lines) and ax.get_xlabel() == "delay (s)"
    points, _, (bars,) = ax.containers[1]
    assert np.array_equal(points.get_xydata(), rows[["delay", "amplitude"]])
    lengths = [np.ptp(segment[:, 1]) for segment in bars.get_segments()]
    assert lengths == pytest.approx(2 * rows["amplitude_sd"].values)
    with pytest.raises(ValueError, match="quantity must be one of"):
        nm.plot_series(table, "ppm")


def test_series_with_varying_counts_is_coloured_by_shift():
    columns = {"trace": [0, 0, 1], "file": [MATHTEXT, MATHTEXT, "b"], "line": [0, 1, 0]}
    table = pd.DataFrame(columns).assign(ppm=[1.0, 3, 3], amplitude=[4.0, 5, 6], amplitude_sd=0.1)
    ax = nm.plot_series(table, x="file")
    assert ax.collections[-1].get_array().tolist() == [1, 3, 3]
    assert [label.get_text() for label in ax.get_xticklabels()] == [MATHTEXT, "b"]


@pytest.mark.parametrize(
    ("plot", "arguments", "message"),
    [
        ("plot_ratio", (), "no inferred ratio"),
        ("plot_solvent", (), "no solvent"),
        ("plot_fit", ((900, 1000),), "outside the sweep width"),
        ("plot_contours", (), "two different variables"),
        ("plot_contours", ("decay", "sigma"), "name one element"),
        ("plot_contours", ("width", "sigma"), "has no 'width'"),
    ],
)
def test_refusal_names_its_cause_and_opens_no_figure(found, plot, arguments, message):
    with pytest.raises(ValueError, match=message):
        getattr(nm, plot)(found, *arguments)
    assert not plt.get_fignums()
