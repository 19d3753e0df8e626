"""The program that `LocalProcesses` starts: it runs the pickled calls on its standard input."""

import os
import pickle
import queue
import signal
import sys
import threading
from importlib import import_module
from typing import BinaryIO


def serve() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent decides when to stop
    requests, replies = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # what a user's function prints must not mix with the replies
    # On Windows, a library that touches standard input as it loads waits for any read of it.
    with open(os.devnull, "rb") as nothing:
        os.dup2(nothing.fileno(), 0)
    import_module("scipy.linalg")  # NumPy's and SciPy's do, so they load before any read starts
    calls: queue.SimpleQueue[bytes] = queue.SimpleQueue()
    threading.Thread(target=_listen, args=(requests, calls), daemon=True).start()
    while True:
        try:
            reply = pickle.dumps((pickle.loads(calls.get())(), None))
        except Exception as error:
            reply = pickle.dumps((None, f"{type(error).__name__}: {error}"))
        try:
            sys.stdout.flush()
            replies.write(reply)
            replies.flush()
        except BrokenPipeError:  # the parent died, and `_listen` has yet to notice
            os._exit(0)


def _listen(requests: BinaryIO, calls: queue.SimpleQueue[bytes]) -> None:
    """The input ends when the parent does, however it dies, and the worker ends with it."""
    try:
        while True:
            calls.put(pickle.load(requests))
    finally:
        os._exit(0)


if __name__ == "__main__":
    serve()
