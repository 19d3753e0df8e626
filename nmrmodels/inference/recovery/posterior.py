"""The ``posterior`` group: the model's own variables, and each line's quantities."""

from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from nmrmodels.inference.density.target import Target
from nmrmodels.inference.recovery.signal import first_terms, term_phases
from nmrmodels.inference.recovery.signs import settle, unwrapped
from nmrmodels.likelihood import design as layout


class PosteriorGroup:
    """Builds the `dataset`, from points whose lines are to be put in this `order`."""

    def __init__(
        self, target: Target, points: NDArray, shape: tuple, labels: NDArray, order: NDArray
    ) -> None:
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
            if dims == ["line"] and values.shape == order.shape:
                self._own[name] = values = np.take_along_axis(values, order, axis=1)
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
