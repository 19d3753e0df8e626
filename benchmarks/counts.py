"""How often pure noise is found to have no lines, and how repeatable the 3-line evidence is."""

import numpy as np
import pymc as pm

import nmrmodels as nm
from benchmarks import package, records, signals


def lines_in_noise(seed):
    fid = nm.simulate(n_points=256, dwell=1 / 3000, random_seed=seed)
    return package.timed(nm.find_resonances, fid, random_seed=seed)[0]["posterior"].sizes["line"]


def three_line_runs():
    signal = signals.three_lines()
    priors = {"frequency": pm.Uniform.dist(-500, 500), "decay": pm.LogNormal.dist(np.log(20), 1)}
    model = nm.lines_model(package.as_fid(signal), 3, phase="independent", priors=priors)
    results = [package.timed(nm.sample, model, random_seed=seed)[0] for seed in range(10)]
    evidences = [float(x["sample_stats"]["log_marginal_likelihood"].mean()) for x in results]
    errors = [abs(package.mean_lines(x)["frequency"] - signal.frequency).max() for x in results]
    return {"log_evidence_sd": np.std(evidences, ddof=1), "largest_frequency_error": max(errors)}


def main():
    results = {
        "noise_with_no_lines_of_100": sum(lines_in_noise(seed) == 0 for seed in range(100)),
        "three_lines": three_line_runs(),
    }
    print(results)
    records.save("counts", results)


if __name__ == "__main__":
    main()
