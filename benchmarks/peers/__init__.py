"""Other packages' answers. Each runs in an environment of its own, in a subprocess."""

import json
import subprocess
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.records import ROOT, SHARED

HERE = Path(__file__).parent
BRAIN = SHARED / "data" / "amares-31p-brain"
# Amplitudes that pyAMARES 0.3.28 is known to give for the brain example.
BRAIN_AMPLITUDES = {
    "BATP": 2.789,
    "AATP": 3.161,
    "GATP": 3.128,
    "NAD": 0.456,
    "PCr": 4.454,
    "GPC": 1.356,
    "GPE": 0.853,
    "Pin": 0.827,
    "PE": 2.249,
}


def run(peer, jobs):
    """Give the jobs to workers/run_<peer>.py in one process, and return an answer for each."""
    python = ROOT / (".venv-peers-amares" if peer == "pyamares" else ".venv-peers") / "bin/python"
    if not python.exists():
        raise SystemExit("The peers are not installed: run python -m benchmarks.peers.install")
    with tempfile.TemporaryDirectory() as folder:
        question, answer = Path(folder, "jobs.json"), Path(folder, "answers.json")
        question.write_text(json.dumps(jobs, default=lambda array: array.tolist()))
        command = [python, HERE / "workers" / f"run_{peer}.py", question, answer]
        done = subprocess.run(command, capture_output=True, text=True, cwd=folder)
        if done.returncode:
            raise RuntimeError(f"{peer} failed:\n{done.stderr}")
        return json.loads(answer.read_text())


def job(signal, **settings):
    values = signal.values
    return {"real": values.real, "imag": values.imag, "dwell": signal.dwell, **settings}


def pyamares_brain(repeats=5):
    """Fits of the ³¹P brain example with its prior knowledge, after one to warm up."""
    real, imag = np.loadtxt(BRAIN / "fid.txt").T
    brain = {
        "real": real,
        "imag": imag,
        "dwell": 1e-4,
        "dead_time": 300e-6,
        "prior_knowledge": (BRAIN / "example_human_brain_31P_7T.csv").read_text(),
    }
    fits = run("pyamares", [brain] * (repeats + 1))[1:]
    for name, known in BRAIN_AMPLITUDES.items():
        if abs(fits[0]["summed_amplitude"][name] - known) > 0.002:
            raise RuntimeError(f"pyAMARES no longer gives {known} for {name}: {fits[0]}")
    return fits


def pyamares_seconds(repeats=5):
    """The unit of the speed studies: the median time of fitAMARES on the brain example."""
    return float(np.median([fit["seconds"] for fit in pyamares_brain(repeats)]))
