"""Settings for the site, which `./run docs` builds. It needs no network."""

import sys
from pathlib import Path

from docutils import nodes
from sphinx import addnodes
from sphinx.application import Sphinx

sys.path.insert(0, str(Path(__file__).parent.parent))

import torch_coredpp
from torch_coredpp import evaluation

project = "torch_coredpp"
release = torch_coredpp.__version__

extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.autosummary", "sphinx.ext.napoleon"]
templates_path = ["_templates"]
exclude_patterns = ["_templates"]
default_role = "code"
# Only dashes are typeset. An argument such as "rbf" must keep the quotes that Python reads.
smartquotes_action = "D"
# Links to headings then work alike on the site and in the repository.
myst_heading_anchors = 3

# A type such as `Embeddings` expands to a long union, so the docstrings say it in words.
autodoc_typehints = "none"
autodoc_member_order = "bysource"
autodoc_preserve_defaults = True
autodoc_mock_imports = ["transformers"]
# macOS and Windows could not tell this page's file from that of the function `report`.
autosummary_filename_map = {
    "torch_coredpp.evaluation.Report": "torch_coredpp.evaluation.Report-class"
}
add_module_names = False
toc_object_entries_show_parents = "hide"
napoleon_numpy_docstring = False
napoleon_custom_sections = [("Attributes", "params_style")]
napoleon_use_rtype = False

html_theme = "furo"
html_title = f"{project} {release}"
html_static_path = ["_static"]
html_css_files = ["site.css"]
html_show_copyright = False
html_copy_source = False

# A table's cell of up to this many characters is a figure or a name, and stays on one line.
SHORT_CELL = 18
LINKED_NAMES = {name: f"torch_coredpp.{name}" for name in torch_coredpp.__all__}
for name in evaluation.__all__:
    LINKED_NAMES[f"evaluation.{name}"] = f"torch_coredpp.evaluation.{name}"


def link_public_names(app: Sphinx, doctree: nodes.document) -> None:
    """Link each public name in a guide to its reference, so the Markdown needs no markup for it."""
    if app.env.docname.startswith("generated/"):
        return
    for literal in list(doctree.findall(nodes.literal)):
        target = LINKED_NAMES.get(literal.astext())
        is_linked = isinstance(literal.parent, nodes.reference | addnodes.pending_xref)
        if target is None or is_linked or isinstance(literal.parent, nodes.title | nodes.inline):
            continue
        link = addnodes.pending_xref(refdomain="py", reftype="obj", reftarget=target)
        link += literal.deepcopy()
        literal.replace_self(link)


def mark_table_cells(app: Sphinx, doctree: nodes.document) -> None:
    """Tell the style sheet which cells hold a figure and which hold prose."""
    for body in doctree.findall(nodes.tbody):
        for cell in body.findall(nodes.entry):
            is_short = len(cell.astext()) <= SHORT_CELL
            cell["classes"].append("short" if is_short else "prose")


def skip_tuple_fields(app, what, name, member, skip, options) -> bool | None:
    """A named tuple's own docstring describes its fields, and Python's stand-in says nothing."""
    if str(member.__doc__).startswith("Alias for field number"):
        return True
    return None


def setup(app: Sphinx) -> None:
    """Called by Sphinx."""
    app.connect("doctree-read", link_public_names)
    app.connect("doctree-read", mark_table_cells)
    app.connect("autodoc-skip-member", skip_tuple_fields)
