"""`warm_start`: our search's best mode, as the start of PyMC's own samplers."""

import warnings
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import NDArray
from pymc.distributions.transforms import Chain
from pymc.logprob.transforms import Transform
from pymc.model.transform.conditioning import change_value_transforms
from scipy.special import softmax

from nmrmodels.inference.chains import Chains, Seed
from nmrmodels.inference.density.graph import GraphFunction
from nmrmodels.inference.density.model import ModelFunction
from nmrmodels.inference.density.rewriting import without_initial_values
from nmrmodels.inference.density.target import Target
from nmrmodels.inference.laplace import best_mode
from nmrmodels.inference.methods import method_about_mode
from nmrmodels.inference.search.search import Search
from nmrmodels.results.checks import FitWarning

_DRAWS = 200  # from the Gaussian at the mode, which show each variable's scale
# The lower quartile of |z|. Unlike an sd, it ignores the draws of a phase that wrap round.
_QUARTILE = 0.3186
_NOTABLE = 0.05  # of the posterior, in other modes


class Standardised(Transform):
    """(value − centre)/scale."""

    name = "standardised"

    def __init__(self, centre: NDArray, scale: NDArray, ndim_supp: int) -> None:
        self.centre, self.scale, self.ndim_supp = centre, scale, ndim_supp

    def forward(self, value: Any, *inputs: Any) -> Any:
        return (value - self.centre) / self.scale

    def backward(self, value: Any, *inputs: Any) -> Any:
        return self.centre + self.scale * value

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        logs = pt.zeros_like(value) + np.log(self.scale)
        return logs.sum(axis=tuple(range(-self.ndim_supp, 0)))


def warm_start(model: pm.Model | None = None, *, random_seed: Seed = None) -> pm.Model:
    """A copy of a model that ``pm.sample`` and nutpie start at the lines that our search finds.

    The posterior is the same. The copy's initial values are the best mode, and its transforms
    measure each variable in standard deviations about it. Plain ``initvals`` would not do: the
    samplers add a jitter of ±1 to them, which can be hundreds of Hz.

    Parameters
    ----------
    model
        Any that `sample` takes. By default it is the model in context.
    random_seed
        For the search.

    Returns
    -------
    pymc.Model
        With the starting values in ``rvs_to_initial_values``. NUTS stays in that mode, and there
        is a `FitWarning` if others matter.

    Examples
    --------
    >>> import pymc as pm
    >>> import nmrmodels as nm
    >>> fid = nm.simulate([-50, 80], 10, [10, 5], n_points=256, random_seed=0)
    >>> model = nm.lines_model(fid, 2, priors={"delay": 0})
    >>> started = nm.warm_start(model, random_seed=0)
    >>> sorted(started.rvs_to_initial_values[started["frequency"]].round().tolist())
    [-50.0, 80.0]

    ``nm.recover(pm.sample(model=started), model)`` then gives a result.
    """
    model = pm.modelcontext(model)
    values = _values_about_mode(model, random_seed)
    transforms = {}
    for rv in (model.values_to_rvs[x] for x in model.continuous_value_vars):
        own = model.rvs_to_transforms[rv]
        free = rv if own is None else own.forward(rv, *rv.owner.inputs)
        graph = GraphFunction.batched(model.free_RVs, [free])
        centre, *others = graph(*(values[x.name] for x in model.free_RVs))[0]
        scale = np.quantile(np.abs(others - centre), 0.25, axis=0) / _QUARTILE
        steps = [] if own is None else getattr(own, "transform_list", [own])
        last = Standardised(centre, np.where(scale > 0, scale, 1), rv.owner.op.ndim_supp)
        transforms[rv] = Chain([*steps, last])
    started = change_value_transforms(without_initial_values(model), transforms)
    for rv in started.free_RVs:
        if started.rvs_to_transforms[rv] is not None:
            # PyMC leaves a piece of the old transform's name, if that has an underscore.
            started.rvs_to_values[rv].name = f"{rv.name}_{Chain.name}__"
        started.set_initval(rv, values[rv.name][0])
    return started


def _values_about_mode(model: pm.Model, random_seed: Seed) -> dict[str, NDArray]:
    """The variables at the mode, and then in draws from the Gaussian there."""
    with Chains(_DRAWS, 1, 1, random_seed, progressbar=False) as chains:
        if method := method_about_mode(function := ModelFunction(model)):
            return function.named_values(method.points_about_mode(function, chains))
        target = Target.over(function)
        mode, modes = best_mode(search := Search(target, chains.rng))
        if (elsewhere := 1 - softmax([search.merit(x) for x in modes])[0]) > _NOTABLE:
            message = (
                f"About {elsewhere:.0%} of the posterior lies in other modes, which NUTS may not "
                "reach, so its error bars can be too small. Use nm.sample, or rule them out with "
                'narrower priors, such as priors={"delay": 0}.'
            )
            warnings.warn(message, FitWarning, stacklevel=3)
        steps = chains.rng.multivariate_normal(
            0 * mode.point, mode.covariance, _DRAWS, method="cholesky"
        )
        points = mode.point + np.vstack([0 * mode.point, steps * ~target.structure.binary])
        # With the same random numbers, all points get the same labelling.
        labelled = [target.labelled(x[None], np.random.default_rng(chains.seed)) for x in points]
        return target.model.named_values(np.vstack(labelled))
