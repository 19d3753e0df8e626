"""Times at default settings with a warm cache, as ratios to a peer measured in the same run.

Parts that are not named keep their stored results.
"""

import argparse
import multiprocessing
import resource
from concurrent.futures import ProcessPoolExecutor

import numpy as np

from benchmarks import package, peers, records, signals, start_up
from benchmarks import solvent as beside_solvent


def brain():
    """find_resonances with no prior knowledge, against pyAMARES with its file.

    pyAMARES uses one core, so the ratio is given for one as well as for the default.
    """
    import nmrmodels as nm

    real, imag = np.loadtxt(peers.BRAIN / "fid.txt").T
    fid = nm.as_fid(real + 1j * imag, dwell=1e-4, dead_time=300e-6, mhz=120.0)
    record = {"pyamares_seconds": peers.pyamares_seconds()}
    for name, cores in (("default_cores", None), ("one_core", 1)):
        results, timing = _repeat(5, nm.find_resonances, fid, cores=cores)
        record[name] = timing | {
            "pyamares_fits": timing["seconds"] / record["pyamares_seconds"],
            "lines": [result["posterior"].sizes["line"] for result in results],
        }
    return record


def gaba():
    """A real ¹H triplet with its satellites, in a region."""
    import nmrmodels as nm

    fid, unit = nm.read(records.SHARED / "data" / "bruker-gaba-1h"), peers.pyamares_seconds()
    results, timing = _repeat(3, nm.find_resonances, fid, region=(2.1, 2.5), unit="ppm")
    tables = [nm.summary(result) for result in results]
    main = [x["frequency"][x["amplitude"].abs() > 0.02 * x["amplitude"].sum()] for x in tables]
    return timing | {
        "pyamares_seconds": unit,
        "pyamares_fits": timing["seconds"] / unit,
        "lines": [len(table) for table in tables],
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
    results, timing = _repeat(10, nm.sample, model, cores=1)
    values = [float(r["sample_stats"]["log_marginal_likelihood"].mean()) for r in results]
    log_likelihood = sampler_likelihood(model)
    log_likelihood(signal.frequency, signal.decay, 0.01)  # so that dynesty is not charged a compile
    nested = dynesty_evidence(log_likelihood, signal)
    return {
        "nmrmodels": timing | {"log_evidence": np.mean(values), "scatter": np.std(values, ddof=1)},
        "dynesty": nested,
        "times_faster": nested["seconds"] / timing["seconds"],
    }


def scale():
    """Fifty lines: ten times the points, and one core against two."""
    unit = peers.pyamares_seconds()
    runs = {}
    for name, n_points, cores in (("base", 16_384, 2), ("long", 163_840, 2), ("serial", 16_384, 1)):
        # A process each, since peak memory never falls.
        with ProcessPoolExecutor(1, multiprocessing.get_context("forkserver")) as pool:
            runs[name] = pool.submit(_fifty_lines, n_points, cores).result()
    return runs | {
        "pyamares_seconds": unit,
        "pyamares_fits": runs["base"]["seconds"] / unit,
        "long_over_base_time": runs["long"]["seconds"] / runs["base"]["seconds"],
        "long_over_base_memory": runs["long"]["peak_gb"] / runs["base"]["peak_gb"],
        "two_core_speed_up": runs["serial"]["seconds"] / runs["base"]["seconds"],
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


def _fifty_lines(n_points, cores):
    import nmrmodels as nm

    signal = signals.fifty_lines(n_points=n_points)
    fid = package.as_fid(signal)
    (result,), timing = _repeat(1, nm.find_resonances, fid, max_lines=60, cores=cores)
    found = package.mean_lines(result)["frequency"]
    return timing | {
        "n_points": n_points,
        "cores": cores,
        "lines": len(found),
        "true_lines_within_1_hz": np.sum(abs(signal.frequency[:, None] - found).min(axis=1) < 1),
        "peak_gb": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9,  # KiB on Linux
    }


def _repeat(repeats, fit, *args, **settings):
    """Results and the median time of several seeds, after one run to warm up."""
    first, *runs = (
        package.timed(fit, *args, random_seed=seed, **settings) for seed in range(repeats + 1)
    )
    results, seconds, warned = zip(*runs, strict=True)
    return results, {
        "seconds": np.median(seconds),
        "first_call_seconds": first[1],
        "effective_draws": min(map(package.effective_draws, results)),
        "warnings": sorted({message for messages in warned for message in messages}),
    }


PARTS = {part.__name__: part for part in (brain, gaba, scale, solvent, start, evidence)}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--part", nargs="+", choices=PARTS, default=list(PARTS))
    args = parser.parse_args()
    parts = records.load("speed").get("parts", {})
    for name in args.part:
        parts[name] = PARTS[name]()
        print(name, parts[name], flush=True)
        records.save("speed", {"parts": parts})


if __name__ == "__main__":
    main()
