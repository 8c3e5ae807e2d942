"""Build with ``sphinx-build -W docs docs/_build``."""

project = "sk-rminar"
author = "the sk-rminar developers"
copyright = f"2026, {author}"
extensions = ["myst_parser", "numpydoc", "sphinx.ext.autodoc"]
myst_heading_anchors = 3
exclude_patterns = ["_build"]
html_theme = "furo"
numpydoc_show_class_members = False
autodoc_typehints = "none"
autodoc_member_order = "bysource"
