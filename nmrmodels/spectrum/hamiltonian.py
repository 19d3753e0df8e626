"""Hamiltonian Monte Carlo for all lines at once, with births and deaths of the doubtful ones.

Positions z are white under the Gaussian approximation, whose part of the motion is a rotation and
is solved exactly. Only what the posterior adds to it is integrated in steps (Shahbaba et al.,
Stat. Comput. 24, 339, 2014), so a few steps cross a posterior of thousands of dimensions.

An absent line keeps its four coordinates, under the Gaussian's marginal as a pseudo-prior (Carlin
and Chib, J. R. Stat. Soc. B 57, 473, 1995). The other parameters are then z conditioned on that
line vanishing. So at fixed z a death moves the line's neighbours to take its place.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from nmrmodels.core.triangles import times_triangle
from nmrmodels.spectrum.density import Density
from nmrmodels.spectrum.gaussian import doubtful_lines, draw_existence
from nmrmodels.spectrum.odds import log_odds, to_nothing

_WARM_UP, _RECENTRE_EVERY = 24, 6  # trajectories
_DURATION = 2.4  # of a trajectory: π/2 would suit a Gaussian, but a faint line's posterior is wider
# A trajectory's steps cost the square of the number of lines. It is cut short at this much work.
_MOST_WORK, _FEWEST_STEPS = 1.2e6, 6
_FIRST_STEP, _STEPS = 0.15, (0.04, 0.6)
_ACCEPTANCE, _LEARNING = 0.8, 0.5
_JITTER = (0.5, 1.2)  # of the step, so that a walker in a narrow place gets out
_START = 0.5  # of the Gaussian's spread, beyond which a walker might start in such a place
_MOST_SWITCHES = 3  # after each trajectory


class Absences(NamedTuple):
    """Over walker. `precision` is that of the absent lines' coordinates, and 0 elsewhere."""

    exists: NDArray
    precision: NDArray
    log_normaliser: NDArray


class State(NamedTuple):
    """Over walker: z, the steps that it stands for, and −log density with its gradient."""

    position: NDArray
    steps: NDArray
    energy: NDArray
    gradient: NDArray


class Team(NamedTuple):
    """Walkers that move in step, which shares each pass through the matrices among them."""

    state: State
    absences: Absences
    centre: NDArray  # of the Gaussian whose motion is solved exactly
    step: float
    rng: np.random.Generator


class Sampler:
    """`checkpoint` is called before each trajectory, and may raise."""

    def __init__(self, density: Density, checkpoint: Callable[[], None]) -> None:
        self._density, self._checkpoint, equations = density, checkpoint, density.equations
        self._roots = [np.ascontiguousarray(equations.root, x) for x in (np.float64, np.float32)]
        self._doubtful = doubtful_lines(equations)
        self._rows = equations.root[equations.of_lines[self._doubtful].ravel()]
        self._covariance = self._rows @ self._rows.T
        self._vanishing = to_nothing(equations.fit)[self._doubtful].ravel()
        # About the rate at which each line can change. Even the surest is tried now and then.
        self._rates = 1 / np.cosh(np.clip(log_odds(equations)[self._doubtful], -6, 6) / 2)
        self._most_steps = max(int(_MOST_WORK / len(equations.fit) ** 2), _FEWEST_STEPS)

    def warmed_up(self, count: int, rng: np.random.Generator) -> Team:
        equations, centres = self._density.equations, []
        absences = self._absences(draw_existence(equations, count, rng))
        state = self._state(_START * rng.standard_normal((count, len(equations.pull))), absences)
        team = Team(state, absences, np.zeros(len(equations.pull)), _FIRST_STEP, rng)
        for _ in range(_WARM_UP):
            team, acceptance = self._moved(team)
            step = np.clip(team.step * np.exp(_LEARNING * (acceptance - _ACCEPTANCE)), *_STEPS)
            team = team._replace(step=step)
            centres.append(team.state.position - team.state.gradient)  # where a Gaussian's would be
            if len(centres) == _RECENTRE_EVERY:
                team, centres = team._replace(centre=np.mean(centres, axis=(0, 1))), []
        return team

    def run(self, team: Team, length: int, thinning: int) -> tuple[Team, NDArray, NDArray]:
        """Also the steps, and which lines exist, over (walker, draw)."""
        steps, exists = [], []
        for _ in range(length):
            for _ in range(thinning):
                team = self._moved(team)[0]
            steps.append(team.state.steps)
            exists.append(team.absences.exists)
        return team, np.stack(steps, axis=1), np.stack(exists, axis=1)

    def _moved(self, team: Team) -> tuple[Team, float]:
        self._checkpoint()
        (state, acceptance), absences = self._trajectory(*team), team.absences
        for _ in range(min(int(np.ceil(self._rates.sum())), _MOST_SWITCHES)):
            state, absences = self._switch(state, absences, team.rng)
        return team._replace(state=state, absences=absences), acceptance

    def _trajectory(
        self,
        start: State,
        absences: Absences,
        centre: NDArray,
        step: float,
        rng: np.random.Generator,
    ) -> tuple[State, float]:
        state, momentum = start, rng.standard_normal(start.position.shape)
        before = start.energy + np.vecdot(momentum, momentum) / 2
        angle = step * rng.uniform(*_JITTER, (len(momentum), 1))
        with np.errstate(all="ignore"):  # a diverging walker is rejected below
            for left in reversed(range(min(int(np.ceil(_DURATION / step)), self._most_steps))):
                offset = state.position - centre
                momentum = momentum - angle / 2 * (state.gradient - offset)
                offset, momentum = (
                    offset * np.cos(angle) + momentum * np.sin(angle),
                    momentum * np.cos(angle) - offset * np.sin(angle),
                )
                state = self._state(centre + offset, absences, is_rough=left > 0)
                momentum -= angle / 2 * (state.gradient - offset)
            chance = _chance(before - state.energy - np.vecdot(momentum, momentum) / 2)
        return _where(rng.random(len(chance)) < chance, state, start), float(chance.mean())

    def _switch(
        self, state: State, absences: Absences, rng: np.random.Generator
    ) -> tuple[State, Absences]:
        exists = absences.exists.copy()
        lines = rng.choice(self._doubtful, len(exists), p=self._rates / self._rates.sum())
        exists[np.arange(len(exists)), lines] ^= True
        with np.errstate(all="ignore"):
            proposed = self._state(state.position, switched := self._absences(exists))
            is_taken = rng.random(len(exists)) < _chance(state.energy - proposed.energy)
        return _where(is_taken, proposed, state), _where(is_taken, switched, absences)

    def _absences(self, exists: NDArray) -> Absences:
        precision = np.zeros((len(exists), *self._covariance.shape))
        log_normaliser = np.zeros(len(exists))
        for walker, is_absent in enumerate(np.repeat(~exists[:, self._doubtful], 4, axis=1)):
            own = self._covariance[block := np.ix_(is_absent, is_absent)]
            precision[walker][block] = np.linalg.inv(own)
            log_normaliser[walker] = np.linalg.slogdet(2 * np.pi * own)[1] / 2
        return Absences(exists, precision, log_normaliser)

    def _state(self, position: NDArray, absences: Absences, is_rough: bool = False) -> State:
        """A rough gradient within a trajectory leaves the chain exact, since its ends are."""
        root = self._roots[is_rough]

        def weighted(values: NDArray) -> NDArray:
            return (absences.precision @ values[..., None])[..., 0]

        own = position @ self._rows.T
        conditioned = position - weighted(own - self._vanishing) @ self._rows
        steps = times_triangle(conditioned, root, transposed=True).astype(float)
        energy, gradient = self._density(steps, absences.exists, is_rough)
        gradient = times_triangle(gradient, root).astype(float)
        gradient += weighted(own - gradient @ self._rows.T) @ self._rows
        energy += np.vecdot(own, weighted(own)) / 2 + absences.log_normaliser
        return State(position, steps, energy, gradient)


def _chance(log_ratio: NDArray) -> NDArray:
    return np.nan_to_num(np.exp(np.minimum(log_ratio, 0)))


def _where[T: (State, Absences)](is_taken: NDArray, new: T, old: T) -> T:
    return type(new)(*(np.where(is_taken, a.T, b.T).T for a, b in zip(new, old, strict=True)))
