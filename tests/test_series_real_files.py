"""Other people's series, against what is known of them."""

from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import curve_fit

import nmrmodels as nm

DATA = Path(__file__).resolve().parents[2] / "shared" / "data"
pytestmark = [
    pytest.mark.skipif(not DATA.is_dir(), reason="../shared/data is absent"),
]
SETTINGS = {"unit": "ppm", "chains": 2, "draws": 250, "cores": 1, "random_seed": 0}


@pytest.mark.filterwarnings("ignore:.*The residual is not white")
def test_inversion_recovery_gives_topspins_t1():
    doublet = nm.Multiplet((0.84, 0.86), "d")
    table = nm.fit_series(DATA / "bruker-t1-series", [doublet], region=(0.8, 0.9), **SETTINGS).table
    assert (table["amplitude"] < 0).tolist() == (table["delay"] <= 0.5).tolist()
    (*_, t1), _ = curve_fit(
        lambda delay, full, drop, t1: full - drop * np.exp(-delay / t1),
        table["delay"],
        table["amplitude"] / table["amplitude"].max(),
    )
    assert t1 == pytest.approx(0.867, rel=0.05)


@pytest.mark.filterwarnings("ignore:.*The residual is not white")
def test_an_enzyme_turns_one_line_into_another():
    lines = {"standard": (0.5, 0.65), "substrate": (4.05, 4.25), "product": (4.68, 4.8)}
    fids = nm.read(DATA / "varian-31p-kinetics")[[0, 4, 23]]
    table = nm.fit_series(fids, lines, region=(0, 5.5), priors={"delay": 0.0}, **SETTINGS).table
    amplitude = table.pivot(index="trace", columns="line", values="amplitude")
    assert amplitude["standard"].std() < 0.05 * amplitude["standard"].mean()
    assert (amplitude["substrate"].pct_change()[1:] < -0.25).all()
    assert (amplitude["product"].pct_change()[1:] > 0.25).all()
