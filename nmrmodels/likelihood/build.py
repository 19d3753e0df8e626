"""Building a `Design` from data and a description of the model's structure."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray
from scipy.special import logsumexp

from nmrmodels.fid import is_evenly_spaced
from nmrmodels.likelihood.design import Design, as_rows
from nmrmodels.likelihood.envelopes import gaussian_as_exponentials
from nmrmodels.likelihood.sums import no_expansions


@dataclass
class Structure:
    """What a model holds besides Lorentzian lines in white noise of unknown σ."""

    bins: NDArray | None = None
    fixed_functions: list[NDArray] = field(default_factory=list)  # with complex amplitudes
    basis_own_phase: list[bool] = field(default_factory=list)
    order_log_prior: NDArray = field(default_factory=lambda: np.zeros((0, 0)))
    shape: tuple[NDArray, NDArray] | None = None
    noise_sample: NDArray = field(default_factory=lambda: np.zeros(0, complex))
    gaussian: bool = False
    correlated: bool = False
    integrate_sigma: bool = True


def make_design(time: NDArray, data: NDArray, structure: Structure) -> Design:
    """The design for `data`, which are values at `time` or in ``structure.bins``."""
    time, bins, noise = np.array(time, dtype=float), structure.bins, structure.noise_sample
    dwell = (time[-1] - time[0]) / (len(time) - 1) if is_evenly_spaced(time) else 0.0
    rotors = np.exp(-2j * np.pi * (np.zeros(0) if bins is None else bins) / len(time))
    poles, matrix = structure.shape or (np.zeros(1, complex), np.ones((1, 1), complex))
    orders = structure.order_log_prior
    needs_rows = structure.gaussian or bins is not None or orders.size or structure.basis_own_phase
    return Design(
        time=time,
        fixed_rows=as_rows(np.array([data, *structure.fixed_functions])),
        rotors=np.array([rotors.real, rotors.imag]),
        extra_own_phase=np.array(
            [True] * len(structure.fixed_functions) + structure.basis_own_phase, dtype=bool
        ),
        order_log_prior=orders - logsumexp(orders) if orders.size else orders,
        shape_poles=poles,
        shape_matrix=np.ascontiguousarray(matrix),
        gaussian_fit=np.zeros((2, 0), complex) if bins is None else gaussian_as_exponentials(),
        expansions=no_expansions(),
        dwell=float(dwell),
        first_bin=0 if bins is None else int(bins[0]),
        n_samples=len(data),
        n_values=2 * (len(data) + len(noise)),
        noise_power=float(np.sum(np.abs(noise) ** 2)),
        noise_cross=float(np.sum(noise**2).imag),
        closed_form=bool(dwell and not needs_rows),
        correlated=structure.correlated,
        integrate_sigma=structure.integrate_sigma,
    )
