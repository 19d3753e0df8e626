"""Where a fit's time goes on one core, and how near its inner loops run to the limit."""

import sys
import threading
import time
import timeit
import traceback
from collections import Counter

import numpy as np
from threadpoolctl import threadpool_limits

import nmrmodels as nm
from benchmarks import package, records, signals, speed
from nmrmodels.core import parameters as slot
from nmrmodels.core.segments.lorentzians import enveloped
from nmrmodels.core.triangles import gram, scaled_factor
from nmrmodels.inference.density.target import Target

# A sample of the stack belongs to the first stage that has a function in it.
STAGES = {
    "reversible-jump kernels": ["Chain.advance"],
    "Hamiltonian Monte Carlo": ["Sampler._sweep"],
    "building and reading the model": [
        "lines_model",
        "model_of",
        "Target.of",
        "_mode_of",
        "blocks_of",
    ],
    "search for few lines": ["Search.best", "Search.neighbours", "Search.improve"],
    "proposals, convergence and evidence": ["jump_between_counts"],
    "factorising": ["scaled_factor", "DampedSteps.raise_to", "Equations.root", "_solve_factored"],
    "products of columns": ["shared_gram"],
    "evaluating and whitening lines": ["Linearisation.products", "SegmentSolver.expansion"],
    "covariances of segments": ["covariance_of"],
    "looking for new lines": ["births"],
    "the rest of the search": ["Spectrum.surveyed"],
    "the result": ["as_counted_result", "as_result", "describe_surveyed"],
}


def stages(name):
    """The seconds of each stage, from samples of all threads' stacks."""
    fid, seconds, done = speed.fid_of(name), Counter(), threading.Event()

    def watch():
        last = time.perf_counter()
        while not done.wait(0.002):
            frames = sys._current_frames().values()
            names = {x.f_code.co_qualname for top in frames for x, _ in traceback.walk_stack(top)}
            stage = next((k for k, own in STAGES.items() if names.intersection(own)), "other")
            seconds[stage] += (now := time.perf_counter()) - last
            last = now

    (watcher := threading.Thread(target=watch)).start()
    package.timed(nm.find_resonances, fid, cores=1, random_seed=1)
    done.set()
    watcher.join()
    return {"seconds": seconds.total()} | {k: x / seconds.total() for k, x in seconds.most_common()}


def rate(operations, function):
    """Floating-point operations in a nanosecond."""
    function()
    return operations / min(timeit.repeat(function, number=1, repeat=15)) / 1e9


def likelihood_rate(signal, count, field, operations):
    """Of 2000 evaluations, between which only this field of the lines changes."""
    target = Target.of(nm.lines_model(package.as_fid(signal), count))
    _, shared, terms = target.parameters(target.model.prior_draws[np.zeros(2000, int)])
    terms[..., slot.FREQUENCY], terms[..., slot.DECAY] = signal.frequency[:count], 5.0
    terms[..., field] *= 1 + 1e-3 * np.arange(len(terms))[:, None] / len(terms)
    solver = target.parts[0].solver
    return rate(len(terms) * operations, lambda: solver.log_likelihood(shared, terms))


def inner_loops():
    """The limit is the rate of a large matrix product. Sizes are those of strychnine."""
    rng, few, fifty = np.random.default_rng(0), signals.eleven_lines(5), signals.fifty_lines()
    square, rows = rng.standard_normal((1700, 1700)), rng.standard_normal((600, 1700)).view(complex)
    precision, angles = square @ square.T + np.eye(len(square)), np.linspace(0, 0.1, 320)
    poles, terms = 1j * np.linspace(0, 1000, 60) - 3, -np.linspace(0, 5, 13) + 0j
    lines = (
        poles,
        terms,
        terms,
        np.array([np.cos(angles), -np.sin(angles)]),
        0.0,
        1e-4,
        30000,
    )

    def equations(m):  # assembling them, Cholesky's factor, and two triangular solutions
        return m**3 / 3 + 7 * m**2

    limit = rate(2 * len(square) ** 3, lambda: square @ precision)
    rates = {
        "projecting 16,384 points": likelihood_rate(fifty, 1, slot.FREQUENCY, 8 * 16_384),
        "equations of 11 lines": likelihood_rate(few, 11, slot.BETA, equations(11)),
        "equations of 50 lines": likelihood_rate(fifty, 50, slot.BETA, equations(50)),
        "lines in bins": rate(
            37 * len(poles) * len(terms) * len(angles), lambda: enveloped(*lines)
        ),
        "products of columns": rate(4 * rows.size * rows.shape[1], lambda: gram(rows)),
        "factorising": rate(len(square) ** 3 / 3, lambda: scaled_factor(precision)),
    }
    return {"limit_gflops": limit} | {name: x / limit for name, x in rates.items()}


def main():
    for name in (speed.BRAIN, speed.GABA):  # so that nothing is imported or loaded while timed
        package.timed(nm.find_resonances, speed.fid_of(name), random_seed=0)
    results = {name: stages(name) for name in (speed.BRAIN, "fifty", speed.GABA, speed.STRYCHNINE)}
    with threadpool_limits(1):
        results["inner_loops"] = inner_loops()
    print(results)
    records.save("hotspots", results)


if __name__ == "__main__":
    main()
