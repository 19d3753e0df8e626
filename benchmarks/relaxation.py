"""Series and decays: known values, calibration, accuracy beside two-step methods, and speed."""

import argparse
import json
import resource
import warnings
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
import pymc as pm
from scipy.optimize import curve_fit

import nmrmodels as nm
from benchmarks import package, peers, ranks, records
from nmrmodels.distributions import LogUniform

DATA = records.SHARED / "data"
# The law, the shifts in ppm with the values known there, and a window for each.
SERIES = {
    "bruker-t1-series": ("inversion_recovery", {0.857: 0.867}, [(0.852, 0.865), (0.838, 0.852)]),
    "spinsolve-t1": ("inversion_recovery", {4.55: 2.577, 5.2: 2.527}, [(4.2, 4.9), (5.1, 5.6)]),
    "bruker-cpmg-espy": (
        "decay",
        {2.698: 0.338, 3.342: 0.337, 3.841: 0.297},
        [(2.68, 2.72), (3.32, 3.36), (3.82, 3.86)],
    ),
    "bruker-dosy-water": ("diffusion", {4.19: 2.509e-9}, [(4.18, 4.2)]),
}
NIST = {
    "Lanczos3": (
        [0.954981, 2.951595, 4.986357, 0.086816, 0.844008, 1.582569],
        [0.097042, 0.107663, 0.034436, 0.017198, 0.041489, 0.058372],
    ),
    "MGH17": (
        [0.01286753, 0.02212270, 1.935847, -1.464687, 0.375410],
        [0.00044861, 0.00089472, 0.220317, 0.221757, 0.00207232],
    ),
}
MODELS = ["series", "series with drift", "exponentials", "number of terms"]
RATE_RANGE = 0.3, 3.0  # what the delays of the accuracy study suit
BETA = 0.01  # of the calibration's amplitudes


def sampled(model, **settings):
    return package.timed(nm.sample, model, **{"random_seed": 0} | settings)


def noise(rng, *shape):
    return rng.standard_normal((*shape, 2)) @ [1, 1j]


def real_series():
    found = {}
    for name, (law, known, windows) in SERIES.items():
        fids = nm.read(DATA / name)
        strongest = fids[int(np.argmax(np.linalg.norm(fids.values, axis=1)))]
        whole = package.timed(nm.find_resonances, strongest, quick=True, random_seed=0)[0]
        routes = {"windows": (windows, {}), "found": (whole, {})}
        if law == "diffusion":
            routes["shape_error"] = windows, {"shape_error": "auto"}
        for route, (lines, options) in routes.items():
            model = nm.series_model(fids, lines, law, unit="ppm", **options)
            result, seconds, warned = sampled(model)
            table = nm.summary(result)
            rows = table.iloc[[(table["ppm"] - x).abs().argmin() for x in known]]
            column = next(x for x in ("T1", "T2", "D") if x in table)
            over_known = rows[[column, f"{column}_sd"]].values.T / list(known.values())
            found[f"{name}, {route}"] = {
                "over_known": over_known[0],
                "sd": over_known[1],
                "seconds": seconds,
                "warnings": [message[:90] for message in warned],
            }
    return found


def real_decays():
    found = {}
    for name, (certified, sds) in NIST.items():
        values = nm.read_decay(DATA / "nist-strd" / f"{name}.dat")
        model = nm.exponentials_model(values, None, len(sds) // 2, constant=name == "MGH17")
        mode, posterior = (
            nm.laplace(model, random_seed=0)["estimate"],
            sampled(model)[0]["posterior"],
        )
        names = [x for x in ("rate", "amplitude", "constant") if x in mode]
        found[name] = {
            "mode_error_in_sds": (np.hstack([mode[x].values for x in names]) - certified) / sds,
            "sd_over_certified": np.hstack([posterior[x].std(["chain", "draw"]) for x in names])
            / sds,
        }
    for path in (
        "nist-strd/Lanczos3.dat",
        "nist-strd/Lanczos1.dat",
        "cpmg-geospec-sandstone/CPMG_bunter.txt",
    ):
        result, seconds, warned = package.timed(
            nm.find_exponentials, nm.read_decay(DATA / path), random_seed=0
        )
        probability, mean = (
            result["order/probability"].values,
            result["posterior"].get("log_mean_rate"),
        )
        found[path] = {
            "probability": probability,
            "rates": nm.summary(result)["rate"].values,
            "log_mean_time": None if mean is None else 1 / float(mean.median()),
            "seconds": seconds,
            "warnings": warned,
        }
    return found


def scaled(rng, columns):
    """Amplitudes from their prior, for columns over (column, ...)."""
    norms = np.linalg.norm(columns.reshape(len(columns), -1), axis=1)
    return rng.standard_normal(len(columns)) / (BETA * norms)


def series_ranks(rng, drift):
    time, x, windows = 1e-3 * np.arange(96), np.geomspace(0.05, 4, 6), [(-60, -30), (-20, 10)]
    truth = {
        "frequency": rng.uniform(*np.transpose(windows)),
        "decay": rng.uniform(20, 60, 2),
        "rate": rng.uniform(0.5, 3, 2),
    }
    lines = np.exp(np.outer(2j * np.pi * truth["frequency"] - truth["decay"], time))
    laws = np.stack([np.ones((2, len(x))), np.exp(-np.outer(truth["rate"], x))], axis=1)
    columns = (laws[..., None] * lines[:, None, None]).reshape(4, len(x), -1)
    shift, phase = rng.normal(0, drift or (0, 0), (len(x), 2)).T
    turns = np.exp(1j * (2 * np.pi * np.outer(shift, time) + phase[:, None]))
    coefficients = scaled(rng, columns)
    fids = nm.as_fid(
        np.tensordot(coefficients, columns, 1) * turns + noise(rng, len(x), 96), dwell=1e-3
    )
    priors = {
        "decay": pm.Uniform.dist(20, 60),
        "rate": pm.Uniform.dist(0.5, 3),
        "phase": 0,
        "delay": 0,
    }
    model = nm.series_model(
        fids, windows, "inversion_recovery", x, drift=drift, priors=priors | {"beta": BETA}
    )
    truth |= {"coefficient": coefficients, "sigma": 1.0} | (
        {"trace_shift": shift[:1] - shift.mean()} if drift else {}
    )
    truth["frequency"] += shift.mean()
    return parameter_ranks(rng, model, truth)


def decay(rng, count):
    x, rate = (
        np.geomspace(0.01, 5, 30),
        np.sort(np.exp(rng.uniform(np.log(0.3), np.log(30), count))),
    )
    columns = np.exp(-np.outer(rate, x))
    amplitude = scaled(rng, columns) if count else np.zeros(0)
    priors = {"rate": LogUniform.dist(0.3, 30), "beta": BETA}
    truth = {"rate": rate, "amplitude": amplitude, "sigma": 1.0}
    return amplitude @ columns + rng.standard_normal(len(x)), x, priors, truth


def parameter_ranks(rng, model, truth):
    result = sampled(model, draws=250, chains=2, cores=1, random_seed=rng)[0]
    draws = {
        name: package.draws(result, name).reshape(500, -1)
        for name in truth
        if name in result["posterior"]
    }
    return {
        f"{name} {index}": ranks.fractional_rank(rng, draws[name][:, index], value)
        for name in draws
        for index, value in enumerate(np.atleast_1d(truth[name]))
    }


def trial(case):
    name, seed = case
    rng = np.random.default_rng([len(name), seed])
    if name.startswith("series"):
        return series_ranks(rng, (1.0, 0.1) if "drift" in name else False)
    if name == "exponentials":
        values, x, priors, truth = decay(rng, 2)
        return parameter_ranks(rng, nm.exponentials_model(values, x, 2, priors=priors), truth)
    values, x, priors, _ = decay(rng, count := rng.integers(3))
    settings = {"draws": 250, "chains": 2, "cores": 1, "random_seed": seed}
    result = package.timed(
        nm.find_exponentials, values, x, 2, priors=priors | {"n_terms": [1, 1, 1]}, **settings
    )[0]
    p = result["order/probability"].values
    return {"n_terms": p[:count].sum() + rng.random() * p[count]}


def calibration(sets, models):
    found = {x: own for x, own in records.load("relaxation_calibration").items() if x in MODELS}
    for name in models:
        by_set = in_parallel(trial, [(name, seed) for seed in range(sets)])
        found[name] = {key: ranks.judge([x[key] for x in by_set if key in x]) for key in by_set[0]}
        found[name]["sets"] = sets
    return found


def faint_pair(case):
    """Each method's relative errors in the rates. The two-step ones start at the truth."""
    rates, seed = case
    rng, time, x = np.random.default_rng(seed), 1e-3 * np.arange(512), np.geomspace(0.05, 6, 12)
    rates = np.array(rates or np.exp(rng.uniform(*np.log(RATE_RANGE), 2)))
    decay, sizes = 10.0, np.array([[1.2], [0.8]])
    frequency = np.array([-0.75, 0.75]) * decay / np.pi
    amplitudes = sizes * (1 - 2 * np.exp(-np.outer(rates, x)))
    lines = np.exp(np.outer(2j * np.pi * frequency - decay, time))
    fids = nm.as_fid(amplitudes.T @ lines + noise(rng, 12, 512), dwell=1e-3)
    windows, priors = [(-8, 0), (0, 8)], {"phase": 0, "delay": 0, "decay": pm.Uniform.dist(5, 20)}
    settings = {"draws": 250, "chains": 1, "cores": 1, "random_seed": seed}

    def curve_fitted(values, sds):
        def law(x, size, start, rate):
            return size + start * np.exp(-rate * x)

        limits = [-np.inf, -np.inf, 0], [np.inf, np.inf, 5 / (x[1] - x[0])]  # those of the prior
        starts = np.column_stack([sizes, -2 * sizes, rates])
        return [
            curve_fit(law, x, *own, bounds=limits, max_nfev=10_000)[0][2]
            for own in zip(values, starts, sds, strict=True)
        ]

    joint = sampled(
        nm.series_model(fids, windows, "inversion_recovery", x, priors=priors), **settings
    )[0]

    def alone(trace):
        return nm.laplace(nm.lines_model(trace, windows, priors=priors), draws=200)

    table = package.timed(nm.fit_series, fids, alone, signed=False, cores=1, random_seed=seed)[
        0
    ].table
    apart = (
        table.pivot(index="line", columns="trace", values=x).values
        for x in ("amplitude", "amplitude_sd")
    )
    spectra, bins = (
        np.fft.fft(fids.values, 8192).real - fids.values[:, :1].real / 2,
        np.fft.fftfreq(8192, 1e-3),
    )
    integrals = np.array(
        [spectra[:, (low <= bins) & (bins < high)].sum(axis=1) / 4096 for low, high in windows]
    )
    found = (
        np.median(package.draws(joint, "rate"), axis=0),
        curve_fitted(*apart),
        curve_fitted(integrals, 1 + 0 * integrals),
    )
    return np.array(found) / rates - 1


def accuracy(seeds):
    found = {"seeds": seeds}
    for title, rates in (("rates 0.8 and 1.6", (0.8, 1.6)), ("random rates", None)):
        errors = np.array(in_parallel(faint_pair, [(rates, seed) for seed in range(seeds)]))
        methods = zip(["series_model", "fit_series", "fourier"], errors.swapaxes(0, 1), strict=True)
        found[title] = {
            name: {"rms": np.mean(x**2, axis=0) ** 0.5, "mean": x.mean(axis=0)}
            for name, x in methods
        }
    return found


def timed_series(count):
    """The seconds and peak gigabytes of one process, after a small fit has warmed it up."""
    rng, time, x = (
        np.random.default_rng(0),
        2e-4 * np.arange(16_384),
        np.geomspace(0.01, 8, count or 16),
    )
    poles = 2j * np.pi * rng.uniform(-2000, 2000, 10) - rng.uniform(2, 8, 10)
    amplitudes = rng.uniform(1, 10, (10, 1)) * (
        1 - 1.9 * np.exp(-np.outer(rng.uniform(0.5, 3, 10), x))
    )
    fids = nm.as_fid(
        amplitudes.T @ np.exp(np.outer(poles, time)) + noise(rng, len(x), len(time)), dwell=2e-4
    )
    sampled(nm.series_model(fids[:3, :128], 1, "decay", x[:3]), draws=50)
    arguments = (
        (fids, 10, "inversion_recovery", x)
        if count
        else (nm.read(DATA / "spinsolve-pgste"), 1, "diffusion")
    )
    result, seconds, warned = package.timed(
        lambda **settings: nm.sample(nm.series_model(*arguments), **settings), random_seed=0
    )
    return {
        "seconds": seconds,
        "gigabytes": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6,
        "effective_draws": result["adequacy"].attrs["effective_draws"],
        "rates": nm.summary(result)["rate"].values,
        "drift": json.loads(result.attrs["settings"])["drift"],
        "warnings": warned,
    }


def speed():
    found = {"pyamares_seconds": peers.pyamares_seconds()}
    for name, count in (("16 traces", 16), ("160 traces", 160), ("spinsolve-pgste", None)):
        found[name] = in_parallel(timed_series, [count])[0]
    return found


def in_parallel(function, cases):
    with ProcessPoolExecutor(mp_context=get_context("forkserver")) as pool:
        return list(pool.map(function, cases))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    studies = {
        "real_series": real_series,
        "real_decays": real_decays,
        "calibration": lambda: calibration(arguments.sets, arguments.model),
        "accuracy": lambda: accuracy(arguments.sets),
        "speed": speed,
    }
    parser.add_argument("--study", nargs="+", choices=studies, default=list(studies))
    parser.add_argument("--sets", type=int, default=100, help="for calibration and accuracy")
    parser.add_argument("--model", nargs="+", choices=MODELS, default=MODELS, help="to calibrate")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", nm.FitWarning)
    for name in arguments.study:
        found = studies[name]()
        print(name, found, flush=True)
        records.save(f"relaxation_{name}", found)


if __name__ == "__main__":
    main()
