"""Studies of accuracy and speed. Run one with ``python -m benchmarks.<name>``."""

import os

# Set before NumPy loads, and inherited by the peers, so that every time compares like with like.
for _name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ.setdefault(_name, "1")
