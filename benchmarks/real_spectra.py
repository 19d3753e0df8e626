"""Real spectra at default settings: times, known areas, and agreement between two seeds."""

import argparse

import numpy as np

import nmrmodels as nm
from benchmarks import package, peers, records

# Windows in ppm, whose areas are given over that of the last.
STRYCHNINE = [(5.7, 6.1), (3.55, 4.5), (3.0, 3.42), (2.55, 2.98), (2.22, 2.52), (1.75, 2.1)]
SAMPLES = {
    "bruker-gaba-1h": [(2.7, 3.35), (2.1, 2.6), (1.6, 2.1)],
    "varian-sibutramine-qnmr": [(7.2, 7.8), (6.1, 6.7)],
    "bruker-strychnine": [*STRYCHNINE, (1.15, 1.6), (7.95, 8.3)],
    "bruker-aspirin": [],
    "jcamp-ethylcrotonate-oxford": [],
    "jcamp-ibuprofen-nanalysis": [],
    "jeol-resveratrol": [],
    "nifti-mrs-brain": [],
    "spinsolve-glycine-mix": [],
    "varian-pyihm-bam": [],
}
LISTED = 12  # the largest multiplets


def study(name, unit):
    fid, windows, runs = nm.read(records.SHARED / "data" / name), SAMPLES[name], []
    for seed in range(2 if windows else 1):
        result, seconds, warned = package.timed(nm.find_resonances, fid, random_seed=seed)
        run = {"lines": result["posterior"].sizes["line"], "seconds": seconds, "warnings": warned}
        if windows:
            draws = np.array([nm.integrate(result, x, "ppm").values.ravel() for x in windows])
            ratios = draws[:-1] / draws[-1]
            run |= {"area_over_last": ratios.mean(axis=1), "sd": ratios.std(axis=1)}
        runs.append(run | {"pyamares_fits": seconds / unit})
    table = nm.multiplets(result).nlargest(LISTED, "area").sort_values("ppm")
    rows = [f"{x.ppm:.3f} {x.pattern} {np.round(x.J, 2)}" for x in table.itertuples()]
    return {"runs": runs, "multiplets": rows}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sample", nargs="+", choices=SAMPLES, default=list(SAMPLES))
    results = {"pyamares_seconds": peers.pyamares_seconds()}
    for name in parser.parse_args().sample:
        results[name] = study(name, results["pyamares_seconds"])
        print(name, results[name], flush=True)
    records.save("real_spectra", results)


if __name__ == "__main__":
    main()
