"""Imports go one way, from the model to the command line."""

import ast
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "jgir"
# These two modules of `_fast` know nothing of the step, and every stage may use them.
BELOW_ALL = [["_fast", "hooks"], ["_fast", "switch"]]
LAYERS = [
    "_errors _types _devices _methods _roots",
    "_held _results _precision",
    "_tables _status",
    "_checks _linalg _intervals",
    "_sample _covariance _health _parameters",
    "_model",
    "_log_checks",
    "_faults _disturbance _convert _nonlinear noise",
    "_channel _step _family",
    "_fast _control _fingerprint",
    "_filter",
    "_detector _simulate",
    "paper _runs _monitor _likelihood",
    "_calibrate _fit",
    "_evaluate",
    "_tune _design",
    "_files _frames",
    "_report",
    "plot",
    "_cli",
    "__init__ __main__",
]
LEVEL = {name: level for level, names in enumerate(LAYERS) for name in names.split()}


def imported(path):
    """The top-level parts of jgir that a module imports."""
    package = ["jgir", *path.relative_to(PACKAGE).parts[:-1]]
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.ImportFrom):
            base = package[: len(package) + 1 - node.level] if node.level else []
            for alias in node.names:
                parts = [*base, *filter(None, (node.module or "").split(".")), alias.name]
                if parts[0] == "jgir" and parts[1:3] not in BELOW_ALL:
                    yield parts[1]


@pytest.mark.parametrize("part", sorted(LEVEL))
def test_a_part_imports_only_earlier_ones(part):
    paths = [*PACKAGE.glob(f"{part}.py"), *PACKAGE.glob(f"{part}/**/*.py")]
    assert paths
    for path in paths:
        later = {name for name in imported(path) if name != part and LEVEL[name] >= LEVEL[part]}
        assert not later, f"{path.name} imports {later}"


def test_every_part_has_a_layer():
    parts = {
        path.relative_to(PACKAGE).parts[0].removesuffix(".py") for path in PACKAGE.rglob("*.py")
    }
    assert parts == set(LEVEL)
