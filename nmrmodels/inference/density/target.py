"""The density that the search and the samplers take. Nothing changes it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pymc as pm
from numpy.typing import NDArray

from nmrmodels.core.solvers.base import LinearFit
from nmrmodels.inference.density.model import ModelFunction, Parameters, Part
from nmrmodels.inference.density.structure import Structure

_VALUES_PER_CHUNK = 4_000_000


@dataclass(frozen=True, eq=False)
class Target:
    """A model's density over points, averaged over its `Structure.labellings` if it has any."""

    model: ModelFunction
    structure: Structure
    parts: tuple[Part, ...]

    @classmethod
    def of(cls, model: pm.Model | None, any_count: bool = False) -> "Target":
        return cls.over(ModelFunction(pm.modelcontext(model)), any_count)

    @classmethod
    def over(cls, function: ModelFunction, any_count: bool = False) -> "Target":
        return cls(function, Structure(function, any_count), function.parts)

    def near(self, fits: Sequence[LinearFit]) -> "Target":
        """The same density, quicker to evaluate close to each marginal's fit."""
        parts = (
            x._replace(solver=x.solver.near(fit)) for x, fit in zip(self.parts, fits, strict=True)
        )
        return replace(self, parts=tuple(parts))

    def log_prior(self, points: NDArray) -> NDArray:
        labellings, log_prior = self.structure.labellings, self.model.log_prior
        return log_prior(points) if labellings is None else labellings.log_prior(points, log_prior)

    def parameters(self, points: NDArray) -> Parameters:
        parameters = self.model.parameters(points)
        if self.structure.labellings is None:
            return parameters
        return parameters._replace(log_prior=self.log_prior(points))

    def log_likelihood(self, parameters: Parameters) -> NDArray:
        values = [x.weight * x.solver.log_likelihood(*x.of(*parameters[1:])) for x in self.parts]
        return np.sum(values, axis=0)

    def log_density(self, points: NDArray) -> NDArray:
        """The log of prior times likelihood, with all constants."""
        size = max(1, _VALUES_PER_CHUNK // self.model.n_arguments)
        chunks = (self.parameters(points[i : i + size]) for i in range(0, len(points), size))
        return np.concatenate([chunk.log_prior + self.log_likelihood(chunk) for chunk in chunks])

    def labelled(self, points: NDArray, rng: np.random.Generator) -> NDArray:
        """Draws from the model itself, given draws from this density."""
        labellings = self.structure.labellings
        return points if labellings is None else labellings.draw(points, self.model.log_prior, rng)
