"""Run every example in the README and the docs, page by page, in an empty folder.

Python blocks share their variables. In shell blocks, the lines that use `jgir` are run. A block
whose first line is `# name.toml` or `# name.py` is written to that file instead. An `output` block
must be part of what the block before it printed, with each number the same to its last digit or
to 0.1%, since rounding differs from machine to machine.

A page's code must draw the pictures that it shows. With JGIR_REDRAW=1 they replace those in docs/.
The exception is a browser's screenshot of the report that docs/example-log.md writes.
"""

import io
import os
import re
import shlex
import shutil
import sys
from pathlib import Path

import matplotlib
import pytest

import jgir
from jgir import _cli

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
QUICK = {"README.md", "logs.md"}
BLOCK = re.compile(r"^```(python|sh|toml|output)\n(.*?)^```", re.MULTILINE | re.DOTALL)
COMMAND = re.compile(r"(?:^|&& )(jgir .*)", re.MULTILINE)
NUMBER = r"\d+(?:,\d{3})*(?:\.\d+)?"
SCREENSHOT = "docs/report.png"
DRAWN_AS = {"docs/demo.png": "jgir-demo/figure.png"}


def run_command(line, monkeypatch):
    words = shlex.split(line, comments=True)
    if "<" in words:
        *words, _, source = words
        data = io.BufferedReader(io.BytesIO(Path(source).read_bytes()))
        monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(data))
    with pytest.raises(SystemExit) as stopped:
        _cli.run(words[1:])
    assert stopped.value.code == 0, line


def is_close(shown, printed):
    """A whole number, such as a row, must be exact."""
    last_digit = 10.0 ** -len(shown.partition(".")[2]) if "." in shown else 0
    a, b = (float(text.replace(",", "")) for text in (shown, printed))
    return abs(a - b) <= (max(1.01 * last_digit, 1e-3 * a) if last_digit else 0)


def is_part_of(shown, printed):
    shown, printed = (" ".join(text.split()) for text in (shown, printed))
    pattern = f"({NUMBER})".join(map(re.escape, re.split(NUMBER, shown)))
    return any(
        all(map(is_close, re.findall(NUMBER, shown), found.groups()))
        for found in re.finditer(f"(?={pattern})", printed)
    )


def test_printed_numbers_are_compared():
    printed = "ok\nstep at row 1,200:  +1.52 ± 0.087."
    assert is_part_of("row 1,200: +1.53 ± 0.087.", printed)
    for wrong in ("row 1,201", "+1.55", "-1.52", "± 0.87", "ramp at"):
        assert not is_part_of(wrong, printed)


def anchors(page):
    prose = re.sub(r"^```.*?^```", "", page.read_text("utf-8"), flags=re.MULTILINE | re.DOTALL)
    headings = re.findall(r"^#+ (.*)", prose, re.MULTILINE)
    return [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.name, marks=() if page.name in QUICK else pytest.mark.slow)
        for page in PAGES
        if BLOCK.search(page.read_text("utf-8"))
    ],
)
def test_examples(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(ROOT / "experiments/heat_exchanger", "experiments/heat_exchanger")
    matplotlib.use("agg")
    text = page.read_text("utf-8")
    variables, printed = {"__name__": "__main__"}, ""
    for language, code in BLOCK.findall(text):
        if language == "output":
            assert is_part_of(code, printed), printed
        elif name := re.match(r"# (\S+\.(?:toml|py))\n", code):
            Path(name[1]).write_text(code, "utf-8")
        elif language == "python":
            exec(compile(code, page.name, "exec"), variables)
        elif language == "sh":
            for line in COMMAND.findall(code.replace("\\\n", "")):
                run_command(line, monkeypatch)
        printed = capsys.readouterr().out
        if os.environ.get("JGIR_REDRAW"):
            with capsys.disabled():
                print(printed, end="")

    for picture in set(re.findall(r"!\[.*?\]\((.*?)\)", text)) - {SCREENSHOT}:
        drawn = Path(DRAWN_AS.get(picture, picture))
        assert drawn.exists()
        if os.environ.get("JGIR_REDRAW"):
            shutil.copy(drawn, page.parent / picture)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_and_named_experiments_exist(page):
    text = page.read_text("utf-8")
    for link, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text):
        target = page.parent / (link or page.name)
        assert target.exists(), link
        assert not anchor or anchor in anchors(target), f"{link}#{anchor}"
    for name in re.findall(r"experiments/\w+\.py", text):
        assert (ROOT / name).exists(), name


def test_the_reference_lists_every_public_name_once():
    sections = (ROOT / "docs/reference.md").read_text("utf-8").split("\n## ", 1)[1]
    assert sorted(re.findall(r"`(\w+)`", sections)) == sorted({*jgir.__all__, "plot"})


def test_the_equations_are_where_their_page_says():
    places = re.findall(r"`(\S+\.py)`: (.*) \|", (ROOT / "docs/paper.md").read_text("utf-8"))
    assert places
    for file, functions in places:
        code = (ROOT / "jgir" / file).read_text("utf-8")
        for function in re.findall(r"\w+", functions):
            assert f"def {function}(" in code, (file, function)
