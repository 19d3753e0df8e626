"""The group ``log_prior``, for ArviZ's checks of sensitivity to the priors."""

from collections.abc import Mapping

import pymc as pm
import xarray as xr
from numpy.typing import NDArray


def log_prior_group(model: pm.Model, values: Mapping[str, NDArray], shape: tuple) -> xr.Dataset:
    """From each variable's log densities over all draws, which are to have this `shape`."""
    group = xr.Dataset(coords={"chain": range(shape[0]), "draw": range(shape[1])})
    for name, own in values.items():
        given = model.named_vars_to_dims.get(name) or [None] * own.ndim
        dims = [given[axis] or f"{name}_dim_{axis}" for axis in range(own.ndim - 1)]
        group[name] = ("chain", "draw", *dims), own.reshape(*shape, *own.shape[1:])
    for dim, size in dict(group.sizes).items():
        if dim not in group.coords:
            labels = list(model.coords.get(dim) or ())
            group.coords[dim] = labels if labels and len(labels) == size else range(size)
    return group
