"""MkDocs hooks, which let the pages and docstrings stay plain text."""

import html
import re

from latex2mathml.converter import convert

_MATH = re.compile(r'<(div|span) class="arithmatex">\s*\\[(\[](.*?)\\[)\]]\s*</\1>', re.DOTALL)


def on_page_content(content: str, **_: object) -> str:
    """Typeset `$...$` and `$$...$$` as MathML, so that the site needs no script from elsewhere."""

    def typeset(match: re.Match) -> str:
        latex = html.unescape(match[2]).replace("{aligned}", "{align*}")
        if match[1] == "span":
            return convert(latex)
        return f'<div style="overflow: auto hidden">{convert(latex, display="block")}</div>'

    return _MATH.sub(typeset, content)
