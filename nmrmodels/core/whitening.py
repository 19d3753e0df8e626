"""The linear map from an FID to the observed numbers, after which their noise is white.

Values pass through four steps: they are divided by the apodisation, picked by the observation,
weighted or filtered for the noise's colour, and mixed for the correlation between the channels.
Only the last depends on a parameter. Signals are given as they were before any apodisation.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import solve_triangular
from scipy.signal import lfilter, lfiltic

from nmrmodels.core.noise import Noise
from nmrmodels.core.observation import (
    Observation,
    geometric_sums,
    project_on_sinusoids,
    sum_sinusoids,
)

_SPECTRUM_POINTS = 4096  # of the quadrature that gives the noise's covariance at uneven times


@dataclass(frozen=True, eq=False)
class Whitening:
    observation: Observation
    noise: Noise

    def __post_init__(self) -> None:
        observation, noise = self.observation, self.noise
        if noise.band and noise.autoregression and self._is_filtered:
            raise ValueError("noise with a band of its own needs a region within that band")
        if observation.is_real and noise.band is None and np.iscomplex(noise.autoregression).any():
            raise ValueError("the noise of real data needs a real autoregression")

    def __call__(self, signals: NDArray) -> NDArray:
        return self.weigh(self.observation.pick(signals))

    @cached_property
    def apodisation(self) -> NDArray:
        return self.noise.apodisation(self.observation.time)

    @cached_property
    def filters(self) -> NDArray:
        """Those of `Noise.filters` that apply to the observed values."""
        return self.noise.filters() if self._is_filtered else np.ones((1, 1), complex)

    @cached_property
    def bin_weights(self) -> NDArray:
        observation = self.observation
        if observation.bins is None:
            return np.ones(0)
        frequency = observation.bins / (len(observation.time) * observation.dwell)
        frequency = np.abs(frequency) if observation.is_real else frequency
        return self.noise.spectrum(frequency, observation.sweep) ** -0.5

    @cached_property
    def log_scales(self) -> NDArray:
        """What the first three steps add to each value's log L. Bins are taken after the first."""
        observation = self.observation
        if observation.bins is not None:
            scales = self.bin_weights
        elif self._root is not None:
            scales = 1 / (np.diag(self._root).real * self.apodisation)
        else:
            rows = np.minimum(np.arange(observation.size), len(self.filters) - 1)
            scales = self.filters[rows, 0].real / self.apodisation
        return np.log(scales) * observation.n_values / observation.size

    @property
    def has_closed_form(self) -> bool:
        """Whether the products of whitened sinusoids are geometric series."""
        return self._is_filtered

    def weigh(self, picked: NDArray) -> NDArray:
        """The third step alone."""
        if not (self.noise.autoregression and picked.size):
            return picked
        if self.observation.bins is not None:
            return picked * self.bin_weights
        if self._root is not None:
            return solve_triangular(self._root, picked.T, lower=True).T
        white, count = lfilter(self.filters[-1], 1, picked), len(self._head)
        white[..., :count] = picked[..., :count] @ self._head.T
        return white

    def colour(self, white: NDArray) -> NDArray:
        """The inverse of `weigh`, for values over (draw, sample)."""
        if not self.noise.autoregression:
            return white
        if self.observation.bins is not None:
            return white / self.bin_weights
        if self._root is not None:
            return white @ self._root.T
        taps, count = self.filters[-1] / self.filters[-1, 0], len(self._head)
        heads = solve_triangular(self._head, white[:, :count].T, lower=True).T
        states = np.array([lfiltic([1], taps, head[::-1]) for head in heads])
        tails = lfilter([1], taps, white[:, count:] / self.filters[-1, 0], zi=states)[0]
        return np.hstack([heads, tails])

    def adjoint(self, white: NDArray) -> NDArray:
        """Of the second and third steps."""
        if self.observation.bins is not None:
            return self.observation.restore(white * self.bin_weights)
        if self._root is not None:
            return solve_triangular(self._root, white.T, lower=True, trans="C").T
        count, tails = len(self._head), np.array(white, complex)
        tails[..., :count] = 0
        values = lfilter(self.filters[-1].conj(), 1, tails[..., ::-1])[..., ::-1]
        values[..., :count] += white[..., :count] @ self._head.conj()
        return values

    def mix(self, white: NDArray, rho: float | NDArray, power: float = -0.5) -> NDArray:
        """The last step, which is its own adjoint; a `power` of ½ undoes it.

        It is linear over the reals alone: it takes the real part, or decorrelates the channels.
        """
        mirror = self.observation.mirror
        if self.observation.is_real:
            return (white + white[..., mirror].conj()) / 2
        if not np.any(rho):
            return white
        along, across = (1 + rho) ** power, (1 - rho) ** power
        mixed = (along + across) / 2 * white + 0.5j * (along - across) * white[..., mirror].conj()
        return np.where(mirror >= 0, mixed, white)

    def draw_noise(self, sigma: NDArray, rho: NDArray, rng: np.random.Generator) -> NDArray:
        """For each σ and ρ, noise as it is before the last step."""
        real, imag = rng.standard_normal((2, len(sigma), self.observation.size))
        return sigma[:, None] * self.mix(real + 1j * imag, rho[:, None], power=0.5)

    def as_fid(self, white: NDArray) -> NDArray:
        """Undo the first three steps, for values over (draw, sample). Other bins are left empty."""
        values = self.observation.restore(self.colour(white)) * self.apodisation
        return values.real if self.observation.is_real else values

    def sinusoids(self, poles: NDArray) -> NDArray:
        """Each exp(pole·t), whitened."""
        return self.weigh(self.observation.sinusoids(poles))

    def heads_and_tails(self, poles: NDArray) -> tuple[NDArray, NDArray]:
        """Each whitened sinusoid's first p values, and the one from which it is geometric."""
        time, count = self.observation.time, len(self.filters) - 1
        values = np.exp(np.outer(poles, time[0] + self.observation.dwell * np.arange(count + 1)))
        return values[:, :count] @ self._head.T, values @ self.filters[-1, ::-1]

    def gram(self, poles: NDArray, others: NDArray | None = None) -> NDArray:
        """Σ conj(a)·b for each pair of whitened sinusoids, with b from `others` if given."""
        others = poles if others is None else others
        if not self.has_closed_form:
            values = self.sinusoids(poles)
            return values.conj() @ (values if others is poles else self.sinusoids(others)).T
        (heads, tails), (other_heads, other_tails) = map(self.heads_and_tails, (poles, others))
        steps = np.add.outer(poles.conj(), others) * self.observation.dwell
        sums = geometric_sums(steps, self.observation.size - heads.shape[1])
        return np.outer(tails.conj(), other_tails) * sums + heads.conj() @ other_heads.T

    def project(self, poles: NDArray, white: NDArray) -> NDArray:
        """Σ conj(a)·white for each whitened sinusoid a."""
        if not self.has_closed_form:
            return self.sinusoids(poles).conj() @ white
        return project_on_sinusoids(self.observation.time, poles, self.adjoint(white))

    def combine(self, poles: NDArray, weights: NDArray) -> NDArray:
        """Σ weight·exp(pole·t), whitened."""
        if not self.has_closed_form:
            return weights @ self.sinusoids(poles)
        return self.weigh(
            sum_sinusoids(self.observation.time, weights[None], poles[None], np.zeros(0))[0]
        )

    @property
    def _is_filtered(self) -> bool:
        return self.observation.is_even and self.observation.bins is None

    @cached_property
    def _head(self) -> NDArray:
        """The matrix that whitens the samples with too few before them for the whole filter."""
        count = len(self.filters) - 1
        if count >= self.observation.size:
            raise ValueError("the noise's autoregression is longer than the FID")
        rows, columns = np.indices((count, count))
        return np.tril(self.filters[rows, rows - columns])

    @cached_property
    def _root(self) -> NDArray | None:
        """The Cholesky factor of coloured noise's covariance at uneven times."""
        observation = self.observation
        if observation.is_even or not self.noise.autoregression:
            return None
        low, high = self.noise.band or observation.sweep
        count = max(_SPECTRUM_POINTS, int(4 * (high - low) * observation.duration))
        frequency = low + (high - low) * (np.arange(count) + 0.5) / count
        waves = np.exp(2j * np.pi * np.outer(observation.time, frequency))
        covariance = waves * self.noise.spectrum(frequency, observation.sweep) @ waves.conj().T
        try:
            return np.linalg.cholesky(covariance / count)
        except np.linalg.LinAlgError:
            raise ValueError("the samples lie too close in time for noise of this colour") from None
