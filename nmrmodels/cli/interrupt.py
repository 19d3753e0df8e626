"""A Ctrl-C that is prompt even while kernels compile."""

import os
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

INTERRUPTED = 130

_GRACE_SECONDS = 2.0
_SHOW_CURSOR = b"\x1b[?25h"


@contextmanager
def prompt_interrupt() -> Iterator[None]:
    """End the process if a KeyboardInterrupt does not leave the block soon.

    The compiler can swallow one, and a thread that is compiling cannot be stopped.
    """
    is_main = threading.current_thread() is threading.main_thread()
    if not is_main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return
    deadline = threading.Timer(_GRACE_SECONDS, _exit_now)

    def interrupt(*_: Any) -> None:
        if deadline.ident is None:
            deadline.start()
            sys.unraisablehook = lambda _: None  # half-built objects complain as they are freed
        raise KeyboardInterrupt

    signal.signal(signal.SIGINT, interrupt)
    try:
        yield
    except Exception:
        if deadline.ident is None:
            raise
    finally:
        deadline.cancel()
        signal.signal(signal.SIGINT, signal.default_int_handler)
    if deadline.ident is not None:  # it was swallowed, or turned into another error
        raise KeyboardInterrupt


def _exit_now() -> None:
    os.write(2, _SHOW_CURSOR * sys.stderr.isatty() + b"\nnmrmodels: interrupted\n")
    os._exit(INTERRUPTED)
