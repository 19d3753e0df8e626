"""Comparing models by their evidence."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import logsumexp, softmax

from nmrmodels.core.noise import Noise
from nmrmodels.results.checks import FitWarning
from nmrmodels.results.layout import (
    counted,
    marginals_of,
    observed,
    regions_of,
    settings_of,
    warnings_of,
)

_MATERIAL = 0.5  # an error in a log Bayes factor; a smaller one leaves close odds close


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
        best model, ``probability`` with all models equally probable beforehand, ``warning``,
        which says whether the fit had any, and ``within_error``. That marks the models whose
        distance from the best is under twice its error, and the best with them. A `FitWarning`
        then says so, if that error is large enough to change the odds.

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
    table["within_error"] = _within_error(table, results)
    return table.sort_values("log_evidence", ascending=False)


def _within_error(table: pd.DataFrame, results: Mapping[str, xr.DataTree]) -> pd.Series:
    """Results that share a survey share its error, which then does not bear on their ranking."""
    best, variances = table["log_evidence"].idxmax(), table["log_evidence_se"].fillna(0) ** 2
    variances += variances[best]
    surveys = {name: _evidence_attrs(result) for name, result in results.items()}
    for name, attrs in surveys.items():
        if "survey" in attrs and attrs["survey"] == surveys[best].get("survey"):
            variances[name] -= attrs["survey_error"] ** 2 + surveys[best]["survey_error"] ** 2
    errors = np.sqrt(variances.clip(lower=0))
    is_close = (-table["log_bayes_factor"] < 2 * errors) & (table.index != best)
    if len(names := table.index[is_close & (errors > _MATERIAL)]):
        message = (
            f"The ranking of {best!r} over {', '.join(map(repr, names))} lies within the error of "
            f"their log evidences, ±{errors[names].max():.2g}, so their probabilities mean little. "
            "Whole spectra compare best as marginals with other_lines, which share one survey."
        )
        warnings.warn(message, FitWarning, stacklevel=3)
    return is_close | ((table.index == best) & is_close.any())


def _evidence_attrs(result: xr.DataTree) -> Mapping[Any, Any]:
    return result["sample_stats"]["log_marginal_likelihood"].attrs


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
