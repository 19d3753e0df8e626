"""A ``pm.Model`` as a density over batches of unconstrained points."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from math import prod
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import NDArray
from pymc.distributions.shape_utils import change_dist_size
from pytensor.graph.traversal import ancestors

from nmrmodels.inference.density.graph import GraphFunction
from nmrmodels.likelihood.potential import log_likelihood
from nmrmodels.potential import Observation, find_potential

_N_PRIOR_DRAWS = 512
_VALUES_PER_CHUNK = 4_000_000


class Parameters(NamedTuple):
    """For each point: the log density apart from the potential, and the kernels' arguments."""

    log_prior: NDArray
    shared: NDArray
    terms: NDArray


class Target:
    """The model's own graphs, evaluated on an array of shape (point, coordinate).

    A point holds the model's transformed value variables. Those over ``line`` come last, line
    by line, so a longer point is the same model with more lines. A binary variable is the
    sign of its coordinate, whose size is half-normal and has no effect.
    """

    def __init__(self, model: pm.Model) -> None:
        self.model = model
        potential, node = find_potential(model)
        self.about: Observation = node.op.about
        # Samplers may swap `design` for one that is quicker near the posterior.
        self.design = self.full_design = self.about.design

        per_line = [rv for rv in model.free_RVs if self._dims(rv) == ("line",)]
        self.variables = [rv for rv in model.free_RVs if rv not in per_line] + per_line
        self.values = [model.rvs_to_values[rv] for rv in self.variables]
        self.per_line, self._has_binary = len(per_line), any(map(_is_binary, self.variables))
        others = [*model.basic_RVs, *(term for term in model.potentials if term is not potential)]
        log_prior = model.logp(vars=others) if others else pt.constant(0.0)
        arguments = model.replace_rvs_by_values(node.inputs[:2])
        self._length = [model.dim_lengths["line"]] if per_line else []
        self._graph = GraphFunction.batched(self.values, [log_prior, *arguments], *self._length)

        # These draws only show where the prior lies, so their seed is fixed.
        values = self._draw_values(_N_PRIOR_DRAWS, np.random.default_rng(0))
        self._shapes = [value.shape[1:] for value in self._transform(values)]
        self.n_shared = sum(prod(s) for s in self._shapes[: len(self._shapes) - len(per_line)])
        self.prior_draws = self.points_from(values, _N_PRIOR_DRAWS)

    def parameters(self, points: NDArray) -> Parameters:
        """The prior and the kernels' arguments at each point."""
        values, count = self._split(points), len(points)
        log_prior, shared, terms = self._graph(*values)
        log_prior = log_prior + np.zeros(count)
        if self._has_binary:
            binary = self.is_binary(points.shape[1])
            log_prior += ((np.log(2 / np.pi) - points[:, binary] ** 2) / 2).sum(axis=1)
        return Parameters(
            np.where(np.isnan(log_prior), -np.inf, log_prior),
            _per_point(shared[..., 0, :], count, 1),
            _per_point(terms[..., 0, :, :], count, 2),
        )

    def log_density(self, points: NDArray) -> NDArray:
        """The log of prior times likelihood, with all constants."""
        size = max(1, _VALUES_PER_CHUNK // self._values_per_point)
        chunks = (points[start : start + size] for start in range(0, len(points), size))
        return np.concatenate([self.add_likelihood(self.parameters(chunk)) for chunk in chunks])

    def add_likelihood(self, parameters: Parameters) -> NDArray:
        return parameters.log_prior + log_likelihood(self.design, *parameters[1:])

    def named_values(self, points: NDArray) -> dict[str, NDArray]:
        """The model's free variables and deterministics at each point."""
        named = [*self.model.free_RVs, *self.model.deterministics]
        results = self._naming_graph(*self._split(points))
        return {
            variable.name: _per_point(value, len(points), variable.ndim)
            for variable, value in zip(named, results, strict=True)
        }

    def points_from(self, values: Mapping[str, NDArray], count: int) -> NDArray:
        """The points at which the free variables have these values, batched on the first axis."""
        columns = [
            (2.0 * value - 1) * np.sqrt(2 / np.pi) if _is_binary(rv) else value
            for rv, value in zip(self.variables, self._transform(values), strict=True)
        ]
        n_other = len(columns) - self.per_line
        flat = [column.reshape(count, -1) for column in columns[:n_other]]
        if self.per_line:
            flat.append(np.stack(columns[n_other:], axis=-1).reshape(count, -1))
        return np.hstack([np.zeros((count, 0)), *flat])

    def draw_from_prior(self, count: int, rng: np.random.Generator) -> NDArray:
        return self.points_from(self._draw_values(count, rng), count)

    def log_jacobian(self, points: NDArray) -> NDArray:
        """What the transforms add to the log density."""
        priors = (self.model.logp(self.variables, jacobian=flag) for flag in (True, False))
        graph = GraphFunction.batched(self.values, list(priors), *self._length)
        with np.errstate(invalid="ignore"):
            return np.subtract(*graph(*self._split(points)))

    def is_binary(self, size: int) -> NDArray:
        """Which of a point's `size` coordinates stand for binary variables."""
        flags = [_is_binary(rv) for rv in self.variables]
        n_other = len(flags) - self.per_line
        sizes = [prod(shape) for shape in self._shapes[:n_other]]
        lines = np.resize(np.array(flags[n_other:], bool), size - self.n_shared)
        return np.concatenate([np.repeat(np.array(flags[:n_other], bool), sizes), lines])

    def n_lines(self, size: int) -> int:
        """How many lines a point of this size holds, in a model whose lines are alike."""
        return (size - self.n_shared) // self.per_line

    @cached_property
    def _values_per_point(self) -> int:
        _, shared, terms = self.parameters(self.prior_draws[:1])
        return shared.size + terms.size

    @cached_property
    def _naming_graph(self) -> GraphFunction:
        named = [*self.model.free_RVs, *self.model.deterministics]
        outputs = self.model.replace_rvs_by_values(named)
        return GraphFunction.batched(self.values, outputs, *self._length)

    def _dims(self, rv: pt.TensorVariable) -> tuple:
        transform = self.model.rvs_to_transforms[rv]
        if rv.owner.op.ndim_supp or getattr(transform, "name", "") == "ordered":
            return ()
        return tuple(self.model.named_vars_to_dims.get(rv.name, ()))

    def _split(self, points: NDArray) -> list[NDArray]:
        """The graphs' inputs: each value variable, then the number of lines."""
        values, start = [], 0
        n_other = len(self.variables) - self.per_line
        for index, (rv, shape) in enumerate(zip(self.variables, self._shapes, strict=True)):
            if index < n_other:
                size = prod(shape)
                value = points[:, start : start + size].reshape(len(points), *shape)
                start += size
            else:
                value = np.ascontiguousarray(points[:, start + index - n_other :: self.per_line])
            values.append((value > 0).astype(rv.dtype) if _is_binary(rv) else value)
        return values + [np.array(self.n_lines(points.shape[1])) for _ in self._length]

    def _transform(self, values: Mapping[str, NDArray]) -> list[NDArray]:
        return self._forward_graph(*(values[rv.name] for rv in self.variables))

    @cached_property
    def _forward_graph(self) -> GraphFunction:
        transforms = [self.model.rvs_to_transforms[rv] for rv in self.variables]
        outputs = [
            rv if transform is None else transform.forward(rv, *rv.owner.inputs)
            for rv, transform in zip(self.variables, transforms, strict=True)
        ]
        return GraphFunction.batched(self.variables, outputs)

    def _draw_values(self, count: int, rng: np.random.Generator) -> dict[str, NDArray]:
        draws: dict[str, NDArray] = {}
        for rv in self.model.free_RVs:
            if rv.dtype.startswith("int") and not _is_binary(rv):
                raise ValueError(f"{rv.name!r} is discrete and not Bernoulli: use pm.sample")
            parents = [x for x in ancestors(rv.owner.inputs) if x in self.model.free_RVs]
            try:
                draws[rv.name] = _draw(rv, parents, [draws[x.name] for x in parents], count, rng)
            except NotImplementedError:
                raise ValueError(
                    f"{rv.name!r} needs a proper prior that can be drawn from"
                ) from None
        return draws


def _draw(
    rv: pt.TensorVariable,
    parents: Sequence,
    values: Sequence[NDArray],
    count: int,
    rng: np.random.Generator,
) -> NDArray:
    if not parents:
        return GraphFunction([], [change_dist_size(rv, count, expand=True)], rng)()[0]
    draw = GraphFunction(parents, [rv], rng)
    return np.array([draw(*map(np.asarray, given))[0] for given in zip(*values, strict=True)])


def _is_binary(rv: pt.TensorVariable) -> bool:
    return isinstance(rv.owner.op, pm.Bernoulli)


def _per_point(value: NDArray, count: int, ndim: int) -> NDArray:
    """A writable, contiguous batch, also of a value that is the same at every point."""
    return np.array(np.broadcast_to(value, (count, *value.shape[value.ndim - ndim :])), order="C")
