"""From an FID to the lines, noise and shape error that a search settles for it."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cache, cached_property
from time import monotonic

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from nmrmodels.core.noise import Noise
from nmrmodels.core.recognition import guess_noise
from nmrmodels.fid import is_evenly_spaced
from nmrmodels.spectrum.bins import Bins
from nmrmodels.spectrum.candidates import Candidates
from nmrmodels.spectrum.equations import NONE
from nmrmodels.spectrum.fit import Beliefs, Fit
from nmrmodels.spectrum.rivals import best_of_several
from nmrmodels.spectrum.search import Found, first_lines, search
from nmrmodels.spectrum.start import noise_level, peak_width

MOST_LINES = 1500  # the equations' memory grows with the square of this
FEWEST_POINTS = 256  # with fewer, the sweep's edges are shorter than their polynomials

# Sampling every count would take too long for a spectrum that is two of: ¹H, strong and crowded.
_STRONG = 100.0  # a signal-to-noise ratio at which a real peak is no Lorentzian
_NOISELESS = 1e8  # one that no receiver reaches, and that would leave the products no digits
_MANY = 12  # peaks
_PROTON_CARRIERS = (3.0, 8.0)  # ppm, which mark an unlabelled spectrum as ¹H
_FEW_EXACT, _HANDFUL = 64, 6  # lines that the sampler of all counts can take: exact, and any
_SPOILT = 5.0  # σ: an error in the first sample, which exact lines would take for a broad line
_TOUCHING = 0.1  # the overlap of two lines that are three full widths apart


@dataclass(frozen=True, eq=False)
class Spectrum:
    """An FID with its apodisation undone, in units of its noise level `unit`."""

    fid: xr.DataArray
    noise: Noise
    unit: float
    values: NDArray
    beliefs: Beliefs

    @classmethod
    def of(cls, fid: xr.DataArray, beliefs: Beliefs) -> "Spectrum":
        time = np.array(fid["time"], float)
        guessed = guess_noise(time, fid.values)
        noise = replace(guessed, autoregression=(), band=None)  # segments have their own levels
        values = fid.values / noise.apodisation(time)
        slowest, fastest = (
            max(x - noise.added_decay, 0) for x in (beliefs.slowest, beliefs.fastest)
        )
        beliefs = beliefs._replace(slowest=slowest, fastest=fastest)
        return cls(fid, noise, unit := noise_level(values), values / unit, beliefs)

    @staticmethod
    def can_hold(fid: xr.DataArray) -> bool:
        time = fid["time"].values
        return fid.size >= FEWEST_POINTS and np.iscomplexobj(fid) and is_evenly_spaced(time)

    @cached_property
    def time(self) -> NDArray:
        return np.array(self.fid["time"], float)

    @cached_property
    def peaks(self) -> Fit:
        return self._first_lines(peak_width(self.time, self.values))

    def _first_lines(self, width: float) -> Fit:
        return first_lines(Bins.of(self.time, self.values, width), self.beliefs)

    def is_proton(self) -> bool:
        attrs, (low, high) = self.fid.attrs, _PROTON_CARRIERS
        nucleus = attrs.get("nucleus") or "1H" * (low <= attrs.get("carrier_ppm", 0) <= high)
        return nucleus == "1H"

    def is_worth_searching(self) -> bool:
        strongest = self.peaks.strengths.max(initial=0)
        return strongest < _NOISELESS and (self.is_proton() or self.is_ordinary())

    def is_ordinary(self) -> bool:
        strongest, has_many = self.peaks.strengths.max(initial=0), len(self.peaks) >= _MANY
        return sum([self.is_proton(), strongest > _STRONG, has_many]) >= 2

    def settle(
        self,
        max_lines: int,
        deadline: float,
        rng: np.random.Generator,
        report: Callable[[str], None],
    ) -> "Settled":
        found = search(self.peaks, self._first_lines, max_lines, rng, _until(deadline, report))
        return Settled(self, Candidates(found), max_lines, monotonic() > deadline)


@dataclass(frozen=True, eq=False)
class Settled:
    spectrum: Spectrum
    candidates: Candidates
    max_lines: int
    timed_out: bool
    disputed: NDArray = field(default_factory=NONE.copy)  # poles

    def suits_exact_lines(self) -> bool:
        """Whether the sampler of all counts would do better, and in a reasonable time.

        The ¹H peaks of tissue are runs of unresolved multiplets, however well Lorentzians fit.
        """
        found, fit = self.candidates.found, self.candidates.found.equations.fit
        if len(fit) > _FEW_EXACT or abs(fit.transients[0]) > _SPOILT:
            return False
        has_neighbour = (fit.bins.overlaps(fit.poles, fit.poles) > _TOUCHING).sum(axis=1) > 1
        if self.spectrum.is_proton() and has_neighbour.sum() > _HANDFUL:
            return False
        return (len(fit) <= _HANDFUL and not self.spectrum.is_ordinary()) or found.is_exact()

    def challenged(
        self, deadline: float, rng: np.random.Generator, report: Callable[[str], None]
    ) -> "Settled":
        """The best of this and any further searches."""
        fit = self.candidates.fit
        start = cache(lambda: first_lines(fit.bins, self.spectrum.beliefs))

        def again() -> Found | None:
            found = search(start(), None, self.max_lines, rng, _until(deadline, report))
            return found if monotonic() < deadline else None

        if not len(fit):
            return self
        found, disputed = best_of_several(self.candidates.found, again)
        return replace(self, candidates=Candidates(found), disputed=disputed)

    @property
    def log_jacobian(self) -> float:
        """From the density of the fitted bins to that of the FID's own samples."""
        spectrum, size = self.spectrum, len(self.candidates.fit.bins.time)
        return -2 * np.log(spectrum.unit * spectrum.noise.apodisation(spectrum.time)[:size]).sum()

    def assumptions(self) -> list[tuple[str, str]]:
        """What is integrated out or taken as known, for `describe_priors`."""
        fit = self.candidates.fit
        return [
            ("amplitude", "~ Normal(0, three times the size that the search found)"),
            ("line_phase", f"strays by {fit.phase_error:.2g}; {fit.is_free.sum()} lines are free"),
            ("shape_error", f"= {fit.shape_error:.3g} for a typical line"),
            ("sigma", f"= {self.spectrum.unit:.4g} in a typical segment"),
        ]


def _until(deadline: float, report: Callable[[str], None]) -> Callable[[Fit], bool]:
    def goes_on(fit: Fit) -> bool:
        report(f"Searching: {len(fit)} lines")
        return monotonic() < deadline

    return goes_on
