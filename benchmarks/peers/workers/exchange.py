"""The workers' side of peers.run: read the jobs, and write an answer for each."""

import json
import sys
from pathlib import Path

import numpy as np


def serve(fit):
    """Answer each job with fit(values, dwell, **settings)."""
    answers = []
    for job in json.loads(Path(sys.argv[1]).read_text()):
        values = np.array(job.pop("real")) + 1j * np.array(job.pop("imag"))
        answers.append(fit(values, **job))
    Path(sys.argv[2]).write_text(json.dumps(answers, default=lambda array: array.tolist()))
