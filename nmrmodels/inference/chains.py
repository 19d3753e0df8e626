"""Running independent chains on threads, with a progress bar and a prompt Ctrl-C."""

import threading
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_EXCEPTION, CancelledError, wait
from contextlib import ExitStack
from contextvars import ContextVar
from time import monotonic
from typing import Any, NamedTuple, Self

import numpy as np

from nmrmodels.core.threads import available_cores, on_cores
from nmrmodels.inference.progress import compiling_shown, progress_bar

Seed = int | np.random.Generator | None

_EFFECTIVE_SHARE = 0.21  # of the draws: over 400 by default


class Batch(NamedTuple):
    """What a series tells the fits that it runs, also those inside a user's function."""

    seed: int
    cores: int
    stopped: threading.Event


current_batch: ContextVar[Batch | None] = ContextVar("current_batch", default=None)


def stop_with(batch: Batch | None) -> None:
    """End the calling fit if the series that runs it was interrupted."""
    if batch and batch.stopped.is_set():
        raise CancelledError


def as_seed(random_seed: Seed) -> int:
    """An integer that can be stored with a result, and that reproduces it."""
    if isinstance(random_seed, int | np.integer) and 0 <= random_seed < 2**63:
        return int(random_seed)
    return int(np.random.default_rng(random_seed).integers(2**63))


class Chains:
    """A context that holds a fit's sampling settings, random numbers, threads and progress."""

    def __init__(
        self, draws: int, chains: int, cores: int | None, random_seed: Seed, progressbar: bool
    ) -> None:
        self._batch = current_batch.get()
        if self._batch:
            random_seed = self._batch.seed if random_seed is None else random_seed
            cores, progressbar = cores or self._batch.cores, False
        for name, value in (
            ("draws", draws),
            ("chains", chains),
            ("cores", 1 if cores is None else cores),
        ):
            if not isinstance(value, int | np.integer) or value < 1:
                raise ValueError(f"{name} must be a positive whole number, not {value!r}")
        self.draws, self.count, self.seed = int(draws), int(chains), as_seed(random_seed)
        self.rng, *self.rngs = np.random.default_rng(self.seed).spawn(1 + chains)
        self._cores = min(cores or available_cores(), chains)
        self._progress, self._stopped = progress_bar(progressbar), threading.Event()
        self._is_shown = progressbar
        self.deadline = np.inf  # on the clock of `monotonic`

    @property
    def effective_draws(self) -> float:
        """How many a sampler aims at, for each quantity that users read."""
        return _EFFECTIVE_SHARE * self.count * self.draws

    def __enter__(self) -> Self:
        with ExitStack() as stack:
            stack.enter_context(self._progress)
            self._pool = stack.enter_context(on_cores(self._cores))
            stack.callback(self._stopped.set)
            self._task = self._progress.add_task("Searching", total=None)
            if self._is_shown:
                stack.enter_context(compiling_shown(self._progress))
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *error: Any) -> None:
        self._stack.__exit__(*error)

    def map[T, R](self, function: Callable[[T], R], items: Sequence[T], label: str) -> list[R]:
        """Apply `function` to each item on the threads; long ones should call `checkpoint`."""
        self._progress.update(self._task, description=label, total=len(items), completed=0)
        futures = [self._pool.submit(function, item) for item in items]
        for future in futures:
            future.add_done_callback(lambda _: self._progress.advance(self._task))
        wait(futures, return_when=FIRST_EXCEPTION)
        if any(x.done() and isinstance(x.exception(), TimeoutError) for x in futures):
            wait(futures)  # the fit goes on, and must not share its random numbers with stragglers
        return [future.result() for future in futures]

    def report(self, label: str) -> None:
        """Show what a search on the calling thread has found."""
        self._end_if_interrupted()
        self._progress.update(self._task, description=label)

    def checkpoint(self) -> None:
        """End the calling chain if the fit was interrupted, or is past its deadline."""
        self._end_if_interrupted()
        if monotonic() > self.deadline:
            raise TimeoutError

    def _end_if_interrupted(self) -> None:
        if self._stopped.is_set():
            raise CancelledError
        stop_with(self._batch)
