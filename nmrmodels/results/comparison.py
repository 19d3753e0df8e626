"""Comparing models by their evidence."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import logsumexp, softmax

from nmrmodels.results.layout import observed_fid, regions_of, settings_of, warnings_of


def compare(results: Mapping[str, xr.DataTree]) -> pd.DataFrame:
    """A table of models of the same data, the most probable first.

    The columns are ``log_evidence``, ``log_evidence_se``, ``log_bayes_factor`` and
    ``bayes_factor`` against the best model, ``probability`` with all models equally probable
    beforehand, and ``warning``, which says whether the fit had any. A result of
    `find_resonances` counts with its evidence summed over the numbers of lines, unless one was
    picked with `select`.
    """
    if not isinstance(results, Mapping) or not results:
        raise TypeError("compare takes a dict from names to results")
    (first_name, first), *others = results.items()
    for name, result in others:
        if (difference := _difference(first, result)) is not None:
            raise ValueError(
                f"{first_name!r} and {name!r} are results of different data ({difference}), "
                "so their evidences cannot be compared"
            )
    rows = [_evidence(name, result) for name, result in results.items()]
    table = pd.DataFrame(rows, list(results), ["log_evidence", "log_evidence_se"])
    table["log_bayes_factor"] = table["log_evidence"] - table["log_evidence"].max()
    table["bayes_factor"] = np.exp(table["log_bayes_factor"])
    table["probability"] = softmax(table["log_evidence"])
    table["warning"] = [bool(warnings_of(result)) for result in results.values()]
    return table.sort_values("log_evidence", ascending=False)


def _difference(first: xr.DataTree, second: xr.DataTree) -> str | None:
    if not observed_fid(first).equals(observed_fid(second)):
        return "the FIDs differ"
    for key, text in (("bins", "the regions differ"), ("noise_sample", "the noise samples differ")):
        a, b = ([settings_of(part).get(key) for part in regions_of(x)] for x in (first, second))
        if a != b:
            return text
    return None


def _evidence(name: str, result: xr.DataTree) -> tuple[float, float]:
    total = variance = 0.0
    for part in regions_of(result):
        if (
            "sample_stats" not in part.children
            or "log_marginal_likelihood" not in part["sample_stats"]
        ):
            raise ValueError(f"{name!r} has no evidence: sample it with nm.sample, not pm.sample")
        estimates = part["sample_stats"]["log_marginal_likelihood"]
        total += logsumexp(estimates.values) - np.log(estimates.size)
        variance += estimates.attrs["standard_error"] ** 2
        if (
            settings_of(part)["method"] == "find_resonances"
            and "selected_n_lines" not in part.attrs
        ):
            order = part["order"].to_dataset().sel(n_lines=part["posterior"].sizes["line"])
            total += float(np.log(order["prior"] / order["probability"]))
    return total, variance**0.5
