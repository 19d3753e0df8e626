"""`sample`: the posterior and the evidence of one model."""

from typing import NamedTuple

import numpy as np
import pymc as pm
import xarray as xr
from numpy.typing import NDArray

from nmrmodels.inference.chains import Chains, Seed
from nmrmodels.inference.density.anatomy import Anatomy
from nmrmodels.inference.density.target import Target
from nmrmodels.inference.recovery.assembly import as_result, describe, evidence_group
from nmrmodels.inference.recovery.labels import relabel
from nmrmodels.inference.search.modes import find_modes
from nmrmodels.inference.smc.pilot import reference_for
from nmrmodels.inference.smc.reference import Reference
from nmrmodels.inference.smc.run import Run, run_smc
from nmrmodels.results.checks import announce, mixing
from nmrmodels.results.tables import spread_evenly

_MIN_PARTICLES = 250
_MOVES_BY_ROUND = (8, 16, 32, 64, 96)
_EVIDENCE_ERROR = 0.06


class Draws(NamedTuple):
    """Points over (chain, draw, coordinate), each chain's log evidence, and their mean's error."""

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
    """Sample a model that has a `marginal` potential, and estimate its evidence.

    A search finds the posterior's modes. Sequential Monte Carlo then bridges from heavy-tailed
    fits to them to the model's exact posterior, and is repeated with a better start and more
    moves until the chains agree. Problems are raised as `FitWarning` and kept in the result.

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

    Returns
    -------
    xarray.DataTree
        ArviZ's InferenceData, with amplitudes and σ in ``posterior`` and the log evidence
        in ``sample_stats``.
    """
    model = pm.modelcontext(model)
    with Chains(draws, chains, cores, random_seed, progressbar) as pool:
        anatomy = Anatomy(Target(model))
        found = sample_posterior(anatomy, pool)
        recovered = describe(anatomy, found.points, pool)
    recovered.groups["sample_stats"] = evidence_group(found.log_evidence, found.error)
    return announce(
        as_result(anatomy, recovered, pool.seed, method="sample", draws=draws, chains=chains)
    )


def sample_posterior(anatomy: Anatomy, chains: Chains) -> Draws:
    if not anatomy.draws.shape[1]:  # nothing is left to sample
        points = np.zeros((chains.count, chains.draws, 0))
        return Draws(points, anatomy.target.log_density(points[:, 0]), 0.0)
    reference = reference_for(find_modes(anatomy, chains.rng), chains.rng)
    for max_moves in _MOVES_BY_ROUND:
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
            and has_mixed(anatomy, points)
        ):
            break
        reference = reference.refit(np.concatenate(points), chains.rng)
    return Draws(
        points[:, spread_evenly(points.shape[1], chains.draws)], log_evidence, float(error)
    )


def has_mixed(anatomy: Anatomy, points: NDArray) -> bool:
    """Whether draws over (chain, draw, coordinate) are worth a quarter of their number."""
    n_chains, n_draws, size = points.shape
    labelled = relabel(anatomy, points.reshape(n_chains * n_draws, size))
    if anatomy.period:
        labelled[:, anatomy.phase] = np.sin(2 * labelled[:, anatomy.phase])
    r_hat, ess = mixing(labelled.T.reshape(size, n_chains, n_draws))
    return r_hat < 1.01 + 5 / n_draws and ess > n_chains * n_draws / 4


def _run_chains(reference: Reference, max_moves: int, chains: Chains) -> list[Run]:
    count = max(chains.draws, _MIN_PARTICLES)
    return chains.map(
        lambda rng: run_smc(reference, count, max_moves, rng, chains.checkpoint),
        chains.rngs,
        "Sampling",
    )
