"""Sphinx configuration."""

import scsel

project = "scsel"
author = "The scsel developers"
copyright = "2026, the scsel developers"
release = scsel.__version__

extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.mathjax", "sphinx.ext.napoleon"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
autodoc_typehints = "none"
napoleon_use_rtype = False
exclude_patterns = ["_build"]
html_theme_options = {"page_width": "1150px"}
