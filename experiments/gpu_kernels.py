"""Count the kernels that jgir's programs would launch on an H100. No GPU is needed.

XLA compiles for a description of the card, and the optimised program is read: a loop counts its
body once for each pass, and a choice counts its larger branch. These are counts, not times.
It needs JAX's CUDA plugin, and was run in a venv with Python 3.13 and

    pip install . jax==0.12.1 jax-cuda12-plugin==0.12.1 jax-cuda12-pjrt==0.12.1 \
        nvidia-cuda-nvcc-cu12
"""

import argparse
import os
import re
from collections.abc import Callable
from typing import Any

import jax
from jax.experimental import topologies

import jgir

ROWS = 400
CARD = {
    "threads_per_block_limit": 1024,
    "threads_per_warp": 32,
    "threads_per_core_limit": 2048,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 227 * 2**10,
    "shared_memory_per_core": 228 * 2**10,
    "core_count": 132,
    "fpus_per_core": 128,
    "clock_rate_ghz": 1.98,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 65535,
    "block_dim_limit_z": 65535,
    "thread_dim_limit_x": 1024,
    "thread_dim_limit_y": 1024,
    "thread_dim_limit_z": 64,
    "memory_bandwidth": 3_352_320_000_000,
    "l2_cache_size": 50 * 2**20,
    "device_memory_size": 84_942_979_072,
    "registers_per_core_limit": 65536,
    "registers_per_block_limit": 65536,
    "cuda_compute_capability": "{ major: 9 feature_extension: ACCELERATED_FEATURES }",
    "driver_version": '"13.0.0"',
    "runtime_version": '"12.8.0"',
    "compile_time_toolkit_version": '"12.8.0"',
    "dnn_version": '"9.10.0"',
    "cub_version": '"3.1.2"',
}
KERNELS = {"fusion", "copy", "copy-start", "sort", "custom-call"}
CALLS: dict[str, Callable[..., Any]] = {
    "batch": lambda y, u: jgir.paper.detector().batch(y, u).statistic,
    "batch(theta=True)": lambda y, u: jgir.paper.detector().batch(y, u, theta=True).theta,
    "vmap(detector)": lambda y, u: jax.vmap(jgir.paper.detector())(y, u).theta,
    "simulate": lambda y, _: jgir.paper.simulate(jax.random.key(y[0].argmax()), runs=len(y)).y,
}


def count(program: str) -> int:
    """A computation is printed before any that calls it, and the entry comes last."""
    totals, name = {}, ""
    for line in program.splitlines():
        if header := re.match(r"(?:ENTRY )?%(\S+) \(.*\{$", line):
            name = header[1]
            totals[name] = 0
        elif name and (operation := re.search(r"[\]})] ([a-z-]+)\((?:%|\))", line)):
            called = re.findall(r"%([\w.-]+)", line.partition(", condition=")[2] or line)
            inner = [totals[x] for x in called if x in totals]
            if operation[1] in KERNELS:
                totals[name] += "AllocateBuffer" not in line
            elif operation[1] == "while":
                passes = re.search(r'known_trip_count":\{"n":"(\d+)', line)
                if passes is None:
                    raise SystemExit(f"a loop of unknown length cannot be counted: {line[:200]}")
                totals[name] += int(passes[1]) * inner[-1]
            elif operation[1] in ("conditional", "call", "async-start"):
                totals[name] += max(inner)
    return totals[name]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("runs", nargs="*", type=int, default=[4096, 40_960])
    sizes = parser.parse_args().runs
    os.environ["JAX_SKIP_CUDA_CONSTRAINTS_CHECK"] = "1"
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_enable_x64", True)
    fields = " ".join(f"{name}: {value}" for name, value in CARD.items())
    target = (
        f'gpu_device_info {{ {fields} }} platform_name: "CUDA" '
        'dnn_version_info { major: 9 minor: 10 } device_description_str: "NVIDIA H100 80GB HBM3"'
    )
    card = topologies.get_topology_desc(platform="cuda", target_config=target, topology="1x1x1")
    place = jax.sharding.make_single_device_sharding(card.devices[0])
    # jgir chooses its path by this.
    jax.default_backend = lambda: "gpu"
    for name, call in CALLS.items():
        for runs in sizes:
            logs = jax.ShapeDtypeStruct((runs, ROWS, 1), float, sharding=place)
            program = jax.jit(call).lower(logs, logs).compile()
            memory = program.memory_analysis().temp_size_in_bytes / 2**30
            kernels = count(program.as_text())
            print(f"{name:18} {runs:7,} runs {kernels:7,} kernels {memory:5.1f} GiB", flush=True)


if __name__ == "__main__":
    main()
