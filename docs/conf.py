"""Sphinx's settings. The source is the project's root, so the same links work in a clone."""

import re
from pathlib import Path

from docutils import nodes
from sphinx import addnodes

import neur2sp_jax

project, release = "neur2sp_jax", neur2sp_jax.__version__
root_doc = "docs/index"
include_patterns = ["README.md", "CHANGELOG.md", "docs/*.md", "experiments/README.md"]
exclude_patterns = [".*", "build", "runs", "tests"]

extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_heading_anchors = 4
myst_enable_extensions = ["dollarmath"]  # With the next line, formulas read as they do on GitHub.
myst_fence_as_directive = ["math"]
default_role = "literal"  # Docstrings quote code as Markdown does.
highlight_language = "text"
autodoc_member_order = "bysource"
autodoc_typehints = "none"
autodoc_preserve_defaults = True
napoleon_use_ivar = True

html_theme = "furo"
html_title = f"{project} {release}"
html_show_copyright = False
html_copy_source = False


def name_folders(app, tree):
    """A site can offer a file for download, but not a folder. So such a link becomes its text."""
    page = Path(app.env.doc2path(app.env.docname))
    for link in list(tree.findall(addnodes.pending_xref)):
        if link["reftype"] == "myst" and (page.parent / link["reftarget"]).is_dir():
            link.replace_self(nodes.literal(text=link.astext()))


def join_attributes(app, what, name, value, options, lines):
    """Attributes may share a line, as in `x, names: ...`, where Sphinx would read a type."""
    if what == "class":
        shared = re.compile(r"^ +\w+(, \w+)+:")
        lines[:] = [shared.sub(lambda names: names[0].replace(", ", "/"), line) for line in lines]


def write_entrance(app, error):
    """The site's own index leads to the manual's."""
    entrance = f'<!doctype html><meta http-equiv="refresh" content="0; url={root_doc}.html">\n'
    Path(app.outdir, "index.html").write_text(entrance)


def setup(app):
    app.connect("autodoc-process-docstring", join_attributes, priority=100)
    app.connect("doctree-read", name_folders)
    app.connect("build-finished", write_entrance)
