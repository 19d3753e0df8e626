"""nutpie samples a warm-started model. PyMC prefers it once installed, so it is no dependency."""

import numpy as np
import pymc as pm
import pytest

import nmrmodels as nm

pytest.importorskip("nutpie")


def test_nutpie_matches_our_sampler():
    model = nm.lines_model(nm.simulate(50, 10, 10, n_points=128, random_seed=0), [(40, 60)])
    started = nm.warm_start(model, random_seed=0)
    idata = pm.sample(
        model=started, nuts_sampler="nutpie", chains=2, cores=1, random_seed=0, progressbar=False
    )
    theirs = nm.summary(nm.recover(idata, model, random_seed=0))
    ours = nm.summary(nm.sample(model, random_seed=0, progressbar=False))
    for name in ("frequency", "decay", "amplitude"):
        error = ours[f"{name}_sd"].item()
        assert theirs[name].item() == pytest.approx(ours[name].item(), abs=0.2 * error)
        np.testing.assert_allclose(theirs[f"{name}_sd"], error, rtol=0.15)
