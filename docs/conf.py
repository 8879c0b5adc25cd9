"""Sphinx settings. The build needs no network, so there is no intersphinx."""

import os

from docutils import nodes
from sphinx.util.docutils import SphinxDirective

import pint_jitter
from pint_jitter.cli import jpat, main

project = "pint-jitter"
author = "the pint-jitter developers"
copyright = f"2026, {author}"
release = version = pint_jitter.__version__

extensions = ["myst_parser", "numpydoc", "sphinx.ext.autodoc"]
myst_heading_anchors = 3
smartquotes = False  # it would turn the dashes of --model into one
default_role = "py:obj"

autodoc_member_order = "bysource"
autodoc_mock_imports = ["enterprise"]
autodoc_typehints = "none"
numpydoc_show_class_members = False
# Every parameter and result is described, under its right name and in order, with a type.
numpydoc_validation_checks = {"GL06", "GL07", "GL08", "PR02", "PR03", "PR04", "PR07", "RT03"}

html_theme = "furo"
html_title = f"pint-jitter {release}"


class CommandHelp(SphinxDirective):
    """What the parsers print for jpat and for each command of pint-jitter, a section each."""

    def run(self):
        os.environ["COLUMNS"] = "86"  # argparse wraps to the terminal, if there is one
        (commands,) = main.make_parser()._subparsers._group_actions
        pages = {parser.prog: parser.format_help() for parser in commands.choices.values()}
        sections = []
        for name, text in {"jpat": jpat.HELP, **pages}.items():
            section = nodes.section(ids=[nodes.make_id(name)])
            section += [nodes.title(text=name), nodes.literal_block(text, text, language="text")]
            sections.append(section)
        return sections


def setup(app):
    app.add_directive("command-help", CommandHelp)
