"""The noise and the shape error together, as one covariance for each segment.

Segments are independent, and each has a noise level of its own, which allows for a receiver's
filter. Each also has a jitter: noise in proportion to the lines' heights, as an unsteady field or
receiver gives.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from nmrmodels.core.low_rank import Whitener
from nmrmodels.core.segments.bins import N_NODES, Bins, Segment, to_samples, to_spectrum
from nmrmodels.core.segments.lorentzians import lorentzians
from nmrmodels.core.threads import spread
from nmrmodels.core.whitening import Whitening

_LINES_AT_ONCE = 4  # on one thread, so that their values stay in the cache


class Errors(NamedTuple):
    """All that defines the covariance, in units of the noise level. A result stores it.

    Component c of peak j is ``scales[j, c]·Σₖ weights[c, k]·exp(departures[j, k]·t)``, times a
    complex amplitude whose parts are standard normal.
    """

    poles: NDArray
    amplitudes: NDArray
    departures: NDArray
    weights: NDArray
    scales: NDArray
    levels: NDArray
    jitters: NDArray
    baselines: NDArray  # over (segment, order): the sds of its Chebyshev polynomials


@dataclass(frozen=True, eq=False)
class SegmentNoise:
    """A segment's whitener, with the components of the peaks near it.

    The whitened interpolation from the nodes is ``(smooth @ from_nodes).T``.
    """

    segment: Segment
    level: float
    jitter: float
    powers: NDArray  # of the peaks, in each bin
    whiten: Whitener
    components: NDArray
    owners: NDArray  # each component's peak
    peaks: NDArray  # that peak's pole
    kinds: NDArray  # and its row of the weights, counted from the end
    smooth: NDArray
    from_nodes: NDArray

    def split(self, rows: NDArray) -> tuple[NDArray, NDArray]:
        """Whitened rows, as their coordinates along `smooth` and the rest."""
        white = self.whiten(rows)
        along = white @ self.smooth.conj()
        white -= along @ self.smooth.T
        return along, white


type Covariance = list[SegmentNoise]


def covariance_of(bins: Bins, errors: Errors) -> Covariance:
    peaks = np.flatnonzero(errors.scales.any(axis=1))
    is_near = bins.is_near(errors.poles[peaks])

    def components(chosen: NDArray, rotors: NDArray) -> tuple[NDArray, NDArray, NDArray]:
        """Over component: its values, its peak's place in `chosen`, and its kind."""
        plain = lorentzians(errors.departures[chosen].ravel(), rotors, *bins.sampling)
        plain = plain.reshape(len(chosen), errors.departures.shape[1], rotors.shape[1])
        scales = errors.scales[chosen]
        used = np.flatnonzero(scales.any(axis=0))
        values = (scales[:, used, None] * errors.weights[used]) @ plain
        places, kinds = np.nonzero(scales[:, used])
        return values[places, kinds], places, used[kinds] - len(errors.weights)

    def wings_of(chosen: NDArray) -> NDArray:
        """Over (segment, node, node), the covariance that these peaks give to distant segments."""
        values, places, _ = components(peaks[chosen], bins.node_rotors)
        values = values.reshape(-1, len(bins.segments), N_NODES).transpose(1, 2, 0)
        values = values * ~is_near[:, None, chosen[places]]
        return values @ values.conj().mT

    def noise_of(number: int, segment: Segment) -> SegmentNoise:
        near, level, jitter = peaks[is_near[number]], errors.levels[number], errors.jitters[number]
        variances, vectors = np.linalg.eigh(distant[number])
        own, places, kinds = components(near, segment.rotors)
        rows = [own, (vectors * np.sqrt(np.abs(variances))).T @ segment.interpolation]
        if errors.baselines[number].any():
            rows.append(errors.baselines[number, :, None] * segment.polynomials)
        shapes = lorentzians(errors.poles[near], segment.rotors, *bins.sampling)
        powers = np.abs(errors.amplitudes[near]) ** 2 @ np.abs(shapes) ** 2
        whiten = Whitener.of(np.vstack(rows), np.sqrt(level**2 + jitter**2 * powers))
        smooth, from_nodes = np.linalg.qr(whiten(segment.interpolation).T)
        return SegmentNoise(
            segment,
            level,
            jitter,
            powers,
            whiten,
            own,
            near[places],
            errors.poles[near[places]],
            kinds,
            smooth,
            from_nodes,
        )

    by_size = np.argsort(np.count_nonzero(errors.scales[peaks], axis=1))
    groups = np.array_split(by_size, 1 + len(peaks) // _LINES_AT_ONCE)
    distant = np.sum(spread(wings_of, groups), axis=0)
    return spread(noise_of, range(len(bins.segments)), bins.segments)


def weighted(covariance: Covariance, spectrum: NDArray) -> NDArray:
    """The inverse covariance times a spectrum."""
    return np.concatenate([x.whiten.solve(spectrum[x.segment.bins]) for x in covariance])


@dataclass(frozen=True, eq=False)
class SegmentWhitening(Whitening):
    """The samples are taken to Fourier bins, and each segment of those is whitened."""

    bins: Bins
    errors: Errors
    covariance: Covariance

    @cached_property
    def log_scales(self) -> NDArray:
        determinant = sum(x.whiten.log_determinant() for x in self.covariance)
        return -2 * np.log(self.apodisation) - determinant / self.observation.size

    def weigh(self, picked: NDArray) -> NDArray:
        spectra = to_spectrum(np.atleast_2d(picked))
        white = [x.whiten(spectra[:, x.segment.bins]) for x in self.covariance]
        return np.hstack(white).reshape(picked.shape)

    def colour(self, white: NDArray) -> NDArray:
        parts = [
            np.linalg.solve(x.whiten.matrix().T, white[:, x.segment.bins].T).T
            for x in self.covariance
        ]
        return to_samples(np.hstack(parts))

    def adjoint(self, white: NDArray) -> NDArray:
        parts = [white[..., x.segment.bins] @ x.whiten.matrix().conj().T for x in self.covariance]
        return to_samples(np.concatenate(parts, axis=-1))

    @property
    def _is_filtered(self) -> bool:
        return False
