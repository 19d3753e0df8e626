"""Posteriors on grids: of one frequency, of any two parameters, and of a ratio."""

from collections.abc import Mapping

import numpy as np
import pymc as pm
import xarray as xr
from numpy.typing import ArrayLike, NDArray
from scipy.special import logsumexp

from nmrmodels.core import parameters as slot
from nmrmodels.core.description import Description
from nmrmodels.core.solvers.compiled import solver_for
from nmrmodels.fid import Window, sweep, to_ppm
from nmrmodels.inference.density.model import ModelFunction
from nmrmodels.inference.density.target import Target
from nmrmodels.inference.labels import relabel
from nmrmodels.inference.laplace import best_mode
from nmrmodels.inference.search.search import Search
from nmrmodels.measurement import Measurement
from nmrmodels.models.ratio import ratio_model

_FLAT_BETA = 1e-6  # it adds 1e-12 of the signal's energy to Q


def frequency_posterior(
    fid: xr.DataArray,
    frequency: ArrayLike | None = None,
    *,
    decay: float = 0.0,
    sigma: float | None = None,
    rho: float = 0.0,
) -> xr.DataArray:
    """The log posterior density of the frequency of one line with a given `decay`.

    The amplitude and phase have flat priors. For an undamped line in uncorrelated noise of
    known `sigma` this is the periodogram, ``|Σ d·exp(−2πift)|²/(2Nσ²)``, plus a constant.

    Parameters
    ----------
    fid
        One trace, from `read`, `as_fid` or `simulate`.
    frequency
        The grid in Hz. By default it is the sweep width, at eight points to a Fourier bin.
    decay
        In 1/s.
    sigma, rho
        Each channel's noise level, and the correlation between the channels. With no `sigma`, σ is
        integrated out.

    Returns
    -------
    xarray.DataArray
        Over ``frequency``, and normalised on that grid.

    Examples
    --------
    >>> import nmrmodels as nm
    >>> fid = nm.simulate([-50, 80], 10, [10, 5], n_points=256, random_seed=0)
    >>> round(float(nm.frequency_posterior(fid, decay=10).idxmax()))
    -50
    """
    measurement = Measurement.of(fid, None, "Hz", None)
    fid = measurement.fid
    if not (abs(rho) < 1 and (sigma is None or sigma > 0)):
        raise ValueError(f"rho must be within ±1 and sigma positive, not {rho} and {sigma}")
    time, (low, high) = fid["time"].values, sweep(fid)
    default = np.linspace(low, high, 8 * round((high - low) * np.ptp(time)), endpoint=False)
    grid = default if frequency is None else _checked_grid("frequency", frequency)
    description = Description(
        values=fid.values,
        whitening=measurement.whitening,
        correlated=rho != 0,
        integrate_sigma=sigma is None,
    )
    shared = np.zeros((len(grid), description.n_shared))
    terms = np.zeros((len(grid), 1, slot.N_FIELDS))
    shared[:, [slot.SIGMA, slot.RHO]] = sigma or 0.0, rho
    terms[..., [slot.WEIGHT, slot.STARTS_LINE, slot.OWN_PHASE, slot.DECAY, slot.BETA]] = (
        1,
        1,
        1,
        decay,
        _FLAT_BETA,
    )
    terms[:, 0, slot.FREQUENCY] = grid
    values = solver_for(description).log_likelihood(shared, terms)
    values -= logsumexp(values, b=np.gradient(grid))
    posterior = xr.DataArray(values, {"frequency": grid}, name="log_posterior")
    return (
        posterior.assign_coords(ppm=("frequency", to_ppm(grid, fid)))
        if "mhz" in fid.attrs
        else posterior
    )


def posterior_grid(model: pm.Model, grids: Mapping[str, ArrayLike]) -> xr.DataArray:
    """The joint log posterior on a grid of one or two free variables, with its maximum at 0.

    Amplitudes, and by default σ, are integrated out. All other variables stay at their mode.

    Parameters
    ----------
    model
        Any that `sample` takes.
    grids
        From a variable's name to its values. One element of a vector is named by its label or
        index, as in ``"frequency[a]"`` or ``"decay[0]"``.

    Returns
    -------
    xarray.DataArray
        With a dimension for each grid.

    Examples
    --------
    >>> import numpy as np
    >>> import nmrmodels as nm
    >>> model = nm.lines_model(nm.simulate(50, 10, 10, n_points=256, random_seed=0), 1)
    >>> grids = {"frequency[0]": np.linspace(49, 51, 21), "decay[0]": np.linspace(8, 12, 11)}
    >>> nm.posterior_grid(model, grids).shape
    (21, 11)
    """
    if not 1 <= len(grids) <= 2:
        raise ValueError(f"give grids for one or two variables, not {len(grids)}")
    search = Search(target := Target.of(model), np.random.default_rng(0))
    axes = {name: _checked_grid(name, values) for name, values in grids.items()}
    places = [_locate(target.model, name) for name in axes]
    point = target.labelled(best_mode(search)[0].point[None], search.rng)
    mesh = np.meshgrid(*axes.values(), indexing="ij")
    at_mode = target.model.named_values(relabel(target, point))
    values = {
        rv.name: np.repeat(at_mode[rv.name], mesh[0].size, axis=0) for rv in target.model.variables
    }
    for (name, index), grid in zip(places, mesh, strict=True):
        values[name].reshape(grid.size, -1)[:, index] = grid.ravel()
    points = target.model.points_from(values, mesh[0].size)
    parameters = target.model.parameters(points)
    log_prior = parameters.log_prior - target.model.log_jacobian(points)
    log_posterior = np.nan_to_num(
        log_prior + target.log_likelihood(parameters), nan=-np.inf, neginf=-np.inf
    )
    return xr.DataArray(
        log_posterior.reshape(mesh[0].shape) - log_posterior.max(), axes, name="log_posterior"
    )


def ratio_closed_form(
    fid: xr.DataArray,
    numerator: Window,
    denominator: Window,
    ratio: ArrayLike | None = None,
    *,
    noise_sample: ArrayLike | None = None,
    unit: str = "Hz",
) -> xr.DataArray:
    """Bretthorst's density of an amplitude ratio, with frequencies and decays at their mode.

    ``p(r) ∝ (1/X)·[1 − |F₁ + r·F₂|²/(X·S)]^(1 − N − N_noise)`` with ``X = C₁₁ + 2r·C₁₂ + r²·C₂₂``,
    where 1 is the denominator, F are the lines' projections on the data, C their inner
    products and S the sum of squares. It is too narrow where the lines overlap; `ratio_model`
    gives the full posterior.

    Parameters
    ----------
    fid
        One trace, from `read`, `as_fid` or `simulate`.
    numerator, denominator
        A ``(low, high)`` window for each line.
    ratio
        The grid. By default it spans the peak.
    noise_sample, unit
        As for `lines_model`.

    Returns
    -------
    xarray.DataArray
        The density over ``ratio``.

    Examples
    --------
    >>> import nmrmodels as nm
    >>> fid = nm.simulate([-50, 80], 10, [10, 5], n_points=256, random_seed=0)
    >>> round(float(nm.ratio_closed_form(fid, (70, 90), (-60, -40)).idxmax()), 1)
    0.5
    """
    target = Target.of(
        ratio_model(fid, numerator, denominator, noise_sample=noise_sample, unit=unit)
    )
    mode = best_mode(Search(target, np.random.default_rng(0)))[0]
    description = target.parts[0].marginal.description
    terms, coordinate = mode.fit.terms, target.structure.moves_terms[:, 0, slot.WEIGHT].argmax()
    if ratio is None:
        best, relative_sd = terms[0, slot.WEIGHT], mode.covariance[coordinate, coordinate] ** 0.5
        ratio = np.linspace(
            max(0, best * (1 - 8 * relative_sd)), best * np.exp(min(8 * relative_sd, 4)), 2001
        )
    grid = _checked_grid("ratio", ratio)
    lines = description.whitening.sinusoids(slot.poles(terms))
    weights = np.column_stack([grid, np.ones(len(grid))])
    norm = np.einsum("rj,jk,rk->r", weights, (lines.conj() @ lines.T).real, weights)
    squares = np.linalg.norm(np.append(description.data, description.noise_sample)) ** 2
    explained = np.abs(weights @ lines.conj() @ description.data) ** 2 / (norm * squares)
    log_density = (1 - description.n_values / 2) * np.log1p(-explained) - np.log(norm)
    density = np.exp(log_density - logsumexp(log_density, b=np.gradient(grid)))
    return xr.DataArray(density, {"ratio": grid}, name="density")


def _checked_grid(name: str, values: ArrayLike) -> NDArray:
    grid = np.asarray(values, dtype=float)
    if grid.ndim != 1 or len(grid) < 2 or not (np.diff(grid) > 0).all():
        raise ValueError(f"the grid of {name} needs two or more rising values")
    return grid


def _locate(function: ModelFunction, text: str) -> tuple[str, int]:
    """The free variable and the flat index that a name such as ``frequency[a]`` means."""
    name, _, label = text.removesuffix("]").partition("[")
    shapes = {
        key: value.shape[1:]
        for key, value in function.named_values(function.prior_draws[:1]).items()
    }
    free = [rv.name for rv in function.variables]
    if name not in free:
        raise ValueError(
            f"{name!r} is not a free variable of the model; those are {', '.join(free)}"
        )
    size, dims = int(np.prod(shapes[name])), function.model.named_vars_to_dims.get(name, (None,))
    indices = {str(index): index for index in range(size)} | ({"": 0} if size == 1 else {})
    indices |= {
        str(key): index for index, key in enumerate(function.model.coords.get(dims[0]) or ())
    }
    if label not in indices:
        raise ValueError(f"name one element of {name!r}, such as {name}[{list(indices)[-1]}]")
    return name, indices[label]
