"""Kernels that are linked late, threads that share a calculation, and BLAS without the GIL."""

import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytensor.tensor as pt
import pytest

from nmrmodels.core.threads import helped_by, spread
from nmrmodels.core.triangles import gram, inverse_root, times_triangle
from nmrmodels.inference.density.graph import GraphFunction
from nmrmodels.jit import LINKS_LATE

KERNELS = """
from typing import NamedTuple
import numpy as np
from nmrmodels.jit import kernel, separate_kernel

class Inner(NamedTuple):
    values: np.ndarray

class Outer(NamedTuple):
    inner: Inner
    factor: float

@separate_kernel
def scaled(outer, index) -> float:
    return outer.factor * outer.inner.values[index]

@separate_kernel
def broken(outer) -> float:
    return outer.missing

@kernel
def choose(outer, index):
    return scaled(outer, index) if index >= 0 else broken(outer)
"""
SCRIPT = """
import numba, numpy as np, nmrmodels_own as own
from nmrmodels.inference.progress import compiling_shown, progress_bar

outer = own.Outer(own.Inner(np.arange(3.0)), 1.5)
with compiling_shown(progress_bar(True)):
    assert own.choose(outer, 2) == 3
assert not own.broken.compiled.signatures
try:
    own.choose(outer, -1)
except numba.TypingError:
    print(len(own.scaled.compiled.stats.cache_hits), own.choose(outer, 1))
"""


WITHOUT_LINKING = """
import sys, numba, numpy as np
numba.version_info = numba.version_info._replace(short=(0, 999))
sys.modules["nmrmodels.jit.linking"] = None  # as if Numba had changed what it imports
import nmrmodels_own as own
print(own.choose(own.Outer(own.Inner(np.arange(3.0)), 1.5), 2))
"""


def test_with_an_untested_numba_kernels_call_each_other_plainly(tmp_path):
    (tmp_path / "nmrmodels_own.py").write_text(KERNELS.replace("outer.missing", "outer.factor"))
    done = subprocess.run(
        [sys.executable, "-c", WITHOUT_LINKING], cwd=tmp_path, capture_output=True
    )
    assert done.stdout.split() == [b"3.0"], done.stderr.decode()


@pytest.mark.skipif(not LINKS_LATE, reason="late linking is off, or untested with this Numba")
def test_a_kernel_is_compiled_when_first_reached_and_then_comes_from_the_cache(tmp_path):
    (tmp_path / "nmrmodels_own.py").write_text(KERNELS)
    variables = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    first, second = (
        subprocess.run(
            [sys.executable, "-c", SCRIPT], cwd=tmp_path, env=variables, capture_output=True
        )
        for _ in range(2)
    )
    assert first.stdout.split() == [b"0", b"1.5"], first.stderr.decode()
    assert second.stdout.split() == [b"1", b"1.5"], second.stderr.decode()
    assert b"Compiling" in first.stderr and b"Compiling" not in second.stderr


def test_pieces_may_have_pieces_and_errors_reach_the_caller():
    with ThreadPoolExecutor(1) as pool, helped_by(pool):
        assert spread(lambda n: sum(spread(abs, range(-n, 0))), [2, 3]) == [3, 6]
        with pytest.raises(ZeroDivisionError):
            spread(divmod, [1, 2], [1, 0])


@pytest.mark.parametrize("count", [0, 1, 9])
def test_triangles_agree_with_plain_products(count):
    rows = np.random.default_rng(count).standard_normal((count, 10)).view(complex)
    full = rows.conj().T @ rows + np.eye(5)
    np.testing.assert_allclose(gram(rows) + np.eye(5), np.triu(full), atol=1e-12)
    root = inverse_root(np.triu(full))
    np.testing.assert_allclose(root @ root.conj().T, np.linalg.inv(full), atol=1e-12)
    np.testing.assert_allclose(times_triangle(rows, root), rows @ root, atol=1e-12)
    single = times_triangle(rows.real, root.real.astype("float32"), transposed=True)
    np.testing.assert_allclose(single, rows.real @ root.real.T, atol=1e-5)


def test_a_graph_gives_a_batch_what_it_gives_each_particle():
    x, y, fixed = pt.matrix(), pt.scalar(), pt.vector()
    outputs = [
        x.T.sum(0) * y,
        x[None].dimshuffle(2, "x", 1),
        pt.concatenate([x, fixed[None]]),
        pt.stack([y, fixed[0], 1.0]),
        pt.alloc(x[0], 4, x.shape[1]),
        pt.cumsum(x @ fixed) + x.max(),
        x[1, :2].set(y).reshape((-1,)),
        fixed[pt.argmax(x[0])],
    ]
    rng = np.random.default_rng(0)
    xs, ys, values = rng.normal(size=(5, 2, 3)), rng.normal(size=5), rng.normal(size=3)
    batched = GraphFunction.batched([x, y], outputs, fixed)(xs, ys, values)
    single = GraphFunction([x, y, fixed], outputs)
    for index in range(len(xs)):
        for batch, own in zip(batched, single(xs[index], np.array(ys[index]), values), strict=True):
            np.testing.assert_allclose(batch[index], own, strict=True)
