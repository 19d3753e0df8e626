"""The model that a search settles: each line it found may exist, within a window about its place.

Shape error and noise levels are those of the search. So is the scale of each amplitude's normal
prior, which stands for a log-uniform one. A line's prior odds are those of any line in its window
with such an amplitude, so its posterior odds pay for the search. A change of the envelope
multiplies the lines as found, which is right to first order and keeps it linear.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy import stats

from nmrmodels.spectrum.bins import N_TRANSIENTS
from nmrmodels.spectrum.equations import Columns, scaled_factor, solve
from nmrmodels.spectrum.fit import Fit
from nmrmodels.spectrum.gaussian import log_volume
from nmrmodels.spectrum.odds import log_priors
from nmrmodels.spectrum.search import Found

# In half-widths. At a window's edge a line has lost over a third of its likeness to the one found.
_SHIFT, _NARROWING, _BROADENING = 1.5, 0.75, 3.0
_HEADROOM = 3.0  # of an amplitude's prior over its size, so that the prior pulls on it a ninth


@dataclass(frozen=True, eq=False)
class Candidates:
    found: Found

    @property
    def fit(self) -> Fit:
        return self.found.equations.fit

    @cached_property
    def frequency_windows(self) -> NDArray:
        """Over (edge, line), in Hz."""
        return (self.fit.poles.imag + np.outer([-_SHIFT, _SHIFT], self.fit.widths)) / (2 * np.pi)

    @cached_property
    def decay_windows(self) -> NDArray:
        fit = self.fit
        edges = np.outer([-_NARROWING, _BROADENING], fit.widths) - fit.poles.real
        return np.clip(edges, fit.beliefs.slowest, fit.beliefs.fastest)

    @cached_property
    def log_width_prior(self) -> tuple[float, NDArray, NDArray]:
        """The mean, sds and windows of normals that match the search's prior at each line."""
        bins = self.fit.bins
        windows = np.log(self.decay_windows + 1 / bins.duration)
        return np.log(bins.width + 1 / bins.duration), self.fit.width_prior()[2] ** -0.5, windows

    @cached_property
    def amplitude_sds(self) -> NDArray:
        """Over (line, part): in and out of the common phase."""
        out_of_phase = np.where(self.fit.is_free, _HEADROOM, self.fit.phase_error)
        sizes = self.found.equations.sizes
        return np.column_stack([_HEADROOM * sizes, out_of_phase * sizes])

    @cached_property
    def prior_log_odds(self) -> NDArray:
        fit, (mean, sds, windows) = self.fit, self.log_width_prior
        density = stats.truncnorm.logpdf(np.log(fit.widths), *(windows - mean) / sds, mean, sds)
        density += stats.norm.logpdf(fit.phased.real, 0, self.amplitude_sds[:, 0])
        density += stats.norm.logpdf(0, 0, self.amplitude_sds[:, 1])
        return log_priors(fit) - density + np.log(2 * _SHIFT)

    @cached_property
    def log_normaliser(self) -> float:
        """Of the density of the bins, in units of σ."""
        determinant = sum(block.whiten.log_determinant() for block in self.found.blocks)
        return -len(self.fit.bins.time) * np.log(2 * np.pi) - determinant

    @property
    def log_evidence(self) -> float:
        """Laplace's, of the bins in units of σ."""
        return log_volume(self.found.equations) + self.log_normaliser

    def log_likelihood(
        self, exists: NDArray, poles: NDArray, envelope: NDArray, phase: float, delay: float
    ) -> float:
        """With the amplitudes and transients integrated out."""
        fit, poles = self.fit, poles[exists]
        products = Columns.of(fit, self.found.blocks, poles).products()
        parts = [
            fit.amplitudes,
            0 * fit.poles,
            fit.envelope - envelope,
            fit.transients,
            0 * poles,
            1,
        ]
        data = np.hstack(parts)  # the residual, with the found lines and transients put back
        linear = np.r_[-len(poles) - N_TRANSIENTS - 1 : -1]
        turns = np.append(np.ones(N_TRANSIENTS), np.exp(1j * (phase + poles.imag * delay)))
        sds = np.vstack([np.outer(fit.bins.transient_sds, [1, 1]), self.amplitude_sds[exists]])
        units, index = (turns[:, None] * [1, 1j] * sds).ravel(), np.repeat(linear, 2)
        precision = (products[np.ix_(index, index)] * np.outer(units.conj(), units)).real
        precision += np.eye(len(units))
        pull = (products[index] @ data * units.conj()).real
        factor, scale = scaled_factor(precision)
        misfit = np.vdot(data, products @ data).real - pull @ solve(precision, pull)
        return float(self.log_normaliser - misfit / 2 - np.log(np.diag(factor) / scale).sum())
