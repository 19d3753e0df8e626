"""First-order patterns, fitted to the signal of a group of lines.

A coupling J to n equal spins, roofed by r, multiplies a line's FID by

    (cos(π·J·t) + i·r·sin(π·J·t))ⁿ

The couplings start from the quantiles of the area, by the method of Hoye and Zhao (J. Org. Chem.
67, 4014, 2002).
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import least_squares

RESOLVED = 0.6  # of a full width: two lines that are closer show no dip

_NAMES = ("d", "t", "q", "p", "sext", "h", "oct", "non")
_MOST_SPINS = 6  # with unequal couplings; more give lines that no spectrum resolves
# The relative RMS misfit that a pattern may have, by its number of different couplings. One with
# many can mimic any symmetric multiplet, and so must fit better. Second-order effects give 5%.
_TOLERANCE = (0.12, 0.12, 0.1, 0.07, 0.05)
_SHAPE_MISFIT = 0.03  # what lineshape alone leaves; no further coupling is believed for less
_COST_OF_COUPLING = 2.0  # the factor by which a further one must cut the squared misfit
_HOPELESS = 0.4  # the misfit of a start that is not worth refining
MOST_STEPS = 10  # a pattern that fits is found in five
_STEEPEST_ROOF = 0.6  # heights of 4 to 1; beyond it the pattern is not first order
_UNSEEN_PARTNER, _UNSEEN_ROOF = 60.0, 0.12  # Hz: roofing up to J over this needs no visible cause
_ROOF_MARGIN = 1.3  # over J/Δν, which is exact only for two spins


@dataclass(frozen=True)
class Pattern:
    """`parameters` are the area, frequency and full width, then each J, then each r.

    `misfit` is relative to the most that is tolerated.
    """

    spins: tuple[int, ...]
    parameters: NDArray
    misfit: float = np.inf

    @property
    def name(self) -> str:
        return "".join(_NAMES[n - 1] for n in self.spins) or "s"

    @property
    def couplings(self) -> NDArray:
        return self.parameters[3 : 3 + len(self.spins)]

    @cached_property
    def frequencies(self) -> NDArray:
        lines = self.parameters[1:2]
        for n, coupling in zip(self.spins, self.couplings, strict=True):
            lines = np.add.outer(lines, coupling * (np.arange(n + 1) - n / 2)).ravel()
        return np.sort(lines)

    def ordered(self) -> "Pattern":
        """With the largest coupling first."""
        order = np.argsort(-self.couplings)
        parameters = np.append(self.parameters[:3], self.parameters[3:].reshape(2, -1)[:, order])
        return Pattern(tuple(self.spins[index] for index in order), parameters)

    def signal(self, time: NDArray, parameters: NDArray | None = None) -> NDArray:
        values = (self.parameters if parameters is None else parameters).T[..., None]
        area, frequency, width = values[:3]
        signal = area * np.exp(np.pi * (2j * frequency - width) * time)
        for n, coupling, roof in zip(self.spins, *np.split(values[3:], 2), strict=True):
            angle = np.pi * coupling * time
            signal = signal * (np.cos(angle) + 1j * roof * np.sin(angle)) ** n
        return signal

    def slopes(self, time: NDArray) -> NDArray:
        """Of the signal's real and imaginary parts, over (value, parameter)."""
        steps = 1e-6 * np.eye(len(self.parameters))
        above, below = (self.signal(time, self.parameters + x) for x in (steps, -steps))
        return ((above - below) / 2e-6).view(float).T


@dataclass(frozen=True)
class Shape:
    """Lines to be explained: their FID over (draw, time), broadened and scaled to a mean area of 1.

    `partners` are the distances, down and up in frequency, to the nearest signal that could roof
    the pattern. `width` is that of one line, before it was broadened by as much again.
    """

    frequency: NDArray
    area: NDArray
    width: float
    time: NDArray
    signals: NDArray
    partners: tuple[float, float]

    def best_pattern(self, largest_coupling: float) -> Pattern | None:
        """The simplest that fits nearly as well as any, or None if no pattern fits."""
        supported = [
            pattern
            for start in self.starts()
            for pattern in self._simplifications(start)
            if pattern.misfit < 1 and self.allows(pattern, largest_coupling)
        ]
        return min(supported, key=self.score, default=None)

    def parameter_draws(self, *patterns: Pattern) -> list[NDArray]:
        """The sum of these patterns refitted to each draw, to first order."""
        deviations = (self.signals - self._mean).view(float)
        slopes = np.hstack([pattern.slopes(self.time) for pattern in patterns])
        values = np.concatenate([pattern.parameters for pattern in patterns])
        values = values + np.linalg.lstsq(slopes, deviations.T)[0].T
        return np.split(
            values, np.cumsum([len(x.parameters) for x in patterns[:-1]], dtype=int), axis=1
        )

    @cached_property
    def _mean(self) -> NDArray:
        return self.signals.mean(axis=0)

    @cached_property
    def _scatter(self) -> float:
        """The squared misfit that noise accounts for; one common factor changes no shape."""
        deviations = self.signals - self._mean
        along = np.mean((deviations @ self._mean.conj()).real ** 2) / self._energy
        return (np.mean(np.linalg.norm(deviations, axis=1) ** 2) - along) / self._energy

    @cached_property
    def _energy(self) -> float:
        return float(np.vdot(self._mean, self._mean).real)

    def residual(self, *patterns: Pattern) -> NDArray:
        return sum(pattern.signal(self.time) for pattern in patterns) - self._mean

    def squared_misfit(self, *patterns: Pattern) -> float:
        return float(np.linalg.norm(self.residual(*patterns)) ** 2 / self._energy)

    def score(self, *patterns: Pattern) -> float:
        misfit = self.squared_misfit(*patterns) + _SHAPE_MISFIT**2
        return misfit * _COST_OF_COUPLING ** sum(len(pattern.spins) for pattern in patterns)

    def has_like_couplings(self, pattern: Pattern) -> bool:
        width = pattern.parameters[2] - self.width
        return bool((-np.diff(pattern.couplings) <= RESOLVED * width / 2).any())

    def merged(self, pattern: Pattern) -> Pattern:
        """With its two closest couplings made equal."""
        pairs = list(zip(pattern.couplings.tolist(), pattern.spins, strict=True))
        closest = int(np.argmax(np.diff(pattern.couplings)))
        (first, m), (second, n) = pairs[closest : closest + 2]
        pairs[closest : closest + 2] = [((m * first + n * second) / (m + n), m + n)]
        return self._pattern(pairs, pattern.parameters[1], pattern.parameters[0])

    def limits(self, pattern: Pattern) -> NDArray:
        """The lowest and the highest parameters."""
        unseen = np.minimum(pattern.couplings / _UNSEEN_PARTNER, _UNSEEN_ROOF) + 1e-9
        down, up = (
            np.clip(_ROOF_MARGIN * pattern.couplings / distance, unseen, _STEEPEST_ROOF)
            for distance in self.partners
        )
        return np.array([[0, -np.inf, 0, *0 * down, *-down], [*np.full(3 + len(up), np.inf), *up]])

    def allows(self, pattern: Pattern, largest_coupling: float) -> bool:
        couplings, width = pattern.couplings, pattern.parameters[2] - self.width
        return bool(
            len(couplings) < len(_TOLERANCE)
            and (couplings <= largest_coupling).all()
            and (couplings > RESOLVED * width).all()
            and not self.has_like_couplings(pattern)
        )

    def starts(self) -> Iterator[Pattern]:
        yield self._pattern([], np.average(self.frequency, weights=self.area))
        for n in range(1, min(len(self.frequency), len(_NAMES) + 1)):
            levels = (np.arange(2**n) + 0.5) / 2**n
            centre = _quantiles(self.frequency, self.area, levels[[0, -1]]).mean()
            # Roofing is antisymmetric, and cancels against the mirror image.
            offsets = np.append(self.frequency - centre, centre - self.frequency)
            lines = _quantiles(offsets, np.tile(self.area, 2), levels)
            if n <= _MOST_SPINS:
                yield self._pattern([(x, 1) for x in _couplings(lines)], centre)
            if n > 2:  # the outermost of many equal couplings' lines may be lost in the noise
                peak = self.frequency[np.argmax(self.area)]
                gaps = np.abs(self.frequency - peak)
                spacing = gaps[gaps > self.width].min(initial=np.inf)
                mean = np.average(self.frequency, weights=self.area)
                if np.isfinite(spacing):
                    yield self._pattern([(spacing, n)], mean)

    def _pattern(
        self, couplings: list[tuple[float, int]], centre: float, area: float = 1
    ) -> Pattern:
        values, spins = np.reshape(sorted(couplings, reverse=True), (-1, 2)).T
        parameters = np.concatenate([[area, centre, 2 * self.width], values, 0 * values])
        return Pattern(tuple(spins.astype(int).tolist()), parameters)

    def _simplifications(self, start: Pattern) -> Iterator[Pattern]:
        """The refined pattern, and those in which its closest couplings are made equal."""
        if (start.couplings < RESOLVED * self.width).any():
            return
        if sum(start.spins) > 1 and self.squared_misfit(start) > _HOPELESS**2:
            return
        yield (pattern := self._refined(start))
        if len(pattern.spins) > 1 and self.squared_misfit(pattern) < max(_TOLERANCE) ** 2 * 2:
            yield from self._simplifications(self.merged(pattern))

    def _refined(self, start: Pattern) -> Pattern:
        found = least_squares(
            lambda x: self.residual(replace(start, parameters=x)).view(float),
            start.parameters,
            lambda x: replace(start, parameters=x).slopes(self.time),
            self.limits(start),
            x_scale="jac",
            ftol=1e-3,
            max_nfev=MOST_STEPS,
        )
        pattern = replace(start, parameters=found.x).ordered()
        tolerated = _TOLERANCE[min(len(pattern.spins), len(_TOLERANCE) - 1)] ** 2
        tolerated += min(2 * self._scatter, tolerated)
        return replace(pattern, misfit=np.sqrt(self.squared_misfit(pattern) / tolerated))


def _quantiles(frequency: NDArray, area: NDArray, levels: NDArray) -> NDArray:
    order = np.argsort(frequency)
    return frequency[order][np.searchsorted(np.cumsum(area[order]) / area.sum(), levels)]


def _couplings(lines: NDArray) -> list[float]:
    """From 2ⁿ equal lines: the first that the couplings so far do not explain gives the next."""
    left, explained, couplings = lines[1:] - lines[0], np.zeros(1), []
    while len(left):
        couplings.append(float(left[0]))
        for offset in explained + couplings[-1]:
            left = np.delete(left, np.argmin(np.abs(left - offset)))
        explained = np.append(explained, explained + couplings[-1])
    return couplings
