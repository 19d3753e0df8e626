"""Running the chains: first to a good mode, then until their answer is precise."""

from math import ceil

import numpy as np
from arviz_stats.base import array_stats
from numpy.typing import NDArray

from nmrmodels.inference.chains import Chains
from nmrmodels.inference.jumps.chain import Chain, passes_in_sweep, sweep_cost
from nmrmodels.inference.jumps.guide import make_guide
from nmrmodels.inference.jumps.tables import Tables
from nmrmodels.inference.labels import match_lines
from nmrmodels.inference.search.optimise import ROUGH, Mode, climb
from nmrmodels.inference.search.search import Search
from nmrmodels.inference.search.solvent import solvent_modes
from nmrmodels.results.checks import mixing
from nmrmodels.results.tables import spread_evenly

_WARM_UP = 100  # passes, which suffice from a mode
# The error of P(m) at 2000 draws: that aimed at while work is cheap, and that accepted after.
_PROBABILITY_ERROR, _ROUGHER_ERROR = 0.025, 0.04
_LEAST_WORK, _CHEAP_WORK, _MOST_WORK = (
    1e-4,
    0.003,
    0.03,
)  # by a chain for each draw, in estimated seconds
_GROWTH = 1.6  # of a run between checks, at each of which the proposals learn
_MOST_RIVALS = 12  # each costs two moves a sweep


class JumpSampler:
    """Independent chains, which share a `mode` and its rivals as their guide."""

    def __init__(self, tables: Tables, search: Search, mode: Mode, chains: Chains) -> None:
        self.tables, self.search, self.mode, self.chains = tables, search, mode, chains
        self.priors = tables.priors
        self.rivals: list[Mode] = []
        self._walkers: list[Chain] = []

    @property
    def counts(self) -> NDArray:
        """The number of lines, over (chain, record)."""
        return np.array([walker.counts for walker in self._walkers])

    def states_with(self, n_lines: int, at_most: int) -> NDArray:
        """States that have this count, chain after chain, as a multiple of the chains' number."""
        states = np.vstack([walker.states_with(n_lines) for walker in self._walkers])
        each = int(np.clip(len(states) // self.chains.count, 1, at_most))
        return states[spread_evenly(len(states), self.chains.count * each)]

    def probability_error(self) -> float:
        counts = self.counts
        return max(mean_error((counts == count) * 1.0) for count in np.unique(counts))

    def warm_up(self) -> None:
        """Let the chains leave their start, and begin again whenever a better mode turns up."""
        merit = self.search.merit
        for attempts_left in range(3, -1, -1):
            mode = self.mode = self.mode.quickened()
            self.rivals = self._among(
                solvent_modes(mode, self.chains.rng) + self.search.neighbours(mode)
            )
            best = max([self.mode, *self.rivals], key=merit)
            if attempts_left and merit(best) > merit(self.mode) + 3:
                self.mode = self.search.improve(best)
                continue
            guide = make_guide(self.tables, self.mode, self.rivals, [])
            self._walkers = [
                Chain(self.tables, self.priors, guide, self.mode, rng) for rng in self.chains.rngs
            ]
            self._advance(_WARM_UP, "Warming up")
            if not (attempts_left and (better := self._better_mode())):
                break
            self.mode = better
        self._learn(False)
        for walker in self._walkers:
            walker.keep(slice(0))

    def run(self) -> None:
        """Until P(m) and the best count's draws are precise, or more work would be in vain."""
        cost, draws = sweep_cost(self.mode) / passes_in_sweep(self.mode), self.chains.draws
        most = int(np.clip(_MOST_WORK / cost, 1, 100) * draws)
        wanted, done = max(int(max(0.3, _LEAST_WORK / cost) * draws), _WARM_UP), 0
        while True:
            self._sweep(wanted - done)
            is_cheap = wanted * cost < _CHEAP_WORK * draws
            shortfall = self._shortfall(_PROBABILITY_ERROR if is_cheap else _ROUGHER_ERROR)
            done, is_hopeless = wanted, wanted >= most / 4 and wanted * shortfall > 6 * most
            if shortfall <= 1 or done >= most or is_hopeless:
                return
            self._learn(done * shortfall > 4 * draws)
            wanted = min(most, int(done * np.clip(1.05 * shortfall, 1.15, _GROWTH)))

    def _better_mode(self) -> Mode | None:
        """From the chains that have left the mode's count, or have climbed above it."""
        mode, late, merit = self.mode, slice(_WARM_UP // 2, None), self.search.merit
        share_at_home = np.mean(self.counts[:, late] == len(mode.lines))
        surprising = self._walkers[0].first_log_posterior - len(mode.point) / 4
        found = [
            climb(mode.problem, self._last_point(walker, walker.counts[-1]))
            for walker in self._walkers
            if (walker.counts[-1] != len(mode.lines) and share_at_home < 0.3)
            or walker.log_posterior[late].mean() > surprising
        ]
        best = max(found, key=merit, default=mode)
        if merit(best) > merit(mode) + 2:
            return self.search.improve(best)
        return best if share_at_home < 0.1 and len(best.lines) != len(mode.lines) else None

    def _learn(self, is_slow: bool) -> None:
        """Suit the proposals to the chains' past; for slow chains, also to their present modes."""
        counts = np.argsort(-np.bincount(self.counts.ravel()))[: 2 * is_slow].tolist()
        points = [self._last_point(x, m) for m in counts for x in self._walkers if m in x.counts]
        visited = [climb(self.mode.problem, point, ROUGH, max_steps=4) for point in points]
        if counts and counts[0] != len(self.mode.lines):  # Laplace's favourite is not theirs
            self.rivals.append(self.mode)
            self.mode = max(
                (x for x in visited if len(x.lines) == counts[0]), key=self.search.merit
            )
        self.rivals = self._among(self.rivals + visited)
        guide = make_guide(self.tables, self.mode, self.rivals, self._walkers)
        for walker in self._walkers:
            walker.follow(guide)

    def _among(self, modes: list[Mode]) -> list[Mode]:
        """The best of these that differ from the mode."""
        ranked = self.search.contenders(
            [self.mode, *sorted(modes, key=self.search.merit, reverse=True)]
        )
        return [mode for mode in ranked if mode is not self.mode][:_MOST_RIVALS]

    def _shortfall(self, error: float) -> float:
        """How many times longer the chains must be."""
        chains, priors, visits = self.chains, self.priors, np.bincount(self.counts.ravel())
        wanted, best = chains.count * chains.draws, int(np.argmax(visits))
        tolerance = error * (2000 / wanted) ** 0.25
        shortfall = max((self.probability_error() / tolerance) ** 2, wanted / visits[best])
        if visits[best] < wanted / 4 or best == 0:
            return shortfall
        lines = self.states_with(best, chains.draws)[:, priors.n_shared :].reshape(
            -1, best, priors.stride
        )
        width = priors.least_width + np.abs(lines[..., priors.width]) * (priors.width >= 0)
        matches = match_lines(lines[..., priors.position], width / (2 * np.pi))
        values = np.take_along_axis(lines, matches[..., None], axis=1).reshape(len(lines), -1)
        _, ess = mixing(values.T.reshape(values.shape[1], chains.count, -1))
        return max(shortfall, chains.effective_draws / ess)

    def _sweep(self, n_passes: int) -> None:
        """Long runs are thinned as they go, so that their records stay few."""
        first, room = self._walkers[0], 8 * self.chains.draws + 200
        while len(first.counts) + n_passes / first.thinning > room:
            for walker in self._walkers:
                walker.keep(slice(None, None, 2))
                walker.thinning *= 2
        self._advance(ceil(n_passes / first.thinning), "Sampling")

    def _advance(self, n_records: int, label: str) -> None:
        chains = self.chains
        chains.map(
            lambda walker: walker.advance(n_records, chains.checkpoint), self._walkers, label
        )

    def _last_point(self, walker: Chain, n_lines: int) -> NDArray:
        return self.tables.points(walker.states_with(n_lines)[-1:], self.chains.rng)[0]


def mean_error(values: NDArray) -> float:
    """The Monte Carlo error of the mean of values over (chain, draw)."""
    return float(array_stats.mcse(values, method="mean")) if np.ptp(values) else 0.0
