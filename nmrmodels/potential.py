"""`marginal`: from components and an FID to a model's log-potential."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from numpy.typing import ArrayLike, NDArray
from pytensor.tensor import TensorVariable

from nmrmodels.components import Block, Component, Lines, Offset, Solvent, Sum, as_float, shape_of
from nmrmodels.core import parameters as slot
from nmrmodels.core.columns.functions import ConstantFunctions
from nmrmodels.core.columns.lines import LineColumns
from nmrmodels.core.columns.solvent import SolventColumns
from nmrmodels.core.description import Description
from nmrmodels.core.envelope import Envelope
from nmrmodels.core.noise import Noise
from nmrmodels.core.op import log_potential
from nmrmodels.core.solvers.compiled import solver_for
from nmrmodels.fid import Window
from nmrmodels.measurement import Measurement
from nmrmodels.priors import (
    check_amplitudes,
    declare,
    declare_shape_error,
    default_baseline_beta,
    default_beta,
)


@dataclass(frozen=True, eq=False)
class Marginal:
    """What a potential knows beyond its graph, for samplers and results."""

    name: str
    fid: xr.DataArray
    description: Description
    line_of_term: NDArray | None  # None where each term is a line
    line_names: tuple[Any, ...] | None
    settings: Mapping[str, Any]

    def assumptions(self) -> list[tuple[str, str]]:
        return list(self.description.assumptions())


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
    noise: Noise | None = None,
    shape_error: Any = 0,
    amplitudes: str = "signed",
) -> TensorVariable:
    """Add an FID's likelihood, with all amplitudes integrated out, to the model in context.

    With n real values, P = G + diag(λ), λₖ = β²·Gₖₖ and Q = ⟨d,d⟩ − TᵀP⁻¹T, the potential is
    ``½ Σ log λₖ − ½ log|P| − (n/2)·log(2πσ²) − Q/(2σ²)``, every constant included.

    Parameters
    ----------
    name
        Of the ``pm.Potential``.
    components
        A sum of `Lines`, `Solvent`, `Offset` and `Basis`; None for noise alone. Each kind
        of component with no `beta` gets one that is inferred.
    observed
        The FID. A real array, such as ``fid.real``, is compared with the signal's real part.
    sigma
        The noise level of each channel. By default it is integrated out under a 1/σ prior.
    rho
        The correlation between the channels' noise.
    noise_sample
        Complex, signal-free points from the same receiver.
    region, unit
        Model only the Fourier bins in this window, in ``"Hz"`` or ``"ppm"``. A baseline
        takes up the tails of lines outside it.
    noise
        How the noise is apodised or coloured; by default it is white.
    shape_error
        The share ε of each strong peak's area that may depart from the lines' shape: a number,
        an expression, or ``"auto"`` to infer it.
    amplitudes : {"signed", "positive"}
        Whether the prior of the real amplitudes of `Lines` and `Basis` is cut at zero.

    Returns
    -------
    pytensor.tensor.TensorVariable
        The potential.

    Examples
    --------
    >>> import pymc as pm
    >>> import nmrmodels as nm
    >>> fid = nm.simulate([46.5, 53.5], 5, 10, n_points=256, random_seed=0)
    >>> with pm.Model():
    ...     centre, split = pm.Normal("centre", 50, 5), pm.Uniform("split", 1, 15)
    ...     lines = nm.Lines([centre - split / 2, centre + split / 2], pm.HalfNormal("decay", 20))
    ...     _ = nm.marginal("fid", lines, observed=fid)
    ...     result = nm.sample(random_seed=0)
    >>> round(float(result["posterior/split"].mean()))
    7
    """
    if not isinstance(components, Component | None):
        raise TypeError(f"components must be Lines, Solvent, Offset or Basis, not {components!r}")
    return add_marginal(
        name,
        (components or Sum()).parts(),
        Measurement.of(observed, region, unit, noise),
        sigma=sigma,
        rho=rho,
        noise_sample=noise_sample,
        shape_error=shape_error,
        amplitudes=amplitudes,
    )


def add_marginal(
    name: str,
    parts: Sequence[Component],
    measurement: Measurement,
    *,
    sigma: Any,
    rho: Any,
    noise_sample: ArrayLike | None,
    shape_error: Any,
    amplitudes: str,
    envelope: tuple[Envelope, Any] | None = None,
    baseline_beta: Any = None,
    settings: Mapping[str, Any] | None = None,
) -> TensorVariable:
    """`marginal`, with an `envelope` and its coefficients, and `settings` for the result."""
    observation = measurement.whitening.observation
    beta = _Betas(name, measurement.strongest(shape_error))
    check_amplitudes(amplitudes)
    if observation.is_real and rho is not None:
        raise ValueError("real data have one channel, so there is no correlation ρ to infer")
    for kind in (Offset, Solvent):
        if (count := sum(isinstance(part, kind) for part in parts)) > 1:
            raise ValueError(f"a model can hold one {kind.__name__}, not {count}")

    blocks = _baseline(measurement, beta.label("baseline_beta"), baseline_beta)
    blocks += [part.block(measurement, beta) for part in parts if not isinstance(part, Lines)]
    others = [x.columns for x in blocks if not isinstance(x.columns, SolventColumns)]
    lines = [part for part in parts if isinstance(part, Lines)]
    tables = [x.terms(beta("beta", x.beta), measurement.whitening.noise.added_decay) for x in lines]
    shape, coefficients = envelope or (Envelope.flat(), np.zeros(0))
    line_columns = LineColumns(shape, any(part.gaussian is not None for part in lines))
    misshapen = declare_shape_error(shape_error, beta.label("shape_error"))

    description = Description(
        values=measurement.fid.values,
        whitening=measurement.whitening,
        extras=tuple(x for x in others if x.n_parameters),
        solvent=next((x.columns for x in blocks if isinstance(x.columns, SolventColumns)), None),
        lines=line_columns,
        correlated=rho is not None,
        integrate_sigma=sigma is None,
        noise_sample=_checked_noise(noise_sample, observation.is_real),
        shape_error=measurement.shape_error() if misshapen else None,
        positive=amplitudes == "positive",
    )
    parameters = dict([*blocks, Block(line_columns, [coefficients])])
    pieces = [
        0.0 if sigma is None else sigma,
        0.0 if rho is None else rho,
        *(misshapen or (0.0, 0.0, 0.0)),
    ]
    pieces += [piece for block in description.blocks for piece in parameters[block]]
    shared = pt.concatenate([pt.atleast_1d(as_float(piece)) for piece in pieces])
    terms = pt.concatenate(tables or [pt.constant(np.zeros((0, slot.N_FIELDS)))])
    stated = shape_error if isinstance(shape_error, str | int | float) else "declared"
    settings = {**(settings or {}), "shape_error": stated, "amplitudes": amplitudes}
    source = Marginal(name, measurement.fid, description, *_labels(lines, tables), settings)
    return pm.Potential(name, log_potential(solver_for(description), shared, terms, source))


def _baseline(measurement: Measurement, name: str, prior: Any) -> list[Block]:
    """A region's baseline. Its β is that of its largest function, and the others keep in step."""
    functions, expected = measurement.baseline
    if not len(functions):
        return []
    beta = declare(name, default_baseline_beta(expected.min()) if prior is None else prior)
    observation, relative = measurement.whitening.observation, expected / expected.min()
    columns = ConstantFunctions(observation, functions, True, "baseline", relative)
    return [Block(columns, [beta + np.zeros(len(functions))])]


class _Betas:
    """The β that each kind of component of one marginal gets if it is given none."""

    def __init__(self, marginal_name: str, strongest: float) -> None:
        self._strongest = strongest
        self._marginal_name, self._inferred = marginal_name, dict[str, TensorVariable]()

    def __call__(self, name: str, given: Any) -> Any:
        if given is None and name not in self._inferred:
            self._inferred[name] = declare(
                self.label(name), default_beta(self._strongest * (name == "beta"))
            )
        return self._inferred[name] if given is None else given

    def label(self, name: str) -> str:
        model = pm.modelcontext(None)
        return f"{self._marginal_name}_{name}" if model.name_for(name) in model.named_vars else name


def _labels(
    lines: list[Lines], tables: list[TensorVariable]
) -> tuple[NDArray | None, tuple | None]:
    """Each term's line, and the lines' names; None where they are simply numbered."""
    if len(lines) == 1:
        return lines[0].line_of_term(), None if lines[0].names is None else tuple(lines[0].names)
    indices: list[int] = []
    names: list[Any] = []
    for part, table in zip(lines, tables, strict=True):
        own = part.line_of_term()
        own = np.arange(shape_of(table)[0]) if own is None else own
        indices += list(len(names) + own)
        names += part.names or [str(len(names) + line) for line in range(own[-1] + 1)]
    return np.array(indices, int), tuple(names) if any(part.names for part in lines) else None


def _checked_noise(sample: ArrayLike | None, is_real: bool) -> NDArray:
    if sample is None:
        return np.zeros(0)
    values, kind = np.ravel(sample), "real" if is_real else "complex"
    if not (np.iscomplexobj(values) != is_real and values.any() and np.isfinite(values).all()):
        raise ValueError(f"noise_sample must hold finite {kind} values that are not all zero")
    return values
