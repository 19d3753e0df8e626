"""The ``signal`` group: each draw's model FID in a form that needs no model to evaluate."""

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from nmrmodels.likelihood import design as layout
from nmrmodels.potential import Observation
from nmrmodels.results.layout import CHANNEL, to_channels


def term_phases(terms: NDArray) -> NDArray:
    return (
        terms[..., layout.PHASE]
        + 2 * np.pi * terms[..., layout.FREQUENCY] * terms[..., layout.DELAY]
    )


def first_terms(terms: NDArray, n_signals: int) -> tuple[NDArray, NDArray]:
    """For each term, the signal that it is part of, and that signal's first term."""
    line = np.cumsum(terms[:, layout.STARTS_LINE]).astype(int) - 1
    return n_signals - len(terms) + line, np.flatnonzero(terms[:, layout.STARTS_LINE])[line]


def signal_group(
    about: Observation,
    shared: NDArray,
    terms: NDArray,
    coefficients: NDArray,
    sigma: NDArray,
    line_of_term: NDArray,
    shape: tuple[int, ...],
) -> xr.Dataset:
    """From the kernels' arguments and the signals' coefficients, for draws of this `shape`."""
    design, count = about.design, len(shared)
    group = xr.Dataset(coords={"chain": range(shape[0]), "draw": range(shape[1]), **CHANNEL})

    def add(name: str, values: NDArray, *dims: str) -> None:
        if np.iscomplexobj(values):
            values, dims = to_channels(values), (*dims, "channel")
        group[name] = ("chain", "draw", *dims), values.reshape(*shape, *values.shape[1:])

    add("sigma", sigma)
    add("rho", shared[:, layout.RHO])

    # A shared lineshape makes several sinusoids of each term.
    n_parts, n_coefficients = design.shape_matrix.shape
    own = shared[:, layout.N_HEAD : layout.N_HEAD + n_coefficients - 1]
    shape_weights = np.column_stack([np.ones(count), own]) @ design.shape_matrix.T
    signal, starts = first_terms(terms[0], coefficients.shape[1])
    phases = term_phases(terms)
    weights = (
        coefficients[:, signal]
        * terms[..., layout.WEIGHT]
        * np.exp(1j * (phases - phases[:, starts]))
    )
    group.coords["line_index"] = "sinusoid", np.repeat(line_of_term, n_parts)
    add("weight", (weights[..., None] * shape_weights[:, None]).reshape(count, -1), "sinusoid")
    for name, column, shift in (
        ("frequency", layout.FREQUENCY, design.shape_poles.imag / (2 * np.pi)),
        ("decay", layout.DECAY, -design.shape_poles.real),
        ("gaussian", layout.GAUSSIAN, np.zeros(n_parts)),
    ):
        add(name, (terms[..., column, None] + shift).reshape(count, -1), "sinusoid")

    n_fixed, n_extra, order = (
        len(design.fixed_rows),
        len(about.extra_kinds),
        len(design.order_log_prior),
    )
    if n_fixed > 1:
        group["function"] = (
            ("fixed", "sample", "channel"),
            to_channels(design.values(design.fixed_rows[1:])),
        )
        group.coords["function_kind"] = "fixed", about.extra_kinds[: n_fixed - 1]
        add("function_weight", coefficients[:, 1:n_fixed], "fixed")
    if about.structure.bins is not None:
        group.coords["bin"] = "sample", about.structure.bins
    if n_basis := 1 + n_extra - n_fixed:
        rows = shared[:, -2 * n_basis * design.n_samples :].reshape(count, n_basis, 2, -1)
        add(
            "basis",
            np.einsum("pk,pkn->pn", coefficients[:, n_fixed : 1 + n_extra], design.values(rows)),
            "sample",
        )
    if order:
        add("solvent_frequency", shared[:, layout.SOLVENT_FREQUENCY])
        add("solvent_decay", shared[:, layout.SOLVENT_DECAY])
        weights = coefficients[:, 1 + n_extra : 1 + n_extra + order]
        add("solvent_weight", weights[:, weights.any(axis=0)], "polynomial")
    return group
