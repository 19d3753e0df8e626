"""P(m) on the 11-line signal from the reversible-jump chain, after checking the chain itself."""

import argparse
import json

import numpy as np

from benchmarks import records, signals
from benchmarks import reversible_jump as rj

CASES = [
    (phase, sigma, seed)
    for phase, seeds in (("common", 4), ("independent", 2))
    for sigma in (15, 25)
    for seed in range(seeds)
]


def mean_and_error(chains):
    return np.mean(chains, axis=0), np.std(chains, axis=0, ddof=1) / np.sqrt(len(chains))


def check_likelihood():
    """The largest gap from the dense formula, with a delay, which the evidences do not have."""
    signal = signals.eleven_lines(15)
    data, frequency, m = signal.values, signal.frequency, len(signal.frequency)
    beta, angle, delay = 0.02, 2.2, 1e-4
    basis = signals.basis(signal.time, frequency, signal.decay)
    basis *= np.exp(1j * (angle + 2 * np.pi * frequency * delay))
    energy, gaps = np.vdot(data, data).real, []
    for phase, columns in (("common", basis), ("independent", np.hstack([basis, 1j * basis]))):
        gram, t = (columns.conj().T @ columns).real, (columns.conj().T @ data).real
        ridge = beta**2 * np.diag(gram)
        precision = gram + np.diag(ridge)
        dense = 0.5 * (np.log(ridge).sum() - np.linalg.slogdet(precision)[1])
        dense -= len(data) * np.log(energy - t @ np.linalg.solve(precision, t))
        problem, lines = rj.default_problem(data, signal.dwell, phase), np.zeros((m, 5), complex)
        for row, f, decay in zip(lines, frequency, signal.decay, strict=True):
            rj.set_line(problem, row, f, np.log(decay + problem.shift))
        shared, scratch = np.array([np.log(beta), angle, delay]), np.zeros((m + 2, m), complex)
        gaps.append(abs(rj.log_likelihood(problem, energy, lines, m, shared, scratch) - dense))
    return max(gaps)


def check_prior(steps):
    """Without the likelihood, a flat prior on 0..12 lines must come back: 13·P(m) near 1."""
    signal = signals.eleven_lines(15)
    problem = rj.default_problem(signal.values, signal.dwell, "common")
    problem = problem._replace(log_order_prior=np.zeros(13))
    return 13 * rj.run(problem, 0, steps, power=0.0)[0]


def check_evidence(chains, steps):
    """Log ratios of evidence between neighbouring counts, beside those found by brute force."""
    rows = []
    for case in json.loads((records.SHARED / "reference" / "evidence.json").read_text()):
        data = np.array(case["real"]) + 1j * np.array(case["imag"])
        for phase in ("common", "independent"):
            known = np.array(case["log_evidence"][phase])
            known_se = np.array(case["standard_error"][phase])
            problem = rj.default_problem(data, case["dwell"], phase)._replace(
                log_order_prior=-known,  # so that every count is visited; divided out below
                x_is_normal=True,
                x_prior=(np.log(20), 1.0),
                shift=0.0,
                log_beta_range=(np.log(0.01), np.log(0.01)),
                delay_sd=0.0,
            )
            probability = [rj.run(problem, seed, steps)[0] for seed in range(chains)]
            gap, error = mean_and_error(np.diff(np.log(probability)))
            rows.append(
                {
                    "name": case["name"],
                    "phase": phase,
                    "known_log_ratio": np.diff(known),
                    "known_se": np.hypot(known_se[1:], known_se[:-1]),
                    "chain_minus_known": gap,
                    "chain_se": error,
                }
            )
            print(case["name"], phase, gap.round(2), "±", error.round(2), flush=True)
    return rows


def order_probability(phase, sigma, seed, chains, steps):
    """Even chains start from the true lines and odd ones from none, so poor mixing shows."""
    signal = signals.eleven_lines(sigma, seed)
    problem = rj.default_problem(signal.values, signal.dwell, phase)
    runs = [rj.run(problem, i, steps, None if i % 2 else signal) for i in range(chains)]
    by_chain = np.array([probability for probability, _ in runs])
    probability, error = mean_and_error(by_chain)
    shown = np.flatnonzero(probability > 0.005)
    table = ", ".join(f"P({m}) = {probability[m]:.3f} ± {error[m]:.3f}" for m in shown)
    print(f"{phase}, σ = {sigma}, seed {seed}: {table}", flush=True)
    return {
        "phase": phase,
        "sigma": sigma,
        "seed": seed,
        "steps": steps,
        "probability": probability,  # indexed by the number of lines
        "standard_error": error,
        "top_count_by_chain": by_chain[:, probability.argmax()],
        "jumps_by_chain": [jumps for _, jumps in runs],
    }


def precise_order_probability(phase, sigma, seed, chains, steps):
    """Where the triplet is barely resolved the chains mix slowly, and are run six times longer."""
    case = order_probability(phase, sigma, seed, chains, steps)
    if case["standard_error"].max() > 0.02:
        return order_probability(phase, sigma, seed, chains, 6 * steps)
    return case


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--chains", type=int, default=8)
    parser.add_argument("--steps", type=int, default=2_000_000, help="kept steps per chain")
    args = parser.parse_args()
    checks = {
        "likelihood_gap": check_likelihood(),
        "flat_prior": check_prior(args.steps),
        "evidence": check_evidence(args.chains, args.steps),
    }
    print("likelihood gap", checks["likelihood_gap"], "flat prior", checks["flat_prior"].round(2))
    cases = [precise_order_probability(*case, args.chains, args.steps) for case in CASES]
    records.save("reference_chain", {**vars(args), "checks": checks, "cases": cases})


if __name__ == "__main__":
    main()
