"""Expressions as text that people read and that the parser reads back. Nothing is rounded."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import sympy as sp
from sympy.core.function import AppliedUndef

from symanntex_keras.symbolic import tree
from symanntex_keras.symbolic.delays import is_delayed
from symanntex_keras.symbolic.parser import spelling
from symanntex_keras.symbolic.spatial.partials import Partial, partials_in

if TYPE_CHECKING:
    from symanntex_keras.symbolic.equations import Equations

# A function sorts after the products of up to three states, as a physicist would write it.
FUNCTION_SIZE = 3


def format_expression(expr: sp.Expr, names: Sequence[str] = ()) -> str:
    """Write an expression with its simplest terms first, and variables in the order of `names`.

    Example:
        >>> x, y, z = sp.symbols("x y z")
        >>> format_expression(x * y - sp.Rational(8, 3) * z)
        '-8/3 z + x y'
    """
    return Printer(names).sum(tree.rebuild(sp.Add(expr, evaluate=False), {}))


class Printer:
    """The layout of a formula. The methods from `name` on are the notation, here plain text."""

    def __init__(
        self, names: Sequence[str] = (), *, step: str = "", partials: Sequence[Partial] = ()
    ) -> None:
        self.partials = {partial.label: partial for partial in partials}
        self.places = {name: place for place, name in enumerate([*names, *self.partials])}
        self.step = step

    @classmethod
    def of(cls, equations: "Equations", *, step: str = "") -> "Printer":
        """A printer that knows the variables of some equations, and their order."""
        partials = partials_in(equations.sympy(), equations.names, equations.space)
        variables = [*equations.names, *equations.inputs, *equations.space]
        return cls(variables, step=step, partials=partials)

    @classmethod
    def lines(cls, equations: "Equations") -> list[tuple[str, list[str]]]:
        """Each equation as its left side and the terms of its right side."""
        stepping = equations.discrete and equations.targets is None
        printer = cls.of(equations, step="[k]" if stepping else "")
        terms = map(printer.terms, equations.sympy())
        return list(zip(printer.left_sides(equations), terms, strict=True))

    def left_sides(self, equations: "Equations") -> list[str]:
        """What each expression equals."""
        if equations.targets is not None:
            return [self.name(name) for name in equations.targets]
        if equations.discrete:
            return [f"{self.name(name)}[k+1]" for name in equations.names]
        write = self.partial_in_time if equations.space else self.derivative
        return [write(name, equations.time or "t") for name in equations.names]

    def terms(self, expr: sp.Expr, *, inner: bool = False) -> list[str]:
        """The terms of a sum, each after the first with its sign."""
        terms = sorted(sp.Add.make_args(expr), key=self._simplicity)
        if inner:  # t - 1900 reads better than -1900 + t.
            first = next((i for i, term in enumerate(terms) if _coefficient(term) > 0), 0)
            terms.insert(0, terms.pop(first))
        signs = ["- " if _coefficient(term) < 0 else "+ " for term in terms]
        signs[0] = signs[0].strip("+ ")
        return [sign + self._magnitude(term) for sign, term in zip(signs, terms, strict=True)]

    def sum(self, expr: sp.Expr, *, inner: bool = False) -> str:
        return " ".join(self.terms(expr, inner=inner))

    def _magnitude(self, term: sp.Expr) -> str:
        coefficient = abs(_coefficient(term))
        above, below = [], []
        for factor in sorted(sp.Mul.make_args(term), key=self._factor_order):
            if factor.is_Pow and factor.exp.is_Number and factor.exp < 0:
                below.append(tree.power(factor.base, -factor.exp))
            elif not factor.is_Number:
                above.append(factor)
        share = coefficient.is_Rational and coefficient.p == 1 and any(f.is_Add for f in above)
        if share or (below and coefficient.is_Rational):
            below = [sp.Integer(coefficient.q)] * (coefficient.q != 1) + below
            coefficient = sp.Integer(coefficient.p)
        if coefficient != 1 or not above:
            above.insert(0, coefficient)
        return self.fraction(above, below) if below else self.product(above)

    def product(self, factors: list[sp.Expr]) -> str:
        texts = [self._factor(factor) for factor in factors]
        # Side by side, 3 and 2^x would read as 32^x.
        later = [self.group(text) if text[0].isdigit() else text for text in texts[1:]]
        return self.times([texts[0], *later])

    def _factor(self, expr: sp.Expr) -> str:
        if expr.is_Symbol and expr.name in self.partials:
            return self.partial(self.partials[expr.name])
        if expr.is_Symbol:
            return self.variable(expr.name)
        if expr.is_Atom:
            return self.number(expr)
        if expr.is_Add or expr.is_Mul:
            return self.group(self.sum(expr, inner=True))
        if expr.is_Pow:
            return self.function("sqrt", expr.base) if expr.exp is sp.S.Half else self.power(expr)
        if is_delayed(expr, self.places):
            return self.name(expr.name) + self.group(self.sum(expr.args[0], inner=True))
        known = tree.as_call(expr)
        return self.function(known[0].name, known[1]) if known else self.foreign(expr)

    def tight(self, expr: sp.Expr) -> str:
        """An operand of a power, in parentheses unless it is one piece."""
        if expr.is_Number:
            whole = expr >= 0 and (expr.is_Integer or (expr.is_Float and 1e-4 <= expr < 1e6))
        else:
            whole = not (expr.is_Add or expr.is_Mul or expr.is_Pow)
        return self._factor(expr) if whole else self.group(self.sum(expr, inner=True))

    def _simplicity(self, expr: sp.Expr) -> tuple:
        # A delayed variable sorts as the variable does, and just after it.
        past = {call for call in expr.atoms(AppliedUndef) if is_delayed(call, self.places)}
        expr = tree.replace(expr, {call: tree.symbol(call.name) for call in past})
        places = [(self.places.get(s.name, len(self.places)), s.name) for s in _symbols(expr)]
        return _size(expr), sorted(places), len(past)

    def _factor_order(self, factor: sp.Expr) -> tuple:
        base = factor.base if factor.is_Pow and factor.exp.is_Number else factor
        # A derivative in space comes after its coefficient, as in (1 + x) u_xx.
        return base.is_Symbol and base.name in self.partials, self._simplicity(base)

    def name(self, name: str) -> str:
        return spelling(name)

    def variable(self, name: str) -> str:
        return self.name(name) + self.step

    def number(self, value: sp.Expr) -> str:
        return tree.digits(float(value)) if value.is_Float else str(value)

    def group(self, text: str) -> str:
        return f"({text})"

    def times(self, factors: list[str]) -> str:
        return " ".join(factors)

    def fraction(self, above: list[sp.Expr], below: list[sp.Expr]) -> str:
        bottom = self.product(below)
        return f"{self.product(above)}/{self.group(bottom) if len(below) > 1 else bottom}"

    def power(self, expr: sp.Pow) -> str:
        return f"{self.tight(expr.base)}^{self.tight(expr.exp)}"

    def function(self, name: str, argument: sp.Expr) -> str:
        return f"{name}({self.sum(argument, inner=True)})"

    def foreign(self, expr: sp.Expr) -> str:
        """A SymPy function that no registered operator stands for."""
        if not all(isinstance(argument, sp.Expr) for argument in expr.args):
            return str(expr)
        return f"{expr.func}({', '.join(self.sum(part, inner=True) for part in expr.args)})"

    def derivative(self, name: str, time: str) -> str:
        return f"d{self.name(name)}/d{self.name(time)}"

    def partial_in_time(self, name: str, time: str) -> str:
        return self.derivative(name, time)

    def partial(self, partial: Partial) -> str:
        return self.name(partial.label)


def _coefficient(term: sp.Expr) -> sp.Expr:
    first = sp.Mul.make_args(term)[0]
    return first if first.is_Number else sp.S.One


def _symbols(expr: sp.Expr) -> list[sp.Symbol]:
    """Every use of a symbol, with x^2 as two, so that x^2 sorts before x y."""
    if expr.is_Pow and expr.exp.is_Integer and 1 < expr.exp <= FUNCTION_SIZE and expr.base.is_Atom:
        return _symbols(expr.base) * int(expr.exp)
    return [expr] if expr.is_Symbol else [used for part in expr.args for used in _symbols(part)]


def _size(expr: sp.Expr) -> float:
    """The degree of a monomial, and more for anything else."""
    if expr.is_Atom:
        return float(expr.is_Symbol)
    if expr.is_Pow and expr.exp.is_Integer and expr.exp > 0:
        return _size(expr.base) * float(expr.exp)
    inside = sum(map(_size, expr.args))
    return inside + FUNCTION_SIZE if inside and not expr.is_Mul else inside
