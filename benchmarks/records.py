"""Where the studies read their inputs and keep their results."""

import json
import os
import platform
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
SHARED = ROOT.parent / "shared"
RESULTS = ROOT / "benchmarks" / "results"
FIGURES = ROOT / "docs" / "figures"


def save(name, results):
    """Write results/<name>.json, with the command and hardware that gave it."""
    module = getattr(sys.modules["__main__"].__spec__, "name", f"benchmarks.{name}")
    record = {
        "command": " ".join(["python -m", module, *sys.argv[1:]]),
        "hardware": f"{_processor()}, {os.cpu_count()} cores",
        **results,
    }
    text = json.dumps(record, default=lambda array: array.tolist())
    RESULTS.mkdir(exist_ok=True)
    (RESULTS / f"{name}.json").write_text(_layout(json.loads(text, parse_float=_rounded)) + "\n")


def load(name):
    """The contents of results/<name>.json, or an empty dict if it was never written."""
    path = RESULTS / f"{name}.json"
    return json.loads(path.read_text()) if path.exists() else {}


def save_figure(figure, name):
    FIGURES.mkdir(parents=True, exist_ok=True)
    figure.savefig(FIGURES / f"{name}.png", dpi=120)


def _rounded(text):
    return float(f"{float(text):.6g}")


def _layout(value, indent=""):
    """JSON with each array of numbers on one line, which keeps diffs readable."""
    inner = indent + " "
    if isinstance(value, dict) and value:
        rows = [f"{inner}{json.dumps(key)}: {_layout(item, inner)}" for key, item in value.items()]
        return "{\n" + ",\n".join(rows) + f"\n{indent}}}"
    if isinstance(value, list) and value and isinstance(value[0], dict):
        return "[\n" + ",\n".join(inner + json.dumps(item) for item in value) + f"\n{indent}]"
    return json.dumps(value)


def _processor():
    info = Path("/proc/cpuinfo")
    for line in info.read_text().splitlines() if info.exists() else []:
        if line.startswith("model name"):
            return line.partition(":")[2].strip()
    return platform.machine()
