"""One reversible-jump chain, and the record of its states."""

from collections.abc import Callable
from typing import cast

import numpy as np
from numpy.typing import NDArray

from nmrmodels.core import parameters as slot
from nmrmodels.core.kernels.design import Design
from nmrmodels.core.kernels.workspace import own_workspace
from nmrmodels.core.solvers.compiled import CompiledSolver
from nmrmodels.inference.jumps.state import BLOCK, Guide, Priors, Walker
from nmrmodels.inference.jumps.sweep import run_sweeps
from nmrmodels.inference.jumps.tables import Tables
from nmrmodels.inference.search.optimise import Mode

FAINT = 150.0  # (amplitude/sd)² below which a line may die, and must be easy to bring back

_SECONDS_BETWEEN_CHECKS = 0.1
_COSTLY, _PASSES = 3e-4, 3  # the seconds of such a sweep, and its parts


def sweep_cost(mode: Mode) -> float:
    """A rough cost of one sweep in seconds, from sizes alone so that a seed fixes the result."""
    design, fit = _design_at(mode), mode.fit.parts[0]
    n_lines, columns = len(mode.lines), len(fit.amplitudes) + 2 * len(design.order_log_prior)
    parts, signals = len(design.envelope_poles), len(fit.coefficients)
    nanoseconds = 1500 + columns**3 / 12 + 60 * design.order_log_prior.size
    takes_samples = len(design.order_log_prior) and not design.solvent_nodes.size
    if design.closed_form and not takes_samples:
        nanoseconds += 30 * n_lines * parts**2 + 0.15 * design.n_samples * parts
    else:
        nanoseconds += design.n_samples * (3 * parts + signals) * (1 + n_lines / 10)
        nanoseconds += 60 * design.n_samples * (design.dwell == 0)
    if fit.shared[slot.MISSHAPEN]:
        nanoseconds += 0.3 * design.shape_rows.size + 0.2 * columns**2 * len(design.shape_sizes)
    nanoseconds += design.chirp.size * len(design.order_log_prior) / 4
    return 1e-9 * nanoseconds * (len(mode.point) + 2.2 * n_lines + 16)


def passes_in_sweep(mode: Mode) -> int:
    """With clear lines a sweep forgets its start, so a costly one can give several draws."""
    is_clear = all(mode.significance(line) > FAINT for line in mode.present)
    return _PASSES if is_clear and sweep_cost(mode) > _COSTLY else 1


def _design_at(mode: Mode) -> Design:
    return cast(CompiledSolver, mode.problem.target.parts[0].solver).design


class Chain:
    """Starts at a mode. `counts`, `log_posterior` and `states` hold a row for each record.

    `redrawn` is the share of each block's redraws that the last `advance` accepted.
    """

    def __init__(
        self, tables: Tables, priors: Priors, guide: Guide, mode: Mode, rng: np.random.Generator
    ) -> None:
        design, capacity = _design_at(mode), len(priors.log_count_prior)
        _, shared, terms = tables.model.parameters(tables.structure.draws[:1])
        state = np.zeros(priors.n_shared + capacity * priors.stride)
        state[: len(mode.point)] = tables.states(mode.point[None])[0]
        # The tables end where the priors have all but vanished.
        edges = priors.edges[tables.structure.role_of(np.arange(len(state)))]
        state = np.clip(state, edges[:, 0], np.nextafter(edges[:, -1], -np.inf))
        products, system = own_workspace(design, shared.shape[1], capacity)
        self._walker = Walker(
            design,
            products,
            system,
            priors,
            guide,
            shared[0],
            np.tile(terms[0, 0], (capacity, 1)),
            state,
            trial=state.copy(),
            memo=np.full((2, len(state)), np.inf),
            n_lines=np.array([len(mode.lines)]),
            log_posterior=np.zeros(1),
            matches=np.zeros((2, len(guide.anchors)), np.int64),
            white=np.zeros(BLOCK),
            redrawn=np.zeros(len(state)),
            passes=np.zeros(1, np.int64),
        )
        self.priors, self._rng, self._cost = priors, rng, sweep_cost(mode)
        self.states, self._trace = np.zeros((0, len(state))), np.zeros((0, 2))
        self.thinning, self.redrawn = 1, np.zeros(len(state))
        run_sweeps(self._walker, 0, self.states, self._trace, rng)
        self.first_log_posterior = self._walker.log_posterior[0]

    @property
    def counts(self) -> NDArray:
        return self._trace[:, 0].astype(int)

    @property
    def log_posterior(self) -> NDArray:
        return self._trace[:, 1]

    def lines(self) -> NDArray:
        """The frequency and log width of every line in every record."""
        priors = self.priors
        lines = self.states[:, priors.n_shared :].reshape(len(self.states), -1, priors.stride)
        lines = lines[np.arange(lines.shape[1]) < self.counts[:, None]]
        widths = priors.least_width + np.abs(lines[:, priors.width]) * (priors.width >= 0)
        return np.column_stack([lines[:, priors.position], np.log(widths)])

    def states_with(self, n_lines: int) -> NDArray:
        size = self.priors.n_shared + n_lines * self.priors.stride
        return self.states[self.counts == n_lines, :size]

    def advance(self, n_records: int, checkpoint: Callable[[], None]) -> None:
        states, trace = np.empty((n_records, self.states.shape[1])), np.empty((n_records, 2))
        size = max(1, int(_SECONDS_BETWEEN_CHECKS / (self._cost * self.thinning)))
        for start in range(0, n_records, size):
            checkpoint()
            rows = slice(start, start + size)
            run_sweeps(self._walker, self.thinning, states[rows], trace[rows], self._rng)
        n_sweeps = n_records * self.thinning / self._walker.guide.n_passes
        self.redrawn = self._walker.redrawn / n_sweeps
        self._walker.redrawn[:] = 0
        self.states, self._trace = np.vstack([self.states, states]), np.vstack([self._trace, trace])

    def follow(self, guide: Guide) -> None:
        """Take new proposals."""
        matches = np.zeros((2, len(guide.anchors)), np.int64)
        self._walker = self._walker._replace(guide=guide, matches=matches)

    def keep(self, rows: slice) -> None:
        """Forget all records but these."""
        self.states, self._trace = self.states[rows], self._trace[rows]
