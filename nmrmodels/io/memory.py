"""How much memory a read may take before the system refuses it or ends the process."""

import math
import re
from pathlib import Path

_CONTROL_GROUPS = Path("/sys/fs/cgroup")


def available_bytes() -> float:
    """The free memory, or the process's or container's limit if less. Only Linux tells."""
    free = re.findall(r"(?:MemAvailable|SwapFree): *(\d+) kB", _text(Path("/proc/meminfo")))
    limits = (int(text) for file in _limit_files() if (text := _text(file).strip()).isdigit())
    caps = re.findall(r"Max address space +(\d+)", _text(Path("/proc/self/limits")))
    return min(
        [1024 * sum(map(int, free)) if len(free) == 2 else math.inf, *limits, *map(int, caps)]
    )


def _limit_files() -> list[Path]:
    """Those of this process's control group and the groups above it, in either version."""
    files = []
    membership = _text(Path("/proc/self/cgroup"))
    for controller, group in re.findall(r"^\d+:(memory|):/(.*)", membership, re.M):
        name = "memory.limit_in_bytes" if controller else "memory.max"
        files += [_CONTROL_GROUPS / controller / g / name for g in (group, *Path(group).parents)]
    return files


def _text(file: Path) -> str:
    try:
        return file.read_text()
    except OSError:
        return ""
