"""The site, which `make docs` builds from the README, these pages and the notebooks."""

import re
import shutil
from pathlib import Path
from typing import Any

import rla

project = "rla"
release = rla.__version__
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]

# The source folder is the repository's root, so that the same links work there and on the site.
root_doc = "README"
include_patterns = ["README.md", "docs/*.md", "docs/reference/*.rst", "notebooks/*.ipynb"]
myst_heading_anchors = 3
nb_execution_mode = "off"  # The tests run them.

default_role = "py:obj"
autodoc_default_options = {"members": True, "member-order": "bysource"}
autodoc_inherit_docstrings = False
autodoc_typehints = "none"
napoleon_custom_sections = [("Attributes", "params_style")]
napoleon_use_param = False
napoleon_use_rtype = False
toc_object_entries_show_parents = "hide"

smartquotes = False  # Quoted options are code.
html_theme = "furo"
html_title = f"rla {release}"
html_static_path, html_css_files = ["static"], ["tables.css"]
html_show_copyright = False
html_copy_source = False


def _add_contents(app: Any, name: str, source: list[str]) -> None:
    """Make the sidebar from the README's sections that list pages."""
    if name != root_doc:
        return
    for caption in ("Manual", "Notebooks", "Reference"):
        section = source[0].split(f"\n## {caption}\n")[1].split("\n## ")[0]
        pages = re.findall(r"\]\(((?:docs|notebooks)/[\w/-]+)\.\w+\)", section)
        lines = ["```{toctree}", ":hidden:", f":caption: {caption}", *pages, "```"]
        source[0] += "\n" + "\n".join(lines) + "\n"


def _is_plumbing(app: Any, what: str, name: str, *rest: Any) -> bool | None:
    """Leave out the methods that scikit-learn adds for routing metadata."""
    return True if name.endswith("_request") else None


def _add_index(app: Any, error: Exception | None) -> None:
    if error is None:
        shutil.copy(Path(app.outdir, f"{root_doc}.html"), Path(app.outdir, "index.html"))


def setup(app: Any) -> None:
    app.connect("source-read", _add_contents)
    app.connect("autodoc-skip-member", _is_plumbing)
    app.connect("build-finished", _add_index)
