"""The default executor.

Most of a fit is Python, so threads would queue for the GIL. The standard process pool runs the
user's script again in each worker, cannot stop a running call, and breaks if one worker dies.
"""

import os
import pickle
import subprocess
import sys
import threading
from collections.abc import Callable
from concurrent.futures import CancelledError, Executor, Future, ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from typing import Any

from nmrmodels.inference.series import worker


class LocalProcesses(Executor):
    """Fresh interpreters, each minded by a thread. Shutting down kills them."""

    def __init__(self, count: int) -> None:
        self._threads = ThreadPoolExecutor(count)
        self._workers: dict[int, Any] = {}
        self._lock, self._closed = threading.Lock(), False

    def submit(self, function: Callable, /, *arguments: Any, **keywords: Any) -> Future:
        return self._threads.submit(self._call, partial(function, *arguments, **keywords))

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        with self._lock:
            self._closed = True
            for process in self._workers.values():
                process.kill()
        self._threads.shutdown(cancel_futures=True)
        for process in self._workers.values():
            _reap(process)

    def _call(self, function: Callable) -> Any:
        request, process = pickle.dumps(function), self._own_worker()
        try:
            pickle.dump(request, process.stdin)
            process.stdin.flush()
            value, failure = pickle.load(process.stdout)
        except (EOFError, OSError, pickle.UnpicklingError):
            raise RuntimeError(f"the worker died with exit code {_reap(process)}") from None
        if failure:
            raise RuntimeError(failure)
        return value

    def _own_worker(self) -> Any:
        with self._lock:
            if self._closed:
                raise CancelledError
            process = self._workers.get(threading.get_ident())
            if process is None or process.poll() is not None:
                process = self._workers[threading.get_ident()] = subprocess.Popen(
                    [sys.executable, "-P", worker.__file__],
                    stdin=subprocess.PIPE,
                    stdout=subprocess.PIPE,
                    env=os.environ
                    | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))},
                )
            return process


def _reap(process: Any) -> int:
    with suppress(OSError):  # unsent bytes have nowhere to go
        process.stdin.close()
    process.stdout.close()
    return process.wait()
