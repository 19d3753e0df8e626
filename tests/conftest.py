import matplotlib
import pytest
from threadpoolctl import threadpool_limits

matplotlib.use("Agg")


@pytest.fixture(autouse=True, scope="session")
def single_threaded_blas():
    """The tests' matrices are small, and test processes already fill the cores."""
    with threadpool_limits(1):
        yield
