"""The command as a process: what it imports, and how it ends."""

import os
import signal
import subprocess
import sys
import time

import numpy as np
import psutil
import pytest

import nmrmodels as nm
from nmrmodels.cli import main

posix_only = pytest.mark.skipif(os.name != "posix", reason="it sends POSIX signals")


@pytest.mark.parametrize("arguments", ["--help", "find --help", "info fid.npy --dwell 0.001"])
def test_light_commands_do_not_import_pymc(tmp_path, arguments):
    np.save(tmp_path / "fid.npy", nm.simulate(50, 10, 10))
    command = [sys.executable, "-X", "importtime", "-m", "nmrmodels", *arguments.split()]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True)
    imported = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert "nmrmodels.cli" in imported and not imported & {"pymc", "pytensor", "numba"}


@posix_only
@pytest.mark.parametrize("ending", ["ctrl-c", "kill"])
def test_a_stopped_series_leaves_no_worker_and_resumes(tmp_path, monkeypatch, ending):
    monkeypatch.chdir(tmp_path)
    np.save("series.npy", [nm.simulate(50, 10, 10, n_points=128, random_seed=i) for i in range(8)])
    arguments = ["fit", "series.npy", "--dwell=0.001", "--line=40:60", "--chains=2", "--output=out"]
    with psutil.Popen(
        [sys.executable, "-m", "nmrmodels", *arguments, "--cores=2"],
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
        preexec_fn=lambda: signal.signal(
            signal.SIGINT, signal.SIG_DFL
        ),  # background jobs ignore it
    ) as command:
        while command.poll() is None and not list(tmp_path.glob("out/*.nc")):
            time.sleep(0.01)
        workers = command.children()
        if ending == "kill":
            command.kill()
        else:
            os.killpg(command.pid, signal.SIGINT)
        errors = command.stderr.read()  # the workers share this pipe, so it outlasts them
    assert len(workers) == 2 and "Traceback" not in errors
    assert command.returncode == (-signal.SIGKILL if ending == "kill" else 130)

    finished = {path: path.stat().st_mtime_ns for path in tmp_path.glob("out/*.nc")}
    assert 0 < len(finished) < 8 and main([*arguments, "--cores=1"]) == 0
    after = {path: path.stat().st_mtime_ns for path in tmp_path.glob("out/*.nc")}
    assert len(after) == 8 and finished.items() < after.items()
