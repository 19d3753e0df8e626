"""The potential's speed beside the same maths as a dense PyTensor graph."""

import timeit

import numpy as np
import pytensor
import pytensor.tensor as pt
from scipy.special import gammaln
from threadpoolctl import threadpool_limits

import nmrmodels as nm
from benchmarks import records
from nmrmodels.core import parameters as layout
from nmrmodels.inference.density.target import Target
from nmrmodels.inference.search.search import Search
from nmrmodels.inference.smc.pilot import reference_for

PARTICLES = 500


def dense_graph(fid, own_phases):
    """A compiled function of (frequency, decay, phase, beta)."""
    frequency, decay, phase, beta = pt.dvector(), pt.dvector(), pt.dvector(), pt.dscalar()
    t, data = fid["time"].values, np.concatenate([fid.values.real, fid.values.imag])
    angle, envelope = (
        2 * np.pi * frequency[:, None] * t + phase[:, None],
        pt.exp(-decay[:, None] * t),
    )
    cosine, sine = envelope * pt.cos(angle), envelope * pt.sin(angle)
    basis = pt.concatenate([cosine, sine], axis=1)
    if own_phases:
        basis = pt.concatenate([basis, pt.concatenate([-sine, cosine], axis=1)])
    gram = basis @ basis.T
    precision = beta**2 * pt.diag(gram)
    factor = pt.linalg.cholesky(gram + pt.diag(precision))
    whitened = pt.linalg.solve_triangular(factor, basis @ data, lower=True)
    half = len(data) / 2
    value = pt.log(precision).sum() / 2 - pt.log(pt.diag(factor)).sum() + gammaln(half) - np.log(2)
    value -= half * pt.log(np.pi * (data @ data - whitened @ whitened))
    return pytensor.function([frequency, decay, phase, beta], value, trust_input=True)


def seconds(function):
    """The best of several timings, which is the least disturbed one."""
    function()
    timer = timeit.Timer(function)
    count, _ = timer.autorange()
    return min(timer.repeat(5, count)) / count


def measure(n_points, n_lines, phase):
    rng = np.random.default_rng(0)
    frequency = np.linspace(-450, 450, n_lines) + rng.uniform(-2, 2, n_lines)
    decay = rng.uniform(4, 12, n_lines) * 1000 / n_points  # lines last through the record
    fid = nm.simulate(frequency, decay, 5, 0.7, n_points=n_points, random_seed=0)
    target = Target.of(nm.lines_model(fid, n_lines, phase=phase))
    plain, reference = target.parts[0].solver, reference_for(Search(target, rng).modes(), rng)
    points, _ = reference.draw(PARTICLES, rng)
    target = reference.patches[0].mode.problem.target
    near = target.parts[0].solver
    _, shared, terms = target.parameters(points)

    first = terms[0].T.copy()
    turn = first[layout.PHASE] + 2 * np.pi * first[layout.FREQUENCY] * first[layout.DELAY]
    arguments = first[layout.FREQUENCY], first[layout.DECAY], turn, np.array(first[layout.BETA, 0])
    dense = dense_graph(fid, phase == "independent")
    difference = abs(dense(*arguments) - near.log_likelihood(shared[:1], terms[:1])[0])

    unit = seconds(lambda: dense(*arguments))
    times = {
        "anywhere": seconds(lambda: plain.log_likelihood(shared, terms)),
        "as_sampled": seconds(lambda: near.log_likelihood(shared, terms)),
        "with_priors": seconds(lambda: target.log_density(points)),
    }
    record = {"points": n_points, "lines": n_lines, "phase": phase, "difference": difference}
    record["dense_microseconds"] = 1e6 * unit
    return record | {f"{name}_times_faster": unit * PARTICLES / x for name, x in times.items()}


def main():
    rows = []
    with threadpool_limits(1):
        for size in ((2048, 10), (16_384, 50)):
            for phase in ("common", "independent"):
                rows.append(measure(*size, phase))
                print(rows[-1], flush=True)
    records.save("potential", {"rows": rows})


if __name__ == "__main__":
    main()
