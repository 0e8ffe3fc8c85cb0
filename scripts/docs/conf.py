"""Sphinx's settings. scripts/build_docs.py prepares the pages, and has run the notebooks already."""

from importlib.metadata import version as installed_version

project = html_title = "OTSynth for Python"
author = "the OTSynth for Python maintainers"
release = installed_version("otsynth_nb")
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx-mathjax-offline"]

nb_execution_mode = "off"
nb_merge_streams = True
myst_enable_extensions = ["dollarmath"]
myst_dmath_double_inline = True
myst_heading_anchors = 4

default_role = "code"
add_module_names = False
autodoc_member_order = "bysource"
autodoc_preserve_defaults = True
napoleon_use_ivar = True
napoleon_use_param = False
strip_signature_backslash = True  # keeps the underscore that ends a fitted attribute's name
python_maximum_signature_line_length = 90
python_use_unqualified_type_names = True
toc_object_entries_show_parents = "hide"

html_theme = "sphinx_book_theme"
html_static_path = ["static"]
html_css_files = ["site.css"]
html_copy_source = False
html_show_copyright = False
html_context = {"default_mode": "light"}  # the figures have white backgrounds
html_theme_options = {
    "use_download_button": False,
    "home_page_in_toc": True,
    "navbar_persistent": [],
    "collapse_navbar": True,  # a page lists its own neighbours, and not every source notebook
}
