"""Imports go one way, from the model to the command line."""

import ast
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "jgir"
LAYERS = [
    "_core",
    "_plant",
    "noise _filter",
    "_detect",
    "_simulate",
    "paper _monitor",
    "_identify",
    "_study",
    "_io",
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
                if parts[0] == "jgir":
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
