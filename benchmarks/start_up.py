"""The command's start-up: cold and warm caches, and what ``--help`` imports."""

import os
import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks import signals

COMMAND = Path(sys.executable).with_name("nmrmodels")


def cold_start():
    """Two processes share compile caches that start empty. The second should add nothing."""
    signal = signals.three_lines()
    with tempfile.TemporaryDirectory() as folder:
        cache = Path(folder, "cache")
        flags = [os.environ.get("PYTENSOR_FLAGS"), f"base_compiledir={cache / 'pytensor'}"]
        variables = {
            "NUMBA_CACHE_DIR": str(cache / "numba"),
            "PYTENSOR_FLAGS": ",".join(filter(None, flags)),
        }
        seconds, compiled = [], []
        for name in ("first", "second"):
            # A folder each, so that neither finds the other's output.
            Path(folder, name).mkdir()
            np.save(Path(folder, name, "fid.npy"), signal.values)
            arguments = ["find", "fid.npy", "--dwell", str(signal.dwell)]
            seconds.append(_run(arguments, variables, Path(folder, name))[0])
            files = (path for path in cache.rglob("*") if path.suffix in (".nbc", ".so"))
            compiled.append({(path, path.stat().st_mtime_ns) for path in files})
    return {
        "cold_seconds": seconds[0],
        "warm_seconds": seconds[1],
        "files_compiled_cold": len(compiled[0]),
        "files_compiled_warm": len(compiled[1] - compiled[0]),
    }


def help_imports():
    seconds, imports = _run(["--help"], {"PYTHONPROFILEIMPORTTIME": "1"})
    return {"seconds": seconds, "imports_pymc": bool(re.search(r"\|\s+pymc$", imports, re.M))}


def _run(arguments, variables, folder=None):
    start = time.perf_counter()
    done = subprocess.run(
        [COMMAND, *arguments],
        env=os.environ | variables,
        cwd=folder,
        capture_output=True,
        text=True,
    )
    if done.returncode:
        raise RuntimeError(f"nmrmodels {' '.join(arguments)} failed:\n{done.stderr}")
    return time.perf_counter() - start, done.stderr
