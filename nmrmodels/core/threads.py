"""Sharing independent pieces of one calculation among a fit's threads.

The pieces never depend on the number of threads, so neither does a result.
"""

import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from functools import cache

import numpy as np
from threadpoolctl import ThreadpoolController

from nmrmodels.core.overlapping import WhileAnyNeedsIt

# Once glibc has freed a block of this many bytes, it keeps smaller ones for reuse. Until then it
# returns each temporary array to the system, and page faults take a quarter of a search's time.
_LARGE_BLOCK = 31 * 2**20

_thread_pools = cache(ThreadpoolController)  # finding the libraries is slow

# The matrices are small: BLAS threads would only fight the chains, and change the rounding.
serial_blas = WhileAnyNeedsIt(lambda: _thread_pools().limit(limits=1))

_helpers: ContextVar[Executor | None] = ContextVar("helpers", default=None)


def available_cores() -> int:
    affinity = getattr(os, "sched_getaffinity", None)
    return len(affinity(0)) if affinity else os.cpu_count() or 1


@contextmanager
def on_cores(count: int) -> Iterator[Executor]:
    """So many threads, which `spread` uses."""
    np.empty(_LARGE_BLOCK, np.uint8)
    with serial_blas, ThreadPoolExecutor(count) as pool, helped_by(pool if count > 1 else None):
        yield pool


@contextmanager
def helped_by(pool: Executor | None) -> Iterator[None]:
    """Let `spread` use this pool, when it is called from the present thread."""
    token = _helpers.set(pool)
    try:
        yield
    finally:
        _helpers.reset(token)


def spread[R](function: Callable[..., R], *arguments: Iterable) -> list[R]:
    """Like `map`, on the threads of the present fit."""
    pool, jobs = _helpers.get(), list(zip(*arguments, strict=True))
    if pool is None or len(jobs) < 2:
        return [function(*job) for job in jobs]
    with helped_by(None):  # a piece that waited for pieces of its own could block the pool
        futures = [pool.submit(copy_context().run, function, *job) for job in jobs]
    try:
        return [future.result() for future in futures]
    finally:
        for future in futures:
            future.cancel()
