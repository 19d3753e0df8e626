"""The ``posterior`` group: the model's own variables, and each line's quantities."""

from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from nmrmodels.core import parameters as slot
from nmrmodels.inference.density.model import ModelFunction, Part
from nmrmodels.inference.recovery.signs import Settled, settle, unwrapped

_UNKNOWN_PHASE = 0.35  # the length of the prior's mean phasor, below which it favours no twin


class PosteriorGroup:
    """Builds the `dataset` of one marginal."""

    def __init__(
        self, function: ModelFunction, part: Part, points: NDArray, shape: tuple, labels: NDArray
    ) -> None:
        self._shape, self._description, model = shape, part.marginal.description, function.model
        phases = part.of(*function.parameters(function.prior_draws[:64])[1:])[1][..., slot.PHASE]
        self.has_twins = bool(phases.size and abs(np.exp(1j * phases).mean()) < _UNKNOWN_PHASE)
        self.dataset = xr.Dataset(
            coords={"chain": range(shape[0]), "draw": range(shape[1]), "line": labels}
        )
        self._own = function.named_values(points)
        for name, values in self._own.items():
            given = model.named_vars_to_dims.get(name) or [None] * (values.ndim - 1)
            dims = [dim or f"{name}_dim_{axis}" for axis, dim in enumerate(given)]
            if "line" in dims and values.shape[1 + dims.index("line")] != len(labels):
                dims[dims.index("line")] = "model_line"
            self._set(name, values, dims)
            for dim in dims:
                named = dim == "line" and part.marginal.line_names
                if len(model.coords.get(dim) or ()) == self.dataset.sizes[dim] > 0 and not named:
                    self.dataset.coords[dim] = list(model.coords[dim])

    def add(self, name: str, values: NDArray, *dims: str) -> None:
        """A variable of the model that has this name and another meaning is kept as model_…"""
        if name in self._own and not values.size:  # there are no lines to need the name
            return
        if name in self._own and not _same(self._own[name], values):
            self.dataset = self.dataset.rename_vars({name: f"model_{name}"})
        self._set(name, values, dims)

    def adopt(self, variable: str, name: str) -> None:
        """Give one of the model's variables a second name, as this marginal's own."""
        if variable in self._own:
            self.add(name, self._own[variable], *map(str, self.dataset[variable].dims[2:]))

    def replace(self, name: str, values: NDArray) -> None:
        """A scalar variable of the model, by draws that stand for the same signal."""
        self._set(name, values, ())

    def add_lines(
        self,
        terms: NDArray,
        coefficients: NDArray,
        line_of_term: NDArray,
        settle_signs: bool = True,
    ) -> list[str]:
        """`settle_signs` is for draws that may come from modes with other signs."""
        first = np.flatnonzero(np.diff(line_of_term, prepend=-1))

        def by_line(values: NDArray) -> NDArray:
            return (
                np.add.reduceat(values, first, axis=1) if len(first) < values.shape[1] else values
            )

        weights = terms[..., slot.WEIGHT]
        shares = np.abs(weights) + 1e-300
        shares /= by_line(shares)[:, line_of_term]
        frequency, lead = by_line(shares * terms[..., slot.FREQUENCY]), terms[:, first]

        own = slot.amplitude_of_term(terms[0])[first]
        starts = np.flatnonzero(terms[0, :, slot.STARTS_LINE])[own]
        factor, tied = coefficients[:, own], terms[:, starts, slot.OWN_PHASE] < 1
        amplitude = np.where(tied, factor.real, np.abs(factor)) * by_line(weights)
        phase = lead[..., slot.PHASE] + 2 * np.pi * frequency * lead[..., slot.DELAY]
        phase += np.where(tied, 0, np.angle(factor))
        twins = self.has_twins and settle_signs
        settled = Settled(amplitude, unwrapped(phase), np.zeros(len(phase), bool), False)
        if settle_signs and not self._description.positive:  # else no sign is in doubt
            settled = settle(amplitude, phase, tied, lead[..., slot.DELAY], twins)

        for name, values in self._own.items():
            if twins and values.ndim == 1 and _same(values, terms[..., slot.PHASE]):
                self.replace(name, unwrapped(values + np.pi * settled.turned))
        self.add("frequency", frequency, "line")
        self.add("decay", lead[..., slot.DECAY] + self._description.noise.added_decay, "line")
        if self._description.lines.gaussian:
            self.add("gaussian", lead[..., slot.GAUSSIAN], "line")
        if "delay" not in self._own and np.unique(lead[..., slot.DELAY]).any():
            self.add("delay", lead[:, 0, slot.DELAY])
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
