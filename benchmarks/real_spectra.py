"""Areas of real ¹H spectra, whose ratios are known from the molecule or from weighing."""

import numpy as np

import nmrmodels as nm
from benchmarks import package, records

HALF_WIDTH = 0.16  # ppm, which takes in the ¹³C satellites of GABA
SAMPLES = {
    "bruker-gaba-1h": [3.018, 2.305, 1.908],
    "varian-sibutramine-qnmr": [7.487, 6.419],
}


def areas(name, centres):
    fid = nm.read(records.SHARED / "data" / name)
    windows = [(centre - HALF_WIDTH, centre + HALF_WIDTH) for centre in centres]
    result, seconds, warned = package.timed(
        nm.find_resonances, fid, region=windows, unit="ppm", random_seed=0
    )
    draws = np.array([nm.integrate(result, window, "ppm").values.ravel() for window in windows])
    ratios = draws[:-1] / draws[-1]
    return {
        "ppm": centres,
        "area_over_last": ratios.mean(axis=1),
        "sd": ratios.std(axis=1),
        "lines": result["posterior"].sizes["line"],
        "seconds": seconds,
        "warnings": warned,
    }


def main():
    results = {}
    for name, centres in SAMPLES.items():
        results[name] = areas(name, centres)
        print(name, results[name], flush=True)
    records.save("real_spectra", results)


if __name__ == "__main__":
    main()
