"""The priors of a survey's lines. Each may exist, within a window about its place.

The scale of each amplitude's normal prior is that of the line found, and stands for a log-uniform
one. A line's prior odds are those of any line in its window with such an amplitude, so its
posterior odds pay for the search.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy import stats

from nmrmodels.survey.lines import LineList
from nmrmodels.survey.odds import WIDTH_NORM, log_priors

# In half-widths. At a window's edge a line has lost over a third of its likeness to the one found.
_SHIFT, _NARROWING, _BROADENING = 1.5, 0.75, 3.0
HEADROOM = 3.0  # of an amplitude's prior over its size, so that the prior pulls on it a ninth


@dataclass(frozen=True, eq=False)
class Candidates:
    """`sizes` are those of the lines' amplitudes, in units of σ."""

    lines: LineList
    sizes: NDArray

    @cached_property
    def frequency_windows(self) -> NDArray:
        """Over (edge, line), in Hz."""
        lines = self.lines
        return (lines.poles.imag + np.outer([-_SHIFT, _SHIFT], lines.widths)) / (2 * np.pi)

    @cached_property
    def decay_windows(self) -> NDArray:
        edges = np.outer([-_NARROWING, _BROADENING], self.lines.widths) - self.lines.poles.real
        return np.maximum(edges, 0)

    @cached_property
    def log_width_prior(self) -> tuple[float, NDArray]:
        """The mean and the sds of normals that match the search's prior at each line."""
        bins = self.lines.bins
        return np.log(bins.width + 1 / bins.duration), self.lines.width_prior()[2] ** -0.5

    @cached_property
    def log_width_masses(self) -> NDArray:
        """The share of the search's prior that lies in each window, by those normals."""
        lines, (mean, sds) = self.lines, self.log_width_prior
        edges = (np.log(self.decay_windows + 1 / lines.bins.duration) - mean) / sds
        within = stats.truncnorm.logpdf(np.log(lines.widths), *edges, mean, sds)
        return self._log_width_density - within

    @cached_property
    def beta(self) -> NDArray:
        return 1 / (HEADROOM * self.sizes)

    @cached_property
    def own_phase(self) -> NDArray:
        """The prior sd of each amplitude's part out of phase, over that of its other part."""
        return np.where(self.lines.is_free, 1, self.lines.phase_error / HEADROOM)

    @cached_property
    def log_odds_at_any_width(self) -> NDArray:
        """A prior of the decay multiplies these odds by its share within the line's window."""
        density = stats.norm.logpdf(self.lines.phased.real, 0, 1 / self.beta)
        density += stats.norm.logpdf(0, 0, self.own_phase / self.beta)
        return log_priors(self.lines) - self._log_width_density - density + np.log(2 * _SHIFT)

    @property
    def _log_width_density(self) -> NDArray:
        return -self.lines.width_prior()[1] / 2 - np.log(WIDTH_NORM)
