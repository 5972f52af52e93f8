"""MkDocs hooks, which let the pages and docstrings stay plain text."""

import html
import re

import griffe
from latex2mathml.converter import convert

_MATH = re.compile(r'<(div|span) class="arithmatex">\s*\\[(\[](.*?)\\[)\]]\s*</\1>', re.DOTALL)


class Doctests(griffe.Extension):
    """The docstrings say `Example:`, but only `Examples:` is shown as code."""

    def on_instance(self, *, obj: griffe.Object, **_: object) -> None:
        if obj.docstring:
            obj.docstring.value = obj.docstring.value.replace("\nExample:\n", "\nExamples:\n")


def on_page_content(content: str, **_: object) -> str:
    """Typeset `$...$` and `$$...$$` as MathML, so that the site needs no script from elsewhere."""

    def typeset(match: re.Match) -> str:
        latex = html.unescape(match[2]).replace("{aligned}", "{align*}")
        if match[1] == "span":
            return convert(latex)
        return f'<div style="overflow: auto hidden">{convert(latex, display="block")}</div>'

    return _MATH.sub(typeset, content)
