"""`find_resonances`: how many lines an FID holds, and what they are."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, Literal

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from scipy.special import logsumexp, softmax

from nmrmodels.fid import Window, single_trace
from nmrmodels.inference.chains import Chains, Seed
from nmrmodels.inference.density.anatomy import Anatomy
from nmrmodels.inference.density.target import Target
from nmrmodels.inference.jumps.tables import Tables
from nmrmodels.inference.orders import Orders, jump_between_orders, sample_each_order
from nmrmodels.inference.recovery.assembly import as_result, describe, evidence_group
from nmrmodels.inference.regions import join_regions, several_regions
from nmrmodels.inference.search.growth import Growth
from nmrmodels.inference.search.misshapen import MANY_LINES, narrower_decay_prior
from nmrmodels.inference.search.optimise import Mode
from nmrmodels.models.lines import lines_model
from nmrmodels.models.options import MAX_LINES
from nmrmodels.models.solvent import solvent_model
from nmrmodels.priors import log_prior_of_counts
from nmrmodels.results.checks import announce

_WORTH_KEEPING = 0.005  # the probability above which a count's draws are stored


def find_resonances(
    fid: xr.DataArray,
    max_lines: int = 100,
    *,
    solvent: Window | None = None,
    region: Window | Sequence[Window] | Literal["auto"] | None = None,
    draws: int = 500,
    chains: int = 4,
    cores: int | None = None,
    random_seed: Seed = None,
    progressbar: bool = True,
    **options: Any,
) -> xr.DataTree:
    """The probability of each number of lines, and the lines themselves. It needs no tuning.

    Parameters
    ----------
    max_lines
        The search goes on until more lines are improbable, and warns if it reaches this limit.
    solvent
        The window of a solvent, which is then modelled as in `solvent_model`, but with a term
        to spare in each polynomial so that no line is spent on it.
    region
        One window; or a list of windows, or ``"auto"`` for a window about each group of
        peaks, to be analysed one by one and joined into one result.
    draws, chains, cores, random_seed, progressbar
        As for `sample`.
    **options
        The keywords of `lines_model`. ``priors`` also takes ``n_lines``: a count, a discrete
        distribution, or weights from 0 lines up. The default is P(m) ∝ exp(−m).

    Returns
    -------
    xarray.DataTree
        ``order`` holds P(m), and ``posterior`` the most probable count. `select` gives others.
    """
    if not isinstance(max_lines, int | np.integer) or not 0 <= max_lines <= MAX_LINES:
        raise ValueError(f"max_lines must be a count from 0 to {MAX_LINES}, not {max_lines!r}")
    fid = single_trace(fid)
    windows = several_regions(fid, region, options.get("unit", "Hz"))
    with Chains(draws, chains, cores, random_seed, progressbar) as pool:
        if windows is None:
            result = _find(fid, max_lines, solvent, {**options, "region": region}, pool)
        else:
            parts = [
                _find(fid, max_lines, solvent, {**options, "region": w}, pool) for w in windows
            ]
            result = join_regions(fid, parts, windows)
    return announce(result)


def _find(
    fid: xr.DataArray, max_lines: int, solvent: Window | None, options: dict, chains: Chains
) -> xr.DataTree:
    declared = None
    if isinstance(options.get("priors"), Mapping):
        priors = dict(options["priors"])
        declared, options = priors.pop("n_lines", None), {**options, "priors": priors}
        _refuse_priors_by_line(priors)
    log_prior = log_prior_of_counts("n_lines", declared, np.arange(max_lines + 1))
    build = lines_model if solvent is None else partial(solvent_model, solvent=solvent)
    model_with, growth, mode = _search(
        partial(build, fid, **options), _without_gaps(log_prior), chains
    )
    tables = Tables(growth.anatomy)
    if tables.is_exact():
        orders = jump_between_orders(tables, growth, mode, chains)
    else:
        orders = sample_each_order(model_with, log_prior, len(mode.units), chains)

    table = _order_table(orders, growth.screened, log_prior)
    probability = table["probability"].values
    best = max(orders.draws, key=lambda count: probability[count])
    described = {}
    for count in sorted(orders.draws, key=lambda count: count != best):
        if count == best or probability[count] >= _WORTH_KEEPING:
            described[count] = recovered = describe(*orders.draws[count], chains)
            estimates = orders.log_evidence[count] + orders.chain_scatter
            recovered.groups["sample_stats"] = evidence_group(estimates, orders.error[count])

    shown = described.pop(best)
    for count, other in described.items():
        shown.groups |= {f"{name}_n{count}": group for name, group in other.groups.items()}
    shown.groups["order"] = table
    shown.messages += _order_messages(probability, orders, log_prior, declared)
    settings = {"draws": chains.draws, "chains": chains.count, "max_lines": max_lines}
    return as_result(
        orders.draws[best][0], shown, chains.seed, method="find_resonances", **settings
    )


def _search(
    model_with: partial, log_order: NDArray, chains: Chains
) -> tuple[partial, Growth, Mode]:
    """The best mode, with the search that found it and the model that it belongs to."""
    growth = Growth(Anatomy(Target(model_with(1)), any_count=True), log_order, chains.rng)
    about, priors = growth.anatomy.target.about, model_with.keywords.get("priors") or {}
    if about.region is None or "decay" in priors or about.settings["lineshape"] != "lorentzian":
        has_solvent = about.design.order_log_prior.size > 0
        return (
            model_with,
            growth,
            growth.search(has_solvent and not {"n_cos", "n_sin"} & set(priors)),
        )

    growth.log_order = log_order[: MANY_LINES + 1]
    mode = growth.search(spare_solvent_terms=False)
    if (decay := narrower_decay_prior(mode)) is not None:
        return _search(partial(model_with, priors={**priors, "decay": decay}), log_order, chains)
    growth.log_order = log_order
    return model_with, growth, growth.improve(mode) if len(mode.units) >= MANY_LINES - 2 else mode


def _refuse_priors_by_line(priors: Mapping) -> None:
    for name, prior in priors.items():
        by_line = name in ("frequency", "decay", "gaussian", "shares_phase")
        is_fixed = name == "frequency" and isinstance(prior, int | float | np.number)
        if by_line and (is_fixed or isinstance(prior, Mapping | list | tuple | np.ndarray)):
            raise ValueError(
                f"find_resonances needs one distribution for every line's {name}, as the lines are "
                "not known beforehand; lines_model takes priors line by line"
            )


def _without_gaps(log_prior: NDArray) -> NDArray:
    """Weights to search and jump by, which lead through the counts that the prior excludes."""
    allowed = np.flatnonzero(np.isfinite(log_prior))
    counts = np.arange(allowed[-1] + 1)
    return np.interp(counts, allowed, log_prior[allowed]) - 1000.0 * np.maximum(
        allowed[0] - counts, 0
    )


def _order_table(orders: Orders, screened: dict[int, float], log_prior: NDArray) -> xr.Dataset:
    log_evidence, error = np.full((2, len(log_prior)), np.nan)
    status = np.full(len(log_prior), "unreached")
    log_evidence[list(screened)], status[list(screened)] = list(screened.values()), "screened"
    sampled = list(orders.log_evidence)
    log_evidence[sampled], status[sampled] = list(orders.log_evidence.values()), "sampled"
    error[sampled] = [orders.error[count] for count in sampled]
    columns = {
        "probability": softmax(np.where(status == "sampled", log_evidence + log_prior, -np.inf)),
        "log_evidence": log_evidence,
        "log_evidence_se": error,
        "prior": np.exp(log_prior - logsumexp(log_prior)),
    }
    return xr.Dataset(
        {name: ("n_lines", values) for name, values in columns.items()},
        coords={"n_lines": np.arange(len(log_prior)), "status": ("n_lines", status)},
    )


def _order_messages(
    probability: NDArray, orders: Orders, log_prior: NDArray, declared: Any
) -> list[str]:
    messages, max_lines = [], len(probability) - 1
    is_fixed = declared is not None and np.isfinite(log_prior).sum() == 1
    if probability[-1] > 0.05 and not is_fixed:
        messages.append(
            f"The search stopped at max_lines={max_lines}, which has probability "
            f"{probability[-1]:.2f}, so there may be more lines. Raise max_lines, analyse regions, "
            'or, if lines are being split, try lineshape="shared" or solvent=.'
        )
    if orders.probability_error > 0.05:
        messages.append(
            f"The chains disagree on the number of lines: its probabilities are uncertain by "
            f"{orders.probability_error:.2f}. Raise draws; areas from integrate are less affected."
        )
    return messages
