"""Drawing an FID from a description's priors on the amplitudes and the noise."""

import numpy as np
from numpy.typing import NDArray

from nmrmodels.core import parameters as slot
from nmrmodels.core.description import Description
from nmrmodels.core.shape_error import departed, prior_differences


def draw_fid(
    description: Description,
    shared: NDArray,
    terms: NDArray,
    sigma: float,
    rng: np.random.Generator,
) -> NDArray:
    """`sigma` stands in for a σ that is integrated out. Only the observed part is filled in.

    Each line has its own shape error here, in proportion to its drawn amplitude. A fit cannot
    know those, and takes them from its first fit.
    """
    whitening, observation = description.whitening, description.observation
    sigma = sigma if description.integrate_sigma else shared[slot.SIGMA]
    white = np.asarray(description.mean(shared), complex)
    for block in description.blocks:
        values, own_phase, beta = block.whitened(
            description.parameters_of(block, shared, terms), whitening
        )
        sizes = [np.linalg.norm(whitening.mix(turn * values, 0.0), axis=1) ** 2 for turn in (1, 1j)]
        norms = (
            1.0 if block.has_unit_norm else np.where(own_phase, np.mean(sizes, axis=0), sizes[0])
        )
        real, imag = sigma * rng.standard_normal((2, len(beta))) / (beta * np.sqrt(norms))
        if block is description.solvent:
            weights = np.exp(description.solvent.order_log_prior)
            n_cos, n_sin = divmod(rng.choice(weights.size, p=weights.ravel()), len(weights))
            real[n_cos + 1 :] = imag[n_sin + 1 :] = 0
        is_cut = description.positive and block.may_be_positive
        amplitudes = np.where(
            own_phase, real + 1j * imag * own_phase, np.abs(real) if is_cut else real
        )
        white = white + amplitudes @ values

    if slot.shape_error(shared):
        areas = amplitudes[slot.amplitude_of_term(terms)] * terms[:, slot.WEIGHT]
        departures = departed(slot.poles(terms), observation.duration)
        for area, poles in zip(areas, departures, strict=True):
            differences = prior_differences(shared, poles, whitening)
            real, imag = rng.standard_normal((2, len(differences)))
            white += whitening.combine(poles, area * (real + 1j * imag) @ differences)
    fid = whitening.as_fid(
        white[None] + whitening.draw_noise(np.array([sigma]), shared[[slot.RHO]], rng)
    )
    return fid[0]
