"""Sphinx's settings for scripts/reference."""

root_doc = "reference"
extensions = ["sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx_markdown_builder"]
default_role = "py:obj"
add_module_names = False
autodoc_default_options = {"members": True, "inherited-members": "tuple,BaseException"}
autodoc_member_order = "alphabetical"
autodoc_mock_imports = ["dask", "distributed"]
autodoc_typehints = "none"
markdown_anchor_signatures = True
smartquotes = False
