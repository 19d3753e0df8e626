"""`recover`: a result from the draws of PyMC's own samplers."""

import pymc as pm
import xarray as xr

from nmrmodels.inference.chains import Chains, Seed
from nmrmodels.inference.density.model import ModelFunction
from nmrmodels.inference.density.target import Target
from nmrmodels.inference.methods import method_about_mode
from nmrmodels.inference.recovery.assembly import as_result, describe
from nmrmodels.results.checks import announce
from nmrmodels.results.tables import flat


def recover(
    idata: xr.DataTree, model: pm.Model | None = None, *, random_seed: Seed = None
) -> xr.DataTree:
    """A result from what ``pm.sample`` returned, with amplitudes and σ drawn for each draw.

    For each draw, σ² ~ InverseGamma(n/2, Q/2) and then A ~ Normal(P⁻¹T, σ²P⁻¹).
    Interchangeable lines are relabelled and the phase's twin is settled, as in `sample`.

    Parameters
    ----------
    idata
        It is left as it is, and its other groups are carried over.
    model
        By default the model in context.
    random_seed
        The same seed gives the same numbers.

    Returns
    -------
    xarray.DataTree
        As from `sample`, but with no evidence.

    Examples
    --------
    >>> import pymc as pm
    >>> import nmrmodels as nm
    >>> fid = nm.simulate(50, 10, 10, n_points=256, random_seed=0)
    >>> model = nm.warm_start(nm.lines_model(fid, 1, phase="independent"), random_seed=0)
    >>> idata = pm.sample(200, tune=200, chains=1, model=model, random_seed=0, quiet=True)
    >>> round(float(nm.recover(idata, model)["posterior/amplitude"].mean()))
    10
    """
    function, posterior = ModelFunction(pm.modelcontext(model)), idata["posterior"].to_dataset()
    names = [rv.name for rv in function.variables]
    if missing := [name for name in names if name not in posterior]:
        raise ValueError(f"the posterior lacks {', '.join(missing)}: is it from this model?")
    count, draws = posterior.sizes["chain"], posterior.sizes["draw"]
    points = function.points_from({name: flat(posterior[name]) for name in names}, count * draws)
    points = points.reshape(count, draws, -1)
    groups = {name: group.to_dataset() for name, group in idata.children.items()}
    with Chains(draws, count, None, random_seed, progressbar=False) as chains:
        if method := method_about_mode(function):
            return announce(method.recover(function, points, chains, groups))
        recovered = describe(Target.over(function), points, chains)
    return announce(as_result(function, recovered, groups, chains.seed, method="recover"))
