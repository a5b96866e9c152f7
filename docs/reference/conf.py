"""Sphinx's settings for scripts/reference."""

from sphinx.application import Sphinx
from sphinx_markdown_builder.translator import PREDEFINED_ELEMENTS

PREDEFINED_ELEMENTS["abbreviation"] = None  # The * and / of a signature, as plain text.

root_doc = "reference"
extensions = ["sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx_markdown_builder"]
default_role = "py:obj"
add_module_names = False
autodoc_default_options = {"members": True, "inherited-members": "tuple,BaseException"}
autodoc_member_order = "alphabetical"
autodoc_mock_imports = ["dask", "distributed"]
autodoc_preserve_defaults = True
autodoc_typehints = "none"
markdown_anchor_signatures = True
smartquotes = False


def drop_example_headings(_app: object, _what: str, _name: str, _object: object, _options: object,
                          lines: list[str]) -> None:
    """In Markdown they would stand above the method that they belong to."""
    lines[:] = [line for line in lines if line != ".. rubric:: Example"]


def setup(app: Sphinx) -> None:
    app.connect("autodoc-process-docstring", drop_example_headings)
