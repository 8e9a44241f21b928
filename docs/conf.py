"""Sphinx settings. Build with `sphinx-build -W docs docs/_build`."""

import os

import kbalstats

project = "kbalstats"
author = copyright = "The kbalstats developers"
release = kbalstats.__version__

extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
exclude_patterns = ["_build"]
html_theme = "furo"
html_static_path = html_css_files = ["output.css"]
default_role = "literal"
myst_heading_anchors = 3
# Each page is plain Markdown, whose Python blocks are run to show their output.
# Blocks marked sh or bash would be run too, so commands are marked shell.
nb_custom_formats = {".md": ["jupytext.reads", {"fmt": "md"}]}
nb_execution_mode = "force"
nb_execution_in_temp = nb_execution_raise_on_error = nb_merge_streams = True
nb_execution_timeout = 300
nb_output_stderr = "remove"  # progress bars
# A backend that was set outside would hide the figures.
os.environ["MPLBACKEND"] = "module://matplotlib_inline.backend_inline"
autodoc_member_order = "bysource"
autodoc_typehints = "none"
napoleon_use_ivar = True
