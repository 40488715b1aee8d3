"""Run every example in the README and the docs, page by page, in an empty folder.

Python blocks share their variables. In shell blocks, the lines that use `jgir` are run. A block
whose first line is `# name.toml` or `# name.py` is written to that file instead.
"""

import io
import re
import shlex
import sys
from pathlib import Path

import matplotlib
import pytest

from jgir import _cli

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
BLOCK = re.compile(r"^```(python|sh|toml)\n(.*?)^```", re.MULTILINE | re.DOTALL)


def run_command(line, monkeypatch):
    words = shlex.split(line, comments=True)
    if "<" in words:
        *words, _, source = words
        data = io.BufferedReader(io.BytesIO(Path(source).read_bytes()))
        monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(data))
    with pytest.raises(SystemExit) as stopped:
        _cli.run(words[1:])
    assert stopped.value.code == 0, line


@pytest.mark.parametrize(
    "page", [p for p in PAGES if BLOCK.search(p.read_text("utf-8"))], ids=lambda p: p.name
)
def test_examples(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    matplotlib.use("agg")
    variables = {"__name__": "__main__"}
    for language, code in BLOCK.findall(page.read_text("utf-8")):
        if name := re.match(r"# (\S+\.(?:toml|py))\n", code):
            Path(name[1]).write_text(code, "utf-8")
        elif language == "python":
            exec(compile(code, page.name, "exec"), variables)
        elif language == "sh":
            for line in re.findall(r"(?:^|&& )(jgir .*)", code, re.MULTILINE):
                run_command(line, monkeypatch)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_and_named_experiments_exist(page):
    text = page.read_text("utf-8")
    paths = [page.parent / link for link in re.findall(r"\]\((?!http)([^)#]+)", text)]
    paths += [ROOT / name for name in re.findall(r"experiments/\w+\.py", text)]
    assert [path for path in paths if not path.exists()] == []
