"""Intervals from a region, with a line 1000 times stronger just outside, against a full fit."""

import numpy as np

import nmrmodels as nm
from benchmarks import package, records

TRUTH = {"frequency": [60, 140], "decay": [6, 9], "amplitude": [3, 2]}
WINDOWS, REGION, SEEDS = [(50, 70), (130, 150)], (0, 200), 20


def study(gap, phase):
    covered, ratios = [], []
    for seed in range(SEEDS):
        outside = {"frequency": REGION[1] + gap, "decay": 8, "amplitude": 3000}
        lines = {name: [*values, outside[name]] for name, values in TRUTH.items()}
        fid = nm.simulate(**lines, phase=0.5, n_points=2048, random_seed=seed)
        models = (
            nm.lines_model(fid, WINDOWS, region=REGION, phase=phase),
            nm.lines_model(fid, [*WINDOWS, (201, 300)], phase=phase),
        )
        part, whole = (package.timed(nm.sample, model, random_seed=seed)[0] for model in models)
        for name, truth in TRUTH.items():
            low, high = np.quantile(package.draws(part, name), [0.025, 0.975], axis=0)
            full = np.ptp(np.quantile(package.draws(whole, name), [0.025, 0.975], axis=0), axis=0)
            covered.append((low <= truth) & (truth <= high))
            ratios.append((high - low) / full[:2])
    by_quantity = np.reshape(ratios, (SEEDS, len(TRUTH), 2)).mean(axis=0).max(axis=1)
    return {
        "coverage_95": np.mean(covered),
        "width_ratio": dict(zip(TRUTH, by_quantity, strict=True)),
    }


def main():
    # With a common phase, the full fit also learns that phase from the strong line.
    cases = [(5, "independent"), (20, "independent"), (80, "independent"), (20, "common")]
    results = {f"{gap} Hz outside, {phase}": study(gap, phase) for gap, phase in cases}
    print(results)
    records.save("regions", results)


if __name__ == "__main__":
    main()
