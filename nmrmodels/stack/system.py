"""A stack's linear problem, for a batch of particles.

Line j has the amplitude Σₗ cⱼₗ·φⱼₗ(k) in trace k. A row of ``terms`` is followed by its φ, over
(l, k). The Gram matrix of the c is the lines' times the law's, element by element. With no φ the
amplitudes are free, and each trace is a block of its own.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy.special import gammaln

from nmrmodels.core import parameters as slot
from nmrmodels.core.description import Description
from nmrmodels.core.kernels.orthant import cut_normal
from nmrmodels.stack.spaces import Space

_SMALLEST_PIVOT = 1e-7  # relative; below it the amplitudes are not determined
_CANCELLED = 1e-7  # of the data's energy: a smaller misfit comes from the residual itself
_SURE = 7.0  # standard deviations from zero, beyond which a cut takes nothing
_ROUGHEST = 1.0  # in the log mass of a cut


@dataclass(frozen=True, eq=False)
class Stack:
    """The noise of trace k has the inverse covariance I − Σ drift·driftᵀ in its `space`."""

    space: Space
    n_values: int
    log_jacobian: float
    is_real: bool = False

    @cached_property
    def drifted(self) -> NDArray:
        """The data along each trace's drifts."""
        return np.vecdot(self.space.drifts, self.space.data[:, None]).real

    @cached_property
    def energy(self) -> float:
        return np.linalg.norm(self.space.data) ** 2 + self.space.leftover - np.sum(self.drifted**2)


class System:
    """Arrays are over (particle, block, unknown), where P has one block if all are alike."""

    def __init__(
        self, description: Description, stack: Stack, space: Space, shared: NDArray, terms: NDArray
    ) -> None:
        self.description, self.stack, self.space, self.shared = description, stack, space, shared
        self.is_valid = np.isfinite(shared.sum(axis=1) + terms.sum(axis=(1, 2)))
        self.is_valid &= description.integrate_sigma | (shared[:, slot.SIGMA] > 0)
        self.terms = terms = with_constant(description, shared, np.nan_to_num(terms))
        starts = np.flatnonzero(terms[0, :, slot.STARTS_LINE])
        own_phase = (terms[0, starts, slot.OWN_PHASE] != 0) & (not stack.is_real)
        self.line = np.repeat(np.arange(len(starts)), 1 + own_phase)
        self.turns = np.where(np.diff(self.line, prepend=-1) == 0, 1j, 1)
        self._members = slot.amplitude_of_term(terms[0]) == self.line[:, None]
        self._rows = starts[self.line]
        self.is_free = terms.shape[2] == slot.N_FIELDS
        self.law, weights = self.law_of(terms), self.weights_of(terms)
        self.n_functions = self.law.shape[2]
        is_positive = description.positive & ~own_phase[self.line]
        is_positive[len(is_positive) - len(description.extras) :] = False
        self.is_positive = np.repeat(is_positive, self.n_functions)

        gram, projections = space.products(slot.poles(terms))
        gram = (weights.conj() @ gram @ weights.mT).real
        flat = projections.reshape(*projections.shape[:2], int(np.prod(projections.shape[2:])))
        projections = (weights.conj() @ flat).real.reshape(*gram.shape[:2], *projections.shape[2:])
        pulls, self.links = self.gathered(projections[..., 0]), self._spread(projections[..., 1:])
        if not self.is_free:
            law = self.law.reshape(len(gram), len(self.is_positive), self.law.shape[3])
            gram = gram.repeat(self.n_functions, 1).repeat(self.n_functions, 2) * (law @ law.mT)
        norms = np.diagonal(gram, axis1=1, axis2=2)
        beta = terms[:, self._rows, slot.BETA].repeat(self.n_functions, 1)
        self.prior = np.where(norms > 0, beta**2 * norms, 1)[:, None]  # weight 0 is an absent line
        self.norms = norms
        precision = gram[:, None] + self.prior[..., None] * np.eye(gram.shape[1])
        if stack.drifted.size:
            precision = precision - self.links @ self.links.mT
            pulls = pulls - self.through_drifts(stack.drifted)
        self.factor = self._factor(precision)
        self.white = self.solved(self.factor, pulls)

    def law_of(self, terms: NDArray) -> NDArray:
        """φ over (particle, column, l, trace)."""
        n_traces = len(self.space.data)
        if self.is_free:
            return np.ones((len(terms), len(self.line), 1, n_traces))
        values = terms[:, self._rows, slot.N_FIELDS :]
        return values.reshape(*values.shape[:2], values.shape[2] // n_traces, n_traces)

    def weights_of(self, terms: NDArray) -> NDArray:
        """Each real column as a sum of the terms' sinusoids."""
        weights = terms[..., slot.WEIGHT] * np.exp(1j * slot.phases(terms))
        return self.turns[:, None] * self._members * weights[:, None]

    def gathered(self, by_trace: NDArray) -> NDArray:
        """From products with the columns in each trace, to those with the unknowns."""
        if self.is_free:
            return by_trace.mT
        return np.vecdot(self.law, by_trace[:, :, None]).reshape(
            len(by_trace), 1, len(self.is_positive)
        )

    def by_trace(self, unknowns: NDArray, law: NDArray | None = None) -> NDArray:
        """The columns' amplitudes, over (particle, column, trace)."""
        if self.is_free:
            return unknowns.mT
        law = self.law if law is None else law
        return (unknowns.reshape(len(unknowns), *law.shape[1:3], 1) * law).sum(axis=2)

    def through_drifts(self, along: NDArray) -> NDArray:
        """The unknowns' products with a signal that is so far along each trace's drifts."""
        along = along.reshape(*along.shape[:-2], self.links.shape[1], self.links.shape[3], 1)
        return (self.links @ along)[..., 0]

    def along_drifts(self, unknowns: NDArray) -> NDArray:
        """What these unknowns leave of the data along each trace's drifts."""
        explained = (unknowns[:, :, None] @ self.links).reshape(
            len(unknowns), *self.stack.drifted.shape
        )
        return self.stack.drifted - explained

    @staticmethod
    def solved(triangle: NDArray, values: NDArray) -> NDArray:
        if triangle.shape[1] == 1:
            return np.linalg.solve(triangle[:, 0], values.mT).mT
        return np.linalg.solve(triangle, values[..., None])[..., 0]

    @cached_property
    def mean(self) -> NDArray:
        return self.solved(self.factor.mT, self.white)

    @cached_property
    def variances(self) -> NDArray:
        """Of the unknowns, over σ²."""
        return (np.linalg.inv(self.factor) ** 2).sum(axis=2)

    @cached_property
    def misfit(self) -> NDArray:
        """Q"""
        misfit = self.stack.energy - (self.white**2).sum(axis=(1, 2))
        rows = np.flatnonzero(misfit < _CANCELLED * self.stack.energy)
        for part in np.array_split(rows, 1 + len(rows) * self.space.data.size // 1_000_000):
            if len(part):
                residuals = self.space.data - self.signals(self.mean, part, self.space)
                misfit[part] = np.linalg.norm(residuals, axis=(1, 2)) ** 2 + self.space.leftover
        if len(rows):
            misfit[rows] += (self.prior * self.mean**2).sum(axis=(1, 2))[rows]
            misfit[rows] -= (self.along_drifts(self.mean) ** 2).sum(axis=(1, 2))[rows]
        return misfit

    @property
    def variance(self) -> NDArray:
        if self.description.integrate_sigma:
            return self.misfit / self.stack.n_values
        return self.shared[:, slot.SIGMA] ** 2

    def signals(self, unknowns: NDArray, rows: NDArray, space: Space) -> NDArray:
        """Of some particles, over (particle, trace, coordinate)."""
        poles = slot.poles(self.terms[rows])
        lines = space.lines(poles.ravel()).reshape(*poles.shape, space.data.shape[1])
        return (
            self.by_trace(unknowns[rows], self.law[rows]).mT
            @ self.weights_of(self.terms[rows])
            @ lines
        )

    def log_likelihood(self) -> NDArray:
        half, pivots = self.stack.n_values / 2, np.diagonal(self.factor, axis1=2, axis2=3)
        with np.errstate(all="ignore"):
            occam = np.log(np.sqrt(self.prior) / pivots).mean(axis=1).sum(axis=1)
            value = self.stack.log_jacobian + occam * self.white.shape[1]
            if self.description.integrate_sigma:
                value += gammaln(half) - np.log(2) - half * np.log(np.pi * self.misfit)
            else:
                value -= half * np.log(2 * np.pi * self.variance) + self.misfit / self.variance / 2
            if self.is_positive.any():
                value += self._log_orthants()
        return np.where(self.is_valid & np.isfinite(value), value, -np.inf)

    def _log_orthants(self) -> NDArray:
        """With the doubling of the priors that are cut."""
        cut, means = self.is_positive, self.mean / np.sqrt(self.variance)[:, None, None]
        freedom = self.stack.n_values if self.description.integrate_sigma else 0
        total = np.full(len(means), np.log(2) * cut.sum() * means.shape[1])
        roots = np.linalg.inv(self.factor)[..., cut]
        covariances = np.broadcast_to(roots.mT @ roots, (*means.shape[:2], cut.sum(), cut.sum()))
        least = (means / np.sqrt(self.variances))[..., cut].min(axis=2)
        masses = np.zeros(least.shape)
        for at in zip(*np.nonzero((least < _SURE) & self.is_valid[:, None]), strict=True):
            masses[at] = cut_normal(means[at][cut], covariances[at].copy(), freedom)[0]
        # No mass exceeds Chernoff's bound for any one amplitude. Where nearly equal columns make
        # the propagation break down it can say otherwise, and the system counts as singular.
        squares = np.minimum(least, 0) ** 2
        bounds = -freedom / 2 * np.log1p(squares / freedom) if freedom else -squares / 2
        return total + np.where(masses < bounds + _ROUGHEST, masses, -np.inf).sum(axis=1)

    def _spread(self, by_drift: NDArray) -> NDArray:
        """From (particle, column, trace, kind) to (particle, block, unknown, drift)."""
        if self.is_free:
            return by_drift.transpose(0, 2, 1, 3)
        spread = self.law[..., None] * by_drift[:, :, None]
        return spread.reshape(len(spread), 1, len(self.is_positive), self.stack.drifted.size)

    def _factor(self, precision: NDArray) -> NDArray:
        """Cholesky's. A singular particle becomes invalid, and gets the identity."""
        identity = np.eye(precision.shape[-1])
        try:
            factor = np.linalg.cholesky(precision)
        except np.linalg.LinAlgError:
            factor = np.array([_cholesky_or_nan(x) for x in precision])
        pivots, sizes = (np.diagonal(x, axis1=2, axis2=3) for x in (factor, precision))
        self.is_valid &= (pivots**2 > _SMALLEST_PIVOT**2 * sizes).all(axis=(1, 2))
        return np.where(self.is_valid[:, None, None, None], factor, identity)


def with_constant(description: Description, shared: NDArray, terms: NDArray) -> NDArray:
    """An offset is a last line that does not decay. Its parameters are its β and its phase."""
    if not description.extras:
        return terms
    row = np.zeros((len(terms), 1, terms.shape[2]))
    row[..., [slot.WEIGHT, slot.STARTS_LINE]] = 1
    row[:, 0, slot.BETA], row[:, 0, slot.PHASE] = shared[:, slot.N_NOISE :].T
    return np.concatenate([terms, row], axis=1)


def _cholesky_or_nan(matrix: NDArray) -> NDArray:
    try:
        return np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        return np.full(matrix.shape, np.nan)
