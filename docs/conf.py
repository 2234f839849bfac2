"""Sphinx's settings. Build the site with `make docs`."""

import jaxcontract

project, release = "jaxcontract", jaxcontract.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
exclude_patterns = ["_build"]
html_theme, html_title, html_show_copyright = "furo", "jaxcontract", False
myst_heading_anchors = 3
default_role = "literal"
autodoc_member_order = "bysource"
autodoc_typehints = "none"  # the docstrings give shapes, which say more
toc_object_entries_show_parents = "hide"
