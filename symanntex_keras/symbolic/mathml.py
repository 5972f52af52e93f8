"""MathML, which browsers typeset with no script, font file or network."""

import re
from html import escape
from typing import TYPE_CHECKING

import sympy as sp

from symanntex_keras.symbolic.printing import Printer
from symanntex_keras.symbolic.spatial.partials import Partial

if TYPE_CHECKING:
    from symanntex_keras.symbolic.equations import Equations

_SPACE = '<mspace width="0.2em"></mspace>'
_SIGNS = {"- ": '<mo form="infix">−</mo>', "+ ": '<mo form="infix">+</mo>', "-": "<mo>−</mo>"}


class MathMLPrinter(Printer):
    """The printer's layout in MathML. No character of a name is read as markup."""

    def left_sides(self, equations: "Equations") -> list[str]:
        if equations.discrete and equations.targets is None:
            return [f"<msub>{self.name(name)}<mi>k+1</mi></msub>" for name in equations.names]
        return super().left_sides(equations)

    def terms(self, expr: sp.Expr, *, inner: bool = False) -> list[str]:
        terms = super().terms(expr, inner=inner)
        return [re.sub(r"^[-+] ?", lambda sign: _SIGNS[sign[0]], term) for term in terms]

    def name(self, name: str) -> str:
        if name.endswith("_dot") and len(name) == len("x_dot"):
            return f'<mover accent="true">{self.name(name[0])}<mo>˙</mo></mover>'
        if indexed := re.fullmatch(r"([^\W\d_])_?([0-9]+)", name):
            return f"<msub><mi>{indexed[1]}</mi><mn>{indexed[2]}</mn></msub>"
        return f"<mi>{name}</mi>" if name.isidentifier() else _text(super().name(name))

    def variable(self, name: str) -> str:
        return f"<msub>{self.name(name)}<mi>k</mi></msub>" if self.step else self.name(name)

    def number(self, value: sp.Expr) -> str:
        if value.is_Rational and value.q != 1:
            return f"<mfrac><mn>{value.p}</mn><mn>{value.q}</mn></mfrac>"
        if not value.is_Number:
            return "<mi>π</mi>" if value is sp.pi else _text(str(value))
        mantissa, _, exponent = super().number(value).replace("-", "−").partition("e")
        power = f"<mo>×</mo><msup><mn>10</mn><mn>{exponent}</mn></msup>"
        return f"<mn>{mantissa}</mn>" + power * bool(exponent)

    def group(self, text: str) -> str:
        return _fenced("(", text, ")")

    def times(self, factors: list[str]) -> str:
        return _SPACE.join(factors)

    def fraction(self, above: list[sp.Expr], below: list[sp.Expr]) -> str:
        top, bottom = (
            self.sum(side[0], inner=True) if len(side) == 1 else self.product(side)
            for side in (above, below)
        )
        return f"<mfrac><mrow>{top}</mrow><mrow>{bottom}</mrow></mfrac>"

    def power(self, expr: sp.Pow) -> str:
        base, exponent = self.tight(expr.base), self.sum(expr.exp, inner=True)
        return f"<msup><mrow>{base}</mrow><mrow>{exponent}</mrow></msup>"

    def function(self, name: str, argument: sp.Expr) -> str:
        inside = self.sum(argument, inner=True)
        if name == "sqrt":
            return f"<msqrt>{inside}</msqrt>"
        return _fenced("|", inside, "|") if name == "abs" else _text(name) + self.group(inside)

    def foreign(self, expr: sp.Expr) -> str:
        return _text(Printer().foreign(expr))

    def derivative(self, name: str, time: str, sign: str = "d") -> str:
        top, bottom = (
            f"<mrow><mi>{sign}</mi>{_SPACE * (len(each) > 1)}{self.name(each)}</mrow>"
            for each in (name, time)
        )
        return f"<mfrac>{top}{bottom}</mfrac>"

    def partial_in_time(self, name: str, time: str) -> str:
        return self.derivative(name, time, "∂")

    def partial(self, partial: Partial) -> str:
        gap = _SPACE * any(len(axis) > 1 for axis in partial.axes)
        axes = gap.join(map(self.name, partial.axes))
        return f"<msub>{self.name(partial.field)}<mrow>{axes}</mrow></msub>"


def _fenced(left: str, inside: str, right: str) -> str:
    tall = "true" if "<mfrac>" in inside else "false"
    opening, closing = (
        f'<mo stretchy="{tall}" lspace="0" rspace="0">{mark}</mo>' for mark in (left, right)
    )
    return f"<mrow>{opening}<mrow>{inside}</mrow>{closing}</mrow>"


def _text(text: str) -> str:
    return f"<mtext>{escape(text)}</mtext>"
