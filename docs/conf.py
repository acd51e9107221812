"""The manual as a site that needs no network. From the repository's root:

    sphinx-build -W -c docs . build/site

The pages stay plain Markdown. The README is the front page, and its tables of pages are the menu.
"""

import inspect
import re
import shutil
from pathlib import Path

from sphinx.application import Sphinx
from typer.testing import CliRunner

import irtsae
from irtsae.cli import app as command_line

project, author, version = "irtsae", "The irtsae developers", irtsae.__version__
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
root_doc = "README"
include_patterns = ["README.md", "docs/*.md", "notebooks/*.ipynb"]
exclude_patterns = [".*", "build", "results"]
html_theme, html_title, html_show_copyright, html_copy_source = "furo", "irtsae", False, False
html_static_path, html_css_files = ["site.css"], ["site.css"]
myst_heading_anchors = 4
nb_execution_mode = "off"  # the tests run the notebooks
default_role = "py:obj"
autodoc_member_order, autodoc_typehints = "bysource", "none"
napoleon_google_docstring, napoleon_use_ivar, napoleon_use_rtype = False, True, False


def menu(readme: str) -> str:
    parts = re.findall(r"^### (.*)\n+((?:\|.*\n)+)", readme.partition("\n## Manual")[2], re.M)
    trees = ""
    for caption, table in parts:
        pages = re.findall(r"^\| \[(.*?)\]\((.*?)\.\w+\)", table, re.M)
        entries = "".join(f"{title} <{page}>\n" for title, page in pages)
        trees += f"\n```{{toctree}}\n:caption: {caption}\n:hidden:\n\n{entries}```\n"
    return trees


def reference() -> str:
    text = "# Reference\n\n[The overview](api.md) says which name does what.\n"
    for prefix, module in {"": irtsae, "checks.": irtsae.checks, "plots.": irtsae.plots}.items():
        text += f"\n## {f'irtsae.{prefix}'[:-1]}\n\n```{{eval-rst}}\n"
        for name in module.__all__:
            if inspect.isfunction(found := getattr(module, name)):
                text += f".. autofunction:: irtsae::{prefix}{name}\n\n"
            elif inspect.isclass(found) and not prefix:
                text += f".. autoclass:: irtsae::{name}\n   :members:\n\n"
        text += "```\n"
    text += "\n## Commands\n"
    for command in command_line.registered_commands:
        arguments = [str(command.name), "--help"]
        printed = CliRunner().invoke(command_line, arguments, prog_name="irtsae").output
        text += f"\n### irtsae {command.name}\n\n```text\n{printed}```\n"
    return text


def complete(app: Sphinx, name: str, source: list[str]) -> None:
    if name == root_doc:
        source[0] += menu(source[0])
    elif name == "docs/reference":
        source[0] = reference()


def add_index(app: Sphinx, error: Exception | None) -> None:
    if error is None:
        shutil.copy(Path(app.outdir) / "README.html", Path(app.outdir) / "index.html")


def setup(app: Sphinx) -> None:
    app.connect("source-read", complete)
    app.connect("build-finished", add_index)
