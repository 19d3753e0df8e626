"""Sharing independent pieces of one calculation among a fit's threads.

The pieces never depend on the number of threads, so neither does a result.
"""

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor
from contextlib import contextmanager
from contextvars import ContextVar, copy_context

_helpers: ContextVar[Executor | None] = ContextVar("helpers", default=None)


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
