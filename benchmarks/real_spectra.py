"""Real spectra at default settings: times, known values, and agreement between two seeds.

Samples that are not named keep their stored results.
"""

import argparse
import resource
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import cache
from itertools import pairwise
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import pandas as pd

import nmrmodels as nm
from benchmarks import package, peers, records
from nmrmodels.fid import sweep
from nmrmodels.results.layout import observed

# Windows in ppm. Areas are given over that of the last, if there are several.
STRYCHNINE = [(5.7, 6.1), (3.55, 4.5), (3.0, 3.42), (2.55, 2.98), (2.22, 2.52), (1.75, 2.1)]
AREAS = {
    "bruker-gaba-1h": [(2.7, 3.35), (2.1, 2.6), (1.6, 2.1)],
    "varian-sibutramine-qnmr": [(7.2, 7.8), (6.1, 6.7)],
    **{f"bruker-amino-dilution/{number}": [(1.48, 1.62)] for number in range(1, 6)},
    "bruker-strychnine": [*STRYCHNINE, (1.15, 1.6), (7.95, 8.3)],
}
# The shifts that come with the data, and any coupling.
KNOWN = {
    "bruker-gaba-1h": {3.018: None, 2.305: 7.38, 1.908: None, 4.784: None},
    "bruker-gaba-13c": dict.fromkeys([184.356, 42.149, 37.176, 26.445]),
    "bruker-aspirin": {2.294: None},
    "jcamp-aspirin": {2.294: None},
    "jcamp-ethylcrotonate-13c": dict.fromkeys(
        [166.566, 144.42, 122.753, 77.335, 77.079, 76.822, 60.064, 17.909, 14.229]
    ),
    "jcamp-ethylcrotonate-oxford": {1.373: 7.1},
    "jcamp-ibuprofen-nanalysis": {10.51: None, 7.16: None, 1.499: 7.17, 0.9: None},
    "jeol-resveratrol": {7.321: 8.59, 6.928: 16.26, 6.424: 2.15, 4.836: None},
    "spinsolve-glycine-mix": {2.705: None, 3.524: None},
    "pipe-coadd": dict.fromkeys([179.9, 58.2, 44.5, 30.5]),
    "nifti-mrs-brain": {1.96: None, 2.97: None},
    "hlsvd-1h-water": {2.015: None, 3.028: None, 3.22: None},
    "varian-sibutramine-qnmr": {7.487: None, 6.419: None},
    "varian-craft-array, first": {0.856: None},
    "varian-craft-array, last": {0.856: None},
    "varian-31p-kinetics, first": dict.fromkeys([0.568, 4.15]),
    "varian-31p-kinetics, last": dict.fromkeys([0.568, 4.72]),
}
CHALLENGE = [f"ismrm-2016/lcmodel/dataset{n}.{x}" for x in ("RAW", "H2O") for n in range(1, 28, 2)]
OTHERS = [
    *["amares-31p-brain", "jcamp-official/TESTFID.DX", "varian-pyihm-bam"],
    *["lcmodel-test/data.raw", "ismrm-2016/jmrui/dataset1_WS.txt", "jcamp-nanalysis-t1"],
    *["ismrm-2016/jmrui/dataset1_nWS.txt", *CHALLENGE],
    *[
        "bruker-t1-series",
        "bruker-dosy-water",
        "bruker-cpmg-espy",
        "spinsolve-t1",
        "spinsolve-pgste",
    ],
]
READING = {
    "amares-31p-brain": ("fid.txt", {"dwell": 1e-4, "mhz": 120.0, "dead_time": 3e-4}),
    "hlsvd-1h-water": (
        "testdata.npy",
        {"dwell": 2.56e-4, "mhz": 63.87, "carrier_ppm": 4.7, "conjugate": True},
    ),
    "lcmodel-test/data.raw": ("", {"dwell": 5e-4, "mhz": 127.786142}),
    **dict.fromkeys(CHALLENGE, ("", {"dwell": 2.5e-4, "mhz": 123.22})),
}
SAMPLES = list(dict.fromkeys(title.split(",")[0] for title in [*KNOWN, *OTHERS, *AREAS]))


def traces(name):
    file, options = READING.get(name, ("", {}))
    with warnings.catch_warnings(action="ignore"):
        fid = nm.read(records.SHARED / "data" / name / file, **options)
    return {name: fid} if fid.ndim == 1 else {f"{name}, first": fid[0], f"{name}, last": fid[-1]}


def opposite_signs(table):
    """The lines, of 2% of an ordinary peak or more, that lie within it with the other sign."""
    lines = table[table.get("shares_phase", 1 + 0 * table["decay"]) > 0.5]
    frequency, width, area = (lines[x].values for x in ("frequency", "linewidth", "amplitude"))
    is_within = np.abs(frequency[:, None] - frequency) < np.minimum(width[:, None], width)
    share = area[:, None] / area
    is_alike = np.abs(np.log(width[:, None] / width)) < np.log(5)
    return int((is_within & is_alike & (share < -0.02) & (share >= -1)).any(axis=1).sum())


@cache
def unit_in(minute):
    """The machine's speed drifts, so the peer is timed again in each minute."""
    return peers.pyamares_seconds(3)


def study(name, fid, seed):
    before = unit_in(time.monotonic() // 60)
    result, seconds, warned = package.timed(nm.find_resonances, fid, random_seed=seed)
    unit = (before + unit_in(time.monotonic() // 60)) / 2
    lines, table = nm.summary(result), nm.multiplets(result)
    run = {"lines": len(lines), "seconds": seconds, "pyamares_fits": seconds / unit}
    run |= {"warnings": warned, "opposite_signs": opposite_signs(lines)}
    if name in AREAS:
        draws = np.array([nm.integrate(result, x, "ppm").values.ravel() for x in AREAS[name]])
        draws = draws[:-1] / draws[-1] if len(draws) > 1 else draws
        run |= {"areas": draws.mean(axis=1), "sd": draws.std(axis=1)}
    table = table[table["area"].abs() > 0.02 * table["area"].abs().nlargest(3).min()]
    for shift, coupling in KNOWN.get(name, {}).items():
        row = table.iloc[(table["ppm"] - shift).abs().argmin()]
        run.setdefault("shift_errors", []).append(row["ppm"] - shift)
        if coupling:
            run.setdefault("coupling_errors", []).append(max(row["J"], default=0) - coupling)
    return result, run


def disagreement(first, second):
    """Of two seeds' areas, in windows that end in gaps of 20 Hz and five linewidths.

    Windows with under 2% of the third largest area are left out.
    """
    lines = pd.concat(map(nm.summary, (first, second))).sort_values("frequency")
    lines = lines[lines.get("probability", 1 + 0 * lines["decay"]) > 0.5]
    places, (low, high) = lines["frequency"].values, sweep(observed(first))
    is_gap = np.diff(places) > max(20, 5 * lines["linewidth"].median())
    edges = [low, *((places[1:] + places[:-1]) / 2)[is_gap], high]
    areas = [[nm.integrate(x, window) for window in pairwise(edges)] for x in (first, second)]
    means, sds = np.mean(areas, axis=(2, 3)), np.std(areas, axis=(2, 3))
    sizes = np.abs(means).mean(axis=0)
    scores = np.ptp(means, axis=0) / np.hypot(*sds)
    return scores[sizes > 0.02 * np.sort(sizes)[-3:].min()]


def gigabytes(name):
    """The peak memory of a process that fits this sample alone."""
    package.timed(nm.find_resonances, traces(name)[name], random_seed=0)
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sample", nargs="+", choices=SAMPLES, default=SAMPLES)
    parser.add_argument("--save", type=Path, help="a folder for each fit's result")
    arguments, results = parser.parse_args(), records.load("real_spectra")
    results = {x: runs for x, runs in results.items() if x not in ("command", "hardware")}
    for name in arguments.sample:
        for title, fid in traces(name).items():
            fits, runs = zip(*(study(title, fid, seed) for seed in range(2)), strict=True)
            results[title] = [*runs, {"seeds_differ_by_sd": disagreement(*fits)}]
            print(title, results[title], flush=True)
            if arguments.save:
                fits[0].to_netcdf(arguments.save / f"{title.replace('/', '-')}.nc")
    if (name := "bruker-strychnine") in arguments.sample:
        with ProcessPoolExecutor(1, get_context("forkserver")) as pool:
            results["strychnine_gigabytes"] = pool.submit(gigabytes, name).result()
    records.save("real_spectra", results)


if __name__ == "__main__":
    main()
