"""One pyAMARES least_squares fit from the text of a prior-knowledge file."""

from pathlib import Path
from time import perf_counter

import pyAMARES
from exchange import serve


def fit(values, dwell, prior_knowledge, dead_time=0.0, mhz=120.0, fit_kws=None):
    Path("prior.csv").write_text(prior_knowledge)
    setup = pyAMARES.initialize_FID(values, "prior.csv", MHz=mhz, sw=1 / dwell, deadtime=dead_time)
    start = perf_counter()
    result = pyAMARES.fitAMARES(
        setup, setup.initialParams, method="least_squares", ifplot=False, fit_kws=fit_kws
    )
    seconds = perf_counter() - start
    names = {"frequency": "freq", "decay": "dk", "amplitude": "ak", "phase": "phi"}
    lines = {
        name: [result.fittedParams[f"{prefix}_{peak}"].value for peak in setup.peaklist]
        for name, prefix in names.items()
    }
    summed = result.result_sum["amplitude"].to_dict()
    return {**lines, "summed_amplitude": summed, "seconds": seconds}


if __name__ == "__main__":
    serve(fit)
