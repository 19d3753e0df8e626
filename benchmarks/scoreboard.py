"""The headline figures of accuracy and speed, at default settings and with warm kernels.

Each job runs in a process of its own. With --release it is also timed on an earlier commit.
"""

import argparse
import logging
import multiprocessing
import resource
import subprocess
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks import package, peers, records, signals, solvent

GABA, STRYCHNINE, BRAIN = "bruker-gaba-1h", "bruker-strychnine", "amares-31p-brain"
# The areas of the windows in `real_spectra`, over the last: by the structure, and by TopSpin.
EXPECTED = {GABA: [1, 1], STRYCHNINE: [0.926, 6.74, 3.07, 3.11, 1.018, 1.957, 1.872]}


def found(name, seeds, **options):
    import nmrmodels as nm
    from benchmarks.real_spectra import AREAS, traces

    warm_up, fid = traces(GABA if name == STRYCHNINE else name), traces(name)[name]
    package.timed(nm.find_resonances, *warm_up.values(), random_seed=9, draws=50, **options)
    runs = [package.timed(nm.find_resonances, fid, random_seed=x, **options) for x in range(seeds)]
    results, row = [x[0] for x in runs], timing(runs)
    evidences = [x["sample_stats"]["log_marginal_likelihood"] for x in results]
    if seeds > 1:
        row["evidence_span"] = np.ptp([float(x.mean()) for x in evidences])
        row["evidence_error"] = np.mean([x.standard_error for x in evidences])
    if name in EXPECTED:
        areas = np.array([nm.integrate(results[0], x, "ppm").mean() for x in AREAS[name]])
        row["worst_area_error"] = np.abs(areas[:-1] / areas[-1] / EXPECTED[name] - 1).max()
    return row


def beside_solvent():
    fids = [signals.with_solvent(size, 0, False, "mixed") for size in (1e2, 1e2, 1e4)]
    seconds = [solvent.package_answer(x, seed)["seconds"] for seed, x in enumerate(fids)]
    return {"seconds": np.mean(seconds[1:])}


def ethyl():
    import nmrmodels as nm
    from benchmarks.ethyl import ethyl_model

    def fit(pattern, **settings):
        return nm.sample(ethyl_model(fid, pattern), **settings)

    found(GABA, 1)
    fid = nm.read(records.SHARED / "data/compounds/propionotoluidide/1h.dx")
    runs = {x: package.timed(fit, x, random_seed=0) for x in ("q", "t")}
    table = nm.compare({x: run[0] for x, run in runs.items()})
    odds = table["log_evidence"]["q"] - table["log_evidence"]["t"]
    return timing([runs["q"]]) | {"log_odds_of_quartet": odds}


def many_lines(count):
    import nmrmodels as nm

    fit = partial(package.timed, nm.find_resonances, method="whole", random_seed=0)
    fit(package.as_fid(signals.many_lines(30)), draws=50)
    return timing([fit(package.as_fid(signals.many_lines(count)))])


def timing(runs):
    results, seconds, warned = zip(*runs, strict=True)
    return {
        "seconds": np.median(seconds),
        "lines": results[0]["posterior"].sizes["line"],
        "effective_draws": min(x["adequacy"].attrs.get("effective_draws", np.nan) for x in results),
        "warnings": sum(map(len, warned)),
    }


RELEASED = {
    "gaba": partial(found, GABA, 5),
    "gaba, quick": partial(found, GABA, 3, quick=True),
    "strychnine": partial(found, STRYCHNINE, 1),
    "strychnine, quick": partial(found, STRYCHNINE, 1, quick=True),
    "beside a solvent": beside_solvent,
    "brain": partial(found, BRAIN, 5),
}
JOBS = RELEASED | {
    "strychnine, one core": partial(found, STRYCHNINE, 1, cores=1),
    "ethyl": ethyl,
    "30 lines": partial(many_lines, 30),
    "300 lines": partial(many_lines, 300),
}


def run(name, source=None):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_run, name, source).result()


def _run(name, source):
    sys.path[:0] = [str(source)] if source else []
    logging.getLogger("nmrmodels").setLevel(logging.ERROR)  # each fit's notes would bury the rows
    row = JOBS[name]()
    return row | {"peak_gb": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9}


def checked_out(commit):
    """Kept between runs, with its compiled kernels."""
    folder = Path(tempfile.gettempdir(), f"nmrmodels-{commit}")
    if not folder.exists():
        archive = subprocess.check_output(["git", "archive", commit, "nmrmodels"], cwd=records.ROOT)
        folder.mkdir()
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
    return folder


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--job", nargs="+", choices=JOBS, default=list(JOBS))
    parser.add_argument("--release", help="a commit, such as 1777fac; this doubles the time")
    arguments, rows = parser.parse_args(), records.load("scoreboard").get("jobs", {})
    unit = peers.pyamares_seconds()
    print(f"One pyAMARES fit takes {unit:.2f} s.")
    for name in arguments.job:
        row = run(name)
        row |= {"pyamares_fits": row["seconds"] / unit, "pyamares_seconds": unit}
        if arguments.release and name in RELEASED:
            row["release"] = run(name, checked_out(arguments.release))
            row["speed_up"] = row["release"]["seconds"] / row["seconds"]
        shown = (f"{key} {value:.3g}" for key, value in row.items() if key != "release")
        print(f"{name:22}", ", ".join(shown).replace("_", " "), flush=True)
        records.save("scoreboard", {"jobs": (rows := rows | {name: row})})


if __name__ == "__main__":
    main()
