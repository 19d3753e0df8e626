"""What `find_resonances`, `sample` and `laplace` do with a whole spectrum."""

from collections.abc import Callable, Mapping
from functools import partial
from time import monotonic
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from numpy.typing import NDArray
from pytensor.graph.traversal import ancestors

from nmrmodels.inference.chains import Chains
from nmrmodels.inference.density.graph import GraphFunction
from nmrmodels.inference.log_prior import log_prior_group
from nmrmodels.inference.prior_checks import with_priors
from nmrmodels.inference.whole.checks import Mixing
from nmrmodels.inference.whole.result import as_result
from nmrmodels.models.spectrum import FIXED_SD, PRIOR_NAMES, beliefs_of, model_of, settled_of
from nmrmodels.spectrum import gaussian
from nmrmodels.spectrum.density import Coordinates, Density, LogPriors
from nmrmodels.spectrum.hamiltonian import Sampler
from nmrmodels.spectrum.settled import Settled, Spectrum

_WALKERS = 8  # in a chain. Those in a team share each pass through the matrices
_LINES_FOR_A_TEAM = 150  # with fewer, threads would wait for the interpreter
# A run doubles while it is short of effective draws, or has not mixed, up to this many lines times
# its first length. The larger takes some ten seconds.
_WORK_FOR_DRAWS, _WORK_TO_MIX, _MOST_DOUBLINGS = 320, 800, 3


def suits(priors: Any) -> bool:
    """Whether a whole spectrum's model can have these priors."""
    if not isinstance(priors, Mapping) or not set(priors) <= set(PRIOR_NAMES):
        return priors is None
    is_by_line = any(isinstance(x, Mapping | list | tuple | np.ndarray) for x in priors.values())
    return not (
        is_by_line or any(map(callable, priors.values())) or np.isscalar(priors.get("decay"))
    )


def find_whole(
    fid: xr.DataArray, max_lines: int, priors: Any, seconds: float, is_quick: bool, chains: Chains
) -> xr.DataTree | None:
    """None for few or faint lines, or exact Lorentzians, where every count can be sampled."""
    deadline, priors = monotonic() + seconds, priors or {}
    if not Spectrum.can_hold(fid):
        return None
    if not (spectrum := Spectrum.of(fid, beliefs_of(priors, fid))).is_worth_searching():
        return None
    settled = spectrum.settle(max_lines, deadline, chains.rng, chains.report)
    if not len(settled.candidates.found.equations.fit):
        return None
    is_hurried = is_quick or settled.timed_out
    may_hand_over = not (spectrum.is_ordinary() and (is_hurried or "shape" in priors))
    if may_hand_over and settled.suits_exact_lines():
        return None
    if is_hurried:
        return approximate_whole(model_of(settled, priors), chains)
    settled = settled.challenged(deadline, chains.rng, chains.report)
    try:
        return sample_whole(model_of(settled, priors), chains, deadline)
    except TimeoutError:
        return approximate_whole(model_of(settled, priors), chains, timed_out=True)


def approximate_whole(model: pm.Model, chains: Chains, timed_out: bool = False) -> xr.DataTree:
    settled = checked_whole(model)
    equations = settled.candidates.found.equations
    steps, exists = gaussian.draw(equations, chains.count * chains.draws, chains.rng)
    draws = Coordinates(settled.candidates).draws(steps, exists)
    result = as_result(settled, draws, None, timed_out or settled.timed_out, chains)
    return with_priors(result, model)


def sample_whole(model: pm.Model, chains: Chains, deadline: float = np.inf) -> xr.DataTree:
    settled = checked_whole(model)
    chains.report(f"Expanding {len(settled.candidates.fit)} lines")
    log_priors = _log_priors(model, settled)
    density, size = Density(settled.candidates, log_priors), len(settled.candidates.fit)

    def checkpoint() -> None:
        chains.checkpoint()
        if monotonic() > deadline:
            raise TimeoutError

    sampler, length = Sampler(density, checkpoint), -(-chains.draws // _WALKERS)
    n_walkers, label = chains.count * _WALKERS, f"Sampling {size} lines"
    n_teams = int(np.clip(size // _LINES_FOR_A_TEAM, 1, chains.count))
    n_teams = 2 ** int(np.log2(n_teams))  # a third team would leave one of two cores idle
    shares = np.array_split(range(n_walkers), n_teams)
    starts = list(zip(map(len, shares), chains.rngs, strict=False))
    teams = chains.map(lambda start: sampler.warmed_up(*start), starts, label)
    drawn: list[NDArray] = []
    for doublings in range(_MOST_DOUBLINGS + 1):
        run = partial(sampler.run, length=length, thinning=2 ** max(doublings - 1, 0))
        teams, *parts = zip(*chains.map(run, teams, label), strict=True)
        new = [np.concatenate(x) for x in parts]
        drawn = [np.hstack(x)[:, 1::2] for x in zip(drawn, new, strict=True)] if drawn else new
        walks = density.draws(*map(np.concatenate, drawn))
        mixed = Mixing.of(walks, n_walkers, density.fit.clusters)
        is_short = mixed.worst["effective_draws"] < chains.effective_draws
        limit = _WORK_TO_MIX if mixed.is_unmixed.any() else _WORK_FOR_DRAWS * is_short
        if size * 2 ** (doublings + 1) > limit:
            break
    kept = np.arange(n_walkers * length).reshape(chains.count, -1)[:, : chains.draws].ravel()
    draws = walks.take(kept)
    result = as_result(settled, draws, mixed, False, chains)
    values = {
        "decay": -draws.poles.real,
        "delay": draws.delay,
        "shape": np.hstack([draws.envelope.real, draws.envelope.imag]),
    }
    declared = {x: log_priors[x](values[x]) for x in values if model[x] in model.free_RVs}
    result["log_prior"] = log_prior_group(model, declared, (chains.count, chains.draws))
    return with_priors(result, model)


def checked_whole(model: pm.Model) -> Settled:
    """The sampler knows the model's structure, and reads only each variable's own prior."""
    settled, arguments = settled_of(model), model.potentials[0].owner.inputs
    is_whole = len(model.potentials) == 1 and not model.observed_RVs
    is_whole &= set(model.free_RVs) <= set(arguments) <= {*model.free_RVs, *model.data_vars}
    is_whole &= all(set(ancestors([rv])) & set(model.free_RVs) == {rv} for rv in model.free_RVs)
    if settled is None or not is_whole:
        raise ValueError(
            "a whole spectrum's model takes no further variables or Potentials, and only "
            "independent priors. Give those to spectrum_model, or use lines_model on a region"
        )
    return settled


def _log_priors(model: pm.Model, settled: Settled) -> LogPriors:
    """The model's own, with the decay as the search has it: without any line broadening."""
    fit = settled.candidates.fit

    def of(name: str, offset: float = 0.0) -> Callable[[NDArray], NDArray]:
        if (variable := model[name]) in model.data_vars:
            sd = FIXED_SD * (fit.bins.dwell if name == "delay" else 1)
            return lambda x: -(((x - variable.get_value()) / sd) ** 2) / 2
        value = variable.type()
        graph = GraphFunction.batched([value], [pm.logp(variable, value)])
        return lambda x: graph(x + offset)[0]

    priors = {name: of(name) for name in ("exists", "frequency", "shape", "delay")}
    return priors | {"decay": of("decay", settled.spectrum.noise.added_decay)}
