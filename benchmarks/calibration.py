"""Simulation-based calibration: the truth's rank in the posterior, over data drawn from the prior.

The band is 99% for each quantity, so among some ninety quantities an exact sampler leaves it
about once in a study. Models that are not named keep their stored results.
"""

import argparse
import logging
from concurrent.futures import ProcessPoolExecutor
from functools import partial, partialmethod
from multiprocessing import get_context
from unittest.mock import patch

import numpy as np
import pymc as pm

import nmrmodels as nm
from benchmarks import package, prior_draws, ranks, records
from nmrmodels.core.first_fit import Peaks
from nmrmodels.core.shape_error import ShapeError
from nmrmodels.measurement import Measurement
from nmrmodels.other_lines import spectrum_of

OPTIONS = {
    "correlated": {"correlated_noise": True},
    "region": {"region": prior_draws.REGION},
    "envelope": {"lineshape": "shared"},
    "shape_error": {"shape_error": prior_draws.SHAPE_ERROR},
    "apodised": {"noise": nm.Noise(line_broadening=prior_draws.LINE_BROADENING)},
    "coloured": {"noise": nm.Noise(autoregression=[prior_draws.AUTOREGRESSION])},
    "positive": {"amplitudes": "positive"},
    "unknown_envelope": {"lineshape": "shared"},
}
# A model's place here seeds its data sets, so new ones go last.
MODELS = ("lines", "correlated", "ratio", "solvent", "count", *list(OPTIONS)[1:], "beside_solvent")
MODELS += ("known_shape_error", "whole")
SEARCHES = {
    "count": {},
    "beside_solvent": {"solvent": prior_draws.SOLVENT_WINDOW, "max_order": prior_draws.MAX_ORDER},
}
PRIORS = {
    "solvent": prior_draws.SOLVENT_PRIORS,
    "count": prior_draws.COUNT_PRIORS,
    "envelope": prior_draws.STRONG_PRIORS,
    "unknown_envelope": prior_draws.STRONG_PRIORS,
    "shape_error": prior_draws.STRONG_PRIORS,
    "known_shape_error": prior_draws.STRONG_PRIORS,
    "positive": prior_draws.COUNT_PRIORS,
    "beside_solvent": prior_draws.BESIDE_PRIORS,
}


def true_shape_error(measurement, truth):
    """The shape error about the true lines, where a user's fit has only a first fit of them."""
    poles = 2j * np.pi * truth["frequency"] - truth["decay"]
    norms = np.linalg.norm(measurement.whitening.sinusoids(poles), axis=1)
    peaks = Peaks(poles, truth["amplitude"] * norms / truth["sigma"])
    shape = ShapeError.around(peaks, measurement.whitening)
    return shape if len(shape.sizes) else None


def whole_spectrum(fid, truth, **settings):
    """The posterior of the surveyed lines that are nearest to the true ones."""

    def hierarchy(name, dims):
        typical = pm.Normal("typical", *prior_draws.TYPICAL)
        return pm.LogNormal(name, typical, prior_draws.DECAY_SPREAD, dims=dims)

    priors = {"decay": hierarchy, "delay": 0, "shape": 0}  # as the data are drawn
    with nm.spectrum_model(fid, priors=priors, random_seed=settings["random_seed"]) as model:
        pm.Potential("tilt", model["typical"] / prior_draws.TYPICAL[1])
    posterior = nm.sample(model, **settings)["posterior"].to_dataset()
    gaps = np.abs(
        posterior["frequency"].mean(["chain", "draw"]).values - truth["frequency"][:, None]
    )
    return {"posterior": posterior.isel(line=gaps.argmin(axis=1))}


def fit(model, fid, truth, integrate_sigma, **settings):
    if model == "whole":
        return whole_spectrum(fid, truth, **settings)
    priors = {
        name: pm.LogNormal.dist(np.log(median), sd)
        for name, (median, sd) in PRIORS.get(model, prior_draws.LINE_PRIORS).items()
        if not (name == "sigma" and integrate_sigma)
    }
    windows = prior_draws.WINDOWS
    if model in SEARCHES:
        settings |= SEARCHES[model]
        return nm.find_resonances(fid, max_lines=prior_draws.MAX_LINES, priors=priors, **settings)
    if model == "ratio":
        built = nm.ratio_model(fid, *prior_draws.RATIO_WINDOWS, priors=priors)
    elif model == "solvent":
        solvent = {"solvent": prior_draws.SOLVENT_WINDOW, "max_order": prior_draws.MAX_ORDER}
        built = nm.solvent_model(fid, windows, priors=priors, **solvent)
    elif model == "envelope":  # the prior's own shapes, which a user's fit takes from the data
        with patch.object(Measurement, "envelope", return_value=prior_draws.SHAPES):
            built = nm.lines_model(fid, windows, priors=priors, lineshape="shared")
    elif model == "known_shape_error":
        with patch.object(Measurement, "shape_error", partialmethod(true_shape_error, truth)):
            built = nm.lines_model(fid, windows, priors=priors, **OPTIONS["shape_error"])
    else:
        built = nm.lines_model(fid, windows, priors=priors, **OPTIONS.get(model, {}))
    return nm.sample(built, **settings)


def parameter_ranks(rng, result, truth):
    for name, value in truth.items():
        draws = package.draws(result, name)
        if name == "amplitude":
            draws = np.abs(draws)
        if np.ndim(value) == 0 and draws.ndim == 2:
            yield f"{name} gap", ranks.fractional_rank(rng, np.diff(draws)[:, 0], value)
        elif np.ndim(value) == 0:
            yield name, ranks.fractional_rank(rng, draws, value)
        else:
            for line, true in enumerate(value):
                yield f"{name}[{line}]", ranks.fractional_rank(rng, draws[:, line], true)


def reliability(probability, counts):
    """Among counts given a probability in each bin, how often the count was the true one."""
    happened = np.arange(probability.shape[1]) == np.array(counts)[:, None]
    bins = np.digitize(probability, [0.05, 0.3, 0.7, 0.95])
    return [
        {
            "stated": probability[bins == i].mean(),
            "observed": happened[bins == i].mean(),
            "cases": np.sum(bins == i),
        }
        for i in np.unique(bins)
    ]


def trial(model, integrate_sigma, seed):
    """One data set's ranks, whether its fit warned, and for a search P(m) and the true count."""
    logging.getLogger("nmrmodels").setLevel(logging.ERROR)
    rng = np.random.default_rng([MODELS.index(model), seed])
    values, truth = getattr(prior_draws, model)(rng)
    fid = nm.as_fid(values, dwell=prior_draws.DWELL)
    # Choosing data sets by the data alone leaves the ranks uniform.
    while model == "whole" and not len(spectrum_of(fid, {}).peaks):
        values, truth = prior_draws.whole(rng)
        fid = fid.copy(data=values)
    settings = {"random_seed": seed, "cores": 1}
    result, _, messages = package.timed(fit, model, fid, truth, integrate_sigma, **settings)
    if model not in SEARCHES:
        return dict(parameter_ranks(rng, result, truth)), bool(messages), None, None
    p = np.nan_to_num(package.by_count(result, "probability", prior_draws.MAX_LINES + 1))
    m = truth["n_lines"]
    return {"n_lines": p[:m].sum() + rng.random() * p[m]}, bool(messages), p, m  # ties, broken


def study(model, sets, integrate_sigma):
    with ProcessPoolExecutor(mp_context=get_context("forkserver")) as pool:
        trials = pool.map(partial(trial, model, integrate_sigma), range(sets))
        # Fits that warn are kept: leaving them out would flatter the sampler.
        by_set, warnings, probabilities, counts = zip(*trials, strict=True)
    found, warned = {name: [x[name] for x in by_set] for name in by_set[0]}, sum(warnings)
    record = {"sets": sets, "integrate_sigma": integrate_sigma, "fits_warned": warned}
    record["quantities"] = {name: ranks.judge(values) for name, values in found.items()}
    if model in SEARCHES:
        record["reliability"] = reliability(np.array(probabilities), counts)
    return record | {"ranks": {name: np.round(values, 4) for name, values in found.items()}}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--model", nargs="+", choices=MODELS, default=MODELS)
    parser.add_argument("--sets", type=int, default=300)
    parser.add_argument(
        "--integrate-sigma",
        action="store_true",
        help="fit with the default prior 1/σ; ranks stay uniform, as amplitudes scale with σ",
    )
    args = parser.parse_args()
    for model in args.model:
        record = study(model, args.sets, args.integrate_sigma)
        models = records.load("calibration").get("models", {}) | {model: record}
        for name, verdict in models[model]["quantities"].items():
            p_value, coverage = verdict["p_value"], verdict["coverage_95"]
            print(f"{model:18}{name:18} p = {p_value:.3f}, coverage {coverage:.1%}", flush=True)
        records.save("calibration", {"models": models})
    figure = ranks.plot({model: models[model]["ranks"] for model in MODELS if model in models})
    records.save_figure(figure, "calibration")


if __name__ == "__main__":
    main()
