"""How the package compiles its Numba kernels."""

import hashlib
import os
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba

# All of fastmath except "no NaN" and "no infinity": both mean a rejected point here.
_FASTMATH = {"arcp", "contract", "nsz", "reassoc"}

_CORE = Path(__file__).parents[1] / "core"
_KERNELS = _CORE / "kernels"
_BUILT_IN = (  # what else shapes the kernels' machine code
    _CORE / "parameters.py",
    _CORE / "columns" / "solvent.py",
    *sorted(Path(__file__).parent.glob("*.py")),
)

IS_ENABLED = not numba.config.DISABLE_JIT

# Late linking uses Numba's internals, so only the releases that it was tested with get it.
_TESTED_NUMBA = (0, 62), (0, 68)
LINKS_LATE = (
    _TESTED_NUMBA[0] <= numba.version_info.short <= _TESTED_NUMBA[1]
    and os.environ.get("NMRMODELS_LATE_LINKING") != "0"
)


@cache
def source_version(folder: Path = _KERNELS) -> int:
    """A number that changes with any kernel that the kernels in `folder` can call."""
    files = sorted({*_KERNELS.glob("*.py"), *folder.glob("*.py")})
    sources = [text for file in files if b"nmrmodels.jit" in (text := file.read_bytes())]
    digest = hashlib.sha256(b"".join([*sources, *(file.read_bytes() for file in _BUILT_IN)]))
    digest.update(bytes([LINKS_LATE]))
    return int(digest.hexdigest()[:8], 16)


def kernel(function: Callable) -> Any:
    """Compile a function that Python calls; it releases the GIL, so chains can be threads."""
    return _compile(function, nogil=True)


def inner_kernel(function: Callable) -> Any:
    """Compile a small function into each kernel that calls it. It must allocate nothing.

    Counting references to its array arguments would cost as much as its arithmetic.
    """
    return _compile(function, _nrt=False, no_cpython_wrapper=True)


def separate_kernel(function: Callable) -> Any:
    """Like `inner_kernel`, for a larger function: it is compiled by itself, when first reached."""
    return _linked(inner_kernel(function))


def allocating_kernel(function: Callable) -> Any:
    """A `separate_kernel` that may make arrays."""
    return _linked(_compile(function, no_cpython_wrapper=True))


def _linked(compiled: Any) -> Any:
    """Without late linking, Numba compiles it into each caller, which takes longer."""
    if not (IS_ENABLED and LINKS_LATE):
        return compiled
    from nmrmodels.jit.linking import linked_late  # another Numba may lack what this imports

    return linked_late(compiled)


def _compile(function: Callable, **options: bool) -> Any:
    if not IS_ENABLED:
        return function
    # Numba's cache watches a function's own file, but not those of the functions it calls.
    function.__qualname__ += f"_{source_version(Path(function.__code__.co_filename).parent)}"
    compiled = numba.njit(
        function, error_model="numpy", fastmath=_FASTMATH, no_cfunc_wrapper=True, **options
    )
    with suppress(RuntimeError):  # with no writable folder, each process compiles for itself
        compiled.enable_caching()
    return compiled
