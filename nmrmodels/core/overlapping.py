"""Process-wide settings that hold while any of several overlapping fits needs them."""

import threading
from collections.abc import Callable
from contextlib import AbstractContextManager, ExitStack
from typing import Any


class WhileAnyNeedsIt:
    """Enters ``setting()`` for its first user and leaves it after the last.

    Fits on different threads would otherwise undo the setting for each other.
    """

    def __init__(self, setting: Callable[[], AbstractContextManager]) -> None:
        self._setting, self._lock = setting, threading.Lock()
        self._users, self._stack = 0, ExitStack()

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._stack.enter_context(self._setting())
            self._users += 1

    def __exit__(self, *error: Any) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._stack.close()
