"""The description of one linear-Gaussian problem, which nothing changes once it is made."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from nmrmodels.core import parameters as slot
from nmrmodels.core.columns.base import Columns, Signals
from nmrmodels.core.columns.lines import LineColumns
from nmrmodels.core.columns.solvent import SolventColumns
from nmrmodels.core.noise import Noise
from nmrmodels.core.observation import Observation
from nmrmodels.core.shape_error import ShapeError
from nmrmodels.core.whitening import Whitening


@dataclass(frozen=True, eq=False, kw_only=True)
class Description:
    """data = Σ amplitude·column + shape error + noise, as seen through the `whitening`.

    Signals are numbered in the order of `blocks`: the `extras`, the solvent, and the lines.
    """

    values: NDArray  # the FID, as it was given
    whitening: Whitening  # the observation, and the noise's apodisation and colour

    extras: tuple[Columns, ...] = ()
    solvent: SolventColumns | None = None
    lines: LineColumns = field(default_factory=LineColumns)

    correlated: bool = False
    integrate_sigma: bool = True
    noise_sample: NDArray = field(default_factory=lambda: np.zeros(0))
    shape_error: ShapeError | None = None

    positive: bool = False  # whether the prior of the real amplitudes is cut at zero
    log_constant: float = 0.0  # of all that the data say, and no parameter bears on

    def __post_init__(self) -> None:
        for name in ("values", "noise_sample"):
            frozen = np.array(getattr(self, name), complex)
            frozen.flags.writeable = False
            object.__setattr__(self, name, frozen)

    @property
    def observation(self) -> Observation:
        return self.whitening.observation

    @property
    def noise(self) -> Noise:
        return self.whitening.noise

    @property
    def blocks(self) -> tuple[Columns, ...]:
        return (*self.extras, *filter(None, [self.solvent]), self.lines)

    @cached_property
    def slots(self) -> dict[Columns, slice]:
        """Where in ``shared`` each block's parameters lie."""
        edges = slot.N_NOISE + np.cumsum([0, *(block.n_parameters for block in self.blocks)])
        return {block: slice(*edges[i : i + 2].tolist()) for i, block in enumerate(self.blocks)}

    @property
    def envelope_slots(self) -> slice:
        start = self.slots[self.lines].start
        return slice(start, start + self.lines.envelope.n_coefficients)

    @property
    def n_shared(self) -> int:
        return self.slots[self.lines].stop

    def parameters_of(self, block: Columns, shared: NDArray, terms: NDArray) -> NDArray:
        own = shared[self.slots[block]]
        return np.append(own, terms) if block is self.lines else own

    def whitened(self, shared: NDArray, terms: NDArray) -> list[Signals]:
        """Each block's signals."""
        with np.errstate(all="ignore"):
            return [
                block.whitened(self.parameters_of(block, shared, terms), self.whitening)
                for block in self.blocks
            ]

    def mean(self, shared: NDArray) -> NDArray | float:
        """The whitened part of the signal that has no amplitude."""
        return sum(x.mean(shared[self.slots[x]], self.whitening) for x in self.blocks)

    def assumptions(self) -> Iterator[tuple[str, str]]:
        """Names and texts, of the priors that the model's variables do not show."""
        if self.integrate_sigma:
            yield "sigma", "~ 1/sigma, integrated out"
        cut = ", cut at 0 where real" * self.positive
        scale = "beta" if self.lines.has_unit_norm else "(beta·|basis function|)"
        yield "amplitude", f"~ Normal(0, sigma / {scale}){cut}, integrated out"
        for block in (*self.extras, self.lines):
            yield from block.assumptions()
            if block.part == "baseline":
                yield (
                    "baseline",
                    f"has {block.n_parameters} functions, sized by the peaks outside the region",
                )
        if self.solvent:
            yield "n_cos, n_sin", f"run from 1 to {self.max_order}, summed out"
        if self.shape_error:
            places = np.sort(self.shape_error.peaks.poles.imag) / (2 * np.pi)
            yield (
                "departures",
                f"lie about a first fit's peaks, at {', '.join(f'{x:.5g}' for x in places)} Hz",
            )
        if self.noise != Noise():
            yield (
                "noise",
                (
                    f"has {self.noise.line_broadening:.3g} Hz of line broadening, "
                    f"{'a' if self.noise.window else 'no'} further window, "
                    f"and {len(self.noise.autoregression)} terms of autoregression"
                ),
            )

    @cached_property
    def data(self) -> NDArray:
        """The whitened values."""
        return self.whitening(self.values / self.whitening.apodisation)

    @property
    def is_circular(self) -> bool:
        """Whether turning a signal by 90° keeps its size, which halves the products needed."""
        return not (self.correlated or self.observation.is_real)

    @property
    def max_order(self) -> int:
        """Of the solvent's polynomials; 0 with no solvent."""
        return self.solvent.max_order if self.solvent else 0

    @cached_property
    def n_values(self) -> int:
        """How many real numbers are fitted, those of the noise sample included."""
        return self.observation.n_values + self._n_noise_values

    @cached_property
    def n_correlated(self) -> int:
        """How many of those ρ bears on: in a region, the bins that have their mirror image."""
        return 2 * int((self.observation.mirror >= 0).sum()) + self._n_noise_values

    @cached_property
    def white_noise_sample(self) -> NDArray:
        return (
            self._sample_whitening(self.noise_sample)
            if self.noise_sample.size
            else self.noise_sample
        )

    @cached_property
    def log_jacobian(self) -> float:
        sample = self._sample_whitening.log_scales.sum() if self.noise_sample.size else 0.0
        return float(self.whitening.log_scales.sum() + sample + self.log_constant)

    @property
    def _n_noise_values(self) -> int:
        return len(self.noise_sample) * (1 if self.observation.is_real else 2)

    @cached_property
    def _sample_whitening(self) -> Whitening:
        """A noise sample has the FID's colour, and no apodisation."""
        time = self.observation.dwell * np.arange(max(len(self.noise_sample), 2))
        colour = Noise(autoregression=self.noise.autoregression, band=self.noise.band)
        return Whitening(Observation(time, is_real=self.observation.is_real), colour)
