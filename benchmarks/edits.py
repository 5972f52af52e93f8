"""Small changes to a copy of the estimator's source, each of which switches something off."""

import ast
import shutil
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

PACKAGE = Path(__file__).resolve().parents[1] / "symanntex_keras"


class Edit(NamedTuple):
    module: str  # no two modules of the estimator share a name
    marks: tuple[str, ...]  # texts that stand in the functions whose behaviour changes
    apply: Callable[[str], str]

    @property
    def path(self):
        (path,) = (PACKAGE / "discovery").rglob(f"{self.module}.py")
        return path

    def functions(self):
        """The names of the functions that a fit must call for the edit to matter."""
        text = self.path.read_text("utf-8")
        self.apply(text)
        lines = text.splitlines(keepends=True)
        return {
            node.name
            for node in ast.walk(ast.parse(text))
            if isinstance(node, ast.FunctionDef)
            and any(m in "".join(lines[node.lineno - 1 : node.end_lineno]) for m in self.marks)
        }


def swap(module, old, new):
    """Replace a text that stands once."""

    def apply(text):
        if text.count(old) != 1:
            raise ValueError(f"{old!r} stands {text.count(old)} times in {module}.py.")
        return text.replace(old, new)

    return Edit(module, (old,), apply)


def setting(module, **values):
    """Give constants other values."""

    def apply(text):
        for name, value in values.items():
            node = _only(text, module, ast.Assign, lambda node, name=name: _assigns(node, name))
            text = _with_lines(text, node.end_lineno, node.end_lineno, f"{name} = {value!r}")
        return text

    return Edit(module, tuple(values), apply)


def skip(module, start):
    """Leave out the statement that starts with a text."""

    def apply(text):
        lines = text.splitlines()

        def starts(node):
            return lines[node.lineno - 1][node.col_offset :].startswith(start)

        node = _only(text, module, ast.stmt, starts)
        yields = any(isinstance(each, ast.Yield | ast.YieldFrom) for each in ast.walk(node))
        line = " " * node.col_offset + ("yield from ()" if yields else "pass")
        return _with_lines(text, node.lineno - 1, node.end_lineno, line)

    return Edit(module, (start,), apply)


def returns(module, function, result):
    """Replace a function's body."""

    def apply(text):
        node = _only(text, module, ast.FunctionDef, lambda node: node.name == function)
        line = " " * node.body[0].col_offset + f"return {result}"
        return _with_lines(text, node.body[0].lineno - 1, node.end_lineno, line)

    return Edit(module, (f"def {function}(",), apply)


def copy_with(edits, folder):
    """Write the package into a folder, with these edits made."""
    copy = shutil.copytree(PACKAGE, Path(folder) / PACKAGE.name)
    for edit in edits:
        path = copy / edit.path.relative_to(PACKAGE)
        path.write_text(edit.apply(path.read_text("utf-8")), "utf-8")


def _assigns(node, name):
    names = (each.id for each in ast.walk(node.targets[0]) if isinstance(each, ast.Name))
    return node.col_offset == 0 and name in names


def _only(text, module, kind, test):
    nodes = [node for node in ast.walk(ast.parse(text)) if isinstance(node, kind) and test(node)]
    if len(nodes) != 1:
        raise ValueError(f"An edit of {module}.py matches {len(nodes)} statements.")
    return nodes[0]


def _with_lines(text, start, end, line):
    lines = text.splitlines()
    return "\n".join([*lines[:start], line, *lines[end:], ""])
