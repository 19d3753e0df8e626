"""All that a search for spin systems varies, as one vector, and what it knows of the priors."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from nmrmodels.core import parameters as slot
from nmrmodels.spins.pattern import SpinPattern

# Of Student's t. With heavier tails, a plain vicinal coupling would be negative in some draws.
SHIFT_FREEDOM, COUPLING_FREEDOM = 4.0, 10.0
AXIS_SD = 0.1  # ppm: the scale of a Cauchy distribution, since some axes are not referenced at all
RESPONSE_SD, LOG_WIDTH_SD = 0.1, 0.4


class Guess(NamedTuple):
    """Student's t for each of some quantities, in Hz."""

    centre: NDArray
    scale: NDArray
    freedom: NDArray


class Places(NamedTuple):
    """Where each kind of unknown lies. Sizes and rates are logarithms."""

    frequency: slice
    parameters: slice
    decay: slice
    response: slice
    amount: slice
    axis_error: slice
    typical_decay: slice
    phase: slice
    delay: slice


@dataclass(frozen=True, eq=False)
class Unknowns:
    """`guess` is for all terms' frequencies and then all patterns' parameters.

    The frequencies that `follow_axis` share an error on the scale of `axis_sd` Hz.
    """

    patterns: tuple[SpinPattern, ...]
    guess: Guess
    follow_axis: NDArray
    axis_sd: float
    dwell: float
    hint: NDArray | None = None  # to start from, in place of the guess's centre

    @cached_property
    def at(self) -> Places:
        n_terms, n_parameters = self.terms_of[-1].stop, self.parameters_of[-1].stop
        return Places(
            *_slices([n_terms, n_parameters, n_terms, n_terms, len(self.patterns), 1, 1, 1, 1])
        )

    @property
    def size(self) -> int:
        return self.at.delay.stop

    @cached_property
    def terms_of(self) -> list[slice]:
        return _slices([x.n_terms for x in self.patterns])

    @cached_property
    def parameters_of(self) -> list[slice]:
        return _slices([x.n_parameters for x in self.patterns])

    @cached_property
    def compound_of_term(self) -> NDArray:
        return np.repeat(range(len(self.patterns)), [x.n_terms for x in self.patterns])

    @cached_property
    def counts(self) -> NDArray:
        return np.concatenate([x.counts for x in self.patterns])

    def places_of(self, compound: int) -> NDArray:
        """Those of its frequencies and then its parameters."""
        return np.r_[
            self.terms_of[compound], np.r_[self.parameters_of[compound]] + len(self.counts)
        ]

    @cached_property
    def coupling_places(self) -> NDArray:
        own = (self.places_of(i)[x.n_terms :][: len(x.pairs)] for i, x in enumerate(self.patterns))
        return np.concatenate(list(own))

    def cut_for(self, point: NDArray) -> "Unknowns":
        """With the clusters that suit this point."""
        patterns = tuple(
            x.cut_for(*np.split(point[self.places_of(number)], [x.n_terms]))
            for number, x in enumerate(self.patterns)
        )
        return replace(self, patterns=patterns)

    def start(self, axis_error: float, decay: float) -> NDArray:
        point, at = np.zeros(self.size), self.at
        point[: at.parameters.stop] = self.guess.centre if self.hint is None else self.hint
        point[at.frequency] += axis_error * self.follow_axis
        point[at.axis_error], point[at.typical_decay] = axis_error, np.log(decay)
        point[at.decay] = np.log(decay)
        return point

    def areas(self, point: NDArray) -> NDArray:
        at = self.at
        return self.counts * np.exp(point[at.amount][self.compound_of_term] + point[at.response])

    def amounts(self, point: NDArray) -> NDArray:
        """Each compound's mean area of a nucleus."""
        each = self.areas(point) / self.counts
        return np.array([each[x].mean() for x in self.terms_of])

    def terms(self, point: NDArray) -> NDArray:
        at, terms = self.at, np.zeros((len(self.counts), slot.N_FIELDS))
        terms[:, slot.FREQUENCY], terms[:, slot.DECAY] = (
            point[at.frequency],
            np.exp(point[at.decay]),
        )
        terms[:, slot.PHASE], terms[:, slot.DELAY] = point[at.phase], point[at.delay]
        terms[:, slot.WEIGHT] = self.areas(point)
        return terms

    def fids(self, point: NDArray, time: NDArray, compound: int) -> NDArray:
        terms = self.terms(point)[self.terms_of[compound]]
        parameters = point[self.at.parameters][self.parameters_of[compound]]
        return self.patterns[compound].fids(terms, parameters, time)

    def deviations(self, point: NDArray) -> NDArray:
        """From the priors' centres, over their scales."""
        links, prior = self._prior
        return (links @ point - prior.centre) / prior.scale

    def penalty(self, point: NDArray) -> float:
        """−log prior, less a constant."""
        freedom = self._prior[1].freedom
        return float((freedom + 1) @ np.log1p(self.deviations(point) ** 2 / freedom) / 2)

    def penalty_equations(self, point: NDArray) -> tuple[NDArray, NDArray]:
        """The precision and the pull of a quadratic that touches the penalty from above."""
        (links, prior), deviations = self._prior, self.deviations(point)
        weights = (prior.freedom + 1) / (prior.freedom + deviations**2)
        rows = links.T / prior.scale
        return (rows * weights) @ rows.T, -rows @ (weights * deviations)

    def steps(self, resolution: float, sweep: float) -> NDArray:
        """Over which each slope holds, where lines are `resolution` Hz wide."""
        steps, at = np.full(self.size, 0.5), self.at
        steps[: at.parameters.stop], steps[at.axis_error] = (
            resolution / 2,
            self.axis_sd + resolution,
        )
        steps[at.delay] = 0.5 / (np.pi * sweep)
        return steps

    @cached_property
    def _prior(self) -> tuple[NDArray, Guess]:
        at, links = self.at, np.eye(self.size)
        prior = Guess(np.zeros(self.size), np.full(self.size, 1e3), np.full(self.size, 4.0))
        for field, values in zip(prior, self.guess, strict=True):
            field[: at.parameters.stop] = values
        links[at.frequency, at.axis_error.start] = -1.0 * self.follow_axis
        links[at.decay, at.typical_decay] = -1
        prior.scale[at.decay], prior.scale[at.response] = LOG_WIDTH_SD, RESPONSE_SD
        prior.scale[at.axis_error], prior.freedom[at.axis_error] = self.axis_sd, 1
        prior.scale[at.delay] = 30 * self.dwell
        return links, prior


def _slices(sizes: list[int]) -> list[slice]:
    return [slice(*x) for x in pairwise(accumulate(sizes, initial=0))]
