import gc
import os
from pathlib import Path

import jax
import matplotlib
import pytest
from jax._src import compiler
from threadpoolctl import threadpool_limits

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
# The tests run tiny problems, so their time goes to tracing and compiling. XLA's older emitters
# save a third of that. It aborts on a flag that it does not know, so they are asked for by version.
jax.config.update("jax_disable_most_optimizations", True)
OLD_EMITTERS = jax.__version_info__ < (0, 11)
if OLD_EMITTERS:
    os.environ["XLA_FLAGS"] = (
        os.environ.get("XLA_FLAGS", "") + " --xla_cpu_use_fusion_emitters=false"
    )
gc.set_threshold(100_000, 50, 100)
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
    given = compiler.get_compile_options

    def options(*args, **kwargs):
        made = given(*args, **kwargs)
        made.env_option_overrides = [("xla_cpu_use_fusion_emitters", True)] * OLD_EMITTERS
        return made

    jax.clear_caches()
    jax.config.update("jax_disable_most_optimizations", False)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(compiler, "get_compile_options", options)
        yield
    jax.config.update("jax_disable_most_optimizations", True)


@pytest.fixture
def float32():
    with jax.enable_x64(False):
        yield
