"""HLSVD with a given number of components."""

from time import perf_counter

import hlsvdpropy
import numpy as np
from exchange import serve


def fit(values, dwell, count, sparse=False):
    start = perf_counter()
    found = hlsvdpropy.hlsvdpro(values, count, sparse=sparse)
    seconds = perf_counter() - start
    frequency, damping, amplitude, phase = map(np.asarray, found[2:6])
    return {
        "frequency": frequency / dwell,
        "decay": -damping / dwell,
        "amplitude": amplitude,
        "phase": phase,
        "seconds": seconds,
    }


if __name__ == "__main__":
    serve(fit)
