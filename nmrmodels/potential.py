"""`marginal`: from components and an FID to a model's log-potential."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from numpy.typing import ArrayLike, NDArray
from pytensor.graph import Apply
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable

from nmrmodels.components import (
    Basis,
    Component,
    Lines,
    Offset,
    SharedShape,
    Solvent,
    Sum,
    as_float,
)
from nmrmodels.fid import (
    Window,
    after_ringing,
    check_unit,
    is_evenly_spaced,
    single_trace,
    to_hertz,
)
from nmrmodels.likelihood import design as layout
from nmrmodels.likelihood.build import Structure, make_design
from nmrmodels.likelihood.design import Design
from nmrmodels.likelihood.envelopes import shared_shape, tallest_peak_decay
from nmrmodels.likelihood.op import MarginalLikelihood, log_potential
from nmrmodels.likelihood.region import baseline_functions, region_bins, to_bins
from nmrmodels.priors import declare, default_beta, log_prior_of_counts

_MAX_SOLVENT_ORDER = 64


@dataclass
class Observation:
    """What a potential knows beyond its graph, for samplers and results."""

    fid: xr.DataArray
    design: Design
    structure: Structure
    region: Window | None
    extra_kinds: list[str]  # "baseline", "offset" or "basis", for each extra function
    line_of_term: NDArray | None
    line_names: list[Any] | None
    settings: dict[str, Any] = field(default_factory=dict)


def marginal(
    name: str,
    components: Component | None,
    observed: xr.DataArray,
    *,
    sigma: Any = None,
    rho: Any = None,
    noise_sample: ArrayLike | None = None,
    region: Window | None = None,
    unit: str = "Hz",
) -> TensorVariable:
    """Add an FID's likelihood, with all amplitudes integrated out, to the model in context.

    With n real values, P = G + diag(λ), λₖ = β²·Gₖₖ and Q = ⟨d,d⟩ − TᵀP⁻¹T, the potential is
    ``½ Σ log λₖ − ½ log|P| − (n/2)·log(2πσ²) − Q/(2σ²)``, every constant included.

    Parameters
    ----------
    components
        A sum of `Lines`, `Solvent`, `Offset` and `Basis`; None for noise alone. Each kind
        of component with no `beta` gets one that is inferred.
    sigma
        The noise level of each channel. By default it is integrated out under a 1/σ prior.
    rho
        The correlation between the channels' noise.
    noise_sample
        Complex, signal-free points from the same receiver.
    region, unit
        Model only the Fourier bins in this window, in ``"Hz"`` or ``"ppm"``. A baseline
        takes up the tails of lines outside it.
    """
    whole = single_trace(observed)
    fid = after_ringing(whole) if region is None else whole
    check_unit(unit, fid)
    if not isinstance(components, Component | None):
        raise TypeError(f"components must be Lines, Solvent, Offset or Basis, not {components!r}")
    builder = _Builder(name, fid, (components or Sum()).parts())
    structure = builder.structure
    structure.integrate_sigma, structure.correlated = sigma is None, rho is not None
    if noise_sample is not None:
        structure.noise_sample = _checked_noise(noise_sample)
    window = None if region is None else to_hertz(region, fid, unit)
    if window:
        builder.add_region(window)
    builder.add_offset()
    builder.add_bases(whole.size)
    solvent, shape, terms = builder.solvent(), builder.shape(), builder.terms()

    head = [0.0 if sigma is None else sigma, 0.0 if rho is None else rho, *solvent]
    pieces = [*head, *shape, *builder.extra_betas, *builder.basis_values]
    shared = pt.concatenate([pt.atleast_1d(as_float(piece)) for piece in pieces])
    design = make_design(builder.time, builder.data, structure)
    about = Observation(fid, design, structure, window, builder.extra_kinds, *builder.labels())
    return pm.Potential(name, log_potential(design, shared, terms, about))


def find_potential(model: pm.Model) -> tuple[TensorVariable, Apply]:
    """The model's `marginal` potential, and the node of its Op."""
    found = [
        (potential, variable.owner)
        for potential in model.potentials
        for variable in ancestors([potential], blockers=model.free_RVs)
        if variable.owner and isinstance(variable.owner.op, MarginalLikelihood)
    ]
    if len(found) != 1:
        raise ValueError(
            f"this needs a model with exactly one nm.marginal(...), and it has {len(found)}; "
            "pm.sample takes any model"
        )
    return found[0]


class _Builder:
    """Sorts components into a `Structure` and the symbolic parameters that go with it."""

    def __init__(self, name: str, fid: xr.DataArray, parts: tuple[Component, ...]) -> None:
        self.name, self.parts, self.structure = name, parts, Structure()
        self.time, self.data = fid["time"].values, fid.values
        self.extra_kinds: list[str] = []
        self.extra_betas: list[Any] = []
        self.basis_values: list[TensorVariable] = []
        self._inferred_betas: dict[str, TensorVariable] = {}

    def add_region(self, window: Window) -> None:
        if not is_evenly_spaced(self.time):
            raise ValueError("a region needs evenly spaced sample times")
        if self.structure.correlated:
            raise ValueError(
                "correlated noise links each frequency to its mirror image, so ρ needs the "
                "whole spectrum: drop either the region or the correlation"
            )
        bins = self.structure.bins = region_bins(self.time, *window)
        self._add_fixed("baseline", *baseline_functions(self.data, bins))
        self.data = to_bins(self.data, bins)

    def add_offset(self) -> None:
        offset, bins = self._only(Offset), self.structure.bins
        if offset is None:
            return
        functions = np.array([np.ones(len(self.time)), np.eye(1, len(self.time))[0]], complex)
        if bins is not None:  # the first point is flat in the bins, so the baseline has it
            functions = to_bins(functions[: int(0 in bins)], bins)
        self._add_fixed(
            "offset", functions, [self._beta("offset_beta", offset.beta) for _ in functions]
        )

    def add_bases(self, n_observed: int) -> None:
        for basis in self._all(Basis):
            values = basis.channels()
            count, _, n_points = _shape(values)
            if n_points != n_observed:
                raise ValueError(f"Basis has {n_points} points, and the FID {n_observed}")
            values = values[..., n_observed - len(self.time) :]
            if self.structure.bins is not None:
                turns = np.outer(np.arange(n_points), self.structure.bins) / n_points
                matrix = np.exp(-2j * np.pi * turns) / np.sqrt(n_points)
                both = np.block([[matrix.real, matrix.imag], [-matrix.imag, matrix.real]])
                values = values.reshape((count, 2 * n_points)) @ both
            self.structure.basis_own_phase += [basis.own_phase] * count
            self.extra_kinds += ["basis"] * count
            self.extra_betas += [self._beta("basis_beta", basis.beta)] * count
            self.basis_values.append(values.ravel())

    def solvent(self) -> list[Any]:
        solvent = self._only(Solvent)
        if solvent is None:
            return [0.0, 0.0, 1.0]
        if self.structure.bins is not None:
            raise ValueError(
                "a solvent cannot be combined with a region. Either drop the region, or choose "
                "one that leaves the solvent out: its baseline then takes up the solvent's tail"
            )
        if not 1 <= solvent.max_order <= _MAX_SOLVENT_ORDER:
            raise ValueError(
                f"max_order must be from 1 to {_MAX_SOLVENT_ORDER}, not {solvent.max_order}"
            )
        orders = np.arange(1, min(solvent.max_order, len(self.time) // 4) + 1)
        self.structure.order_log_prior = np.add.outer(
            log_prior_of_counts("n_cos", solvent.n_cos, orders),
            log_prior_of_counts("n_sin", solvent.n_sin, orders),
        )
        return [solvent.frequency, solvent.decay, self._beta("solvent_beta", solvent.beta)]

    def shape(self) -> list[Any]:
        shape = self._only(SharedShape)
        if shape is None:
            return []
        if not is_evenly_spaced(self.time):
            raise ValueError("a shared lineshape needs evenly spaced sample times")
        spectrum = self.data
        if self.structure.bins is None:
            spectrum = np.fft.fftshift(np.fft.fft(self.data))
        decay = tallest_peak_decay(spectrum, self.time[-1] - self.time[0])
        self.structure.shape = shared_shape(self.time, decay, shape.n_terms)
        return [shape.coefficients]

    def terms(self) -> TensorVariable:
        lines = self._all(Lines)
        self.structure.gaussian = any(part.gaussian is not None for part in lines)
        tables = [part.terms(self._beta("beta", part.beta)) for part in lines]
        self._n_terms = [_shape(table)[0] for table in tables] if len(tables) > 1 else []
        return pt.concatenate(tables or [pt.constant(np.zeros((0, layout.N_COLUMNS)))])

    def labels(self) -> tuple[NDArray | None, list[Any] | None]:
        """Each term's line, and the lines' names; None where they are simply numbered."""
        lines = self._all(Lines)
        if len(lines) == 1:
            return lines[0].line_of_term(), None if lines[0].names is None else [*lines[0].names]
        indices: list[int] = []
        names: list[Any] = []
        for part, n_terms in zip(lines, self._n_terms, strict=True):
            own = part.line_of_term()
            own = np.arange(n_terms) if own is None else own
            indices += list(len(names) + own)
            names += part.names or [str(len(names) + line) for line in range(own[-1] + 1)]
        return np.array(indices, int), names if any(part.names for part in lines) else None

    def _all[T](self, kind: type[T]) -> list[T]:
        return [part for part in self.parts if isinstance(part, kind)]

    def _only[T](self, kind: type[T]) -> T | None:
        found = self._all(kind)
        if len(found) > 1:
            raise ValueError(f"a model can hold one {kind.__name__}, not {len(found)}")
        return found[0] if found else None

    def _add_fixed(self, kind: str, functions: NDArray, betas: Iterable[Any]) -> None:
        self.structure.fixed_functions += list(functions)
        self.extra_kinds += [kind] * len(functions)
        self.extra_betas += list(betas)

    def _beta(self, name: str, given: Any) -> Any:
        if given is not None:
            return given
        if name not in self._inferred_betas:
            model = pm.modelcontext(None)
            taken = model.name_for(name) in model.named_vars
            label = f"{self.name}_{name}" if taken else name
            self._inferred_betas[name] = declare(label, default_beta())
        return self._inferred_betas[name]


def _shape(value: TensorVariable) -> tuple[int, ...]:
    return tuple(int(size) for size in value.shape.eval(mode="FAST_COMPILE"))


def _checked_noise(sample: ArrayLike) -> NDArray:
    values = np.ravel(sample)
    if not (np.iscomplexobj(values) and values.any() and np.isfinite(values).all()):
        raise ValueError("noise_sample must hold finite complex values that are not all zero")
    return values.astype(complex)
