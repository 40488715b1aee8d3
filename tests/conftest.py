import os
from pathlib import Path

import jax
from hypothesis import settings

# Set through the config, not the environment, so that child processes start with JAX's defaults.
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
# Most of the suite's time is compilation, which workers and later runs can share.
jax.config.update("jax_compilation_cache_dir", str(Path(__file__).parents[1] / ".jax_cache"))
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)

# The programs here are small and many, so quick compilation pays. Child processes, and a run with
# XLA_FLAGS set to anything, use XLA's full optimisation.
if "XLA_FLAGS" not in os.environ:
    quick = ["backend_optimization_level=0", "llvm_disable_expensive_passes"]
    quick += ["cpu_parallel_codegen_split_count=1"]
    quick += ["cpu_use_fusion_emitters=false"] if jax.__version_info__ < (0, 11) else []
    os.environ["XLA_FLAGS"] = " ".join(f"--xla_{flag}" for flag in quick)
    jax.devices()
    del os.environ["XLA_FLAGS"]

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=20, database=None)
settings.load_profile("seeded")
