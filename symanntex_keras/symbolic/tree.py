"""Build SymPy expressions that stay as they were written.

SymPy's own arithmetic turns `exp(-0.7 (t - 1900))` into `4e577 exp(-0.7 t)`, which no float can
hold, and can be kept busy without end by a short text. These constructors only flatten, fold
plain numbers and put arguments in SymPy's order, so equal models have equal trees.
"""

import math
from collections.abc import Iterable, Mapping
from functools import cmp_to_key, lru_cache

import sympy as sp

from symanntex_keras.operators import OPERATORS, Operator, readable

# Whole numbers and fractions stay exact up to here; beyond it a float is as good, and bounded.
LARGEST_EXACT = 10**18
# From a million up, trailing zeros are easier to read as an exponent.
LONGEST_PLAIN = 6

_PLACEHOLDER = sp.Dummy("x", real=True)
_SYMPY_ORDER = cmp_to_key(sp.Basic.compare)


def symbol(name: str) -> sp.Symbol:
    """The symbol that stands for a name everywhere in the library."""
    return sp.Symbol(name, real=True)


def digits(value: float) -> str:
    """The shortest text that reads back as the same float."""
    text = repr(value).removesuffix(".0")
    whole = text.lstrip("-")
    if whole.isdigit() and len(whole) > LONGEST_PLAIN and whole.endswith("000"):
        text = f"{value:.{len(whole.rstrip('0')) - 1}e}"
    mantissa, _, exponent = text.partition("e")
    return f"{mantissa}e{int(exponent)}" if exponent else mantissa


def number(value: float | sp.Expr) -> sp.Expr:
    """An exact number as it is, and any other as a float64; 2.0 becomes 2."""
    if isinstance(value, sp.Rational) and max(abs(value.p), value.q) <= LARGEST_EXACT:
        return value
    if isinstance(value, sp.Float) and value._prec < 53:
        value = float(str(value))  # Float(0.1, 3) means 0.1, not its nearest 13 bits.
    value = float(value)
    if not math.isfinite(value):
        raise ValueError("A number in the expression is not finite, or is beyond 1.8e308.")
    text = digits(value)
    return sp.Integer(text) if text.lstrip("-").isdigit() else sp.Float(value)


def add(*terms: sp.Expr) -> sp.Expr:
    """The sum of terms."""
    return _gather(sp.Add, terms)


def multiply(*factors: sp.Expr) -> sp.Expr:
    """The product of factors, never multiplied out."""
    return _gather(sp.Mul, factors)


def power(base: sp.Expr, exponent: sp.Expr) -> sp.Expr:
    """The power of a base; an exponent of -1 divides."""
    if exponent == 1:
        return base
    if base.is_Number and exponent.is_Number:
        return _power_of_numbers(base, exponent)
    if exponent == -1 and base.is_Mul:
        return multiply(*(power(factor, exponent) for factor in base.args))
    if exponent == -1 and base.is_Pow and base.exp.is_Number:
        return power(base.base, -base.exp)
    return sp.Pow(base, exponent, evaluate=False)


def call(operator: Operator, argument: sp.Expr) -> sp.Expr:
    """An operator applied to an argument."""
    return rebuild(_template(operator), {_PLACEHOLDER.name: argument})


def as_call(expr: sp.Expr) -> tuple[Operator, sp.Expr] | None:
    """The operator and argument of a function that the table of operators knows."""
    if expr.func is sp.Max and len(expr.args) == 2 and sp.S.Zero in expr.args:
        return OPERATORS["relu"], expr.args[expr.args[0] == 0]
    for operator in readable().values():
        template = _template(operator)
        if template.func == expr.func and template.args == (_PLACEHOLDER,):
            return operator, expr.args[0]
    return None


def rebuild(expr: sp.Expr, values: Mapping[str, sp.Expr]) -> sp.Expr:
    """Put an expression in this module's form, with symbols replaced by name from `values`."""
    if expr.is_Symbol:
        return values.get(expr.name, expr)
    if expr is sp.E:
        return sp.exp(1, evaluate=False)
    if expr is sp.pi:
        return expr
    if expr.is_Number or expr.is_NumberSymbol:
        return number(expr)
    if expr.is_Atom:
        raise ValueError(f"An expression must be real and finite, but one contains {expr}.")
    if not all(isinstance(argument, sp.Expr) for argument in expr.args):
        return expr.xreplace({old: values.get(old.name, old) for old in expr.free_symbols})
    return assemble(expr.func, [rebuild(argument, values) for argument in expr.args])


def replace(expr: sp.Expr, parts: Mapping[sp.Expr, sp.Expr]) -> sp.Expr:
    """Put other expressions in place of whole parts, and leave the rest as it was written."""
    if not parts or not expr.args:
        return parts.get(expr, expr)
    if expr in parts or not all(isinstance(argument, sp.Expr) for argument in expr.args):
        return expr.xreplace(parts)
    return assemble(expr.func, [replace(argument, parts) for argument in expr.args])


def assemble(head: type, arguments: list[sp.Expr]) -> sp.Expr:
    """One node from its SymPy class and its finished arguments."""
    if head is sp.Add or head is sp.Mul:
        return _gather(head, arguments)
    if head is sp.Pow:
        return power(*arguments)
    if head is sp.UnevaluatedExpr:
        return arguments[0]
    return head(*arguments, evaluate=False)


@lru_cache(maxsize=256)
def _template(operator: Operator) -> sp.Expr:
    return operator.sympy(_PLACEHOLDER)


def _gather(head: type[sp.Add] | type[sp.Mul], parts: Iterable[sp.Expr]) -> sp.Expr:
    constant, rest = head.identity, []
    for part in (inner for outer in parts for inner in head.make_args(outer)):
        if part.is_Number:
            constant = number(head(constant, part))
        else:
            rest.append(part)
    if not rest or (head is sp.Mul and constant == 0):
        return constant
    rest.sort(key=_SYMPY_ORDER)
    return head(*([] if constant == head.identity else [constant]), *rest, evaluate=False)


def _power_of_numbers(base: sp.Expr, exponent: sp.Expr) -> sp.Expr:
    try:
        value = math.pow(base, exponent)
    except (OverflowError, ValueError):
        raise ValueError(f"({base})^({exponent}) is not a finite real number.") from None
    if base.is_Rational and exponent.is_Rational and abs(exponent) <= math.log2(LARGEST_EXACT):
        exact = exponent.is_Integer
        return number(base**exponent) if exact else sp.Pow(base, exponent, evaluate=False)
    return number(value)
