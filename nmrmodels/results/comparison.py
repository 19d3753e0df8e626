"""Comparing models by their evidence."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import logsumexp, softmax

from nmrmodels.core.noise import Noise
from nmrmodels.results.layout import (
    counted,
    marginals_of,
    observed,
    regions_of,
    settings_of,
    warnings_of,
)


def compare(results: Mapping[str, xr.DataTree]) -> pd.DataFrame:
    """A table of models of the same data, the most probable first.

    A result of `find_resonances` counts with its evidence summed over the numbers of lines, unless
    one was picked with `select`. Results with the default prior of σ compare only with each other.

    Parameters
    ----------
    results
        By name.

    Returns
    -------
    pandas.DataFrame
        ``log_evidence``, ``log_evidence_se``, ``log_bayes_factor`` and ``bayes_factor`` against the
        best model, ``probability`` with all models equally probable beforehand, and ``warning``,
        which says whether the fit had any.

    Examples
    --------
    >>> import nmrmodels as nm
    >>> fid = nm.simulate([-50, 80], 10, [10, 5], n_points=256, random_seed=0)
    >>> models = {x: nm.lines_model(fid, 2, lineshape=x) for x in ("lorentzian", "voigt")}
    >>> nm.compare({x: nm.sample(model, random_seed=0) for x, model in models.items()}).index[0]
    'lorentzian'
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
    for flags in zip(*map(_improper_sigmas, results.values()), strict=True):
        if {True, False} <= set(flags):
            improper, proper = (list(results)[flags.index(flag)] for flag in (True, False))
            raise ValueError(
                f"{improper!r} has the improper prior 1/σ, which leaves a constant in its evidence "
                f"undefined, and {proper!r} a proper or fixed σ. Give both the same kind, such as "
                'priors={"sigma": pm.HalfNormal.dist(...)}'
            )
    rows = [_evidence(name, result) for name, result in results.items()]
    table = pd.DataFrame(rows, list(results), ["log_evidence", "log_evidence_se"])
    table["log_bayes_factor"] = table["log_evidence"] - table["log_evidence"].max()
    table["bayes_factor"] = np.exp(table["log_bayes_factor"])
    table["probability"] = softmax(table["log_evidence"])
    table["warning"] = [bool(warnings_of(result)) for result in results.values()]
    return table.sort_values("log_evidence", ascending=False)


def _fits(result: xr.DataTree) -> list[xr.DataTree]:
    return list(marginals_of(result).values()) or regions_of(result)


def _difference(first: xr.DataTree, second: xr.DataTree) -> str | None:
    if len(_fits(first)) != len(_fits(second)):
        return (
            "the FIDs differ"
            if marginals_of(first) or marginals_of(second)
            else "the regions differ"
        )
    for pair in zip(_fits(first), _fits(second), strict=True):
        a, b = map(settings_of, pair)
        if not _unlabelled(pair[0]).equals(_unlabelled(pair[1])):
            return "the FIDs differ"
        if a.get("bins") != b.get("bins"):
            return "the regions differ"
        if a.get("noise_sample") != b.get("noise_sample"):
            return "the noise samples differ"
        if a.get("weight", 1) != b.get("weight", 1):
            return "their likelihoods are scaled differently"
        if a.get("bins") and len({(x.line_broadening, x.window) for x in map(Noise.of, pair)}) > 1:
            return "a region's bins are taken after the apodisation is undone, and that differs"
    return None


def _unlabelled(result: xr.DataTree) -> xr.DataArray:
    """Two laws of a series may take different axes."""
    return observed(result).reset_coords(drop=True)


def _improper_sigmas(result: xr.DataTree) -> list[bool | None]:
    """Format 1 does not say, but there a σ that never varies was fixed."""
    return [
        settings_of(fit).get(
            "sigma_is_improper", None if np.ptp(np.asarray(fit["posterior/sigma"])) else False
        )
        for fit in _fits(result)
    ]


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
            settings_of(part)["method"] in ("find_resonances", "find_exponentials")
            and "selected_n_lines" not in part.attrs
        ):
            order = (
                part["order"]
                .to_dataset()
                .sel({f"n_{counted(part)}s": part["posterior"].sizes[counted(part)]})
            )
            total += float(np.log(order["prior"] / order["probability"]))
    return total, variance**0.5
