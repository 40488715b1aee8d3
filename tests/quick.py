"""The tests' programs are small and many, so quick compilation pays more than fast code."""

import jax

_FLAGS = ["backend_optimization_level=0", "llvm_disable_expensive_passes"]
_FLAGS += ["cpu_parallel_codegen_split_count=1"]
_FLAGS += ["cpu_use_fusion_emitters=false"] if jax.__version_info__ < (0, 11) else []
_FLAGS += ["cpu_opt_preset=CPU_OPT_PRESET_FAST_COMPILE"] * (jax.__version_info__ >= (0, 10, 2))
QUICK_COMPILATION = " ".join(f"--xla_{flag}" for flag in _FLAGS)
