"""The posterior of a sum of exponentials, and whether a distribution of rates fits as well."""

from collections.abc import Iterator

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from scipy.optimize import nnls

from nmrmodels.core import parameters as slot
from nmrmodels.core.solvers.base import Draws
from nmrmodels.inference.recovery.limits import loose_rates
from nmrmodels.inference.recovery.posterior import PosteriorGroup
from nmrmodels.inference.recovery.signs import unwrapped
from nmrmodels.results.tables import flat
from nmrmodels.stack.marginal import StackMarginal
from nmrmodels.stack.solver import StackFit
from nmrmodels.stack.spaces import rate_grid

REMEDY = (
    "Its points are correlated, and further terms may only follow that. Look at plot_fit; then "
    'try amplitudes="positive", constant=True, or another number of terms.'
)

_ONE_SIGN = 0.95  # of the draws, for the terms to be a distribution with a mean
_SMOOTHNESS = (
    0.3  # the sd in log rate of a distribution's narrowest feature: it spans a factor of 2
)
_AS_WELL, _BETTER = 4.0, -15.0  # in χ²; a distribution's many weights gain a few by chance
_SUSPICIOUS = 3  # terms; two that a distribution can mimic are usually still two


def describe_decays(
    posterior: PosteriorGroup,
    marginal: StackMarginal,
    terms: NDArray,
    drawn: Draws,
    fit: StackFit,
) -> list[str]:
    """Complete the `posterior`, and give the messages."""
    count, rate, amplitudes = terms.shape[1], terms[..., slot.DECAY], drawn.coefficients.real
    dims = marginal.fid.dims[:-1]
    if "phase" in posterior.dataset:
        phase = flat(posterior.dataset["phase"])
        if posterior.has_twins and not marginal.description.positive:
            # The phase's twin is settled so that the first point is positive.
            first = np.pad(
                np.exp(-rate * float(marginal.fid["x"][0])), [(0, 0), (0, 1)], constant_values=1
            )
            is_turned = np.vecdot(first[:, : amplitudes.shape[1]], amplitudes.sum(axis=2)) < 0
            amplitudes, phase = (
                amplitudes * (1 - 2 * is_turned[:, None, None]),
                phase + np.pi * is_turned,
            )
        posterior.replace("phase", unwrapped(phase))

    def add(name: str, values: NDArray, *own: str) -> None:
        posterior.add(name, values if dims else values[..., 0], *own, *map(str, dims))

    posterior.dataset = posterior.dataset.drop_vars("line").assign_coords(term=np.arange(count))
    posterior.add("rate", rate, "term")
    add("amplitude", amplitudes[:, :count], "term")
    if marginal.description.extras:
        add("constant", amplitudes[:, count])
    posterior.add("sigma", drawn.sigma)
    weights = amplitudes[:, :count] / amplitudes[:, :count].sum(axis=1, keepdims=True)
    is_distribution = count > 0 and (weights >= 0).all(axis=(1, 2)).mean() > _ONE_SIGN
    if is_distribution:
        add("log_mean_rate", np.exp((weights * np.log(rate)[..., None]).sum(axis=1)))
    messages = list(loose_rates(rate, np.arange(count), "term"))
    return messages + list(_continuous(fit, marginal.fid["x"], count) if count else ())


def residual(marginal: StackMarginal, fit: StackFit) -> NDArray:
    """Of the strongest decay, at each x."""
    system, rows = fit.system, np.atleast_2d(marginal.fid.values)
    lines = np.exp(-np.outer(system.terms[0, :, slot.DECAY], marginal.fid["x"].values))
    return rows[fit.block] - fit.amplitudes @ system.weights_of(system.terms)[0] @ lines


def _continuous(fit: StackFit, x: xr.DataArray, count: int) -> Iterator[str]:
    """Compare the terms with the best smooth distribution of one sign, by least squares."""
    system, rates = fit.system, rate_grid(x.values)[1:]
    bumps = np.exp(-((np.log(rates[::2, None] / rates) / _SMOOTHNESS) ** 2) / 2)
    functions = bumps @ system.space.lines(-rates).real
    if len(system.line) > count:
        functions = np.vstack([functions, np.outer([1, -1], system.space.lines(np.zeros(1)).real)])
    functions /= np.linalg.norm(functions, axis=1, keepdims=True) + 1e-300
    turn, excess = np.exp(-1j * fit.terms[0, slot.PHASE]), 0.0
    for data, residual in zip(system.space.data * turn, fit.residuals * turn, strict=True):
        misfit = min(
            nnls(functions.T, sign * data.real, maxiter=100 * len(functions))[1] for sign in (1, -1)
        )
        excess += (misfit**2 - residual.real @ residual.real) / fit.variance
    if excess < (_AS_WELL if count >= _SUSPICIOUS else _BETTER):
        yield (
            f"A continuous distribution of rates fits at least as well as these {count} terms, "
            "which may then be no separate components. Report log_mean_rate and the total "
            "amplitude, and not single terms."
        )
