"""Sphinx's settings for `make docs`.

The source folder is the repository's root, so the same links work in a clone and on the site.
"""

import pairgee_spark

project = "pairgee-spark"
release = pairgee_spark.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]

root_doc = "docs/index"
include_patterns = ["README.md", "CONTRIBUTING.md", "docs/*.md", "docs/*.rst"]
myst_heading_anchors = 4
smartquotes = False  # --set is a flag, and no dash

default_role = "code"  # `name` in a docstring
autodoc_member_order = "bysource"
autodoc_typehints = "description"
autodoc_typehints_description_target = "documented_params"
napoleon_numpy_docstring = False
napoleon_use_ivar = True
toc_object_entries_show_parents = "hide"
maximum_signature_line_length = 80

html_theme = "furo"
html_title = f"{project} {release}"
html_extra_path = ["index.html"]
html_static_path = html_css_files = ["phone.css"]
html_show_copyright = html_copy_source = False
html_show_search_summary = False  # a page on disk may not fetch the others for their excerpts
