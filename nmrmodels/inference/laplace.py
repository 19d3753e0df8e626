"""The quick estimate: a Gaussian about the posterior's mode."""

from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from numpy.typing import NDArray

from nmrmodels.inference.chains import Chains, Seed
from nmrmodels.inference.density.model import ModelFunction
from nmrmodels.inference.density.target import Target
from nmrmodels.inference.methods import method_about_mode
from nmrmodels.inference.recovery.assembly import as_result, describe, evidence_group
from nmrmodels.inference.search.optimise import Mode, climb
from nmrmodels.inference.search.placement import Room, place
from nmrmodels.inference.search.search import Search
from nmrmodels.inference.smc.student import log_sum_exp
from nmrmodels.results.checks import ROUGH, announce

_LEAST_EFFICIENCY = 0.2  # of the Gaussian as an importance sampler


def laplace(
    model: pm.Model | None = None, *, draws: int = 2000, random_seed: Seed = None
) -> xr.DataTree:
    """A result whose nonlinear parameters are Gaussian about their mode, with its Hessian.

    It suits well-separated, strong lines, and warns where the posterior is far from Gaussian.

    Parameters
    ----------
    model
        By default the model in context.
    draws
        How many to take from the Gaussian.
    random_seed
        The same seed gives the same numbers.

    Returns
    -------
    xarray.DataTree
        As from `sample`. The group ``estimate`` holds the mode itself: each variable, the
        amplitudes P⁻¹T, and σ = √(Q/(n − K − 2)). The log evidence is Laplace's, with no error.

    Examples
    --------
    >>> import nmrmodels as nm
    >>> fid = nm.simulate([-50, 80], 10, [10, 5], n_points=256, random_seed=0)
    >>> result = nm.laplace(nm.lines_model(fid, 2), random_seed=0)
    >>> result["estimate/frequency"].values.round().tolist()
    [-50.0, 80.0]
    """
    with Chains(draws, 1, 1, random_seed, progressbar=False) as chains:
        function = ModelFunction(pm.modelcontext(model))
        if method := method_about_mode(function):
            return announce(method.approximate(function, chains))
        search = Search(Target.over(function), chains.rng)
        return announce(approximate(search, chains, {}, method="laplace", draws=draws))


def approximate(
    search: Search,
    chains: Chains,
    groups: dict[str, xr.Dataset],
    start: NDArray | None = None,
    /,
    **settings: Any,
) -> xr.DataTree:
    """`laplace`'s result, with further `groups`. The search may have a `start`."""
    target, (mode, modes) = search.target, best_mode(search, start)
    root, shape = _covariance_root(mode), (chains.count, chains.draws, len(mode.point))
    white = chains.rng.standard_normal((shape[0] * shape[1], shape[2])) * ~target.structure.binary
    points = target.labelled(np.vstack([mode.point, mode.point + white @ root.T]), chains.rng)
    recovered = describe(target, points[1:].reshape(shape), chains)
    estimates = describe(target, points[None, :1], chains, best_amplitudes=True)

    # Importance weights tell how far the posterior is from this Gaussian.
    log_weights = target.log_density(points[1:501]) + (white[:500] ** 2).sum(axis=1) / 2
    shares = np.exp(log_weights - log_sum_exp(log_weights))
    if 1 / (shares @ shares) < _LEAST_EFFICIENCY * len(shares) or modes[0].problem.absent:
        recovered[0].messages.append(ROUGH)
    for found, estimate in zip(recovered, estimates, strict=True):
        found.groups["estimate"] = estimate.groups["posterior"].squeeze(
            ["chain", "draw"], drop=True
        )
    merits = np.array([search.merit(other) for other in modes])
    volume = np.linalg.slogdet(np.sqrt(2 * np.pi) * root)[1] + log_sum_exp(merits - merits[0])
    log_evidence = np.full(chains.count, mode.log_density + volume + mode.log_copies)
    groups = groups | evidence_group(log_evidence, np.nan)
    return as_result(target.model, recovered, groups, chains.seed, **settings)


def best_mode(search: Search, start: NDArray | None = None) -> tuple[Mode, list[Mode]]:
    """The best mode, found precisely and with every line placed; and all modes of the search."""
    mode = (modes := search.modes(start=start))[0]
    for index in sorted(mode.problem.absent):
        mode = place(
            mode, Room(mode.problem.including(index), mode.point, [mode.lines[index]]), search.rng
        )
    return climb(mode.problem, mode.point, tolerance=1e-5), modes


def _covariance_root(mode: Mode) -> NDArray:
    """From the exact Hessian, by differences along the axes that Gauss-Newton's whitens."""
    size, step = len(mode.point), 0.1
    if not size:
        return np.zeros((0, 0))
    root = np.linalg.cholesky(mode.covariance)
    first, second = np.triu_indices(size)
    offsets = step * (root.T[first] + root.T[second])
    values = mode.problem.target.log_density(mode.point + np.vstack([offsets, -offsets]))
    bend = np.zeros((size, size))
    bend[first, second] = bend[second, first] = (
        2 * mode.log_density - values.reshape(2, -1).sum(axis=0)
    ) / step**2
    own = np.diag(bend) / 4
    hessian = (bend - own - own[:, None]) / 2
    if not np.isfinite(hessian).all():
        return root
    values, vectors = np.linalg.eigh(hessian)
    # Flat or negative directions, as of a parameter that the data ignore, keep their old width.
    return root @ (vectors / np.sqrt(np.where(values > 0.25, values, 1))) @ vectors.T
