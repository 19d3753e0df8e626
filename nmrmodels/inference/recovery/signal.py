"""The ``signal`` group: each draw's model FID in a form that needs no model to evaluate."""

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from nmrmodels.core import parameters as slot
from nmrmodels.core.columns import solvent as solvent_slot
from nmrmodels.core.columns.base import Columns
from nmrmodels.core.columns.functions import ConstantFunctions
from nmrmodels.core.description import Description
from nmrmodels.core.solvers.base import Draws
from nmrmodels.results.layout import CHANNEL, to_channels

_FIELDS = {"frequency": slot.FREQUENCY, "decay": slot.DECAY, "gaussian": slot.GAUSSIAN}


def by_block(
    description: Description, shared: NDArray, coefficients: NDArray
) -> dict[Columns, NDArray]:
    """Each block's own part of the signals' coefficients; `shared` is any one draw's."""
    time = description.observation.time
    sizes = [
        len(block.signals(shared[description.slots[block]], time).beta)
        for block in description.blocks[:-1]
    ]
    return dict(
        zip(
            description.blocks,
            np.split(coefficients, np.cumsum(sizes, dtype=int), axis=1),
            strict=True,
        )
    )


def signal_group(
    description: Description,
    shared: NDArray,
    terms: NDArray,
    drawn: Draws,
    line_of_term: NDArray,
    shape: tuple,
) -> xr.Dataset:
    """From the solver's arguments and its draws, for (chain, draw) of this `shape`."""
    observation = description.observation
    group = xr.Dataset(coords={"chain": range(shape[0]), "draw": range(shape[1]), **CHANNEL})
    coefficients = by_block(description, shared[0], drawn.coefficients)

    def add(name: str, values: NDArray, *dims: str) -> None:
        if np.iscomplexobj(values):
            values, dims = to_channels(values), (*dims, "channel")
        group[name] = ("chain", "draw", *dims), values.reshape(*shape, *values.shape[1:])

    add("sigma", drawn.sigma)
    add("rho", shared[:, slot.RHO])
    if description.noise.is_apodised:
        group["window"] = xr.DataArray(
            description.whitening.apodisation, {"time": observation.time}
        )
    if observation.bins is not None:
        group.coords["bin"] = "sample", observation.bins

    weights = coefficients[description.lines][:, slot.amplitude_of_term(terms[0])]
    group.coords["line_index"] = "sinusoid", line_of_term
    add("weight", weights * terms[..., slot.WEIGHT] * np.exp(1j * slot.phases(terms)), "sinusoid")
    for name, field in _FIELDS.items():
        add(name, terms[..., field].copy(), "sinusoid")
    if (envelope := description.lines.envelope).n_coefficients:
        group["envelope_pole"] = ("envelope", "channel"), to_channels(envelope.poles)
        add(
            "envelope_weight",
            envelope.weights(shared[:, description.envelope_slots]),
            "envelope",
        )

    if (error := description.shape_error) and drawn.departures.any():
        group["departure_pole"] = ("departure_sinusoid", "channel"), to_channels(error.poles)
        group["departure_matrix"] = (
            ("departure", "departure_sinusoid", "channel"),
            to_channels(error.matrix),
        )
        add("departure_weight", drawn.departures, "departure")
    constants = [block for block in description.extras if isinstance(block, ConstantFunctions)]
    if constants:
        group["function"] = (
            ("fixed", "sample", "channel"),
            to_channels(np.vstack([x.picked for x in constants])),
        )
        group.coords["function_kind"] = (
            "fixed",
            [block.part for block in constants for _ in block.picked],
        )
        add("function_weight", np.hstack([coefficients[block] for block in constants]), "fixed")
    if computed := [block for block in description.extras if block not in constants]:
        fids = [
            sum(
                coefficients[x][i] @ x.signals(own[description.slots[x]], observation.time).values
                for x in computed
            )
            for i, own in enumerate(shared)
        ]
        add("basis", observation.pick(np.array(fids)), "sample")
    if solvent := description.solvent:
        add("solvent_frequency", shared[:, description.slots[solvent]][:, solvent_slot.FREQUENCY])
        add("solvent_decay", shared[:, description.slots[solvent]][:, solvent_slot.DECAY])
        add(
            "solvent_weight",
            coefficients[solvent][:, coefficients[solvent].any(axis=0)],
            "polynomial",
        )
    return group
