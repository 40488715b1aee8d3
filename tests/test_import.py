import subprocess
import sys

SCRIPT = """
import os, sys
import jax

before = dict(jax.config.values), dict(os.environ)
import jgir

assert (dict(jax.config.values), dict(os.environ)) == before, "a setting changed"
heavy = set("matplotlib polars pandas fastexcel typer click rich jinja2 tomlkit diffrax".split())
assert not heavy & set(sys.modules), heavy & set(sys.modules)
assert all(hasattr(jgir, name) for name in jgir.__all__)
# This raises once a back end has started, which would also stop jax.distributed.initialize.
jax.config.update("jax_num_cpu_devices", 3)
assert jax.device_count("cpu") == 3
"""


def test_import_is_light_and_leaves_jax_alone():
    child = subprocess.run([sys.executable, "-c", SCRIPT], capture_output=True, text=True)
    assert child.returncode == 0, child.stderr
