"""Showing what a fit is doing, and above all why the first one is slow."""

from contextlib import AbstractContextManager

from numba.core import event
from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

_COMPILING = "Compiling kernels, on first use only"


def progress_bar(shown: bool) -> Progress:
    columns = TextColumn("{task.description}", markup=False), BarColumn(), TimeElapsedColumn()
    console = Console(stderr=True)
    shown = shown and (console.is_terminal or console.is_jupyter)
    return Progress(*columns, console=console, transient=True, disable=not shown)


def compiling_shown(progress: Progress) -> AbstractContextManager:
    """Name each kernel while it compiles; where bars cannot be drawn, print one line."""
    return event.install_listener("numba:compile", _CompilerListener(progress))


class _CompilerListener(event.Listener):
    def __init__(self, progress: Progress) -> None:
        self._progress, self._task = progress, progress.add_task("", total=None, visible=False)
        self._depth = self._count = 0

    def on_start(self, started: event.Event) -> None:
        self._depth += 1
        function = started.data["dispatcher"].py_func
        if str(function.__module__).startswith("nmrmodels"):
            if self._progress.disable and not self._count:
                self._progress.console.print(f"{_COMPILING}.")
            self._count += 1
            label = f"{_COMPILING}: {self._count}, {function.__name__}"
            self._progress.update(self._task, description=label, visible=True)

    def on_end(self, ended: event.Event) -> None:
        self._depth = max(self._depth - 1, 0)
        if not self._depth:
            self._progress.update(self._task, visible=False)
