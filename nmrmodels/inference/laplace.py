"""The quick estimate: a Gaussian about the posterior's mode."""

import numpy as np
import pymc as pm
import xarray as xr
from numpy.typing import NDArray

from nmrmodels.inference.chains import Chains, Seed
from nmrmodels.inference.density.anatomy import Anatomy
from nmrmodels.inference.density.target import Target
from nmrmodels.inference.recovery.assembly import as_result, describe, evidence_group
from nmrmodels.inference.search.modes import find_modes, weight
from nmrmodels.inference.search.optimise import Mode, climb
from nmrmodels.inference.search.placement import place
from nmrmodels.inference.smc.student import log_sum_exp
from nmrmodels.results.checks import announce


def laplace(
    model: pm.Model | None = None, *, draws: int = 2000, random_seed: Seed = None
) -> xr.DataTree:
    """A result whose nonlinear parameters are Gaussian about their mode, with its Hessian.

    It suits well-separated, strong lines, and warns where the posterior is far from Gaussian.
    The group ``estimate`` holds the mode itself: each variable, the amplitudes P⁻¹T, and
    σ = √(Q/(n − K − 2)). The log evidence is Laplace's, with no standard error.
    """
    with Chains(draws, 1, 1, random_seed, progressbar=False) as chains:
        anatomy = Anatomy(Target(pm.modelcontext(model)))
        mode, modes = best_mode(anatomy, chains.rng)
        root = _covariance_root(mode)
        white = chains.rng.standard_normal((draws, len(mode.point)))
        white[:, anatomy.binary] = 0
        points = mode.point + white @ root.T
        recovered = describe(anatomy, points[None], chains)
        estimate = describe(anatomy, mode.point[None, None], chains, best_amplitudes=True)

        # Importance weights tell how far the posterior is from this Gaussian.
        log_weights = anatomy.target.log_density(points[:500]) + (white[:500] ** 2).sum(axis=1) / 2
    shares = np.exp(log_weights - log_sum_exp(log_weights))
    if 1 / (shares @ shares) < 0.2 * len(shares) or modes[0].problem.absent:
        recovered.messages.append(
            "The posterior is far from Gaussian, so this estimate is rough. Use nm.sample."
        )
    volume = np.linalg.slogdet(np.sqrt(2 * np.pi) * root)[1]
    others = [np.exp(weight(other) - weight(modes[0])) for other in modes]
    log_evidence = mode.log_density + volume + mode.log_copies + np.log(sum(others))
    recovered.groups["sample_stats"] = evidence_group(np.array([log_evidence]), np.nan)
    recovered.groups["estimate"] = estimate.groups["posterior"].squeeze(
        ["chain", "draw"], drop=True
    )
    return announce(as_result(anatomy, recovered, chains.seed, method="laplace", draws=draws))


def best_mode(anatomy: Anatomy, rng: np.random.Generator) -> tuple[Mode, list[Mode]]:
    """The best mode, found precisely and with every line placed; and all modes of the search."""
    modes = find_modes(anatomy, rng)
    mode = modes[0]
    for index in sorted(mode.problem.absent):
        mode = place(mode, mode.problem.including(index), mode.point, mode.units[index], rng)
    return climb(mode.problem, mode.point, tolerance=1e-5), modes


def _covariance_root(mode: Mode) -> NDArray:
    """From the exact Hessian, by differences along the axes that Gauss-Newton's whitens."""
    size, step = len(mode.point), 0.1
    if not size:
        return np.zeros((0, 0))
    root = np.linalg.cholesky(mode.covariance)
    first, second = np.triu_indices(size)
    offsets = step * (root.T[first] + root.T[second])
    values = mode.problem.anatomy.target.log_density(mode.point + np.vstack([offsets, -offsets]))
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
