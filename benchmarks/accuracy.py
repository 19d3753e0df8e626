"""The 11-line signal: how often the count is right, and amplitude error over the Cramér-Rao bound.

A true line that a method misses counts as an amplitude of 0. The bound assumes a known count, a
common phase and no delay; a method with priors or bounds is biased, and so can fall below it.
"""

import argparse

import numpy as np
from matplotlib.figure import Figure
from scipy.optimize import linear_sum_assignment

from benchmarks import package, records, signals
from benchmarks.least_squares import amplitude_bound
from benchmarks.peers import fits

SIGMAS = (1, 5, 15, 25, 40)
PEERS = {
    "NMR-EsPy": fits.nmrespy,
    "hlsvdpropy, given the count": fits.hlsvdpropy,
    "pyAMARES, given the count": fits.pyamares,
}


def peer_answers(batch, seeds, rerun):
    cached = records.load("accuracy_peers")
    if rerun or cached.get("seeds") != seeds:
        answers = {name: fit(batch) for name, fit in PEERS.items()}
        records.save("accuracy_peers", {"sigmas": SIGMAS, "seeds": seeds, "answers": answers})
    return records.load("accuracy_peers")["answers"]


def package_answers(batch):
    """The defaults, and the model that pyAMARES fits: 11 lines with one phase and no delay."""
    import nmrmodels as nm

    def given_count(fid, **settings):
        return nm.sample(nm.lines_model(fid, 11, priors={"delay": 0.0}), **settings)

    methods = {"nmrmodels": nm.find_resonances, "nmrmodels, given the count": given_count}
    answers = {name: [] for name in methods}
    for seed, signal in enumerate(batch):
        for name, fit in methods.items():
            result, seconds, warned = package.timed(fit, package.as_fid(signal), random_seed=seed)
            lines = package.mean_lines(result)
            answers[name].append({**lines, "seconds": seconds, "warned": bool(warned)})
    return answers


def matched_amplitudes(signal, answer):
    """Pair lines by distance between their poles, as a sharp line can sit on a broad one."""
    true = 2j * np.pi * signal.frequency - signal.decay
    found = 2j * np.pi * np.array(answer["frequency"]) - np.array(answer["decay"])
    rows, columns = linear_sum_assignment(np.log1p(abs(true[:, None] - found) / 50))
    amplitude = np.zeros(len(true))
    amplitude[rows] = np.array(answer["amplitude"])[columns]
    return amplitude


def score(batch, answers):
    rows = []
    for sigma in SIGMAS:
        cases = [(s, answer) for s, answer in zip(batch, answers, strict=True) if s.sigma == sigma]
        errors = np.array([matched_amplitudes(s, answer) - s.amplitude for s, answer in cases])
        errors /= amplitude_bound(cases[0][0])
        right = np.array([len(answer["frequency"]) == 11 for _, answer in cases])
        rows.append(
            {
                "sigma": sigma,
                "count_right": right.mean(),
                "rms_over_bound": _rms(errors),
                "rms_over_bound_median_seed": np.median([_rms(row) for row in errors]),
                "rms_over_bound_count_right": _rms(errors[right]) if right.any() else None,
                "median_seconds": np.median([answer["seconds"] for _, answer in cases]),
                "warned": sum(answer.get("warned", False) for _, answer in cases),
            }
        )
    return rows


def plot(scores):
    figure = Figure(figsize=(10, 4), layout="constrained")
    count, error = figure.subplots(1, 2, sharex=True)
    for i, (name, rows) in enumerate(scores.items()):
        style = {"marker": "osD^v"[i], "color": f"C{i}", "label": name}
        if "given" not in name:
            count.plot(SIGMAS, [row["count_right"] for row in rows], **style)
        error.plot(SIGMAS, [row["rms_over_bound"] for row in rows], **style)
    count.set(xlabel="noise σ", ylabel="share of seeds with 11 lines", ylim=(-0.03, 1.03))
    error.set(xlabel="noise σ", ylabel="RMS amplitude error / Cramér-Rao bound", yscale="log")
    error.axhline(1, color="grey", linewidth=0.8)
    figure.legend(*error.get_legend_handles_labels(), loc="outside upper center", ncols=3)
    records.save_figure(figure, "accuracy")


def _rms(values):
    return np.sqrt(np.mean(values**2))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--peers-only", action="store_true")
    parser.add_argument("--rerun-peers", action="store_true")
    args = parser.parse_args()
    batch = [signals.eleven_lines(sigma, seed) for sigma in SIGMAS for seed in range(args.seeds)]
    answers = peer_answers(batch, args.seeds, args.rerun_peers)
    if not args.peers_only:
        answers |= package_answers(batch)
    scores = {name: score(batch, found) for name, found in answers.items()}
    for name, rows in scores.items():
        cells = (f"σ={r['sigma']}: {r['count_right']:.0%}, {r['rms_over_bound']:.2f}" for r in rows)
        print(f"{name:28}", " | ".join(cells))
    bound = {
        "no_delay": amplitude_bound(signals.eleven_lines(1)),
        "unknown_delay": amplitude_bound(signals.eleven_lines(1), delay=True),
    }
    records.save("accuracy", {"seeds": args.seeds, "bound_at_sigma_1": bound, "scores": scores})
    if not args.peers_only:
        plot(scores)


if __name__ == "__main__":
    main()
