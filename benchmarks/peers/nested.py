"""dynesty's evidence for a given number of lines, on a likelihood that the caller supplies."""

from time import perf_counter

import dynesty
import numpy as np


def dynesty_evidence(log_likelihood, signal, live_points=500, seed=0):
    """Integrate log_likelihood(frequency, decay, beta) over the package's default priors."""
    m, dwell, shift = len(signal.frequency), signal.dwell, 1 / signal.time[-1]

    def from_unit_cube(u):
        # Ordered frequencies give the same evidence, and spare dynesty m! copies of the mode.
        ordered = np.cumprod(u[:m] ** (1 / np.arange(m, 0, -1)))
        decay = shift * ((1 + 1 / (3 * dwell * shift)) ** u[m:-1] - 1)
        return np.concatenate([(ordered - 0.5) / dwell, decay, 1e-9 ** u[-1:]])

    start = perf_counter()
    sampler = dynesty.NestedSampler(
        lambda x: log_likelihood(x[:m], x[m:-1], x[-1]),
        from_unit_cube,
        2 * m + 1,
        nlive=live_points,
        sample="rwalk",  # several times quicker here than the default, uniform sampling
        rstate=np.random.default_rng(seed),
    )
    sampler.run_nested(print_progress=False)
    return {
        "seconds": perf_counter() - start,
        "log_evidence": sampler.results.logz[-1],
        "log_evidence_se": sampler.results.logzerr[-1],
        "best_log_likelihood": sampler.results.logl[-1],
        "likelihood_calls": int(np.sum(sampler.results.ncall)),
        "live_points": live_points,
    }
