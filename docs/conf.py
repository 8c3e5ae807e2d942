"""Build with ``sphinx-build -W docs docs/_build``, which also runs every example."""

import sys
from importlib.metadata import version as installed_version
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tools"))

project = "sk-rminar"
author = "the sk-rminar developers"
copyright = f"2026, {author}"
release = installed_version(project)
extensions = ["myst_parser", "numpydoc", "sphinx.ext.autodoc", "manual"]
myst_heading_anchors = 3
exclude_patterns = ["_build"]
html_theme = "furo"
numpydoc_show_class_members = False
autodoc_typehints = "none"
autodoc_member_order = "bysource"


def _skip_routing(app, what, name, *_):
    """scikit-learn adds these methods to every estimator, with links into its own manual."""
    return True if name.startswith("set_") and name.endswith("_request") else None


def setup(app):
    app.connect("autodoc-skip-member", _skip_routing)
