"""The process-wide settings under which a series runs."""

import threading
import warnings
from contextlib import ExitStack
from typing import Any

from threadpoolctl import threadpool_limits

from nmrmodels.results.checks import FitWarning


class _QuietAndRepeatable:
    """Leaves warnings to the results, and rounds sums alike on any number of cores.

    It counts its users, or fits on threads would undo the settings for each other.
    """

    def __init__(self) -> None:
        self._lock, self._users, self._stack = threading.Lock(), 0, ExitStack()

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                ignoring = warnings.catch_warnings(action="ignore", category=FitWarning)
                self._stack.enter_context(threadpool_limits(1))
                self._stack.enter_context(ignoring)
            self._users += 1

    def __exit__(self, *error: Any) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._stack.close()


quiet_and_repeatable = _QuietAndRepeatable()
