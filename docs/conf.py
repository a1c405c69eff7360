"""The settings of the site: `./run sphinx-build -W docs output/site`."""

import wems_dolfinx

project, release = "wems_dolfinx", wems_dolfinx.__version__
author = copyright = "The wems_dolfinx authors"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme = "furo"

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3

default_role = "code"  # for the backticks in docstrings
autodoc_default_options = {"members": True}
autodoc_member_order = "bysource"
autodoc_typehints = "none"  # the docstrings name the types in words
napoleon_use_ivar = True
