import gc
from pathlib import Path

import jax
import matplotlib
import pytest
from threadpoolctl import threadpool_limits

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
# The tests run tiny problems, so their time goes to compiling.
jax.config.update("jax_disable_most_optimizations", True)
gc.set_threshold(100_000, 50, 100)  # tracing makes many objects, and few cycles
threadpool_limits(1)  # each worker has one core
matplotlib.use("Agg")


@pytest.fixture(scope="session")
def data():
    """The folder of measured records, which are other people's and not part of the project."""
    folder = Path(__file__).parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the measured records are not beside this checkout")
    return folder


@pytest.fixture(scope="module")
def optimised():
    """XLA as users have it."""
    jax.clear_caches()
    jax.config.update("jax_disable_most_optimizations", False)
    yield
    jax.config.update("jax_disable_most_optimizations", True)


@pytest.fixture
def float32():
    with jax.enable_x64(False):
        yield
