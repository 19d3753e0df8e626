"""Times at default settings with a warm cache, as ratios to a peer measured in the same run.

Parts that are not named keep their stored results.
"""

import argparse
import multiprocessing
import resource
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import NamedTuple

import numpy as np

from benchmarks import package, peers, records, signals, start_up
from benchmarks import solvent as beside_solvent

BRAIN, GABA, STRYCHNINE = "amares-31p-brain", "bruker-gaba-1h", "bruker-strychnine"


class Job(NamedTuple):
    fid: str | int
    repeats: int = 1
    options: dict | None = None


def brain():
    """find_resonances with no prior knowledge, against pyAMARES with its file.

    pyAMARES uses one core, so the ratio is given for one as well as for the default.
    """
    return _beside_pyamares(default=Job(BRAIN, 5), one_core=Job(BRAIN, 5, {"cores": 1}))


def fifty():
    """Fifty lines: one core against two, and ten times the points or the draws."""
    return _beside_pyamares(
        default=Job("fifty", 3),
        one_core=Job("fifty", 3, {"cores": 1}),
        ten_times_the_points=Job("fifty, long"),
        ten_times_the_draws=Job("fifty", 1, {"draws": 5000}),
    )


def many():
    """300 lines in 60,000 points, against 30 in 6,000."""
    return _beside_pyamares(thirty=Job(30, 3), default=Job(300), one_core=Job(300, 1, {"cores": 1}))


def whole():
    """Real ¹H spectra, also in quick mode."""
    return _beside_pyamares(
        gaba=Job(GABA, 5),
        gaba_quick=Job(GABA, 5, {"quick": True}),
        strychnine=Job(STRYCHNINE),
        strychnine_quick=Job(STRYCHNINE, 1, {"quick": True}),
        strychnine_one_core=Job(STRYCHNINE, 1, {"cores": 1}),
    )


def gaba():
    """A real ¹H triplet with its satellites, in a region."""
    import nmrmodels as nm

    fid, unit = nm.read(records.SHARED / "data" / "bruker-gaba-1h"), peers.pyamares_seconds()
    fit = partial(nm.find_resonances, fid, region=(2.1, 2.5), unit="ppm")
    package.timed(fit, random_seed=0)
    results, timing = _repeat(3, fit)
    tables = [nm.summary(result) for result in results]
    main = [x["frequency"][x["amplitude"].abs() > 0.02 * x["amplitude"].sum()] for x in tables]
    return timing | {
        "pyamares_seconds": unit,
        "pyamares_fits": timing["seconds"] / unit,
        "spacings_of_lines_above_2_percent": [np.diff(x) for x in main],
    }


def sampler_likelihood(model):
    """The model's potential as the sampler calls it: (frequency, decay, beta) -> float."""
    from nmrmodels.core import parameters as layout
    from nmrmodels.inference.density.target import Target

    target = Target.of(model)
    _, shared, terms = target.parameters(target.model.prior_draws[:1])
    solver = target.parts[0].solver

    def potential(frequency, decay, beta):
        terms[0, :, layout.FREQUENCY], terms[0, :, layout.DECAY] = frequency, decay
        terms[0, :, layout.BETA] = beta
        return solver.log_likelihood(shared, terms)[0]

    return potential


def evidence():
    """The 3-line evidence with independent phases, against dynesty. Both use one core."""
    import nmrmodels as nm
    from benchmarks.peers.nested import dynesty_evidence

    signal = signals.three_lines()
    model = nm.lines_model(package.as_fid(signal), 3, phase="independent")
    package.timed(nm.sample, model, random_seed=0)
    results, timing = _repeat(10, nm.sample, model, cores=1)
    values = [float(r["sample_stats"]["log_marginal_likelihood"].mean()) for r in results]
    log_likelihood = sampler_likelihood(model)
    log_likelihood(signal.frequency, signal.decay, 0.01)  # so that dynesty is not charged a compile
    # Several seeds, since a run may lose the best mode, which its best likelihood then shows.
    nested = [dynesty_evidence(log_likelihood, signal, seed=seed) for seed in range(5)]
    return {
        "nmrmodels": timing | {"log_evidence": np.mean(values), "scatter": np.std(values, ddof=1)},
        "dynesty": nested,
        "times_faster": np.median([run["seconds"] for run in nested]) / timing["seconds"],
    }


def solvent():
    """Four little lines beside a misshapen solvent, on one core."""
    unit, record = peers.pyamares_seconds(), {}
    for size in (1e2, 1e4):
        fid, seconds = signals.with_solvent(size, 0, False, "mixed"), []
        for seed in range(3):
            seconds.append(beside_solvent.package_answer(fid, seed, cores=1)["seconds"])
        record[f"pyamares_fits_at_{size:.0e}"] = np.median(seconds) / unit
    return record


def start():
    return {"find": start_up.cold_start(), "help": start_up.help_imports()}


def signal_of(name):
    """For "fifty", "fifty, long" or a number of lines. A real sample has none."""
    if isinstance(name, int):
        return signals.many_lines(name)
    if name.startswith("fifty"):
        return signals.fifty_lines(n_points=163_840 if "long" in name else 16_384)
    return None


def fid_of(name):
    from benchmarks.real_spectra import traces

    return package.as_fid(signal) if (signal := signal_of(name)) else traces(name)[name]


def _beside_pyamares(**jobs):
    """Each job in a process of its own, since peak memory never falls, between two of the peer."""
    units, runs = [peers.pyamares_seconds()], {}
    for name, job in jobs.items():
        with ProcessPoolExecutor(1, multiprocessing.get_context("forkserver")) as pool:
            runs[name] = pool.submit(_run, job).result()
    units.append(peers.pyamares_seconds())
    for run in runs.values():
        run["pyamares_fits"] = run["seconds"] / np.mean(units)
    return runs | {"pyamares_seconds": units}


def _run(job):
    import nmrmodels as nm

    # The largest jobs are warmed up by a smaller one that needs the same kernels.
    smaller = {STRYCHNINE: GABA, 300: GABA, "fifty, long": "fifty"}.get(job.fid, job.fid)
    package.timed(nm.find_resonances, fid_of(smaller), random_seed=0)
    results, timing = _repeat(job.repeats, nm.find_resonances, fid_of(job.fid), **job.options or {})
    timing["peak_gb"] = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9  # from KiB
    if signal := signal_of(job.fid):
        found = [package.mean_lines(result)["frequency"] for result in results]
        gaps = [np.abs(signal.frequency[:, None] - x).min(axis=1).max() for x in found]
        timing["largest_frequency_error"] = max(gaps)
    return timing


def _repeat(repeats, fit, *args, **settings):
    """Results and the median time of several seeds. Warm up first."""
    runs = (package.timed(fit, *args, random_seed=x + 1, **settings) for x in range(repeats))
    results, seconds, warned = zip(*runs, strict=True)
    return results, {
        "seconds": np.median(seconds),
        "each": seconds,
        "lines": [x["posterior"].sizes["line"] for x in results],
        "effective_draws": [x["adequacy"].attrs.get("effective_draws") for x in results],
        "warnings": sorted({message for messages in warned for message in messages}),
    }


PARTS = {
    part.__name__: part for part in (brain, fifty, many, whole, gaba, solvent, start, evidence)
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--part", nargs="+", choices=PARTS, default=list(PARTS))
    args = parser.parse_args()
    parts = {k: v for k, v in records.load("speed").get("parts", {}).items() if k in PARTS}
    for name in args.part:
        parts[name] = PARTS[name]()
        print(name, parts[name], flush=True)
        records.save("speed", {"parts": parts})


if __name__ == "__main__":
    main()
