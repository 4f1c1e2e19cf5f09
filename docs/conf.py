"""Builds these pages and an API reference into a site that needs no network: `make docs`."""

import runpy
from pathlib import Path

from pygments.lexers.special import TextLexer

import qnexp

project, release = "qnexp", qnexp.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme, html_title, html_show_copyright = "furo", f"qnexp {release}", False
myst_heading_anchors = 4
autodoc_member_order, autodoc_typehints = "bysource", "none"
autodoc_default_options = {"members": True, "exclude-members": "model_config, model_post_init"}
autodoc_inherit_docstrings = False
napoleon_use_ivar = True
default_role = "code"


def _list_public_names(app, page, source):
    if page == "api":
        for name in sorted(qnexp.__all__, key=str.lower):
            value = getattr(qnexp, name)
            kind = "class" if isinstance(value, type) else "function"
            if getattr(value, "__name__", None) == name:
                source[0] += f"\n.. auto{kind}:: qnexp.{name}\n"
                source[0] += "   :inherited-members:\n" if name == "Result" else ""


def _add_tables_of_keys(app, page, source):
    if page == "keys":
        source[0] += runpy.run_path(str(Path(__file__).with_name("key_tables.py")))["page"]()


def setup(app):
    app.add_lexer("csv", TextLexer)
    app.connect("source-read", _list_public_names)
    app.connect("source-read", _add_tables_of_keys)
