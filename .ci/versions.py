"""Which versions to test, and which are installed. The one list of them is in pyproject.toml."""

import importlib.metadata
import os
import platform
import re
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path


def bounds() -> dict[str, str]:
    project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
    found = {}
    for requirement in project["dependencies"]:
        if not (match := re.fullmatch(r"([\w.-]+)>=([\d.]+)", requirement)):
            sys.exit(f"cannot tell the lowest version of {requirement!r}: write NAME>=VERSION")
        found[match[1]] = match[2]
    return found


def pythons() -> list[str]:
    """Each released CPython from 3.11 on that PATH or pyenv has, oldest first."""
    folders = [Path(folder) for folder in os.get_exec_path()]
    if shutil.which("pyenv"):
        root = subprocess.check_output(["pyenv", "root"], text=True).strip()
        folders += Path(root).glob("versions/*/bin")
    # ensurepip, because some distributions ship a Python that cannot make an environment.
    ask = "import ensurepip, sys; print(sys.implementation.name, *sys.version_info[:4])"
    found = {}
    for path in (path for folder in folders for path in folder.glob("python3*")):
        # A shim of pyenv's is slow, and stands for a Python that is listed anyway.
        if re.fullmatch(r"python3(\.\d+)?", path.name) and path.parent.name != "shims":
            if not os.access(path, os.X_OK):
                continue
            answer = subprocess.run([path, "-c", ask], capture_output=True, text=True).stdout
            if match := re.fullmatch(r"cpython (\d+) (\d+) (\d+) final\n", answer):
                found.setdefault(tuple(map(int, match.groups())), str(path))
    return [found[version] for version in sorted(found) if version >= (3, 11)] or [sys.executable]


def installed() -> str:
    versions = (f"{name} {importlib.metadata.version(name)}" for name in [*bounds(), "jaxlib"])
    return ", ".join([f"Python {platform.python_version()}", *versions])


if __name__ == "__main__":
    answers = {
        "lowest": lambda: "\n".join(f"{name}=={version}" for name, version in bounds().items()),
        "oldest-python": lambda: pythons()[0],
        "newest-python": lambda: pythons()[-1],
        "installed": installed,
    }
    print(answers[sys.argv[1]]())
