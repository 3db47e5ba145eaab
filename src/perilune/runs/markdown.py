"""Escapes text that a user wrote, such as a name, so that it cannot act as markup in a Markdown file."""

import html
import re

# An underscore within a word is no emphasis, so the names of settings stay readable.
_MARKUP = re.compile(r"[\\`*\[\]|$~]|(?<![^\W_])_|_(?![^\W_])")


def one_line(text: str) -> str:
    """The text with each run of white space or control characters as one space."""
    return " ".join("".join(each if each.isprintable() else " " for each in text).split())


def markdown_text(text: str) -> str:
    """The text on one line, escaped so that it renders as itself within a sentence or a table cell."""
    return _MARKUP.sub(r"\\\g<0>", html.escape(one_line(text), quote=False))
