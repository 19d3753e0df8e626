"""`sample`: the posterior and the evidence of one model."""

from typing import NamedTuple

import numpy as np
import pymc as pm
import xarray as xr
from numpy.typing import NDArray

from nmrmodels.core import parameters as slot
from nmrmodels.inference.chains import Chains, Seed
from nmrmodels.inference.density.model import ModelFunction
from nmrmodels.inference.density.target import Target
from nmrmodels.inference.labels import relabel
from nmrmodels.inference.methods import method_about_mode
from nmrmodels.inference.recovery.assembly import as_result, describe, evidence_group
from nmrmodels.inference.search.search import Search
from nmrmodels.inference.smc.pilot import adapted, reference_for
from nmrmodels.inference.smc.reference import Reference
from nmrmodels.inference.smc.run import Run, run_smc
from nmrmodels.results.checks import announce, mixing
from nmrmodels.results.tables import spread_evenly

_MIN_PARTICLES = 250  # fewer give a poor estimate of the evidence, whatever draws are wanted
_MOVES_BY_ROUND = (8, 16, 32, 64, 96)
_ROUNDS_ON_A_RIDGE = 3  # later ones cost most, and gain little there
_MINOR = 0.5  # of a rival's probability
_EVIDENCE_ERROR = 0.06  # with four chains; a tenth of a unit changes no comparison


class Sampled(NamedTuple):
    """Points over (chain, draw, coordinate), each chain's log evidence, and their mean's error."""

    target: Target
    points: NDArray
    log_evidence: NDArray
    error: float


def sample(
    model: pm.Model | None = None,
    *,
    draws: int = 500,
    chains: int = 4,
    cores: int | None = None,
    random_seed: Seed = None,
    progressbar: bool = True,
) -> xr.DataTree:
    """Sample a model that has one or more `marginal` potentials, and estimate its evidence.

    A search finds the posterior's modes. Sequential Monte Carlo then bridges from heavy-tailed
    fits to them to the model's exact posterior, and is repeated with a better start and more
    moves until the chains agree. Problems are raised as `FitWarning` and kept in the result.
    A `spectrum_model`, or a marginal with ``other_lines``, is sampled about its best mode by
    Hamiltonian Monte Carlo, and its evidence is Laplace's. So is a `metabolite_model`, whose
    evidence comes from bridge sampling.

    Parameters
    ----------
    model
        By default the model in context.
    draws, chains
        The draws in each of the independent runs, and the number of runs.
    cores
        The number of threads; by default all cores. It does not change the result.
    random_seed
        The same seed gives the same result. The one used is stored in the result.
    progressbar
        Whether to show the progress.

    Returns
    -------
    xarray.DataTree
        ArviZ's InferenceData, with amplitudes and σ in ``posterior`` and the log evidence
        in ``sample_stats``.

    Examples
    --------
    >>> import nmrmodels as nm
    >>> fid = nm.simulate([-50, 80], 10, [10, 5], n_points=256, random_seed=0)
    >>> result = nm.sample(nm.lines_model(fid, 2), random_seed=0)
    >>> nm.summary(result)["amplitude"].round().tolist()
    [10.0, 5.0]
    """
    with Chains(draws, chains, cores, random_seed, progressbar) as pool:
        function = ModelFunction(pm.modelcontext(model))
        if method := method_about_mode(function):
            return announce(method.sample(function, pool))
        found = sample_posterior(Target.over(function), pool)
        recovered = describe(found.target, found.points, pool)
    evidence = evidence_group(found.log_evidence, found.error)
    settings = {"draws": draws, "chains": chains}
    return announce(
        as_result(function, recovered, evidence, pool.seed, method="sample", **settings)
    )


def sample_posterior(target: Target, chains: Chains, rival: float = -np.inf) -> Sampled:
    """Far below a `rival` log evidence, a model matters little, and gets less work."""
    if not (size := target.structure.draws.shape[1]):  # nothing is left to sample
        points = np.zeros((chains.count, chains.draws, 0))
        return Sampled(target, points, target.log_density(points[:, 0]), 0.0)
    search = Search(target, chains.rng)
    # A surplus exponential has one long ridge, on which more exploring only piles up modes.
    is_decay = not target.structure.moves_terms[..., slot.FREQUENCY].any() and np.isfinite(rival)
    reference = reference_for(search.modes(1) if is_decay else search.modes(), chains.rng)
    reference = adapted(reference, chains)
    for max_moves in _MOVES_BY_ROUND[: _ROUNDS_ON_A_RIDGE if is_decay else None]:
        runs = _run_chains(reference, max_moves, chains)
        points = np.array([run.points for run in runs])
        log_evidence = np.array([run.log_evidence for run in runs])
        scatter = log_evidence.var(ddof=1) if len(runs) > 1 else 0
        error = np.sqrt(
            max(scatter, np.mean([run.log_evidence_variance for run in runs])) / len(runs)
        )
        # A first start that fitted poorly may have missed mass, which a refit can reach.
        trusted = max_moves > _MOVES_BY_ROUND[0] or all(run.was_easy for run in runs)
        if (
            trusted
            and error < _EVIDENCE_ERROR * (4 / len(runs)) ** 0.5
            and has_mixed(target, points)
        ):
            break
        share = np.exp(min(log_evidence.max() - rival, 0))
        if trusted and share < _MINOR and share * error < _EVIDENCE_ERROR:
            break
        reference = reference.refit(np.concatenate(points), chains.rng)
    points = target.labelled(
        np.concatenate(points[:, spread_evenly(points.shape[1], chains.draws)]), chains.rng
    )
    target = reference.patches[0].mode.problem.target
    return Sampled(target, points.reshape(chains.count, -1, size), log_evidence, float(error))


def has_mixed(target: Target, points: NDArray) -> bool:
    """Whether draws over (chain, draw, coordinate) are worth a quarter of their number."""
    n_chains, n_draws, size = points.shape
    labelled = relabel(target, np.concatenate(points), by="group")
    periods = target.structure.periods(size)
    labelled[:, periods > 0] = np.sin(2 * np.pi * labelled[:, periods > 0] / periods[periods > 0])
    r_hat, ess = mixing(labelled.T.reshape(size, n_chains, n_draws))
    return r_hat < 1.01 + 5 / n_draws and ess > n_chains * n_draws / 4


def _run_chains(reference: Reference, max_moves: int, chains: Chains) -> list[Run]:
    count = max(chains.draws, _MIN_PARTICLES)
    return chains.map(
        lambda rng: run_smc(reference, count, max_moves, rng, chains.checkpoint),
        chains.rngs,
        "Sampling",
    )
