"""The manual as a site. From the top of a clone: sphinx-build -W -c docs . build/site

The pages are plain Markdown that also reads on a git host. So the navigation, the reference and
the links into it are added here, as the pages are read.
"""

import inspect
import re
import shutil
import sys
from pathlib import Path
from typing import Any

import typer
from pygments.lexers import TextLexer
from sphinx.application import Sphinx

ROOT = Path(__file__).parents[1]
sys.path.insert(0, str(ROOT))

import jgir  # noqa: E402
from jgir import _cli  # noqa: E402

project = html_title = "jgir"
extensions = ["myst_parser", "sphinx.ext.autodoc"]
root_doc = "README"
include_patterns = ["README.md", "docs/*.md"]
exclude_patterns = [".*", "build", "experiments", "jgir", "tests"]
html_theme = "furo"
html_show_copyright = html_copy_source = False
myst_heading_anchors = 3

default_role = "literal"
autodoc_typehints = "none"
autodoc_member_order = "bysource"
autodoc_inherit_docstrings = False
autodoc_preserve_defaults = True
autodoc_default_options = {"members": True, "special-members": "__call__"}
toc_object_entries_show_parents = "hide"


def navigation(readme: str) -> str:
    """A table of contents for each row of the README's table of pages."""
    trees = ""
    for part, links in re.findall(r"^\| (.+?) \| (\[.*)", readme.split("## Manual")[1], re.M):
        pages = "\n".join(re.findall(r"\((docs/.+?)\.md\)", links))
        trees += f"\n```{{toctree}}\n:hidden:\n:caption: {part}\n\n{pages}\n```\n"
    return trees


def entry(name: str) -> str:
    thing = getattr(jgir, name)
    if inspect.ismodule(thing):
        return f"### jgir.{name}\n\n```{{eval-rst}}\n.. automodule:: jgir.{name}\n```\n"
    kind = "class" if inspect.isclass(thing) else "function"
    return f"```{{eval-rst}}\n.. auto{kind}:: jgir.{name}\n```\n"


def commands() -> str:
    group: Any = typer.main.get_command(_cli.application())
    top, text = typer.Context(group, info_name="jgir", terminal_width=80), ""
    for name in group.list_commands(top):
        command = group.get_command(top, name)
        usage = command.get_help(typer.Context(command, top, name))
        text += f"\n### jgir {name}\n\n```text\n{usage}\n```\n"
    return text


def reference(page: str) -> str:
    """The page with each name's docstring under its heading. `entry` gives modules a heading."""
    opening, *sections = page.split("\n## ")
    for section in sections:
        names = re.findall(r"`(\w+)`", section)
        linked = re.sub(r"`(\w+)`", r"{py:obj}`~jgir.\1`", section)
        opening += f"\n## {linked}\n" + "\n".join(map(entry, names))
    return opening + commands()


def complete_page(app: Sphinx, name: str, source: list[str]) -> None:
    page = re.sub(r"\[`(\w+)`\]\(reference\.md#[\w-]+\)", link_to_entry, source[0])
    if name == root_doc:
        page += navigation(page)
    source[0] = reference(page) if name == "docs/reference" else page


def link_to_entry(link: re.Match[str]) -> str:
    return f"{{py:obj}}`~jgir.{link[1]}`" if link[1] in jgir.__all__ else link[0]


def as_rst(paragraph: str) -> str:
    """Docstrings are plain text, with equations indented and terms aligned beside meanings."""
    lines = paragraph.split("\n")
    if paragraph.startswith(" "):
        return f"::\n\n{paragraph}"
    gap = re.search(r"(?<=\S) {2,}", paragraph)
    if gap is None or len(lines) == 1:
        return paragraph
    column = gap.end() - paragraph.rfind("\n", 0, gap.end()) - 1
    rst = []
    for line in lines:
        if term := line[:column].strip(" :"):
            rst.append(term)
        rst.append(f"    {line[column:]}")
    return "\n".join(rst)


def convert_docstring(*arguments: Any) -> None:
    lines = arguments[-1]
    paragraphs = "\n".join(lines).strip().split("\n\n")
    lines[:] = "".join(f"{as_rst(paragraph)}\n\n" for paragraph in paragraphs).splitlines()


def add_index(app: Sphinx, error: Exception | None) -> None:
    if error is None and app.builder.name == "html":
        shutil.copy(app.outdir / "README.html", app.outdir / "index.html")


def setup(app: Sphinx) -> None:
    app.add_lexer("output", TextLexer)
    app.connect("source-read", complete_page)
    app.connect("autodoc-process-docstring", convert_docstring)
    app.connect("build-finished", add_index)
