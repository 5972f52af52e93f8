"""LaTeX that amsmath, MathJax and Matplotlib all typeset."""

import re
import unicodedata

import sympy as sp

from symanntex_keras.symbolic.parser import spelling
from symanntex_keras.symbolic.printing import Printer
from symanntex_keras.symbolic.spatial.partials import Partial

# The letters that LaTeX has commands for. Unicode spells lambda without its b.
GREEK = {
    letter: (str.lower if letter.islower() else str.title)(
        unicodedata.name(letter).split()[-1].replace("LAMDA", "LAMBDA")
    )
    for letter in "αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΦΨΩ"
}
_ESCAPES = {
    **{letter: rf"{{\{word}}}" for letter, word in GREEK.items()},
    **{character: "\\" + character for character in "$%_#{} "},
    "&": r"\&",
    "\\": r"{\backslash}",
    "^": r"{\wedge}",
    "~": r"{\sim}",
    "°": r"{}^{\circ}{}",
    "µ": r"{\mu}",
}
_UPRIGHT = {"exp", "sin", "cos", "tanh", "log"}


class LatexPrinter(Printer):
    """The printer's layout in LaTeX. No character of a name is read as a command."""

    def name(self, name: str) -> str:
        if name.endswith("_dot") and _is_letter(name[:-4]):
            return rf"\dot{{{self.name(name[:-4])}}}"
        indexed = re.fullmatch(r"([^\W\d_]+)_?([0-9]+)", name)
        if indexed and _is_letter(indexed[1]):
            return f"{self.name(indexed[1])}_{{{indexed[2]}}}"
        if _is_letter(name):
            return rf"{{\{name}}}" if name in GREEK.values() else _escape(name)
        text = rf"\mathrm{{{''.join(map(_escape, name))}}}"
        return text if name.isidentifier() or spelling(name) == name else rf"\left[{text}\right]"

    def number(self, value: sp.Expr) -> str:
        if value is sp.pi:
            return r"\pi"
        if value.is_Rational and value.q != 1:
            return rf"\frac{{{value.p}}}{{{value.q}}}"
        mantissa, _, exponent = super().number(value).partition("e")
        return rf"{mantissa} \times 10^{{{exponent}}}" if exponent else mantissa

    def group(self, text: str) -> str:
        return rf"\left({text}\right)"

    def times(self, factors: list[str]) -> str:
        words = any(factor.startswith(r"\mathrm") for factor in factors)
        return (r"\;" if words else r"\,").join(factors)

    def fraction(self, above: list[sp.Expr], below: list[sp.Expr]) -> str:
        top, bottom = (
            self.sum(side[0], inner=True) if len(side) == 1 else self.product(side)
            for side in (above, below)
        )
        return rf"\frac{{{top}}}{{{bottom}}}"

    def power(self, expr: sp.Pow) -> str:
        base = self.tight(expr.base)
        if expr.base.is_Function and expr.base.func is not sp.Abs:
            base = self.group(base)
        return f"{base}^{{{self.sum(expr.exp, inner=True)}}}"

    def function(self, name: str, argument: sp.Expr) -> str:
        inside = self.sum(argument, inner=True)
        if name == "sqrt":
            return rf"\sqrt{{{inside}}}"
        if name == "abs":
            return rf"\left|{inside}\right|"
        head = f"\\{name}" if name in _UPRIGHT else rf"\mathrm{{{''.join(map(_escape, name))}}}"
        return head + self.group(inside)

    def foreign(self, expr: sp.Expr) -> str:
        if len(expr.args) == 1 and isinstance(expr.args[0], sp.Expr):
            return self.function(str(expr.func), expr.args[0])
        return sp.latex(expr, symbol_names={s: self.variable(s.name) for s in expr.free_symbols})

    def derivative(self, name: str, time: str) -> str:
        return rf"\frac{{d{self.name(name)}}}{{d{self.name(time)}}}"

    def partial_in_time(self, name: str, time: str) -> str:
        return rf"\frac{{\partial {self.name(name)}}}{{\partial {self.name(time)}}}"

    def partial(self, partial: Partial) -> str:
        field, gap = self.name(partial.field), "" if all(map(_is_letter, partial.axes)) else r"\,"
        base = f"{{{field}}}" if "_" in field else field  # LaTeX refuses a double subscript.
        return f"{base}_{{{gap.join(map(self.name, partial.axes))}}}"


def _is_letter(name: str) -> bool:
    return name in GREEK or name in GREEK.values() or bool(re.fullmatch("[A-Za-z]", name))


def _escape(character: str) -> str:
    if character in _ESCAPES:
        return _ESCAPES[character]
    if unicodedata.category(character)[0] in "CZ":
        return r"\ "
    return character if character.isalnum() and character.isascii() else rf"\text{{{character}}}"
