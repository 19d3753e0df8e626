"""Small helpers for calling nmrmodels, imported late so that the peers' halves run without it."""

import time
import warnings

import numpy as np


def as_fid(signal):
    import nmrmodels as nm

    return nm.as_fid(signal.values, dwell=signal.dwell)


def timed(fit, *args, **settings):
    """Call a sampler quietly. Returns its result, the seconds taken, and its fit warnings."""
    import nmrmodels as nm

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        start = time.perf_counter()
        result = fit(*args, progressbar=False, **settings)
        seconds = time.perf_counter() - start
    return result, seconds, [str(w.message) for w in caught if w.category is nm.FitWarning]


def draws(result, name):
    """A variable's draws with the chains joined, over (draw, ...)."""
    values = result["posterior"][name].transpose("chain", "draw", ...).values
    return values.reshape(values.shape[0] * values.shape[1], *values.shape[2:])


def mean_lines(result):
    names = ("frequency", "decay", "amplitude")
    return {name: draws(result, name).mean(axis=0) for name in names}


def by_count(result, name, size):
    """A variable of the order group as an array over 0..size−1 lines, NaN where it has none."""
    return result["order"][name].reindex(n_lines=np.arange(size)).values
