"""Little lines beside a large solvent: modelling it, against HLSVD removal and least squares."""

import argparse

import numpy as np

from benchmarks import package, records, signals
from benchmarks.peers import fits

# (distortion, solvent amplitude, with a line 25 Hz away, noise seeds). Coverage needs many seeds.
CASES = [
    (distortion, size, False, 50 if size == 1e4 else 3)
    for distortion in ("mixed", "radiation_damping", "skewed_field")
    for size in (1e2, 1e3, 1e4, 1e5)
] + [("mixed", 1e4, True, 50)]
HALF_WINDOW = 10.0


def label(distortion, size, near_line, seeds):
    return f"{distortion}, S = {size:.0e}{', near line' if near_line else ''}, {seeds} seeds"


def batch(distortion, size, near_line, seeds):
    return [signals.with_solvent(size, seed, near_line, distortion) for seed in range(seeds)]


def peer_answers(rerun):
    answers = {} if rerun else records.load("solvent_peers").get("answers", {})
    for case in CASES:
        if label(*case) not in answers:
            found = fits.hlsvd_then_least_squares(batch(*case))
            kept = ("amplitude", "amplitude_sd", "sigma")
            answers[label(*case)] = [{name: fit[name] for name in kept} for fit in found]
            records.save("solvent_peers", {"answers": answers})
    return answers


def package_answer(signal, seed, **settings):
    import nmrmodels as nm

    def window(centre):
        return centre - HALF_WINDOW, centre + HALF_WINDOW

    def fit(**settings):
        lines = [window(frequency) for frequency in signal.frequency]
        solvent = window(signals.SOLVENT_FREQUENCY)
        return nm.sample(
            nm.solvent_model(package.as_fid(signal), lines, solvent=solvent), **settings
        )

    result, seconds, warned = package.timed(fit, random_seed=seed, **settings)
    amplitude = package.draws(result, "amplitude")
    return {
        "amplitude": amplitude.mean(axis=0),
        "amplitude_sd": amplitude.std(axis=0),
        "interval": np.quantile(amplitude, [0.025, 0.975], axis=0),
        "sigma": package.draws(result, "sigma").mean(),
        "seconds": seconds,
        "warnings": warned,
    }


def score(truth, answers):
    """Lists are over the lines. Least squares' 95% interval is ± 1.96 standard errors."""
    amplitude, sd, sigma = (
        np.array([answer[name] for answer in answers])
        for name in ("amplitude", "amplitude_sd", "sigma")
    )
    low, high = amplitude - 1.96 * sd, amplitude + 1.96 * sd
    if "interval" in answers[0]:
        low, high = np.stack([answer["interval"] for answer in answers], axis=1)
    covered = (low <= truth) & (truth <= high)
    return {
        "rms_error": np.sqrt(np.mean((amplitude - truth) ** 2, axis=0)),
        "mean_sd": sd.mean(axis=0),
        "largest_sd": sd.max(),
        "largest_error_in_sd": np.abs((amplitude - truth) / sd).max(),
        "coverage": covered.mean(),
        "coverage_by_line": covered.mean(axis=0),
        "sigma_range": [sigma.min(), sigma.max()],
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--peers-only", action="store_true")
    parser.add_argument("--rerun-peers", action="store_true")
    args = parser.parse_args()
    removed, results = peer_answers(args.rerun_peers), {}
    for case in CASES:
        name, fids = label(*case), batch(*case)
        truth = fids[0].amplitude
        results[name] = row = {"HLSVD, least squares": score(truth, removed[name])}
        if not args.peers_only:
            answers = [package_answer(signal, seed) for seed, signal in enumerate(fids)]
            row["nmrmodels"] = score(truth, answers) | {
                "fits_warned": sum(bool(answer["warnings"]) for answer in answers),
                "warnings": sorted({text for answer in answers for text in answer["warnings"]}),
            }
        for method, scores in row.items():
            error, coverage = scores["rms_error"].round(2), scores["coverage"]
            print(f"{name}: {method}: error {error}, coverage {coverage:.1%}", flush=True)
    records.save("solvent", {"cases": results})


if __name__ == "__main__":
    main()
