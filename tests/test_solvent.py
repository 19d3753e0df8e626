"""Little lines beside a huge solvent."""

import tracemalloc

import numpy as np
import pytest
import xarray as xr
from examples import (
    LITTLE,
    LITTLE_WINDOWS,
    assert_covers,
    find,
    little_lines,
    messages,
    sample,
    with_solvent,
)

import nmrmodels as nm
from nmrmodels.results.solvent import solvent_amplitude


@pytest.mark.parametrize("size", [1e2, 1e5])
def test_little_lines_beside_a_misshapen_solvent(size):
    fid = with_solvent(size)
    result = sample(nm.solvent_model(fid, LITTLE_WINDOWS, solvent=(-10, 10)))
    assert messages(result) == ""
    assert float(result["posterior"]["sigma"].mean()) == pytest.approx(1, abs=0.05)
    assert_covers(nm.summary(result), LITTLE)
    assert nm.summary(result)["amplitude_sd"].max() < 0.25
    assert float(abs(fid - nm.predict(result, "solvent") - little_lines()).mean()) < 0.2

    curves, solvent = nm.solvent_curves(result).sel(quantile=0.5), (fid - little_lines()).values
    np.testing.assert_allclose(curves["log_envelope"][:300], np.log(abs(solvent[:300])), atol=0.03)
    turned = np.unwrap(np.angle(solvent[:300] / solvent[0]))
    np.testing.assert_allclose(curves["accumulated_phase"][:300], turned, atol=0.03)


def test_a_lorentzian_solvent_needs_one_term_each():
    fid = little_lines() + nm.simulate(1.5, 9, 1e4, 0.9, sigma=0, n_points=2048, dwell=5e-4)
    result = sample(nm.solvent_model(fid, LITTLE_WINDOWS, solvent=(-10, 10)), draws=250)
    assert float(result["order"]["probability"].sel(n_cos=1, n_sin=1)) > 0.9
    assert float(result["posterior"]["solvent_amplitude"].mean()) == pytest.approx(1e4, abs=1)


def test_the_solvents_amplitudes_do_not_keep_a_basis_for_each_draw():
    time, decays, weights = np.arange(2048) / 1000, np.linspace(5, 15, 200), np.zeros((200, 8, 2))
    weights[:, 0] = 3, 4
    signal = xr.Dataset(
        {
            "solvent_weight": (("chain", "draw", "order", "channel"), weights[None]),
            "solvent_decay": (("chain", "draw"), decays[None]),
        },
        {"channel": ["real", "imag"]},
    )
    tracemalloc.start()
    try:
        found, peak = solvent_amplitude(signal, time), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    np.testing.assert_allclose(found, 5 / np.linalg.norm(np.exp(-np.outer(decays, time)), axis=1))
    assert peak < 10 * 8 * time.nbytes


def test_no_window_is_a_trend():
    fid = nm.simulate(120, 10, 5, n_points=256, random_seed=0)
    fid = fid + 300 + 40j + 2000 * fid["time"] ** 2
    result = sample(nm.solvent_model(fid, [(100, 140)]))
    assert float(result["order"]["probability"].sel(n_cos=3, n_sin=1)) > 0.9
    assert_covers(nm.summary(result), {"amplitude": [5]})


def test_warns_when_the_highest_order_binds():
    model = nm.solvent_model(with_solvent(1e4), LITTLE_WINDOWS, solvent=(-10, 10), max_order=5)
    assert "Raise max_order" in messages(
        sample(model, draws=100, chains=2, allow=("Raise max_order", "not white", "at the edge"))
    )


def test_find_spends_no_lines_on_the_solvent():
    assert_covers(nm.summary(find(with_solvent(1e4), solvent=(-10, 10), draws=200)), LITTLE)
