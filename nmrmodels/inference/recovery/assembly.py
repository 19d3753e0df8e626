"""From draws of the nonlinear parameters to a result: labels, amplitudes, σ and the signal."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from nmrmodels.core import parameters as slot
from nmrmodels.core.solvers.base import Draws, LinearFit
from nmrmodels.inference.chains import Chains
from nmrmodels.inference.density.model import ModelFunction, Part
from nmrmodels.inference.density.target import Target
from nmrmodels.inference.labels import relabel
from nmrmodels.inference.log_prior import log_prior_group
from nmrmodels.inference.prior_checks import with_priors
from nmrmodels.inference.recovery.limits import at_limits, solvent_at_limit
from nmrmodels.inference.recovery.posterior import PosteriorGroup
from nmrmodels.inference.recovery.signal import by_block, signal_group
from nmrmodels.inference.recovery.signs import unwrapped
from nmrmodels.inference.recovery.stacks import describe_stack
from nmrmodels.results.checks import adequacy, review
from nmrmodels.results.layout import add_notes, join_marginals, new_result
from nmrmodels.results.solvent import solvent_amplitude
from nmrmodels.results.tables import spread_evenly
from nmrmodels.stack.solver import StackFit

_CANDIDATES = 32  # draws, of which the most probable has its residual tested
_NOT_STORED = ("start", "notes", "doubts", "spins")  # settings that only guide the fit


@dataclass
class Recovered:
    """The groups that describe one marginal's draws, and what is wrong with them."""

    groups: dict[str, xr.Dataset]
    solvent_orders: xr.DataArray | None
    messages: list[str]
    notes: list[str] = field(default_factory=list)


def as_result(
    model: ModelFunction,
    recovered: list[Recovered],
    groups: dict[str, xr.Dataset],
    seed: int,
    **settings: Any,
) -> xr.DataTree:
    """A checked result, with further `groups`; `settings` are stored beside those of the model."""
    results = {}
    for part, found in zip(model.parts, recovered, strict=True):
        marginal, own = part.marginal, groups | found.groups
        if found.solvent_orders is not None:
            name = "solvent_probability" if "order" in own else "probability"
            own["order"] = own.get("order", xr.Dataset()).assign({name: found.solvent_orders})
        stored = {key: x for key, x in marginal.settings.items() if key not in _NOT_STORED}
        result = new_result(marginal.fid, own, stored | part.data_settings() | settings, seed)
        results[marginal.name] = review(
            with_priors(add_notes(result, found.notes), model), found.messages
        )
    if len(results) == 1:
        return results.popitem()[1]
    groups = groups | {"log_prior": recovered[0].groups["log_prior"]}
    names = [x.name for x in (*model.model.free_RVs, *model.model.deterministics)]
    return join_marginals(results, names, groups)


def evidence_group(
    estimates: NDArray, error: float, diverging: NDArray | None = None
) -> dict[str, xr.Dataset]:
    """``sample_stats``, from each chain's log evidence and its error.

    `diverging` is the share of each draw's Hamiltonian trajectories that did.
    """
    variable = xr.Variable("chain", estimates, {"standard_error": float(error)})
    group = xr.Dataset({"log_marginal_likelihood": variable}, {"chain": np.arange(len(estimates))})
    if diverging is not None:
        group["diverging"] = (
            ("chain", "draw"),
            diverging > 0,
            {"share_of_trajectories": diverging.mean()},
        )
        group.coords["draw"] = np.arange(diverging.shape[1])
    return {"sample_stats": group}


def describe(
    target: Target, points: NDArray, chains: Chains, best_amplitudes: bool = False
) -> list[Recovered]:
    """Complete the draws over (chain, draw, coordinate); or one, with its `best_amplitudes`."""
    shape = points.shape[:2]
    points = relabel(target, points.reshape(shape[0] * shape[1], points.shape[2]))
    few = points[spread_evenly(len(points), _CANDIDATES)]
    _, *typical = target.parameters(few[[np.argmax(target.log_density(few))]])
    recovered = [
        _describe_part(
            target,
            part,
            points,
            shape,
            chains,
            part.solver.fit(*part.of(*(x[0] for x in typical))),
            best_amplitudes,
        )
        for part in target.parts
    ]
    log_prior = log_prior_group(target.model.model, target.model.log_priors(points), shape)
    for found in recovered:
        found.groups["log_prior"] = log_prior
    return recovered


def _describe_part(
    target: Target,
    part: Part,
    points: NDArray,
    shape: tuple,
    chains: Chains,
    fit: LinearFit,
    best: bool,
) -> Recovered:
    marginal, description = part.marginal, part.marginal.description
    shared, terms = part.of(*target.model.parameters(points)[1:])
    jobs = list(
        zip(np.split(shared, shape[0]), np.split(terms, shape[0]), chains.rngs, strict=False)
    )
    by_chain = chains.map(lambda job: part.solver.draw(*job), jobs, "Amplitudes")
    drawn = Draws(*map(np.concatenate, zip(*by_chain, strict=True)))
    is_sigma_fixed = not (
        description.integrate_sigma
        or len(target.structure.movers_of([part.shared.start + slot.SIGMA]))
    )
    if isinstance(fit, StackFit):
        drawn = fit.as_draw() if best else drawn
        return Recovered(*describe_stack(target, part, points, shape, drawn, fit, is_sigma_fixed))
    if best:
        drawn.coefficients[0] = fit.coefficients
        if description.integrate_sigma:
            drawn.sigma[0] = np.sqrt(
                fit.misfit / max(description.n_values - len(fit.amplitudes) - 2, 1)
            )

    line_of_term = (
        np.arange(terms.shape[1]) if marginal.line_of_term is None else marginal.line_of_term
    )
    labels = np.array(marginal.line_names or np.arange(line_of_term.max(initial=-1) + 1))
    coefficients = by_block(description, shared[0], drawn.coefficients)
    posterior = PosteriorGroup(target.model, part, points, shape, labels)
    messages = posterior.add_lines(terms, coefficients[description.lines], line_of_term)
    posterior.add("sigma", drawn.sigma)
    if description.correlated:
        posterior.add("rho", shared[:, slot.RHO])
    for name in dict.fromkeys(
        x.part for x in description.extras if x.part not in ("baseline", "offset")
    ):
        blocks = [x for x in description.extras if x.part == name]
        time = description.observation.time
        values = np.hstack([coefficients[block] for block in blocks])
        own_phase = np.concatenate(
            [x.signals(shared[0, description.slots[x]], time).own_phase for x in blocks]
        )
        posterior.add(f"{name}_amplitude", np.where(own_phase, np.abs(values), values.real), name)
        if own_phase.any():
            posterior.add(f"{name}_phase", unwrapped(np.angle(values) * own_phase), name)

    signal, orders = signal_group(description, shared, terms, drawn, line_of_term, shape), None
    if size := description.max_order:
        table = drawn.cell_probabilities.reshape(-1, size, size).mean(axis=0)
        counts = np.arange(1, size + 1)
        orders = xr.DataArray(table, {"n_cos": counts, "n_sin": counts})
        posterior.add("n_cos", drawn.cells // size + 1)
        posterior.add("n_sin", drawn.cells % size + 1)
        posterior.add("solvent_amplitude", solvent_amplitude(signal, description.observation.time))
        messages += solvent_at_limit(table)
    messages += at_limits(target.structure, part, points, labels[line_of_term])
    groups = {
        "posterior": posterior.dataset,
        "signal": signal,
        "adequacy": adequacy(fit, is_sigma_fixed),
    }
    return Recovered(groups, orders, messages)
