"""P(m) beside the reversible-jump chain's, and `log_evidence_se` beside the scatter over seeds."""

import argparse

import numpy as np

import nmrmodels as nm
from benchmarks import package, records, signals

PROBABLE = 0.05  # errors are judged only on counts with at least this probability


def compare(case, repeats):
    """Repeat one FID's analysis with several sampler seeds."""
    fid = package.as_fid(signals.eleven_lines(case["sigma"], case["seed"]))
    reference = np.array(case["probability"])
    runs = [
        package.timed(nm.find_resonances, fid, phase=case["phase"], random_seed=seed)
        for seed in range(repeats)
    ]
    probability, evidence, error = (
        np.array([package.by_count(result, name, len(reference)) for result, _, _ in runs])
        for name in ("probability", "log_evidence", "log_evidence_se")
    )
    probability = np.nan_to_num(probability)
    counts = np.flatnonzero(reference >= PROBABLE)
    scatter = evidence[:, counts].std(axis=0, ddof=1)
    reported = np.sqrt(np.mean(error[:, counts] ** 2, axis=0))
    return {
        **{key: case[key] for key in ("phase", "sigma", "seed")},
        "counts": counts,
        "reference": reference[counts],
        "mean_probability": probability[:, counts].mean(axis=0),
        "largest_gap_by_run": np.abs(probability - reference).max(axis=1),
        "log_evidence_scatter": scatter,
        "reported_se_over_scatter": reported / scatter,
        "warnings": sorted({message for _, _, warned in runs for message in warned}),
        "median_seconds": np.median([seconds for _, seconds, _ in runs]),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=8, help="sampler seeds for each FID")
    args = parser.parse_args()
    rows = []
    for case in records.load("reference_chain")["cases"]:
        rows.append(row := compare(case, args.repeats))
        print(
            f"{row['phase']}, σ = {row['sigma']}, seed {row['seed']}: counts {row['counts']},",
            f"P {row['mean_probability'].round(2)} against {row['reference'].round(2)},",
            f"worst gap {row['largest_gap_by_run'].max():.3f},",
            f"se / scatter {row['reported_se_over_scatter'].round(2)}",
            flush=True,
        )
    ratios = np.concatenate([row["reported_se_over_scatter"] for row in rows])
    overall = {
        "largest_gap": max(row["largest_gap_by_run"].max() for row in rows),
        "median_se_over_scatter": np.median(ratios),
    }
    print(overall)
    records.save("orders", {"repeats": args.repeats, **overall, "cases": rows})


if __name__ == "__main__":
    main()
