"""Templates: measured or simulated FIDs, each shifted and broadened."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from nmrmodels.core.columns.base import Columns, Signals
from nmrmodels.core.observation import dwell_time, split_powers

_FAINTEST = -300.0  # of an exponent; products of anything smaller are slow, denormal numbers


class TemplateParameters(NamedTuple):
    """The first three are common to all templates, and the others have a last axis over them."""

    phase: NDArray
    delay: NDArray
    gaussian: NDArray
    shift: NDArray
    decay: NDArray
    beta: NDArray

    @classmethod
    def of(cls, parameters: NDArray) -> "TemplateParameters":
        common = np.moveaxis(parameters[..., :3], -1, 0)
        return cls(*common, *np.split(parameters[..., 3:], 3, axis=-1))

    @property
    def poles(self) -> NDArray:
        return 2j * np.pi * self.shift - self.decay

    def turns(self, frequency: NDArray) -> NDArray:
        """The zero- and first-order phase at each frequency."""
        angles = self.phase[..., None] + 2 * np.pi * self.delay[..., None] * frequency
        return np.exp(1j * angles)


@dataclass(frozen=True, eq=False)
class TemplateColumns(Columns):
    """``template·exp((2πi·shift − decay)·t − (gaussian·t)²)``, at evenly spaced times.

    A template has many frequencies, so the phase and delay turn its Fourier bins.
    """

    values: NDArray  # over (template, time)
    names: tuple[str, ...]
    remarks: tuple[tuple[str, str], ...] = ()

    part = "templates"

    @property
    def n_parameters(self) -> int:
        return 3 + 3 * len(self.values)

    def assumptions(self) -> Iterator[tuple[str, str]]:
        return iter(self.remarks)

    def signals(self, parameters: NDArray, time: NDArray) -> Signals:
        own = TemplateParameters.of(parameters)
        values = turned(self.values * envelopes(own.poles, own.gaussian, time), own, time)
        return Signals(values, np.zeros(len(values), bool), own.beta)


def envelopes(poles: NDArray, gaussian: NDArray, time: NDArray) -> NDArray:
    """exp(pole·t − (gaussian·t)²), from `poles` that have one more axis than `gaussian`."""
    slow, fast = split_powers(poles * (time[-1] - time[0]) / (len(time) - 1), len(time))
    slow *= np.exp(poles * time[0])[..., None]
    values = (slow[..., None] * fast[..., None, :]).reshape(*poles.shape, -1)[..., : len(time)]
    values *= np.exp(np.maximum(-((gaussian[..., None, None] * time) ** 2), _FAINTEST))
    return values


def turned(fids: NDArray, parameters: TemplateParameters, time: NDArray) -> NDArray:
    """FIDs with the phase and delay applied."""
    return fft.ifft(fft.fft(fids) * parameters.turns(fft.fftfreq(len(time), dwell_time(time))))
