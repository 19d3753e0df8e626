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


def overlap(seed, gaps):
    """Errors in each pair's smaller area. The Fourier integral is told the phase and boundary."""
    values, centres, areas, boundaries = shims.pairs(seed, gaps)
    fid = nm.as_fid(values, dwell=shims.DWELL, mhz=shims.MHZ, nucleus="1H")
    result = package.timed(nm.find_resonances, fid, random_seed=seed)[0]
    table, size, errors = nm.multiplets(result), 16 * len(values), []
    absorption = 2 * np.fft.fft(np.append(values[0] / 2, values[1:]), size).real / size
    frequency = np.fft.fftfreq(size, shims.DWELL)
    for pair, own, boundary in zip(centres, areas, boundaries, strict=True):
        low, high = np.sort([boundary, boundary + shims.SPACING[0] * (-1, 1)[np.argmin(own)]])
        found = [absorption[(low < frequency) & (frequency < high)].sum()]
        found.append(float(nm.integrate(result, (low, high)).mean()))
        # Where the table has no row for each member, a user would fall back on the window.
        rows = table[(table["pattern"] != "m") & (table["area"] > 0.02 * own.sum())]
        rows = [rows[np.abs(rows["frequency"] - x) < shims.CLOSEST / 2] for x in pair]
        is_told = all(len(x) == 1 for x in rows)
        found.append(rows[np.argmin(own)]["area"].sum() if is_told else found[1])
        errors.append([*np.abs(np.array(found) / own.min() - 1), is_told])
    return errors


def overlaps(count, gaps):
    *errors, is_told = np.vstack([overlap(seed, gaps) for seed in range(count)]).T
    quantiles = np.quantile(errors, [0.5, 0.9], axis=1).T
    results = dict(zip(["fourier", "integrate", "multiplets"], quantiles, strict=True))
    return results | {"pairs": len(is_told), "told_apart": is_told.mean()}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--spectra", type=int, default=25, help="of eight multiplets each")
    parser.add_argument("--overlapping", type=int, default=10, help="of four pairs each")
    arguments = parser.parse_args()
    rows = [study(seed) for seed in range(arguments.spectra)]
    found = {name: np.concatenate([row[name] for row in rows]) for name in rows[0]}
    results = {
        "multiplets": len(found["error"]),
        "median_and_90_percent_error": np.quantile(np.abs(found["error"]), [0.5, 0.9]),
        "within_1_percent_or_2_sd": found["is_close"].mean(),
        "coverage_95": found["is_covered"].mean(),
        "table_median_and_90_percent_error": np.quantile(np.abs(found["table_error"]), [0.5, 0.9]),
        "spectra_warned": found["warned"].sum(),
        "touching": overlaps(arguments.overlapping, (2, 5)),
        "interleaved": overlaps(arguments.overlapping, (-10, -2)),
    }
    print(results)
    records.save("areas", results)


if __name__ == "__main__":
    main()
