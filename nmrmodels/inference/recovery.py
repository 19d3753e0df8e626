"""From draws of the nonlinear parameters to a result: labels, amplitudes, σ and the signal."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from numpy.typing import NDArray

from nmrmodels.inference.anatomy import Anatomy
from nmrmodels.inference.chains import Chains, Seed
from nmrmodels.inference.limits import at_limits, solvent_at_limit
from nmrmodels.inference.matching import consistent_order
from nmrmodels.inference.optimise import LinearFit
from nmrmodels.inference.signal_group import first_terms, signal_group, term_phases
from nmrmodels.inference.signs import settle, unwrapped
from nmrmodels.inference.target import Target
from nmrmodels.likelihood import design as layout
from nmrmodels.likelihood.amplitudes import draw_amplitudes
from nmrmodels.likelihood.dense import decorrelate
from nmrmodels.likelihood.peaks import duration, on_grid
from nmrmodels.results.checks import adequacy, announce, review
from nmrmodels.results.layout import new_result
from nmrmodels.results.solvent import solvent_amplitude
from nmrmodels.results.tables import flat, spread_evenly


@dataclass
class Recovered:
    """The groups that describe the draws of one model, and what is wrong with them."""

    groups: dict[str, xr.Dataset]
    solvent_orders: xr.DataArray | None
    messages: list[str]


def recover(
    idata: xr.DataTree, model: pm.Model | None = None, *, random_seed: Seed = None
) -> xr.DataTree:
    """A result from what ``pm.sample`` returned, with amplitudes and σ drawn for each draw.

    For each draw, σ² ~ InverseGamma(n/2, Q/2) and then A ~ Normal(P⁻¹T, σ²P⁻¹).
    Interchangeable lines are relabelled and the phase's twin is settled, as in `sample`.
    `idata` is left as it is, and its other groups are carried over.
    """
    anatomy, posterior = Anatomy(Target(pm.modelcontext(model))), idata["posterior"].to_dataset()
    names = [rv.name for rv in anatomy.target.variables]
    if missing := [name for name in names if name not in posterior]:
        raise ValueError(f"the posterior lacks {', '.join(missing)}: is it from this model?")
    shape = posterior.sizes["chain"], posterior.sizes["draw"]
    values = {name: flat(posterior[name]) for name in names}
    points = anatomy.target.points_from(values, shape[0] * shape[1])
    with Chains(shape[1], shape[0], None, random_seed, progressbar=False) as chains:
        recovered = describe(anatomy, points.reshape(*shape, -1), chains)
    for name, group in idata.children.items():
        recovered.groups.setdefault(name, group.to_dataset())
    return announce(as_result(anatomy, recovered, chains.seed, method="recover"))


def as_result(anatomy: Anatomy, recovered: Recovered, seed: int, **settings: Any) -> xr.DataTree:
    """A checked result; `settings` are stored beside those of the model."""
    about, groups = anatomy.target.about, recovered.groups
    if recovered.solvent_orders is not None:
        name = "solvent_probability" if "order" in groups else "probability"
        groups["order"] = groups.get("order", xr.Dataset()).assign({name: recovered.solvent_orders})
    design, bins = about.design, about.structure.bins
    data = {
        "region": about.region,
        "bins": None if bins is None else [int(bins[0]), int(bins[-1])],
        "noise_sample": [len(about.structure.noise_sample), design.noise_power],
    }
    return review(
        new_result(about.fid, groups, about.settings | data | settings, seed), recovered.messages
    )


def evidence_group(estimates: NDArray, error: float) -> xr.Dataset:
    """``sample_stats``, from each chain's log evidence."""
    variable = xr.Variable("chain", estimates, {"standard_error": float(error)})
    return xr.Dataset({"log_marginal_likelihood": variable}, {"chain": np.arange(len(estimates))})


def relabel(anatomy: Anatomy, points: NDArray) -> NDArray:
    """The same points, with each label of interchangeable lines meaning one line throughout."""
    size, points = points.shape[1], points.copy()
    units, groups = anatomy.units(size), anatomy.groups(size)
    terms = anatomy.target.parameters(points if groups else points[:1]).terms
    for group in groups:
        own = terms[:, np.array([units[index].terms for index in group])].mean(axis=2)
        rates = np.abs(own[..., layout.DECAY]) + np.abs(own[..., layout.GAUSSIAN])
        half_width = (rates + 1 / duration(anatomy.target.design)) / (2 * np.pi)
        order = consistent_order(own[..., layout.FREQUENCY], half_width)
        coordinates = np.array([units[index].coordinates for index in group])
        points[:, coordinates] = np.take_along_axis(points[:, coordinates], order[..., None], 1)
    return points


def describe(
    anatomy: Anatomy, points: NDArray, chains: Chains, best_amplitudes: bool = False
) -> Recovered:
    """Complete draws of shape (chain, draw, coordinate); or one, with its `best_amplitudes`."""
    target, shape = anatomy.target, points.shape[:2]
    points = relabel(anatomy, points.reshape(shape[0] * shape[1], points.shape[2]))
    _, shared, terms = target.parameters(points)
    # The sampler may have skipped improbable solvent orders; the result covers them all.
    target.design = target.design._replace(order_log_prior=target.full_design.order_log_prior)
    jobs = list(
        zip(np.split(shared, shape[0]), np.split(terms, shape[0]), chains.rngs, strict=False)
    )
    drawn = chains.map(lambda job: draw_amplitudes(target.design, *job), jobs, "Amplitudes")
    coefficients, sigma, cells, probabilities = map(np.concatenate, zip(*drawn, strict=True))
    if best_amplitudes:
        fit = LinearFit(target.design, shared[0], terms[0])
        coefficients[0] = fit.system.coefficients
        if target.design.integrate_sigma:
            sigma[0] = np.sqrt(fit.misfit / max(target.design.n_values - fit.count - 2, 1))

    line_of_term = target.about.line_of_term
    line_of_term = np.arange(terms.shape[1]) if line_of_term is None else line_of_term
    n_lines = line_of_term.max(initial=-1) + 1
    labels = np.array(target.about.line_names or np.arange(n_lines))
    posterior = _Posterior(target, points, shape, labels)
    messages = posterior.add_lines(terms, coefficients, line_of_term, anatomy.phase_is_unknown)
    posterior.add("sigma", sigma)
    if target.design.correlated:
        posterior.add("rho", shared[:, layout.RHO])
    is_basis = np.array(target.about.extra_kinds) == "basis"
    if is_basis.any():
        values = coefficients[:, 1 + np.flatnonzero(is_basis)]
        own_phase = target.design.extra_own_phase[is_basis]
        posterior.add("basis_amplitude", np.where(own_phase, np.abs(values), values.real), "basis")
        if own_phase.any():
            posterior.add("basis_phase", unwrapped(np.angle(values) * own_phase), "basis")

    orders = None
    if size := len(target.design.order_log_prior):
        table, counts = probabilities.reshape(-1, size, size).mean(axis=0), np.arange(1, size + 1)
        orders = xr.DataArray(table, {"n_cos": counts, "n_sin": counts})
        posterior.add("n_cos", cells // size + 1)
        posterior.add("n_sin", cells % size + 1)
        messages += solvent_at_limit(table)
    messages += at_limits(anatomy, points, terms, labels[line_of_term])

    signal = signal_group(target.about, shared, terms, coefficients, sigma, line_of_term, shape)
    if size:
        posterior.add("solvent_amplitude", solvent_amplitude(signal, target.design.time))
    groups = {
        "posterior": posterior.dataset,
        "signal": signal,
        "adequacy": _adequacy(anatomy, points),
    }
    return Recovered(groups, orders, messages)


class _Posterior:
    """Builds the ``posterior`` group from the model's own variables and the lines' quantities."""

    def __init__(self, target: Target, points: NDArray, shape: tuple, labels: NDArray) -> None:
        self._shape, model = shape, target.model
        self._gaussian = target.about.structure.gaussian
        self.dataset = xr.Dataset(
            coords={"chain": range(shape[0]), "draw": range(shape[1]), "line": labels}
        )
        self._own = target.named_values(points)
        for name, values in self._own.items():
            given = model.named_vars_to_dims.get(name) or [None] * (values.ndim - 1)
            dims = [dim or f"{name}_dim_{axis}" for axis, dim in enumerate(given)]
            if "line" in dims and values.shape[1 + dims.index("line")] != len(labels):
                dims[dims.index("line")] = "model_line"
            self._set(name, values, dims)
            for dim in dims:
                named = dim == "line" and target.about.line_names
                if len(model.coords.get(dim) or ()) == self.dataset.sizes[dim] > 0 and not named:
                    self.dataset.coords[dim] = list(model.coords[dim])

    def add(self, name: str, values: NDArray, *dims: str) -> None:
        """A variable of the model that has this name and another meaning is kept as model_…"""
        if name in self._own and not values.size:  # there are no lines to need the name
            return
        if name in self._own and not _same(self._own[name], values):
            self.dataset = self.dataset.rename_vars({name: f"model_{name}"})
        self._set(name, values, dims)

    def add_lines(
        self, terms: NDArray, coefficients: NDArray, line_of_term: NDArray, twins: bool
    ) -> list[str]:
        members = np.eye(self.dataset.sizes["line"])[line_of_term]
        first, weights = members.argmax(axis=0) if members.size else [], terms[..., layout.WEIGHT]
        shares = np.abs(weights) + 1e-300
        shares /= (shares @ members)[:, line_of_term]
        frequency, lead = (shares * terms[..., layout.FREQUENCY]) @ members, terms[:, first]

        signal, starts = first_terms(terms[0], coefficients.shape[1])
        factor = (coefficients[:, signal] * np.exp(-1j * term_phases(terms)[:, starts]))[:, first]
        tied = (terms[:, starts, layout.OWN_PHASE] == 0)[:, first]
        amplitude = np.where(tied, factor.real, np.abs(factor)) * (weights @ members)
        phase = lead[..., layout.PHASE] + 2 * np.pi * frequency * lead[..., layout.DELAY]
        phase += np.where(tied, 0, np.angle(factor))
        settled = settle(amplitude, phase, tied, lead[..., layout.DELAY], twins)

        for name, values in self._own.items():
            if twins and values.ndim == 1 and _same(values, terms[..., layout.PHASE]):
                self._set(name, unwrapped(values + np.pi * settled.turned), ())
        self.add("frequency", frequency, "line")
        self.add("decay", lead[..., layout.DECAY], "line")
        if self._gaussian:
            self.add("gaussian", lead[..., layout.GAUSSIAN], "line")
        if "delay" not in self._own and np.unique(lead[..., layout.DELAY]).any():
            self.add("delay", lead[:, 0, layout.DELAY])
        self.add("amplitude", settled.amplitude, "line")
        self.add("line_phase", settled.phase, "line")
        message = (
            "The amplitudes' signs depend on the delay, which the data leave open; those for the "
            'smallest delay are shown. If the timing is known, fix it with priors={"delay": 0.0}.'
        )
        return [message] if settled.ambiguous else []

    def _set(self, name: str, values: NDArray, dims: Any) -> None:
        self.dataset[name] = (
            ("chain", "draw", *dims),
            values.reshape(*self._shape, *values.shape[1:]),
        )


def _same(own: NDArray, values: NDArray) -> bool:
    """Whether a model's variable equals these values, or each column of them."""
    own = own[:, None] if own.ndim == 1 and values.ndim == 2 else own
    comparable = own.ndim == values.ndim and own.shape[1:] in (values.shape[1:], (1,))
    return comparable and np.allclose(
        own, values, rtol=1e-9, atol=1e-12 * np.abs(own).max(initial=0)
    )


def _adequacy(anatomy: Anatomy, points: NDArray) -> xr.Dataset:
    """The tests of the residual at the most probable of some draws."""
    target, design = anatomy.target, anatomy.target.design
    few = points[spread_evenly(len(points), 32)]
    _, shared, terms = target.parameters(few[[np.argmax(target.log_density(few))]])
    fit, rho = LinearFit(design, shared[0], terms[0]), shared[0, layout.RHO]
    real, imag = decorrelate(fit.residual, rho).reshape(2, -1)
    series, present, *_ = on_grid(design, real + 1j * imag)
    is_fixed = not design.integrate_sigma and not anatomy.moves_shared[:, layout.SIGMA].any()
    noise = decorrelate(target.about.structure.noise_sample, rho)
    sigma = shared[0, layout.SIGMA] if is_fixed else None
    return adequacy(series, np.minimum(present, 1), fit.count, sigma, (noise @ noise, len(noise)))
