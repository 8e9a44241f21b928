"""Sphinx settings. Build with `sphinx-build -W docs docs/_build`."""

import kbalstats

project = "kbalstats"
author = copyright = "The kbalstats developers"
release = kbalstats.__version__

extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
exclude_patterns = ["_build"]
html_theme = "furo"
default_role = "literal"
myst_heading_anchors = 3
autodoc_member_order = "bysource"
autodoc_typehints = "none"
napoleon_use_ivar = True
