"""The data as Fourier bins in segments. Over a segment, a distant line is a short polynomial."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np
from numpy.polynomial.chebyshev import chebpts1, chebvander
from numpy.typing import NDArray
from scipy import fft
from scipy.ndimage import gaussian_filter1d

from nmrmodels.core.envelope import MOST_TERMS, Envelope
from nmrmodels.core.first_fit import widths
from nmrmodels.core.observation import Observation
from nmrmodels.fid import dwell_time

N_NODES = 8  # interpolate a line beyond `_NEAR` to 1e-5 of its wing
_NEAR, _ENVELOPE_REACH = 2.2, 8.0  # half-lengths of the segment, and half-widths of a typical line
_LONGEST = 320  # bins; a segment's covariance costs the cube of this
_EDGE = 0.06  # of the sweep at each end, where a receiver's filter bends the wings
_DECAYS_KEPT = 8.0  # time constants of a typical line, after which 0.03% of it is left
_FEWEST_SAMPLES = 512
_QUIET = 3.0  # σ: where the spectrum is smoother than this, any cut is as good as another

# A receiver spoils the first samples, each less than the last, and its filter rings at the edge of
# the sweep for some more. The sizes are shares of the signal. Some programs halve the first.
_SPOILT, _RINGING_SAMPLES, _RINGING = (0.3, 0.01, 0.003), (3, 8, 20), 0.1


def to_spectrum(samples: NDArray) -> NDArray:
    return fft.fftshift(fft.fft(samples, norm="ortho"), axes=-1)


def to_samples(spectrum: NDArray) -> NDArray:
    return fft.ifft(fft.ifftshift(spectrum, axes=-1), norm="ortho")


@dataclass(frozen=True, eq=False)
class Segment:
    bins: slice
    omega: NDArray
    rotors: NDArray
    is_edge: bool

    @property
    def centre(self) -> float:
        return float(self.omega.mean())

    @property
    def half_length(self) -> float:
        return float(np.ptp(self.omega) / 2)

    @cached_property
    def polynomials(self) -> NDArray:
        return chebvander(np.linspace(-1, 1, len(self.omega)), N_NODES - 1).T + 0j

    @cached_property
    def interpolation(self) -> NDArray:
        """From values at the nodes to values in the bins."""
        return np.linalg.solve(chebvander(chebpts1(N_NODES), N_NODES - 1).T, self.polynomials)


@dataclass(frozen=True, eq=False)
class Bins:
    """`values` are the samples over σ. `width` is a typical line's half-width in 1/s.

    `cuts` are the bins at which segments start and end, and `bad_samples` may have any value.
    """

    time: NDArray
    values: NDArray
    width: float
    envelope: Envelope
    cuts: tuple[int, ...]
    bad_samples: tuple[int, ...] = ()

    @classmethod
    def of(cls, time: NDArray, values: NDArray, width: float) -> "Bins":
        """Without the end of the record, where the lines have died and bins would only cost."""
        size = max(int(_DECAYS_KEPT / (width * dwell_time(time))), _FEWEST_SAMPLES)
        size = min(fft.next_fast_len(min(size, len(time))), len(time))
        cuts = _cuts(to_spectrum(values[:size]))
        return cls(time[:size], values[:size], width, Envelope.flat(), cuts).for_width(width)

    def for_width(self, width: float) -> "Bins":
        """The same bins and segments, with an envelope on another scale."""
        width = max(width, 1 / self.duration)
        envelope = Envelope.for_width(width, self.duration, MOST_TERMS)
        return replace(self, width=width, envelope=envelope)

    @cached_property
    def dwell(self) -> float:
        return dwell_time(self.time)

    @property
    def duration(self) -> float:
        return self.dwell * len(self.time)

    @property
    def sampling(self) -> tuple[float, float, int]:
        """The kernels' last arguments."""
        return float(self.time[0]), self.dwell, len(self.time)

    @cached_property
    def omega(self) -> NDArray:
        return 2 * np.pi * fft.fftshift(fft.fftfreq(len(self.time), self.dwell))

    @cached_property
    def spectrum(self) -> NDArray:
        return to_spectrum(self.values)

    @cached_property
    def tallest(self) -> float:
        return float(np.abs(self.spectrum).max())

    @cached_property
    def envelope_terms(self) -> NDArray:
        """Over (complex coefficient, the envelope's pole)."""
        return self.envelope.matrix[:, 1 : 1 + self.envelope.n_coefficients // 2].T

    @cached_property
    def envelope_samples(self) -> NDArray:
        """Over (the envelope's pole, sample)."""
        return Observation(self.time).sinusoids(self.envelope.poles)

    @cached_property
    def transient_samples(self) -> NDArray:
        """The receiver's errors, over (error, sample). Those of the bad samples come last."""
        index = np.arange(len(self.time))
        ringing = [(-np.exp(-1 / length)) ** index for length in _RINGING_SAMPLES]
        single = np.array(self.bad_samples, int)[:, None] == index
        return np.vstack([np.eye(len(_SPOILT), len(index)), ringing, single]) + 0j

    @cached_property
    def transients(self) -> NDArray:
        """The spectrum of each."""
        return to_spectrum(self.transient_samples)

    @cached_property
    def transient_sds(self) -> NDArray:
        size = np.abs(self.values[: max(_RINGING_SAMPLES)]).max()
        usual = size * np.append(_SPOILT, np.full(len(_RINGING_SAMPLES), _RINGING))
        return np.append(usual, np.full(len(self.bad_samples), np.abs(self.values).max()))

    @cached_property
    def segments(self) -> list[Segment]:
        size, edge = len(self.time), int(_EDGE * len(self.time))
        return [
            Segment(
                slice(low, high),
                self.omega[low:high],
                self.rotors(self.omega[low:high]),
                high <= edge or low >= size - edge,
            )
            for low, high in pairwise(self.cuts)
        ]

    @cached_property
    def node_rotors(self) -> NDArray:
        centres, halves = self._extents
        return self.rotors((centres + halves * chebpts1(N_NODES)).ravel())

    @cached_property
    def _extents(self) -> NDArray:
        return np.array([[x.centre, x.half_length] for x in self.segments]).T[..., None]

    def rotors(self, omega: NDArray) -> NDArray:
        return np.array([np.cos(omega * self.dwell), -np.sin(omega * self.dwell)])

    def is_near(self, poles: NDArray) -> NDArray:
        """Over (segment, line): whether the line is too sharp there to be interpolated."""
        (centres, halves), sweep = self._extents, 2 * np.pi / self.dwell
        gaps = (poles.imag - centres + sweep / 2) % sweep - sweep / 2
        return np.hypot(gaps, poles.real) < _NEAR * halves + _ENVELOPE_REACH * self.width

    def widths(self, poles: NDArray) -> NDArray:
        return widths(poles, self.duration)

    def norms(self, poles: NDArray) -> NDArray:
        rate = 2 * poles.real
        terms = np.expm1(rate * self.duration) / np.expm1(rate * self.dwell)
        return np.sqrt(np.exp(rate * self.time[0]) * terms)

    def overlaps(self, first: NDArray, second: NDArray) -> NDArray:
        """The squared correlation of each line with each other."""
        a, b = self.widths(first)[:, None], self.widths(second)
        return 4 * a * b / ((a + b) ** 2 + (first.imag[:, None] - second.imag) ** 2)


def _cuts(spectrum: NDArray) -> tuple[int, ...]:
    """In the gaps between peaks, since shape error is not carried across a cut."""
    size, edge = len(spectrum), int(_EDGE * len(spectrum))
    roughness = gaussian_filter1d(np.abs(np.diff(spectrum)), _LONGEST / 25)
    cuts = [0]
    for end in (edge, size - edge, size):
        while end - cuts[-1] > _LONGEST:
            low, high = cuts[-1] + _LONGEST // 2, min(cuts[-1] + _LONGEST, end - _LONGEST // 4)
            cuts.append(high - int(np.argmin(np.maximum(roughness[high:low:-1], _QUIET))))
        cuts.append(end)
    return tuple(cuts)
