"""Sphinx's settings for the manual. `make docs` builds it, and docs/writing.md says how to add a page."""

import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1]))
sys.path.insert(0, str(Path(__file__).parent / "_site"))

from firefly_mpi.version import VERSION

project = "firefly-mpi"
author = "The firefly-mpi developers"
version = release = VERSION

extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "plain_pages", "mathml"]
exclude_patterns = ["_site"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 4

autodoc_member_order = "bysource"
autodoc_typehints = "none"
# Docstrings write `name` for code, as Markdown does.
default_role = "literal"
napoleon_use_ivar = True

html_theme = "furo"
html_title = f"firefly-mpi {VERSION}"
html_math_renderer = "mathml"
html_static_path = ["_site/manual.css"]
html_css_files = ["manual.css"]
html_show_copyright = False
html_copy_source = False
