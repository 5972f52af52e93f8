"""MkDocs hooks, which let the pages and docstrings stay plain text."""

import html
import re
import tomllib
from pathlib import Path

import griffe
from latex2mathml.converter import convert

_LIBRARY = Path(__file__).parents[1] / "symanntex_keras/inference/library"
_LEFT_SIDES = {"flow": "{}'", "map": "{}[k+1]", "curve": "{}", "field": "{}_t"}
_MATH = re.compile(r'<(div|span) class="arithmatex">\s*\\[(\[](.*?)\\[)\]]\s*</\1>', re.DOTALL)


class Doctests(griffe.Extension):
    """The docstrings say `Example:`, but only `Examples:` is shown as code."""

    def on_instance(self, *, obj: griffe.Object, **_: object) -> None:
        if obj.docstring:
            obj.docstring.value = obj.docstring.value.replace("\nExample:\n", "\nExamples:\n")


def on_page_markdown(markdown: str, **_: object) -> str:
    """List the library from its files, so that the manual cannot fall behind them."""
    return re.sub("<!-- library -->", lambda _: _library(), markdown)


def _library() -> str:
    files = {
        path.stem: tomllib.loads(path.read_text("utf-8"))["law"]
        for path in sorted(_LIBRARY.glob("*.toml"))
    }
    lines = [f"There are {sum(map(len, files.values()))}. A law may also serve other topics."]
    for topic, laws in files.items():
        lines += ["", f"### {topic.capitalize()}", "", "| Law | Equations | By topic |", "|-|-|-|"]
        lines += map(_row, laws)
    return "\n".join(lines)


def _row(law: dict) -> str:
    left = _LEFT_SIDES[law.get("kind", "flow")]
    equations = [f"`{left.format(name)} = {text}`" for name, text in law["equations"].items()]
    equations += [f"{key}: {', '.join(law[key])}" for key in ("inputs", "hidden") if key in law]
    names = [f"*{topic}:* {name}" for topic, name in law.get("topics", {}).items()]
    title = f"{law['name']} ({law.get('weight', 'common')})"
    return f"| {title} | {'<br>'.join(equations)} | {'<br>'.join(names)} |"


def on_page_content(content: str, **_: object) -> str:
    """Typeset `$...$` and `$$...$$` as MathML, so that the site needs no script from elsewhere."""

    def typeset(match: re.Match) -> str:
        latex = html.unescape(match[2]).replace("{aligned}", "{align*}")
        if match[1] == "span":
            return convert(latex)
        return f'<div style="overflow: auto hidden">{convert(latex, display="block")}</div>'

    return _MATH.sub(typeset, content)
