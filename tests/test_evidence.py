"""Evidences and probabilities of counts, against brute force, quadrature and each other."""

import numpy as np
import pymc as pm
import pytest
from examples import (
    THREE,
    assert_covers,
    find,
    log_evidence,
    needs_shared,
    reference_case,
    reference_priors,
    sample,
    three_lines,
)
from reference import log_marginal
from scipy import stats
from scipy.special import gammaln, logsumexp, softmax

import nmrmodels as nm

CASES = [(index, phase) for index in range(4) for phase in ("independent", "common")]
CASES += [(2, "automatic"), (3, "automatic")]
WRONG_COUNT = "not white", "do not pin down"
# The stored evidence of two lines in pure noise is 0.2 too low. A seventh of it comes from lines
# within 1 Hz of each other, which its draws from the prior seldom met.
UNDERSAMPLED = 0, "independent", 2


def log_evidence_of_a_pair(fid, beta=0.01):
    """Under the reference priors, by importance sampling with half the pairs drawn close."""
    rng, d, n, log_weights = np.random.default_rng(0), fid.values, fid.size, []
    for _ in range(100):
        f = rng.uniform(-500, 500, (2, 10_000))
        f[1, ::2] = f[0, ::2] + 5 * rng.standard_cauchy(5000)
        steps = (2j * np.pi * f - rng.lognormal(np.log(20), 1, f.shape)) * float(fid["time"][1])
        a, b = (np.vander(np.exp(step), n, increasing=True) for step in steps)
        a, b = (x / np.linalg.norm(x, axis=1, keepdims=True) for x in (a, b))
        overlap, on_a, on_b, diagonal = (
            np.vecdot(a, b),
            np.vecdot(a, d),
            np.vecdot(b, d),
            1 + beta**2,
        )
        determinant = diagonal**2 - abs(overlap) ** 2
        explained = diagonal * (abs(on_a) ** 2 + abs(on_b) ** 2)
        explained -= 2 * (on_a.conj() * overlap * on_b).real
        squares = np.linalg.norm(d) ** 2 - explained / determinant
        log_l = np.log(beta**4 / determinant / 2) + gammaln(n) - n * np.log(np.pi * squares)
        over_prior = 0.5 + 500 * stats.cauchy.pdf(f[1] - f[0], scale=5)
        log_weights.append(np.where(abs(f[1]) < 500, log_l - np.log(over_prior), -np.inf))
    return logsumexp(log_weights) - np.log(np.size(log_weights))


@needs_shared
@pytest.mark.parametrize(("index", "phase"), CASES)
def test_sample_matches_brute_force(index, phase):
    fid, case = reference_case(index)
    values = zip(case["log_evidence"][phase], case["standard_error"][phase], strict=True)
    for count, (expected, error) in enumerate(values):
        if (index, phase, count) == UNDERSAMPLED:
            stored, expected = expected, log_evidence_of_a_pair(fid)
            assert expected - stored == pytest.approx(0.2, abs=0.07)
        if error <= 0.1:
            model = nm.lines_model(fid, count, phase=phase, priors=reference_priors(phase))
            result = sample(model, allow=WRONG_COUNT)
            tolerance = 0.15 if error <= 0.04 else 0.45 if count == 3 else 0.3
            assert log_evidence(result) == pytest.approx(expected, abs=tolerance)


@needs_shared
@pytest.mark.parametrize(("index", "phase"), CASES)
def test_find_matches_brute_force(index, phase):
    fid, case = reference_case(index)
    expected = np.array(case["log_evidence"][phase])
    order = find(
        fid,
        max_lines=3,
        phase=phase,
        priors=reference_priors(phase),
        allow=(*WRONG_COUNT, "max_lines"),
    )["order"]
    probability = order["probability"].values
    np.testing.assert_allclose(probability, softmax(expected - np.arange(4)), atol=0.05)
    best = probability.argmax()
    assert order["log_evidence"].values[best] == pytest.approx(expected[best], abs=0.3)


def test_three_lines_are_always_found_with_a_repeatable_evidence():
    priors = {name: reference_priors("independent")[name] for name in ("frequency", "decay")}
    model = nm.lines_model(three_lines(), 3, phase="independent", priors=priors)
    results = [sample(model, random_seed=seed) for seed in range(10)]
    for result in results:
        assert_covers(nm.summary(result), THREE)
    assert np.std([log_evidence(result) for result in results], ddof=1) < 0.1


@pytest.mark.parametrize(("mean", "sd"), [(100.0, 3.0), (100.4, 0.1)])
def test_a_declared_prior_acts_as_quadrature_predicts(mean, sd):
    fid = nm.simulate(100, 12, 3, 0.5, n_points=200, random_seed=1)
    grid, t = np.linspace(97, 103, 1201), fid["time"].values
    lines = np.exp(np.outer(2j * np.pi * grid - 12, t))
    joint = [log_marginal(fid.values, np.array([b, 1j * b]), 0.05) for b in lines]
    joint += stats.norm.logpdf(grid, mean, sd)

    priors = {"frequency": pm.Normal.dist(mean, sd), "decay": 12, "beta": 0.05}
    result = sample(nm.lines_model(fid, 1, phase="independent", priors=priors))
    assert log_evidence(result) == pytest.approx(logsumexp(joint, b=grid[1] - grid[0]), abs=0.05)
    assert nm.summary(result)["frequency"][0] == pytest.approx(softmax(joint) @ grid, abs=0.015)


def test_every_delay_that_fits_is_counted():
    """Two lines are in phase, up to sign, at a whole comb of delays."""
    fid = nm.simulate([-200, 150], 20, [4, 3], 0.3, n_points=128, random_seed=2)
    priors = {"frequency": [-200, 150], "decay": 20, "beta": 0.05}
    lines = np.exp(np.outer(2j * np.pi * np.array([-200, 150]) - 20, fid["time"].values))
    delays, phases = np.linspace(-0.012, 0.012, 481), np.arange(40) * np.pi / 40
    turns = np.exp(1j * (phases[:, None] + 2 * np.pi * delays[:, None, None] * [-200, 150]))
    joint = np.array([
        [log_marginal(fid.values, turn[:, None] * lines, 0.05) for turn in row]
        for row in turns
    ]) + stats.norm.logpdf(delays, 0, 0.003)[:, None]  # fmt: skip
    result = sample(nm.lines_model(fid, 2, priors=priors))
    assert log_evidence(result) == pytest.approx(logsumexp(joint, b=5e-5 / 40), abs=0.1)
    assert_covers(nm.summary(result), {"amplitude": [4, 3]})


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"phase": "automatic"},
        {"lineshape": "voigt", "offset": True, "correlated_noise": True},
        {"region": (-300, 150), "priors": {"sigma": pm.HalfNormal.dist(2)}},
        {"priors": {"phase": pm.Uniform.dist(0, 2 * np.pi), "decay": pm.HalfNormal.dist(30)}},
    ],
    ids=lambda options: "+".join(options),
)
def test_jumps_and_smc_agree(options):
    fid = nm.simulate([-210, 40, 75], [15, 10, 30], [6, 8, 7], 0.7, n_points=256, random_seed=0)
    found, given = find(fid, **options), sample(nm.lines_model(fid, 3, **options))
    assert log_evidence(nm.select(found, 3)) == pytest.approx(log_evidence(given), abs=0.3)
    first, second = nm.summary(nm.select(found, 3)), nm.summary(given)
    np.testing.assert_allclose(first["frequency_sd"], second["frequency_sd"], rtol=0.25)


def test_a_hierarchical_prior_is_sampled_count_by_count():
    def decay(name, dims):
        return pm.LogNormal(name, pm.Normal("typical", 3, 0.5), 0.3, dims=dims)

    fid = nm.simulate([-100, 200], 20, 5, n_points=128, random_seed=0)
    options = {"phase": "independent", "priors": {"decay": decay}}
    found = find(fid, **options)
    assert found["posterior"].sizes["line"] == 2
    assert "typical" in found["posterior"]
    expected = log_evidence(sample(nm.lines_model(fid, 2, **options), random_seed=1))
    assert log_evidence(found) == pytest.approx(expected, abs=0.2)
