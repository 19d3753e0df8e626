"""Sums of decaying exponentials."""

from functools import partial
from typing import Any, Literal

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from numpy.typing import ArrayLike

from nmrmodels.components import Lines
from nmrmodels.core import parameters as slot
from nmrmodels.core.columns.base import Columns, Signals
from nmrmodels.core.description import Description
from nmrmodels.core.noise import Noise
from nmrmodels.core.observation import Observation
from nmrmodels.core.whitening import Whitening
from nmrmodels.models.laws import checked_axis, default_rate
from nmrmodels.priors import (
    Priors,
    check_amplitudes,
    check_prior_names,
    declare,
    declare_per_line,
    default_beta,
)
from nmrmodels.stack.marginal import StackMarginal, add_stack
from nmrmodels.stack.peaks import DecayPeaks
from nmrmodels.stack.solver import StackSolver
from nmrmodels.stack.spaces import exponentials, rate_grid
from nmrmodels.stack.system import Stack

MOST_TERMS = 12  # no data tell more apart


class _Constant(Columns):
    """It only reserves its β and its phase; the stack makes the column."""

    part, n_parameters, shaping = "offset", 2, slice(0)

    def signals(self, parameters: Any, time: Any) -> Signals:
        values = np.full((1, len(time)), np.exp(1j * parameters[1]))
        return Signals(values, np.zeros(1, bool), parameters[:1])


class Decays:
    """Checked data, which the models of every number of terms share."""

    def __init__(self, values: ArrayLike, x: ArrayLike | None) -> None:
        array = np.asarray(values)
        if array.ndim not in (1, 2) or array.dtype.kind not in "iufc" or not array.size:
            raise ValueError("values must be numbers over x, or over (decay, x) for several decays")
        if not (np.isfinite(array).all() and array.any()):
            raise ValueError("values must be finite, and not all zero")
        if x is None:
            if not isinstance(values, xr.DataArray) or values.dims[-1] not in values.coords:
                raise ValueError("the axis is missing: give x, or values from nm.read_decay")
            x = values[values.dims[-1]]
        axis, self.units = (
            checked_axis(x, array.shape[-1], "points"),
            getattr(x, "attrs", {}).get("units", ""),
        )
        if axis.min() < 0:
            raise ValueError("x must not be negative, since amplitudes refer to x = 0")
        order, self.is_real = np.argsort(axis, kind="stable"), not np.imag(array).any()
        self.x, rows = axis[order], np.atleast_2d(array)[:, order] + 0j
        coords = {"x": ("x", self.x, {"units": str(self.units)})}
        self.observed = xr.DataArray(
            rows.reshape(array.shape), coords, ("trace", "x")[-array.ndim :], "values"
        )
        self.stack = Stack(
            exponentials(self.x, rows), rows.size * (2 - self.is_real), 0.0, self.is_real
        )

    def most_terms(self, constant: bool) -> int:
        return min((len(np.unique(self.x)) - 1 - constant) // 2, MOST_TERMS)

    def model(
        self, n_terms: int, constant: bool, amplitudes: str, priors: Priors | None
    ) -> pm.Model:
        check_amplitudes(amplitudes)
        if not isinstance(n_terms, int | np.integer) or not 0 <= n_terms <= self.most_terms(
            constant
        ):
            raise ValueError(
                f"{len(self.x)} points allow from 0 to {self.most_terms(constant)} terms, "
                f"not {n_terms!r}"
            )
        names = [
            "rate",
            "beta",
            "sigma",
            *["phase"] * (not self.is_real),
            *["constant_beta"] * constant,
        ]
        given = {k: v for k, v in check_prior_names(priors, names).items() if v is not None}
        # The solvers read only the span of these times, and tests of the residual its order.
        observation = Observation(np.linspace(0, np.ptp(self.x), len(self.x)), is_real=self.is_real)
        description = Description(
            values=np.atleast_2d(self.observed.values)[0],
            whitening=Whitening(observation, Noise()),
            extras=(_Constant(),) * constant,
            integrate_sigma="sigma" not in given,
            positive=amplitudes == "positive",
        )
        settings = {"model": "exponentials", "x_units": str(self.units), "amplitudes": amplitudes}
        source = StackMarginal("values", self.observed, description, None, None, settings, None)
        peaks = partial(DecayPeaks, self.stack.space, rate_grid(self.x)[1::3])
        with pm.Model(coords={"term": range(n_terms)}, model=None) as model:
            phase, extras, terms = 0.0, [], pt.zeros((0, slot.N_FIELDS))
            if "phase" in given:
                phase = declare("phase", given["phase"])
            elif not self.is_real and (n_terms or constant):
                phase = pm.Uniform(
                    "phase", -np.pi, np.pi, default_transform=pm.distributions.transforms.circular
                )
            if n_terms:
                rate = declare_per_line(
                    "rate", given.get("rate"), lambda _: default_rate(self.x), dim="term"
                )
                beta = declare("beta", given.get("beta", default_beta()))
                terms = Lines(np.zeros(n_terms), rate, phase=phase).terms(beta, 0.0)
            if constant:
                beta = given.get("constant_beta", given.get("beta", default_beta()))
                extras = [declare("constant_beta", beta), phase]
            sigma = declare("sigma", given["sigma"]) if "sigma" in given else None
            add_stack(
                source,
                StackSolver(description, self.stack, peaks, is_reduced=True),
                terms,
                sigma,
                extras,
            )
        return model


def exponentials_model(
    values: ArrayLike,
    x: ArrayLike | None = None,
    n_terms: int = 1,
    *,
    constant: bool = False,
    amplitudes: Literal["signed", "positive"] = "signed",
    priors: Priors | None = None,
) -> pm.Model:
    """Σ amplitude·exp(−rate·x), with the amplitudes integrated out. It needs no starting values.

    Parameters
    ----------
    values
        Real or complex, over x; or over (decay, x) for several decays that share their rates and
        their noise level. Complex values have one ``phase``.
    x
        At any spacing. By default it is the coordinate of `values`, as from `read_decay`.
    n_terms
        The number of exponentials. `find_exponentials` infers it.
    constant
        Add a constant of either sign to each decay.
    amplitudes
        Whether the exponentials' amplitudes may be negative.
    priors : dict
        For ``rate``, ``beta``, ``sigma``, ``phase`` and ``constant_beta``, in the forms that
        `lines_model` takes. By default a rate is log-uniform over all that x resolves.

    Returns
    -------
    pymc.Model
        For `sample`, whose result has ``rate`` and ``amplitude`` by ``term``, slowest first.

    Examples
    --------
    >>> import numpy as np
    >>> import nmrmodels as nm
    >>> x = np.geomspace(0.01, 5, 50)
    >>> noise = np.random.default_rng(0).normal(0, 0.01, 50)
    >>> values = 3 * np.exp(-x) + 2 * np.exp(-10 * x) + noise
    >>> result = nm.sample(nm.exponentials_model(values, x, 2), random_seed=0)
    >>> nm.summary(result)["rate"].round().tolist()
    [1.0, 10.0]
    """
    return Decays(values, x).model(n_terms, bool(constant), amplitudes, priors)
