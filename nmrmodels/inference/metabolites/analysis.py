"""Sampling a `metabolite_model`, or approximating it about its mode."""

from dataclasses import replace

import numpy as np
import pymc as pm
import xarray as xr
from numpy.typing import NDArray
from pytensor.graph.traversal import ancestors

from nmrmodels.core.solvers.templates import TemplateSolver
from nmrmodels.inference.chains import Chains, Seed
from nmrmodels.inference.density.model import ModelFunction
from nmrmodels.inference.hamiltonian.density import Density, Gaussian
from nmrmodels.inference.hamiltonian.sampling import ever_better_draws
from nmrmodels.inference.metabolites.result import metabolite_result
from nmrmodels.inference.smc.student import log_sum_exp
from nmrmodels.results.tables import flat

_EXAMPLES = 64  # draws that show the solver where it has to be quick
_EXAMPLE_SPREAD = 1.6  # of the Gaussian's, since the posterior's tails are heavier
_WEIGHED = 300  # draws
_LEAST_EFFICIENCY = 0.02  # of the Gaussian as an importance sampler, in dozens of dimensions


def has_templates(model: pm.Model) -> bool:
    ops = (getattr(x.owner, "op", None) for x in ancestors(model.potentials))
    return any(isinstance(getattr(op, "solver", None), TemplateSolver) for op in ops)


def sample_metabolites(model: pm.Model, chains: Chains) -> xr.DataTree:
    density, gaussian = about_mode(model, chains)
    settings = {"method": "sample", "draws": chains.draws, "chains": chains.count}
    for points, log_evidence, error in ever_better_draws(density, gaussian, chains):
        groups = _stats(log_evidence, error)
        result = metabolite_result(density, points, chains, groups, settings, [])
        if result["adequacy"].effective_draws >= chains.effective_draws:
            break
    return result


def approximate_metabolites(model: pm.Model, chains: Chains) -> xr.DataTree:
    density, gaussian = about_mode(model, chains)
    points = gaussian.draw(chains.draws, chains.rng)
    weights = density(points[:_WEIGHED]) - gaussian.log_density(points[:_WEIGHED])
    shares = np.exp(weights - log_sum_exp(weights))
    is_rough = 1 / (shares @ shares) < _LEAST_EFFICIENCY * len(shares)
    rough = "The posterior is far from Gaussian, so this estimate is rough. Use nm.sample."
    groups = _stats(density(gaussian.mean[None]) + gaussian.log_volume, np.nan)
    settings = {"method": "laplace", "draws": chains.draws}
    messages = [rough] * bool(is_rough)
    return metabolite_result(
        density, points[None], chains, groups, settings, messages, gaussian.mean
    )


def recover_metabolites(idata: xr.DataTree, model: pm.Model, random_seed: Seed) -> xr.DataTree:
    density, posterior = Density.of(ModelFunction(model)), idata["posterior"].to_dataset()
    names = [rv.name for rv in model.free_RVs]
    if missing := [name for name in names if name not in posterior]:
        raise ValueError(f"the posterior lacks {', '.join(missing)}: is it from this model?")
    count, draws = posterior.sizes["chain"], posterior.sizes["draw"]
    points = density.model.points_from({x: flat(posterior[x]) for x in names}, count * draws)
    groups = {name: group.to_dataset() for name, group in idata.children.items()}
    with Chains(draws, count, None, random_seed, progressbar=False) as chains:
        points = points.reshape(count, draws, -1)
        return metabolite_result(density, points, chains, groups, {"method": "recover"}, [])


def _stats(log_evidence: NDArray, error: float) -> dict[str, xr.Dataset]:
    variable = xr.DataArray(log_evidence, {"chain": range(len(log_evidence))})
    variable.attrs["standard_error"] = float(error)
    return {"sample_stats": variable.to_dataset(name="log_marginal_likelihood")}


def about_mode(model: pm.Model, chains: Chains) -> tuple[Density, Gaussian]:
    """The Gaussian at the mode, and the density in a form that is quick there."""
    density = Density.of(ModelFunction(model))
    if not density.model.prior_draws.size:
        return density, Gaussian(np.zeros(0), np.zeros((0, 0)))
    gaussian = density.gaussian_at(
        density.climb(density.start(density.part.marginal.settings["start"]))
    )
    examples = np.vstack([gaussian.mean, gaussian.draw(_EXAMPLES, chains.rng, _EXAMPLE_SPREAD)])
    solver = density.part.solver
    assert isinstance(solver, TemplateSolver)
    quicker = solver.among(density.model.parameters(examples).shared)
    return replace(density, part=density.part._replace(solver=quicker)), gaussian
