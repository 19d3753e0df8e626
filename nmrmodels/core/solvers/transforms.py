"""From envelopes to the templates' bins: by FFT, or from a few samples of each envelope."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import fft
from scipy.linalg import qr

from nmrmodels.core.columns.templates import TemplateParameters, envelopes
from nmrmodels.core.whitening import Whitening

_CANDIDATE_TIMES = 192  # among which the nodes are chosen
_MOST_NODES = 36  # with more, the FFT is about as quick
_CHECKS = 3  # the times at which the nodes predict an envelope worst
_MARGIN = 0.03  # of the tolerance, so that envelopes a little unlike the examples still pass


class Bins(NamedTuple):
    """Whitened values over (particle, template, bin), before the phase and delay.

    `moments` takes weights of that shape, and gives Σ weight·bin with the FIDs times t and t².
    """

    values: NDArray
    moments: Callable[[NDArray], NDArray]
    is_accurate: NDArray


class FourierTransform:
    def __init__(self, templates: NDArray, whitening: Whitening) -> None:
        self.templates, self.whitening = templates, whitening

    def __call__(self, parameters: TemplateParameters) -> Bins:
        time = self.whitening.observation.time
        fids = envelopes(parameters.poles, parameters.gaussian, time)
        fids *= self.templates

        def moments(weights: NDArray) -> NDArray:
            spectra = np.zeros(fids.shape, complex)
            spectra[..., self.whitening.observation.bins] = self.whitening.weigh(weights)
            pulled = fft.fft(spectra, norm="ortho", overwrite_x=True)
            pulled *= fids
            return pulled @ np.column_stack([time, time**2]).astype(complex)

        return Bins(self.whitening(fids), moments, np.ones(len(fids), bool))


class InterpolatedTransform:
    """The same for envelopes like some examples, at a cost that the FID's length does not set.

    Such envelopes span few dimensions, so their values at a few nodes give all the others: the
    empirical interpolation of Barrault, Maday, Nguyen and Patera (2004). Each template has its own
    nodes, and a table of the bins that each node contributes. Further times check every envelope.
    """

    def __init__(
        self, exact: FourierTransform, examples: TemplateParameters, tolerance: float
    ) -> None:
        time = exact.whitening.observation.time
        # An error matters as far as the template has not died away.
        sizes = np.maximum.accumulate(np.abs(exact.templates)[:, ::-1], axis=1)[:, ::-1]
        sizes /= sizes[:, :1]
        places = np.unique((np.linspace(0, 1, _CANDIDATE_TIMES) ** 2 * (len(time) - 1)).astype(int))
        families = [envelopes(x[:, None], examples.gaussian, time)[:, 0] for x in examples.poles.T]
        pivoted = [
            qr(family[:, places] * size[places], mode="r", pivoting=True, check_finite=False)
            for family, size in zip(families, sizes, strict=True)
        ]
        errors = np.abs([np.diag(triangle) for triangle, _ in pivoted]) / np.sqrt(len(families[0]))
        counts = np.clip((errors > _MARGIN * tolerance).sum(axis=1), 1, _MOST_NODES)
        counts = np.minimum(counts, len(places) - _CHECKS)

        self._count = most = counts.max()
        nodes = np.array([places[order[: most + _CHECKS]] for _, order in pivoted])
        self._time = time[nodes][:, None]
        self._tables = np.zeros((len(nodes), most, exact.whitening.observation.size), complex)
        self._errors = np.zeros((len(nodes), most + _CHECKS, _CHECKS), complex)
        for k, (family, count) in enumerate(zip(families, counts, strict=True)):
            left, triangle = np.linalg.qr(family[:, nodes[k, :count]])
            cardinal = np.linalg.inv(triangle) @ (left.conj().T @ family)
            self._tables[k, :count] = exact.whitening(cardinal * exact.templates[k])
            checks = nodes[k, count : count + _CHECKS]
            rows = np.vstack([cardinal[:, checks], -np.eye(_CHECKS)])
            self._errors[k, : len(rows)] = rows * sizes[k, checks] / tolerance

    def __call__(self, parameters: TemplateParameters) -> Bins:
        time, count = self._time, self._count
        exponents = (
            parameters.poles.T[..., None] * time - (parameters.gaussian[:, None] * time) ** 2
        )
        samples = np.exp(exponents)  # over (template, particle, node)
        is_accurate = (np.abs(samples @ self._errors) < 1).all(axis=(0, 2))
        samples, time = np.ascontiguousarray(samples[..., :count]), time[:, 0, :count]

        def moments(weights: NDArray) -> NDArray:
            pulled = (weights.swapaxes(0, 1) @ self._tables.mT) * samples
            return (pulled @ np.stack([time, time**2], axis=-1).astype(complex)).swapaxes(0, 1)

        return Bins((samples @ self._tables).swapaxes(0, 1), moments, is_accurate)
