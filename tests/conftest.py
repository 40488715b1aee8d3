import contextlib
import gc
import os
from pathlib import Path

import jax
import pytest
import scipy.linalg  # noqa: F401  (its BLAS must be loaded to be limited)
from hypothesis import settings
from quick import QUICK_COMPILATION
from threadpoolctl import threadpool_limits

# Set through the config, not the environment, so that child processes start with JAX's defaults.
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_numpy_dtype_promotion", "strict")
# Most of the suite's time is compilation, which workers and later runs can share.
jax.config.update("jax_compilation_cache_dir", str(Path(__file__).parents[1] / ".jax_cache"))
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)
jax.config.update("jax_traceback_in_locations_limit", 0)

# Most child processes, and a run with XLA_FLAGS set to anything, use XLA's full optimisation.
if "XLA_FLAGS" not in os.environ:
    os.environ["XLA_FLAGS"] = QUICK_COMPILATION
    jax.devices()
    del os.environ["XLA_FLAGS"]

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=20, database=None)
settings.load_profile("seeded")

# Tracing makes millions of objects that stay in JAX's caches, and each collection visits them all.
gc.set_threshold(200_000, 20, 100)

# Each worker has a core, and BLAS threads that wait for another's spin.
threadpool_limits(1)


@pytest.hookimpl(optionalhook=True)
def pytest_xdist_make_scheduler(config, log):
    """Neighbouring tests share their programs, so each worker takes a long run of them."""
    from xdist.scheduler import WorkStealingScheduling

    return WorkStealingScheduling(config, log) if config.getvalue("dist") == "load" else None


def pytest_runtest_teardown(item, nextitem):
    """The slow tests' programs would fill gigabytes, and another folder reuses few of them."""
    if nextitem and nextitem.path.parent != item.path.parent and item.get_closest_marker("slow"):
        jax.clear_caches()
        gc.collect()


@pytest.fixture
def as_on_a_gpu(monkeypatch):
    """A context in which jgir takes a GPU's branches. No program traced in it is used outside."""

    @contextlib.contextmanager
    def context():
        jax.clear_caches()
        with monkeypatch.context() as patch:
            patch.setattr(jax, "default_backend", lambda: "gpu")
            yield
        jax.clear_caches()

    return context
