"""`sample` and `find_resonances` against brute-force integration of random models' own logp.

EXACTNESS_SEEDS sets the number of cases, and `random_choices` says how to leave options out.
"""

import os
import warnings

import arviz as az
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from brute_force import integrate
from pytensor import ifelse
from random_choices import CHOICES, THEMES, WITHOUT, region_companions
from random_models import random_case
from scipy import stats
from scipy.special import softmax

import nmrmodels as nm

N_SEEDS = int(os.environ.get("EXACTNESS_SEEDS", len(THEMES)))
CASES = [random_case(seed) for seed in range(N_SEEDS)]

STANDARD_ERRORS = 4.5  # hundreds of seeds make some ten thousand comparisons
EVIDENCE_FLOOR = 0.15
PROBABILITY_FLOOR = 0.04
# Beyond these, a case would pass by being vague.
LARGEST_BRUTE_FORCE_ERROR = 0.08
LARGEST_PROBABLE_COUNT_ERROR = 0.3
PROBABLE = 0.05
QUANTILES = (0.1, 0.5, 0.9)


@pytest.mark.parametrize(
    "case", [c for c in CASES if not c.is_search], ids=lambda c: f"seed{c.seed}"
)
def test_sample_matches_brute_force(case):
    model = case.model()
    exact = precise_integral(case, model)
    result = converged(case, nm.sample, model)
    evidence = result["sample_stats"]["log_marginal_likelihood"]
    estimate = float(evidence.mean()), evidence.attrs["standard_error"]
    faults = [
        *mismatch("log evidence", estimate, exact_evidence(exact), EVIDENCE_FLOOR),
        *posterior_mismatches(case, model, result, exact),
    ]
    assert not faults, "\n".join([str(case), *faults])


@pytest.mark.parametrize("case", [c for c in CASES if c.is_search], ids=lambda c: f"seed{c.seed}")
def test_find_resonances_matches_brute_force(case):
    options = case.search_options()
    models = [case.model(count) for count in range(options["max_lines"] + 1)]
    exact = [precise_integral(case, model) for model in models]
    result = converged(case, nm.find_resonances, case.fid(), **options)
    order = result["order"]

    log_evidence, error = np.transpose([exact_evidence(integral) for integral in exact])
    probability = softmax(log_evidence - np.arange(len(models)))
    sampled = order["status"].values == "sampled"
    found_error = np.where(sampled, order["log_evidence_se"], 0)
    sensitivity = np.diag(probability) - np.outer(probability, probability)
    faults = []
    for count in range(len(models)):
        found = float(order["probability"][count]), np.linalg.norm(sensitivity[count] * found_error)
        expected = probability[count], np.linalg.norm(sensitivity[count] * error)
        faults += mismatch(f"P({count})", found, expected, PROBABILITY_FLOOR)
        if sampled[count]:
            found = float(order["log_evidence"][count]), found_error[count]
            expected = exact_evidence(exact[count])
            faults += mismatch(f"log evidence of {count}", found, expected, EVIDENCE_FLOOR)
        precise = sampled[count] and found_error[count] < LARGEST_PROBABLE_COUNT_ERROR
        if probability[count] > PROBABLE and not precise:
            faults.append(f"{count} lines are probable, but have no precise evidence")

    best = int(order["probability"].values.argmax())
    faults += posterior_mismatches(case, models[best], result, exact[best])
    assert not faults, "\n".join([str(case), *faults])


@pytest.mark.skipif(bool(WITHOUT), reason="some options are left out")
def test_the_default_seeds_cover_every_choice():
    cases = [random_case(seed).choices for seed in range(len(THEMES))]
    for topic, choices in CHOICES.items():
        assert {case[topic] for case in cases} == set(choices), topic
    companions = set().union(*map(region_companions, cases))
    assert companions == {"solvent", "correlated_noise", "uneven"}


def test_brute_force_matches_a_known_integral():
    with pm.Model() as model:
        ordered = pm.distributions.transforms.ordered
        pm.Normal("pair", shape=2, transform=ordered, initval=[-1, 1])  # holds half the mass
        angle = pm.VonMises("angle", 3, 1)
        pm.Potential("half_turn", pt.switch(pt.sin(angle - 3) > 0, 0, -np.inf))
        centre = ifelse(pm.Bernoulli("far", 0.3), np.float64(2), np.float64(0))
        pm.Normal("seen", pm.Normal("mean", centre, 1), 0.1, observed=1.5)
    joint = np.array([0.7, 0.3]) * stats.norm.pdf(1.5, [0, 2], np.hypot(1, 0.1))

    exact = integrate(model)
    assert exact.standard_error < 0.05
    assert exact.log_evidence == pytest.approx(
        np.log(joint.sum() / 4), abs=3 * exact.standard_error
    )
    far, error = exact.mean(exact.values["far"])
    assert far == pytest.approx(joint[1] / joint.sum(), abs=3 * error)


def precise_integral(case, model):
    exact = integrate(model, case.seed)
    if not exact.standard_error < LARGEST_BRUTE_FORCE_ERROR:
        # That says nothing of the samplers, but the default seeds must all test them.
        outcome = pytest.fail if case.seed < len(THEMES) else pytest.skip
        outcome(f"brute force is too vague for {case}: ± {exact.standard_error:.2f}")
    return exact


def exact_evidence(integral):
    return integral.log_evidence, integral.standard_error


def converged(case, sampler, *args, **options):
    """Weak lines and arbitrary priors earn other warnings, but never those about convergence."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", nm.FitWarning)
        result = sampler(*args, **options, random_seed=case.seed, cores=1, progressbar=False)
    for message in (str(warning.message) for warning in caught):
        assert "not converged" not in message and "chains disagree" not in message, str(case)
    return result


def mismatch(label, found, expected, floor):
    """A list of one message if two (value, standard error) pairs disagree, else an empty one."""
    tolerance = max(floor, STANDARD_ERRORS * np.hypot(found[1], expected[1]))
    if abs(found[0] - expected[0]) <= tolerance:
        return []
    return [
        f"{label} is {found[0]:.3f} ± {found[1]:.3f}, "
        f"and by brute force {expected[0]:.3f} ± {expected[1]:.3f}"
    ]


def posterior_mismatches(case, model, result, exact):
    """Compare the probability that each variable lies below each of its exact `QUANTILES`."""
    posterior = result["posterior"]
    shape = posterior.sizes["chain"], posterior.sizes["draw"]
    draws = {}
    for name in exact.values:
        if "shape_error" in name and name not in posterior:  # the search settled on exact lines
            continue
        values = posterior[f"model_{name}" if f"model_{name}" in posterior else name].values
        draws[name] = values.reshape(-1, *values.shape[2:])
    found = statistics(case, model, draws)

    faults = []
    for label, values in statistics(case, model, {x: exact.values[x] for x in draws}).items():
        for bound in np.unique(exact.quantiles(values, QUANTILES)):
            below = (found[label] <= bound + 1e-9 * abs(bound)).reshape(shape).astype(float)
            estimate, expected = (below.mean(), error_of_mean(below)), exact.mean(values <= bound)
            faults += mismatch(f"P({label} ≤ {bound:.4g})", estimate, expected, PROBABILITY_FLOOR)
    return faults


def statistics(case, model, values):
    """Scalars for each draw, in a form that results' choices of labels and signs leave alone."""
    scalars = {}
    for name, value in values.items():
        by_line = model.named_vars_to_dims.get(name) == ("line",)
        if by_line and case.has_interchangeable_lines:
            value = np.take_along_axis(value, values["frequency"].argsort(axis=1), axis=1)
        if name == "phase":
            # Signed amplitudes make phase + π the same signal.
            turns = 1 if case.choices["amplitudes"] == "positive" else 2
            scalars[f"cos({turns}·phase)"] = np.cos(turns * value)
            scalars[f"sin({turns}·phase)"] = np.sin(turns * value)
        elif value.ndim == 1:
            scalars[name] = value.astype(float)
        else:
            columns = value.reshape(len(value), -1).T.astype(float)
            scalars |= {f"{name}[{index}]": column for index, column in enumerate(columns)}
    if "frequency[1]" in scalars:  # what Potentials between lines act on
        scalars["gap"] = np.abs(scalars["frequency[1]"] - scalars["frequency[0]"])
    return scalars


def error_of_mean(draws):
    """The larger of the errors within and between chains, since either can miss a correlation."""
    if np.ptp(draws) == 0:
        return 0.0
    within = draws.std() / np.sqrt(az.ess(draws, method="mean"))
    return max(float(within), draws.mean(axis=1).std(ddof=1) / np.sqrt(len(draws)))
