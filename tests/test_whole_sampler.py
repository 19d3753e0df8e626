"""A whole spectrum's sampler against its PyMC model, and that against dense algebra."""

import numpy as np
import pytest
from scipy import stats
from scipy.linalg import block_diag
from scipy.special import logsumexp

import nmrmodels as nm
from nmrmodels.inference.whole.analysis import _log_priors
from nmrmodels.models.spectrum import settled_of
from nmrmodels.spectrum.bins import to_spectrum
from nmrmodels.spectrum.density import Density

TIME = 1e-3 * np.arange(512)


@pytest.fixture(scope="module")
def model():
    """Two strong lines, and a faint one that may not exist."""
    noise = np.random.default_rng(2).standard_normal((len(TIME), 2)) @ [1, 1j]
    poles = 2j * np.pi * np.array([-200, 30, 250]) - 12
    values = np.array([40, 0.7, 60]) @ np.exp(np.outer(poles, TIME)) + noise
    fid = nm.as_fid(3 * np.exp(1j) * values, dwell=1e-3)
    return nm.spectrum_model(fid, random_seed=0)


def test_the_potential_is_a_dense_normal_density(model):
    candidates, unit = settled_of(model).candidates, settled_of(model).spectrum.unit
    fit, rng = candidates.fit, np.random.default_rng(0)
    point = {
        "exists": np.array([1, 0, 1]),
        "frequency": fit.poles.imag / (2 * np.pi) + 0.01,
        "decay": 0.1 - fit.poles.real,
        "shape": 0.01 * rng.standard_normal(24),
        "phase": fit.phase + 0.01,
        "delay": 1e-5,
    }
    poles = 2j * np.pi * point["frequency"] - point["decay"]
    terms = np.exp(np.outer(fit.bins.envelope.poles, TIME))
    envelope, changed = (
        fit.envelope_weights @ terms,
        fit.bins.envelope.weights(point["shape"]) @ terms,
    )
    left = fit.bins.values - (changed - envelope) * (
        fit.amplitudes @ np.exp(np.outer(fit.poles, TIME))
    )
    lines = np.exp(1j * (point["phase"] + 1e-5 * poles.imag[:, None]) + np.outer(poles, TIME))
    lines = to_spectrum(lines * envelope) * point["exists"][:, None]
    first = fit.bins.transients * fit.bins.transient_sds[:, None]
    real, imag = candidates.amplitude_sds.T[..., None]
    columns = np.vstack([lines * real, 1j * lines * imag, first, 1j * first]).view(float)
    whitening = block_diag(
        *(x.whiten(np.eye(len(x.segment.omega)) + 0j) for x in candidates.found.blocks)
    )
    root = np.linalg.inv(whitening)
    rows = np.vstack([columns, root.view(float), (1j * root).view(float)])
    covariance = stats.Covariance.from_cholesky(np.linalg.cholesky(unit**2 * rows.T @ rows))
    expected = stats.multivariate_normal(cov=covariance).logpdf(
        unit * to_spectrum(left).view(float)
    )
    found = model["fid"].eval({model[k]: v for k, v in point.items()}, mode="FAST_COMPILE")
    assert found == pytest.approx(expected, abs=0.02)


def test_the_gradient_is_that_of_the_density(model):
    density = Density(settled_of(model).candidates, _log_priors(model, settled_of(model)))
    root, exists = density.equations.root, np.ones((5, 3), bool)
    steps, change = np.random.default_rng(0).standard_normal((2, 5, len(root))) @ root.T
    above, below = (density(2 * steps + x * change, exists)[0] for x in (1e-5, -1e-5))
    for is_rough in (False, True):
        slope = np.vecdot(density(2 * steps, exists, is_rough)[1], change)
        np.testing.assert_allclose(slope, (above - below) / 2e-5, atol=0.02)


def test_draws_agree_with_importance_sampling_of_the_model(model):
    """The model's own log density integrates the amplitudes out, and expands nothing."""
    posterior = nm.sample(model, draws=2000, random_seed=0, progressbar=False)["posterior"]
    drawn = {x: posterior[x].values.reshape(8000, -1) for x in posterior.data_vars}
    fit, rng = settled_of(model).candidates.fit, np.random.default_rng(1)
    drawn["phase"] = (drawn["phase"] - fit.phase + np.pi / 2) % np.pi + fit.phase - np.pi / 2
    names, there = ["frequency", "decay", "phase", "delay", "shape"], drawn["exists"][:, 1] > 0
    points = np.hstack([drawn[x] for x in names])
    log_priors = _log_priors(model, settled_of(model))

    def weighed(exists):
        kept = np.ones(points.shape[1], bool)
        kept[[1, 4]] = exists  # an absent line's priors integrate to 1
        own = points[there == exists]
        scale = own.std(axis=0)[kept]
        proposal = stats.multivariate_t(
            own.mean(axis=0)[kept] / scale, np.cov((own[:, kept] / scale).T), df=30, seed=rng
        )
        tried = np.repeat(own[:1], 1500, axis=0)
        tried[:, kept] = scale * (white := proposal.rvs(len(tried)))
        frequency, decay, phase, delay, shape = np.split(tried, [3, 6, 7, 8], axis=1)
        flags = np.array([1, exists, 1])
        by_line = log_priors["frequency"](frequency) + log_priors["decay"](decay)
        logs = by_line[:, flags > 0].sum(axis=1) + log_priors["exists"](flags[None]).sum()
        logs += log_priors["shape"](shape).sum(axis=1) + log_priors["delay"](delay[:, 0])
        for row in np.flatnonzero(np.isfinite(logs)):
            cell, values = (
                [None],
                (frequency[row], decay[row], shape[row], *phase[row], *delay[row]),
            )
            model["fid"].owner.op.perform(None, [flags, *values], [cell])
            logs[row] += cell[0]
        return tried, np.nan_to_num(logs, nan=-np.inf) - proposal.logpdf(white) + np.log(
            scale
        ).sum()

    (_, absent), (tried, present) = weighed(False), weighed(True)
    assert 0.15 < there.mean() < 0.85
    assert logsumexp(present) - logsumexp([present, absent]) == pytest.approx(
        np.log(there.mean()), abs=0.12
    )
    weights = np.exp(present - logsumexp(present))
    mean, sd = points[there].mean(axis=0), points[there].std(axis=0)
    assert np.abs((weights @ tried - mean) / sd).max() < 0.2
    np.testing.assert_allclose(np.sqrt(weights @ (tried - mean) ** 2), sd, rtol=0.15)
