"""One result for all the probable numbers of lines, or of terms."""

from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from scipy.special import logsumexp, softmax

from nmrmodels.inference.chains import Chains
from nmrmodels.inference.counts import Counts
from nmrmodels.inference.recovery.assembly import as_result, describe, evidence_group

_WORTH_KEEPING = 0.005  # the probability above which a count's draws are stored
_NOTABLE = 0.05  # a probability, or an error in one, that the user should hear of
_ADVICE = {
    "line": ', analyse regions, or, if lines are being split, try lineshape="shared" or solvent=',
    "term": " if there are points enough",
}


def as_counted_result(
    found: Counts,
    screened: dict[int, float],
    log_prior: NDArray,
    dim: str,
    method: str,
    chains: Chains,
    complete: Callable[[xr.Dataset], None] = lambda posterior: None,
) -> xr.DataTree:
    """`dim` is what is counted. `complete` may add to each count's posterior."""
    table = count_table(found, screened, log_prior, dim)
    probability, groups = table["probability"].values, {"order": table}
    best = max(found.draws, key=lambda count: probability[count])
    for count in sorted(found.draws, key=lambda count: count != best):
        if count == best or probability[count] >= _WORTH_KEEPING:
            (recovered,) = describe(*found.draws[count], chains)
            complete(recovered.groups["posterior"])
            recovered.groups |= evidence_group(
                found.log_evidence[count] + found.chain_scatter, found.error[count]
            )
            if count == best:
                shown = recovered
            else:
                groups |= {f"{name}_n{count}": group for name, group in recovered.groups.items()}
    shown.messages += limit_messages(probability, log_prior, dim)
    if found.probability_error > _NOTABLE:
        shown.messages.append(
            f"The chains disagree on the number of {dim}s: its probabilities are uncertain by "
            f"{found.probability_error:.2f}. Raise draws; areas from integrate are less affected."
        )
    settings = count_settings(log_prior, dim, method, chains)
    return as_result(found.draws[best][0].model, [shown], groups, chains.seed, **settings)


def count_settings(log_prior: NDArray, dim: str, method: str, chains: Chains) -> dict[str, Any]:
    sampling = {"draws": chains.draws, "chains": chains.count}
    return {"method": method, **sampling, f"max_{dim}s": len(log_prior) - 1}


def count_table(
    found: Counts | None, screened: dict[int, float], log_prior: NDArray, dim: str
) -> xr.Dataset:
    """With no counts sampled, Laplace's values give the probabilities."""
    log_evidence, error = np.full((2, len(log_prior)), np.nan)
    status, counts = np.full(len(log_prior), "unreached"), f"n_{dim}s"
    log_evidence[list(screened)], status[list(screened)] = list(screened.values()), "screened"
    if found:
        sampled = list(found.log_evidence)
        log_evidence[sampled], status[sampled] = list(found.log_evidence.values()), "sampled"
        error[sampled] = [found.error[count] for count in sampled]
    is_weighed = status == ("sampled" if found else "screened")
    columns = {
        "probability": softmax(np.where(is_weighed, log_evidence + log_prior, -np.inf)),
        "log_evidence": log_evidence,
        "log_evidence_se": error,
        "prior": np.exp(log_prior - logsumexp(log_prior)),
    }
    return xr.Dataset(
        {name: (counts, values) for name, values in columns.items()},
        coords={counts: np.arange(len(log_prior)), "status": (counts, status)},
    )


def limit_messages(probability: NDArray, log_prior: NDArray, dim: str) -> list[str]:
    is_fixed = len(log_prior) > 1 and np.isfinite(log_prior).sum() == 1
    if is_fixed or not probability[-1] > _NOTABLE:
        return []
    return [
        f"The search stopped at max_{dim}s={len(probability) - 1}, which has probability "
        f"{probability[-1]:.2f}, so there may be more {dim}s. Raise max_{dim}s{_ADVICE[dim]}."
    ]
