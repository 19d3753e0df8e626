"""From an FID to the lines, noise and shape error that a search settles for it."""

import hashlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cache, cached_property
from itertools import groupby
from time import monotonic

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from nmrmodels.core.noise import Noise
from nmrmodels.core.recognition import describe_noise, guess_noise
from nmrmodels.core.segments.bins import Bins
from nmrmodels.fid import is_evenly_spaced
from nmrmodels.survey.late import late_log_density
from nmrmodels.survey.linearisation import NONE
from nmrmodels.survey.lines import LineList, PriorSummary
from nmrmodels.survey.odds import log_count_prior
from nmrmodels.survey.rivals import best_of_several
from nmrmodels.survey.samples import MOST_BAD, clipped_samples, gross_spikes
from nmrmodels.survey.search import Found, first_lines, search
from nmrmodels.survey.start import noise_level, peak_width

MOST_LINES = 1500  # the equations' memory grows with the square of this
FEWEST_POINTS = 256  # with fewer, the sweep's edges are shorter than their polynomials
FEW_LINES = 64  # which the exact sampler can take
# Between seeds, real spectra's log evidences scatter by up to this much per overlapping pair.
_CROWDED, _ERROR_PER_PAIR = 0.08, 0.3

type Report = Callable[[str], None]


@dataclass(frozen=True, eq=False)
class Spectrum:
    """An FID with its apodisation undone, in units of its noise level `unit`."""

    fid: xr.DataArray
    noise: Noise
    unit: float
    values: NDArray
    priors: PriorSummary
    spikes: NDArray
    clipped: NDArray

    @classmethod
    def of(cls, fid: xr.DataArray, priors: PriorSummary, noise: Noise | None = None) -> "Spectrum":
        """By default the apodisation is recognised."""
        time, spikes = np.array(fid["time"], float), gross_spikes(fid.values)
        clean = _without(fid.values, spikes)
        if noise is None:  # segments have their own levels, so the colour is not needed
            noise = replace(guess_noise(time, clean), autoregression=(), band=None)
        window = noise.apodisation(time)
        slowest, fastest = (max(x - noise.added_decay, 0) for x in (priors.slowest, priors.fastest))
        priors, unit = (
            priors._replace(slowest=slowest, fastest=fastest),
            noise_level(clean / window),
        )
        clipped = clipped_samples(fid.values, unit)
        return cls(fid, noise, unit, fid.values / window / unit, priors, spikes, clipped)

    @staticmethod
    def can_hold(fid: xr.DataArray) -> bool:
        time = fid["time"].values
        return fid.size >= FEWEST_POINTS and np.iscomplexobj(fid) and is_evenly_spaced(time)

    @cached_property
    def time(self) -> NDArray:
        return np.array(self.fid["time"], float)

    @cached_property
    def clean_values(self) -> NDArray:
        return _without(self.values, self.spikes)

    @cached_property
    def peaks(self) -> LineList:
        return self._first_lines(peak_width(self.time, self.clean_values))

    def _first_lines(self, width: float) -> LineList:
        return self.lines_in(Bins.of(self.time, self.clean_values, width))

    def lines_in(self, bins: Bins) -> LineList:
        """A line on each peak, with the bad samples that the FID itself shows."""
        size = len(bins.time)
        clean = replace(bins, values=self.clean_values[:size], bad_samples=())
        fit, bad = first_lines(clean, self.priors), np.append(self.spikes, self.clipped)
        fit = replace(fit, bins=replace(fit.bins, values=self.values[:size]))
        return fit.with_bad_samples(bad[bad < size][:MOST_BAD])

    def surveyed(
        self, max_lines: int, deadline: float, rng: np.random.Generator, report: Report
    ) -> "Survey":
        """By one search. It heeds neither `rng` nor the `deadline` while it has few lines.

        So neither the seed nor the clock decides which samples are fitted, or by which method.
        """
        fixed, is_large, timed_out = np.random.default_rng(0), False, False

        def next_rng(fit: LineList) -> np.random.Generator | None:
            nonlocal is_large, timed_out
            report(f"Searching: {len(fit)} lines")
            if not (is_large := is_large or len(fit) > FEW_LINES):
                return fixed
            return None if (timed_out := monotonic() > deadline) else rng

        found = search(self.peaks, self._first_lines, max_lines, fixed, next_rng)
        return Survey(self, found, max_lines, is_large, timed_out)


@dataclass(frozen=True, eq=False)
class Survey:
    """`is_large` says that the search had more than a few lines at some stage."""

    spectrum: Spectrum
    found: Found
    max_lines: int
    is_large: bool
    timed_out: bool
    disputed: NDArray = field(default_factory=NONE.copy)  # poles
    rival_evidences: tuple[float, ...] = ()

    @property
    def lines(self) -> LineList:
        return self.found.equations.fit

    def challenged(self, deadline: float, rng: np.random.Generator, report: Report) -> "Survey":
        """The best of this and any further searches."""
        if not len(self.lines) or self.timed_out:
            return self
        start, timed_out = cache(lambda: self.spectrum.lines_in(self.lines.bins)), False

        def next_rng(fit: LineList) -> np.random.Generator | None:
            nonlocal timed_out
            report(f"Searching again: {len(fit)} lines")
            return None if (timed_out := monotonic() > deadline) else rng

        def again() -> Found | None:
            if next_rng(self.lines) is None:
                return None
            found = search(start(), None, self.max_lines, rng, next_rng)
            return None if timed_out else found

        (found, *rivals), disputed = best_of_several(self.found, again)
        evidences = tuple(x.log_evidence for x in rivals)
        return replace(
            self, found=found, disputed=disputed, rival_evidences=evidences, timed_out=timed_out
        )

    @cached_property
    def log_constant(self) -> float:
        """The density of the samples after the fit, and the prior of so many lines."""
        spectrum, size = self.spectrum, len(self.lines.bins.time)
        scales = spectrum.unit * spectrum.noise.apodisation(spectrum.time)[size:]
        late = late_log_density(spectrum.values[size:]) - 2 * np.log(scales).sum()
        return late + log_count_prior(len(self.lines))

    @property
    def evidence_error(self) -> float:
        """How much the log evidence would change with another search.

        Searches agree on lone lines and differ on how to divide a crowd. Where there have been
        several, their spread counts if it is larger.
        """
        fit = self.lines
        pairs = np.triu(fit.bins.overlaps(fit.poles, fit.poles) > _CROWDED, 1).sum()
        spread = np.std([self.found.log_evidence, *self.rival_evidences])
        return float(max(_ERROR_PER_PAIR * pairs, spread))

    @property
    def digest(self) -> str:
        """The same for results that share this survey, and so its error."""
        return hashlib.sha256(self.found.errors.poles.tobytes()).hexdigest()[:16]

    def assumptions(self) -> Iterator[tuple[str, str]]:
        """What a model takes from the survey, for `describe_priors`."""
        fit, unit = self.lines, self.spectrum.unit
        yield "survey", f"found {len(fit)} lines in the first {len(fit.bins.time)} samples"
        yield "beta", "of a surveyed line makes its amplitude's sd three times the size found"
        yield "line_phase", f"strays by {fit.phase_error:.2g}; {fit.is_free.sum()} lines are free"
        yield "shape_error", f"= {fit.shape_error:.3g} for a typical line, about those found"
        yield "noise", f"has a level for each segment, which is sigma where that is {unit:.4g}"
        if fit.bins.bad_samples:
            yield "bad_samples", f"= {_runs(fit.bins.bad_samples)}, whose errors are integrated out"

    def notes(self) -> Iterator[str]:
        fit, spectrum = self.lines, self.spectrum
        yield (
            "This was fitted as a whole spectrum, with one lineshape, and shape error "
            f"of {fit.shape_error:.1%}."
        )
        if len(fit.bins.time) < spectrum.fid.size:
            yield f"Most lines have died by {fit.bins.time[-1]:.3g} s, so the fit ends there."
        if bad := sorted({*fit.bins.bad_samples, *spectrum.spikes} - {*spectrum.clipped}):
            which = "Sample {} is" if len(bad) == 1 else "Samples {} are"
            yield f"{which.format(_runs(bad))} spoilt, counting from 0, and had no say in the fit."
        yield from describe_noise(spectrum.noise)


def _without(values: NDArray, samples: NDArray) -> NDArray:
    clean = values.copy()
    clean[samples] = 0
    return clean


def _runs(samples: tuple[int, ...] | list[int]) -> str:
    runs = [[x for _, x in run] for _, run in groupby(enumerate(samples), lambda x: x[1] - x[0])]
    return ", ".join(f"{x[0]} to {x[-1]}" if len(x) > 1 else f"{x[0]}" for x in runs)
