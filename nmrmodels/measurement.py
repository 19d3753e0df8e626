"""An FID as one model sees it: the part that is fitted, its noise, and its strong peaks."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from nmrmodels.core.baseline import baseline
from nmrmodels.core.envelope import Envelope, terms_called_for
from nmrmodels.core.first_fit import Peaks, first_fit, widths
from nmrmodels.core.noise import Noise
from nmrmodels.core.observation import Observation
from nmrmodels.core.peaks import tallest_peak_decay
from nmrmodels.core.shape_error import ShapeError
from nmrmodels.core.whitening import Whitening
from nmrmodels.fid import Window, after_ringing, check_unit, single_trace, to_hertz

_SOLVENT_REACH = 3.0  # half-widths: a peak this close to the solvent's window is a part of it
_FEWEST_ZEROS = 8  # at the end; noise of a few integer counts may give fewer by chance


@dataclass(frozen=True, eq=False)
class Measurement:
    """`fid` lacks the first `n_skipped` samples of what was given, where a filter still rings."""

    fid: xr.DataArray
    whitening: Whitening
    n_skipped: int
    solvent: Window | None = None  # in Hz; a solvent has a shape of its own, and no shape error

    @classmethod
    def of(
        cls, observed: xr.DataArray, region: Window | None, unit: str, noise: Any
    ) -> "Measurement":
        whole = single_trace(observed)
        fid = after_ringing(whole) if region is None else whole
        check_unit(unit, fid)
        noise = Noise() if noise is None else noise
        if not isinstance(noise, Noise):
            raise TypeError(
                f"noise must be an nm.Noise(...), not {noise!r}. Only find_resonances recognises "
                "it by itself; nm.Noise.of(result) gives what that found"
            )
        if len(noise.window) == whole.size:
            noise = replace(noise, window=noise.window[whole.size - fid.size :])
        window = None if region is None else to_hertz(region, fid, unit)
        observation = Observation(np.array(fid["time"], float), window, not np.iscomplexobj(fid))
        return cls(fid, Whitening(observation, noise), whole.size - fid.size)

    @cached_property
    def values(self) -> NDArray:
        """As they were before any apodisation."""
        return self.fid.values / self.whitening.apodisation + 0j

    @cached_property
    def baseline(self) -> tuple[NDArray, NDArray]:
        """The functions that take up the signal outside a region, and their β."""
        observation = self.whitening.observation
        if observation.region is None:
            return np.zeros((0, observation.size), complex), np.zeros(0)
        return baseline(self.whitening, self.values)

    def shape_error(self) -> ShapeError | None:
        """None where no peak is strong enough for its shape to show."""
        shape = ShapeError.of(
            self.peaks, self.whitening, self.whitening(self.values), self._nuisance
        )
        return shape if len(shape.sizes) else None

    def strongest(self, shape_error: Any) -> float:
        """The highest signal-to-noise ratio among the peaks that have this shape error."""
        is_exact = isinstance(shape_error, int | float | np.number) and shape_error == 0
        return 0.0 if is_exact else float(self.peaks.strengths.max(initial=0))

    def envelope(self, n_terms: int | None) -> Envelope:
        """On the time scale of the strongest peak, by default with the terms that the data need."""
        observation = self.whitening.observation
        peaks = self.peaks
        white = self.whitening(self.values)
        if len(peaks.poles):
            width = widths(peaks.poles, observation.duration)[np.argmax(peaks.strengths)]
        else:
            spectrum = np.fft.fftshift(np.fft.fft(observation.as_series(white).values))
            width = max(
                tallest_peak_decay(spectrum, observation.duration), 1 / observation.duration
            )
        n_terms = n_terms or terms_called_for(peaks, self.whitening, white, self._nuisance, width)
        return Envelope.for_width(width, observation.time[-1], n_terms)

    @cached_property
    def _nuisance(self) -> NDArray:
        observation, functions = self.whitening.observation, self.whitening.weigh(self.baseline[0])
        if observation.is_real:
            return np.vstack([functions, functions[:, observation.mirror].conj()])
        return functions

    @cached_property
    def peaks(self) -> Peaks:
        """Those of the first fit."""
        observation = self.whitening.observation
        peaks = first_fit(
            observation, self.whitening(self.values), self.whitening.weigh(self.baseline[0])
        )
        if self.solvent is None:
            return peaks
        reach = _SOLVENT_REACH * widths(peaks.poles, observation.duration)
        low, high = 2 * np.pi * np.array(self.solvent)
        return peaks.take((peaks.poles.imag < low - reach) | (peaks.poles.imag > high + reach))


def without_zero_filling(fid: xr.DataArray) -> tuple[xr.DataArray, list[str]]:
    """The FID up to its last sample that is not exactly zero, and a note if that drops any."""
    end = int(np.flatnonzero(fid.values)[-1]) + 1
    if fid.size - end < _FEWEST_ZEROS:
        return fid, []
    return fid[:end], [f"The last {fid.size - end} samples are zero, so they were left out."]
