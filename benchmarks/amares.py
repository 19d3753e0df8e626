"""`amares_model` beside pyAMARES, given the same prior-knowledge files.

The files and pyAMARES's answers on the 11-line signal are those of the study `accuracy`.
"""

import tempfile
from pathlib import Path

import numpy as np

import nmrmodels as nm
from benchmarks import accuracy, package, peers, records, signals
from benchmarks.least_squares import amplitude_bound
from benchmarks.peers import fits

SIGMAS, SEEDS = (25, 40), 20
PYAMARES_SD = [0.074, 0.064, 0.062, 0.062, 0.035, 0.042, 0.041, 0.053, 0.044]


def brain():
    fid = nm.read(peers.BRAIN / "fid.txt", dwell=1e-4, mhz=120, dead_time=3e-4)
    model = nm.amares_model(fid, peers.BRAIN / "example_human_brain_31P_7T.csv")
    result, seconds, warned = package.timed(nm.sample, model, random_seed=0)
    ours = nm.summary(result)["amplitude"][list(peers.BRAIN_AMPLITUDES)]
    gaps = (ours - list(peers.BRAIN_AMPLITUDES.values())) / PYAMARES_SD
    return {"gaps_in_its_sd": gaps.to_dict(), "seconds": seconds, "warnings": warned}


def eleven_lines():
    batch = [
        signals.eleven_lines(sigma, seed) for sigma in accuracy.SIGMAS for seed in range(SEEDS)
    ]
    rng = np.random.default_rng(0)
    files = [fits.prior_knowledge(signal, rng) for signal in batch]
    theirs = accuracy.peer_answers(batch, SEEDS, rerun=False)["pyAMARES, given the count"]
    for sigma in SIGMAS:
        errors, covered, seconds, warned = {"nmrmodels": [], "pyAMARES": []}, [], [], 0
        for seed, (signal, text, answer) in enumerate(zip(batch, files, theirs, strict=True)):
            if signal.sigma != sigma:
                continue
            with tempfile.TemporaryDirectory() as folder:
                (path := Path(folder, "knowledge.csv")).write_text(text)
                model = nm.amares_model(nm.as_fid(signal.values, signal.dwell, mhz=fits.MHZ), path)
            result, taken, warnings = package.timed(nm.sample, model, random_seed=seed)
            for name, lines in (("nmrmodels", package.mean_lines(result)), ("pyAMARES", answer)):
                errors[name].append(accuracy.matched_amplitudes(signal, lines) - signal.amplitude)
            low, high = np.quantile(package.draws(result, "amplitude"), [0.025, 0.975], axis=0)
            covered.append((low < signal.amplitude) & (signal.amplitude < high))
            seconds.append(taken)
            warned += bool(warnings)
        bound = amplitude_bound(signals.eleven_lines(sigma))
        yield {
            "sigma": sigma,
            "rms": {name: np.sqrt(np.mean(np.square(x))) for name, x in errors.items()},
            "rms_over_bound": {k: np.sqrt(np.mean((x / bound) ** 2)) for k, x in errors.items()},
            "coverage": np.mean(covered),
            "median_seconds": np.median(seconds),
            "warned": warned,
        }


def main():
    results = {"eleven_lines": []}
    for row in eleven_lines():
        print(row, flush=True)
        results["eleven_lines"].append(row)
    print(found := brain())
    records.save("amares", {"seeds": SEEDS, **results, "brain": found})


if __name__ == "__main__":
    main()
