"""Areas from `find_resonances` at default settings, on spectra simulated from physics."""

import argparse

import numpy as np

import nmrmodels as nm
from benchmarks import package, records, shims


def study(seed):
    truth = shims.spectrum(seed)
    fid = nm.as_fid(truth.values, dwell=shims.DWELL, mhz=shims.MHZ)
    result, _, warned = package.timed(nm.find_resonances, fid, random_seed=seed)
    reach = shims.SPACING[0] / 2
    draws = [nm.integrate(result, (x - reach, x + reach)).values.ravel() for x in truth.centres]
    low, high = np.quantile(draws, [0.025, 0.975], axis=1)
    error, table = np.mean(draws, axis=1) - truth.areas, nm.multiplets(result)
    # A strongly coupled pair has two rows.
    is_own = np.abs(table["frequency"].values - truth.centres[:, None]) < 30
    return {
        "error": error / truth.areas,
        "is_close": np.abs(error) < np.maximum(0.01 * truth.areas, 2 * truth.noise_sd),
        "is_covered": (low <= truth.areas) & (truth.areas <= high),
        "table_error": is_own @ table["area"].values / truth.areas - 1,
        "warned": [bool(warned)],
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--spectra", type=int, default=25, help="of eight multiplets each")
    rows = [study(seed) for seed in range(parser.parse_args().spectra)]
    found = {name: np.concatenate([row[name] for row in rows]) for name in rows[0]}
    results = {
        "multiplets": len(found["error"]),
        "median_and_90_percent_error": np.quantile(np.abs(found["error"]), [0.5, 0.9]),
        "within_1_percent_or_2_sd": found["is_close"].mean(),
        "coverage_95": found["is_covered"].mean(),
        "table_median_and_90_percent_error": np.quantile(np.abs(found["table_error"]), [0.5, 0.9]),
        "spectra_warned": found["warned"].sum(),
    }
    print(results)
    records.save("areas", results)


if __name__ == "__main__":
    main()
