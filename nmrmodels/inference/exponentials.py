"""`find_exponentials`: how many exponentials a decay holds, and what they are."""

from collections.abc import Mapping
from typing import Literal

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from nmrmodels.inference.chains import Chains, Seed
from nmrmodels.inference.count_results import as_counted_result
from nmrmodels.inference.counts import sample_each_count
from nmrmodels.models.exponentials import MOST_TERMS, Decays
from nmrmodels.priors import Priors, log_prior_of_counts
from nmrmodels.results.checks import announce


def find_exponentials(
    values: ArrayLike,
    x: ArrayLike | None = None,
    max_terms: int = 10,
    *,
    constant: bool = False,
    amplitudes: Literal["signed", "positive"] = "signed",
    priors: Priors | None = None,
    draws: int = 500,
    chains: int = 4,
    cores: int | None = None,
    random_seed: Seed = None,
    progressbar: bool = True,
) -> xr.DataTree:
    """The probability of each number of exponentials, and their rates and amplitudes.

    Parameters
    ----------
    values, x, constant, amplitudes
        As for `exponentials_model`.
    max_terms
        Counts are sampled until more are improbable, with a warning if this limit is reached.
    priors : dict
        As for `exponentials_model`, and ``n_terms``: a count, a discrete distribution, or weights
        from 0 terms up. The default is P(m) ∝ exp(−m).
    draws, chains, cores, random_seed, progressbar
        As for `sample`.

    Returns
    -------
    xarray.DataTree
        ``order`` holds P(m) over ``n_terms``, and ``posterior`` the most probable count. `select`
        gives others. It warns where a continuous distribution of rates fits as well.

    Examples
    --------
    >>> import numpy as np
    >>> import nmrmodels as nm
    >>> x = np.linspace(0, 2, 50)
    >>> values = 3 * np.exp(-4 * x) + np.random.default_rng(1).normal(0, 0.03, 50)
    >>> result = nm.find_exponentials(values, x, draws=250, chains=2, random_seed=0)
    >>> nm.summary(result)["rate"].round().tolist()
    [4.0]
    """
    if not isinstance(max_terms, int | np.integer) or not 0 <= max_terms <= MOST_TERMS:
        raise ValueError(f"max_terms must be a count from 0 to {MOST_TERMS}, not {max_terms!r}")
    decays, declared = Decays(values, x), None
    if isinstance(priors, Mapping):
        declared = (priors := dict(priors)).pop("n_terms", None)
        if isinstance(priors.get("rate"), Mapping | list | tuple | np.ndarray | int | float):
            raise ValueError(
                "find_exponentials needs one distribution for every rate, as the terms are not "
                "known beforehand; exponentials_model takes priors term by term"
            )
    most = min(int(max_terms), decays.most_terms(bool(constant)))
    log_prior = log_prior_of_counts("n_terms", declared, np.arange(most + 1))
    with Chains(draws, chains, cores, random_seed, progressbar) as pool:
        found = sample_each_count(
            lambda count: decays.model(count, bool(constant), amplitudes, priors),
            log_prior,
            1,
            pool,
        )
        result = as_counted_result(found, {}, log_prior, "term", "find_exponentials", pool)
    return announce(result)
