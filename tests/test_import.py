import subprocess
import sys

import pytest

SCRIPT = """
import os, sys
import jax

before = dict(jax.config.values), dict(os.environ)
import jgir

assert (dict(jax.config.values), dict(os.environ)) == before, "a setting changed"
assert jgir.Monitor and jgir.tune and jgir.fit_monitor and jgir.NonlinearModel
heavy = set("matplotlib polars pandas python_calamine typer click rich jinja2 tomlkit".split())
heavy |= {"diffrax", "msgspec"}
assert not heavy & set(sys.modules), heavy & set(sys.modules)
assert all(hasattr(jgir, name) for name in jgir.__all__)
# This raises once a back end has started, which would also stop jax.distributed.initialize.
jax.config.update("jax_num_cpu_devices", 3)
assert jax.device_count("cpu") == 3
"""
FOR_STUDIES = "optax scipy.stats scipy.optimize scipy.signal jgir._identify jgir._study"


def test_import_is_light_and_leaves_jax_alone():
    child = subprocess.run([sys.executable, "-c", SCRIPT], capture_output=True, text=True)
    assert child.returncode == 0, child.stderr


@pytest.mark.parametrize(
    ("arguments", "unneeded"),
    [
        ("--help", "jax numpy polars"),
        ("detect --help", f"{FOR_STUDIES} matplotlib jinja2 tomlkit"),
    ],
    ids=["help", "detect"],
)
def test_a_command_imports_only_what_it_needs(arguments, unneeded):
    command = [sys.executable, "-X", "importtime", "-m", "jgir", *arguments.split()]
    child = subprocess.run(command, capture_output=True, text=True)
    imported = {line.rpartition("|")[2].strip() for line in child.stderr.splitlines()}
    assert child.returncode == 0 and "Usage: jgir" in child.stdout and "typer" in imported
    assert not [
        name for name in imported for x in unneeded.split() if f"{name}.".startswith(f"{x}.")
    ]
