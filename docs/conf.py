"""The site that `make docs` builds from the README, these pages and the notebooks."""

import re
import shutil
from pathlib import Path

from sphinx.application import Sphinx

import svjax
from svjax.models.protocol import KernelModel, SeriesModel

project, release = "svjax", svjax.__version__
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
root_doc = "README"
include_patterns = ["README.md", "CHANGELOG.md", "docs/**", "data/README.md", "notebooks/*.ipynb"]
exclude_patterns = [".*", "build"]

html_theme, html_title = "furo", f"svjax {release}"
html_show_copyright = html_copy_source = False
highlight_language = "text"
myst_heading_anchors = 3
nb_execution_mode = "off"  # the stored outputs are shown; `make test-docs` runs the notebooks
nb_output_folder = "build/notebooks"

default_role = "code"
autodoc_member_order = "bysource"
autodoc_typehints = "none"
autodoc_preserve_defaults = True
napoleon_use_ivar = True

# Members that serve svjax itself.
INTERNAL = {*dir(KernelModel), *dir(SeriesModel), "joint", "draws_repeats", "state_type"}
INTERNAL |= {"calls_libraries", "retuned", "learnt", "log_kernel", "log_constant", "typical_h"}
INTERNAL |= {"run", "scores", "scored", "update", "tree_flatten_with_keys", "tree_unflatten"}


def is_internal(app: Sphinx, owner: str, name: str, *_: object) -> bool | None:
    return True if owner == "class" and name in INTERNAL else None


def add_contents(app: Sphinx, name: str, source: list[str]) -> None:
    """The README's own links give the sidebar, so that there is one list of the pages."""
    if name != root_doc:
        return
    for caption, folder in {"Manual": "docs", "Notebooks": "notebooks", "Data": "data"}.items():
        links = rf"\]\(({folder}/[\w-]+)\.(?:md|rst|ipynb)\)"
        listed = source[0].partition("## Manual")[2]
        pages = "\n".join(dict.fromkeys(re.findall(links, listed)))
        source[0] += f"\n```{{toctree}}\n:hidden:\n:caption: {caption}\n\n{pages}\n```\n"
    source[0] += "\n```{toctree}\n:hidden:\n\nCHANGELOG\n```\n"


def add_index(app: Sphinx, error: Exception | None) -> None:
    if error is None:
        shutil.copy(Path(app.outdir, "README.html"), Path(app.outdir, "index.html"))


def setup(app: Sphinx) -> None:
    app.connect("autodoc-skip-member", is_internal)
    app.connect("source-read", add_contents)
    app.connect("build-finished", add_index)
