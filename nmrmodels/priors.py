"""Declared priors: a mapping from parameter names to numbers, distributions or callables."""

from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.shape_utils import change_dist_size
from pytensor.graph import Variable
from pytensor.tensor import TensorVariable

from nmrmodels.core.shape_error import LARGEST
from nmrmodels.distributions import LogUniform
from nmrmodels.fid import Window
from nmrmodels.survey.lines import DELAY_FREEDOM, DELAY_SD

Priors = Mapping[str, Any]

BETA_RANGE = (1e-9, 1.0)  # 1/β is a signal-to-noise ratio

_BETA_HEADROOM = 10.0  # one line among a hundred faint ones has ten times their RMS
_BASELINE_SPREAD = 1.0  # in the log; the outside peaks' tails are known to a factor of 3 or so

# Exact lines are the simpler account, and their answers should stand unless the data object.
# Any misfit that matters outweighs these odds.
_SHAPE_ERROR_PROBABILITY = 0.01
_SMALL_SHAPE_ERROR = 1e-3  # below this ε, which good shims hardly reach, its prior is flat

_POSITIVE = (lambda value: value > 0, "positive")
_NOT_NEGATIVE = (lambda value: value >= 0, "at least 0")
_FIXED_LIMITS: dict[str, tuple[Callable, str]] = {
    "sigma": _POSITIVE,
    "beta": _POSITIVE,
    "taper": _POSITIVE,
    "stiffness": _POSITIVE,
    "error": _NOT_NEGATIVE,
    "ratio": _NOT_NEGATIVE,
    "rho": (lambda value: abs(value) < 1, "between -1 and 1"),
}


def check_prior_names(priors: Priors | None, valid: Collection[str]) -> dict[str, Any]:
    """The priors as a dict, once every name is known to be one of `valid`."""
    if priors is not None and not isinstance(priors, Mapping):
        raise TypeError(f"priors must be a dict from parameter names to priors, not {priors!r}")
    unknown = [name for name in priors or {} if name not in valid]
    if unknown:
        raise ValueError(
            f"unknown prior name {', '.join(map(repr, unknown))}; "
            f"with these options the valid names are {', '.join(sorted(set(valid)))} "
            "(and n_lines in find_resonances)"
        )
    return dict(priors or {})


def check_amplitudes(amplitudes: Any) -> None:
    if not isinstance(amplitudes, str) or amplitudes not in ("signed", "positive"):
        raise ValueError(f'amplitudes must be "signed" or "positive", not {amplitudes!r}')


def default_beta(strongest: float = 0.0) -> TensorVariable:
    """With shape error, it is cut where it would deny the `strongest` peak of the first fit.

    Shape error could otherwise stand in for that peak's line, to make faint lines cheaper.
    """
    lowest, highest = BETA_RANGE
    return LogUniform.dist(
        lowest, np.clip(_BETA_HEADROOM / max(strongest, 1), 1e3 * lowest, highest)
    )


def default_delay(dwell: float) -> TensorVariable:
    """Of a whole spectrum, whose many lines can show that a file's time origin is far off."""
    return pm.StudentT.dist(DELAY_FREEDOM, mu=0, sigma=DELAY_SD * dwell)


def default_baseline_beta(expected: float) -> TensorVariable:
    """A fixed β would bias σ: low if it were too generous, and high if it were too tight."""
    return pm.LogNormal.dist(np.log(expected), _BASELINE_SPREAD)


def declare_shape_error(shape_error: Any, name: str = "shape_error") -> tuple[Any, ...] | None:
    """Whether there is shape error, its size ε and its smoothness; None for exactly 0."""
    if isinstance(shape_error, str):
        if shape_error != "auto":
            raise ValueError(f'shape_error must be a number or "auto", not {shape_error!r}')
        present = pm.Bernoulli(f"has_{name}", _SHAPE_ERROR_PROBABILITY)
        size = declare(f"{name}_size", LogUniform.dist(0, LARGEST, shift=_SMALL_SHAPE_ERROR))
        pm.Deterministic(name, present * size)
        return present, size, pm.Uniform(f"{name}_smoothness", 0, 1)
    if isinstance(shape_error, bool) or shape_error is None:
        raise TypeError(f'shape_error must be a number or "auto", not {shape_error!r}')
    if isinstance(shape_error, int | float | np.number) and shape_error == 0:
        return None
    is_expression = isinstance(shape_error, Variable) and not _is_distribution(shape_error)
    return 1.0, shape_error if is_expression else declare(name, shape_error), 0.0


def _is_distribution(variable: Variable) -> bool:
    return isinstance(getattr(variable.owner, "op", None), pm.logprob.abstract.MeasurableOp)


def declare(
    name: str, prior: Any, dim: str | None = None, within: Any = None, **options: Any
) -> TensorVariable:
    """Add the parameter `name` to the model in context, over `dim` if one is given.

    A distribution is cut to the bounds `within`, and `options` go to ``Model.register_rv``.
    """
    model, dims = pm.modelcontext(None), (dim,) if dim else None
    if not isinstance(prior, Variable):
        build = getattr(prior, "create_variable", None) or getattr(prior, "to_pymc", None)
        if build is None:
            return pt.as_tensor(prior(name, dims)) if callable(prior) else _fix(name, prior, dim)
        # One plain variable is repeated for each line, as a ``.dist()`` is.
        with pm.Model(coords=model.coords, model=None) as scratch:
            prior = build(name)
        if scratch.free_RVs != [prior] and scratch.free_RVs:
            return pt.as_tensor(build(name))
    elif prior in model.named_vars.values():
        return prior

    if not _is_distribution(prior):
        raise TypeError(f"the prior of {name!r} is not a distribution: write it as pm.X.dist(...)")
    if type(prior.owner.op).__name__ in ("FlatRV", "HalfFlatRV"):
        raise ValueError(f"the prior of {name!r} is improper, which leaves the evidence undefined")
    length = int(model.dim_lengths[dim].eval(mode="FAST_COMPILE")) if dim else 1
    if prior.ndim > bool(dim) or (prior.ndim and prior.type.shape[0] not in (None, 1, length)):
        raise ValueError(
            f"the prior of {name!r} has shape {prior.type.shape}, for {length} value(s)"
        )
    if within is not None:
        prior = pm.Truncated.dist(prior, lower=within[0], upper=within[1])
    variable = change_dist_size(prior, (model.dim_lengths[dim],) if dim else ())
    return model.register_rv(variable, name, dims=dims, **options)


def declare_per_line(
    name: str,
    prior: Any,
    default: Callable[[Any], Any],
    windows: Sequence[Window] | None = None,
    dim: str = "line",
    **options: Any,
) -> TensorVariable:
    """A parameter over `dim`, from one prior, or a list or dict of them by line.

    ``default(index)`` gives the prior of the lines at an index or slice, where none is
    declared. Declared distributions are cut to the lines' `windows`.
    """
    labels = list(pm.modelcontext(None).coords[dim])
    bounds = None if windows is None else np.array(windows).T
    if prior is None:
        return declare(name, default(slice(None)), dim, **options)
    if not isinstance(prior, Mapping | list | tuple):
        return declare(name, prior, dim, bounds, **options)

    by_label = priors_by_line(name, prior, labels)
    variables = []
    for index, label in enumerate(labels):
        own = by_label.get(label)
        within = None if bounds is None or own is None else bounds[:, index]
        chosen = default(index) if own is None else own
        variables.append(declare(f"{name}_{label}", chosen, within=within, **options))
    return pm.Deterministic(name, pt.stack(variables), dims=dim)


def priors_by_line(name: str, prior: Mapping | Sequence, labels: Sequence) -> Mapping:
    """A list or dict of priors as a dict by line, checked against the lines' `labels`."""
    if not isinstance(prior, Mapping):
        if len(prior) != len(labels):
            raise ValueError(f"{name!r} has {len(prior)} priors for {len(labels)} lines")
        return dict(zip(labels, prior, strict=True))
    unknown = [label for label in prior if label not in labels]
    if unknown:
        raise ValueError(f"the prior of {name!r} names {unknown}, but the lines are {labels}")
    return prior


def log_prior_of_counts(name: str, prior: Any, counts: np.ndarray) -> np.ndarray:
    """The unnormalised log prior of each count; the default is exp(-count).

    A declared prior is a fixed count, a discrete distribution in any form, or a list of
    weights that starts at ``counts[0]``.
    """
    if prior is None:
        return -counts.astype(float)
    if isinstance(prior, int | float | np.number):
        weights = (counts == prior).astype(float)
    elif isinstance(prior, list | tuple | np.ndarray):
        weights = np.append(np.asarray(prior, dtype=float), np.zeros(len(counts)))[: len(counts)]
    else:
        with pm.Model(model=None):
            variable = declare(name, prior)
        if not variable.dtype.startswith(("int", "uint", "bool")):
            raise ValueError(f"the prior of {name!r} must be a discrete distribution")
        weights = np.exp(pm.logp(variable, counts).eval(mode="FAST_COMPILE"))
    if not (np.isfinite(weights).all() and (weights >= 0).all() and weights.any()):
        raise ValueError(
            f"the prior of {name!r} must give some count from {counts[0]} to {counts[-1]} "
            "a positive weight, and none a negative one"
        )
    with np.errstate(divide="ignore"):
        return np.log(weights)


def _fix(name: str, value: Any, dim: str | None) -> TensorVariable:
    try:
        if isinstance(value, str):
            raise TypeError
        fixed = np.asarray(value, dtype=float)
    except (TypeError, ValueError):
        raise TypeError(
            f"the prior of {name!r} must be a number, a pm.X.dist(...), a Prior or PreliZ "
            f"distribution, or a callable (name, dims), not {value!r}"
        ) from None
    model = pm.modelcontext(None)
    shapes = [(), (len(model.coords[dim]),)] if dim else [()]
    allows, limit = _FIXED_LIMITS.get(name.rsplit("_")[-1], (np.isfinite, "finite"))
    if fixed.shape not in shapes or not (np.isfinite(fixed) & allows(fixed)).all():
        raise ValueError(f"{name!r} cannot be fixed at {value!r}: it needs one value, {limit}")
    return pm.Data(name, fixed, dims=dim if fixed.ndim else None)
