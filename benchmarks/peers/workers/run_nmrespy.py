"""NMR-EsPy at its defaults on the whole FID. It chooses the count itself."""

from time import perf_counter

import nmrespy
from exchange import serve


def fit(values, dwell):
    info = nmrespy.ExpInfo(dim=1, sw=1 / dwell, offset=0.0, default_pts=len(values))
    estimator = nmrespy.Estimator1D(values, info)
    start = perf_counter()
    estimator.estimate(output_mode=None)
    seconds = perf_counter() - start
    amplitude, phase, frequency, decay = estimator.get_params().reshape(-1, 4).T
    return {
        "frequency": frequency,
        "decay": decay,
        "amplitude": amplitude,
        "phase": phase,
        "seconds": seconds,
    }


if __name__ == "__main__":
    serve(fit)
