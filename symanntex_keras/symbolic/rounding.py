"""The paper's rounding of a network's expression, and its corrected AIC."""

import heapq
import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from fractions import Fraction
from functools import cache, reduce

import numpy as np
import sympy as sp

from symanntex_keras.operators import LARGEST_EXPONENT, OPERATORS, Operator
from symanntex_keras.symbolic import tree

# The paper's eleven tolerances, from 0.01 to 1.
TOLERANCES = tuple(np.logspace(-2, 0, 11).tolist())
# A dense product of d sums has 2^d terms or more. Only this many, the largest, are kept.
MAX_TERMS = 64
# Terms below this share are dropped. It is far below what the finest tolerance keeps, since a large
# factor may still multiply them.
NEGLIGIBLE = 1e-7
# Higher powers of a sum are easier to read as they are.
MAX_EXPANDED_POWER = 4

# A product is a set of (base, exponent), and a sum gives each product a coefficient.
Product = frozenset[tuple[sp.Expr, float]]
Sum = dict[Product, float]
_ONE: Product = frozenset()


def round_number(value: float, tolerance: float) -> sp.Expr:
    """The nearest fraction with a denominator of at most 1 / tolerance, or pi or e if nearer.

    Example:
        >>> [round_number(value, 0.1) for value in (-2.66, 0.003, 3.1416)]
        [-8/3, 0, pi]
    """
    fraction = Fraction(value).limit_denominator(max(1, int(round(1 / tolerance, 6))))
    sign = 1 if value > 0 else -1
    if abs(fraction - value) > abs(sign * math.pi - value):
        return sign * sp.pi
    # Whole numbers are simpler than e, and the coarsest tolerances are meant to leave only those.
    if abs(fraction - value) > abs(sign * math.e - value) < TOLERANCES[0]:
        return sign * sp.E
    return sp.Rational(fraction.numerator, fraction.denominator)


def expand(
    expressions: Iterable[sp.Expr], size: Callable[[sp.Expr], float] | None = None
) -> list[sp.Expr]:
    """Multiply out and collect terms, with bounded work. Negligible terms are dropped.

    A term is judged by its coefficient, times the typical `size` of its factors if that is given.
    """
    return list(map(_Expansion(tree.number, size).expression, expressions))


def round_expressions(expanded: Iterable[sp.Expr], tolerance: float) -> list[sp.Expr]:
    """Round expanded expressions from the inside out, collecting terms that become alike.

    Example:
        >>> x = sp.Symbol("x", real=True)
        >>> round_expressions([0.498 * abs(x) ** 2.003 + 0.501 * x**2 + 0.002], 0.1)
        [x**2]
    """
    return list(map(_Expansion(lambda value: round_number(value, tolerance)).expression, expanded))


def count_parameters(expressions: Sequence[sp.Expr]) -> int:
    """The paper's P: a coefficient for each term, inner ones too, and each fractional exponent."""

    def inside(expr: sp.Expr) -> int:
        if expr.is_Mul:
            return sum(map(inside, expr.args))
        if expr.is_Pow:
            return inside(expr.base) + (not expr.exp.is_Integer)
        if expr.is_Add:
            return count_parameters([expr])
        return count_parameters([] if expr.is_number else [a for a in expr.args if not a.is_Symbol])

    terms = [term for expr in expressions for term in sp.Add.make_args(expr) if term != 0]
    return len(terms) + sum(map(inside, terms))


def corrected_aic(mse: float, parameters: int, rows: int) -> float:
    """The paper's AIC with its correction for few rows; infinite where it is not defined."""
    spare = rows - parameters - 2
    if spare <= 0 or not math.isfinite(mse):
        return math.inf
    fit = rows * math.log(max(mse, np.finfo(float).tiny))
    return 2 * parameters + fit + 2 * (parameters + 1) * (parameters + 2) / spare


class _Expansion:
    """Expands on floats, passing each finished number through `snap`.

    SymPy's own `expand` has no bound, and can run without end on a network of two stacks.
    """

    def __init__(self, snap: Callable[[float], sp.Expr], size: Callable | None = None) -> None:
        self.snap = snap
        self.size = size and cache(
            lambda base, exponent: size(tree.power(base, tree.number(exponent)))
        )
        self.known: dict[sp.Expr, Sum] = {}

    def expression(self, expr: sp.Expr) -> sp.Expr:
        return self.write(self.terms(expr))

    def terms(self, expr: sp.Expr) -> Sum:
        if expr not in self.known:
            self.known[expr] = self.expand(expr)
        return self.known[expr]

    def expand(self, expr: sp.Expr) -> Sum:
        if expr.is_Atom:
            return _single(expr) if expr.is_Symbol else {_ONE: float(expr)}
        if expr.is_Add:
            return _collect(pair for part in expr.args for pair in self.terms(part).items())
        if expr.is_Mul:
            return reduce(self.multiply, map(self.terms, expr.args))
        if expr.is_Pow and expr.exp.is_number:
            return self.power(expr.base, float(self.snap(float(expr.exp))))
        known = tree.as_call(expr)
        if known is None:
            return _single(expr)
        operator, argument = known
        if operator.name == "abs":
            return self.magnitude(self.terms(argument), 1.0)
        return self.call(operator, self.terms(argument))

    def multiply(self, left: Sum, right: Sum) -> Sum:
        pairs = [(a, b, left[a] * right[b]) for a in left for b in right]
        if len(pairs) > 1:
            sizes = {product: self.typical(product) for product in (*left, *right)}
            shares = [abs(value) * sizes[a] * sizes[b] for a, b, value in pairs]
            floor = NEGLIGIBLE * min(1.0, max(shares))
            largest = heapq.nlargest(MAX_TERMS, range(len(pairs)), key=shares.__getitem__)
            pairs = [pairs[index] for index in largest if not shares[index] < floor]
        return _collect((_merge([*a, *b]), value) for a, b, value in pairs)

    def typical(self, product: Product) -> float:
        return math.prod(self.size(*power) for power in product) if self.size else 1.0

    def power(self, base: sp.Expr, exponent: float) -> Sum:
        if base.func is sp.Abs:
            return self.magnitude(self.terms(base.args[0]), exponent)
        return self.raised(self.terms(base), exponent)

    def raised(self, terms: Sum, exponent: float) -> Sum:
        if exponent in range(MAX_EXPANDED_POWER + 1):
            return reduce(self.multiply, [terms] * int(exponent), {_ONE: 1.0})
        if len(terms) == 1:
            ((product, coefficient),) = terms.items()
            if exponent.is_integer() or (coefficient > 0 and all(_positive(b) for b, _ in product)):
                return {frozenset((b, e * exponent) for b, e in product): coefficient**exponent}
        return _single(self.write(terms), exponent)

    def magnitude(self, terms: Sum, exponent: float) -> Sum:
        """The terms of `abs(terms) ** exponent`."""
        if exponent % 2 == 0 and exponent >= 0:
            return self.raised(terms, exponent)
        scale, terms = self.normalized(terms)
        if len(terms) == 1:
            bases = [(_absolute(base), e * exponent) for base, e in next(iter(terms))]
        else:
            bases = [(_absolute(self.write(terms)), exponent)]
        return {_merge(bases): abs(scale) ** exponent}

    def call(self, operator: Operator, terms: Sum) -> Sum:
        if (
            operator.name == "exp"
            and abs(terms.get(_ONE, 0.0)) > LARGEST_EXPONENT
            and len(terms) > 1
        ):
            # In exp(-0.7 (t - 1900)), the constant factor would be beyond any float.
            rate = max((value for product, value in terms.items() if product), key=abs)
            shifted = self.write({product: value / rate for product, value in terms.items()})
            return _single(sp.exp(shifted, evaluate=False), float(self.snap(rate)))
        if operator.name == "exp":
            # As powers of exp(term), products of exponentials merge like any others.
            bases = [
                (sp.exp(self.write({product: 1.0}), evaluate=False), float(self.snap(value)))
                for product, value in terms.items()
                if product
            ]
            return {_merge(bases): math.exp(terms.get(_ONE, 0.0))}
        if operator.name == "sign" and terms:
            terms = self.normalized(terms, keep_sign=True)[1]
        argument = self.write(terms)
        if not argument.is_number:
            return _single(tree.call(operator, argument))
        with np.errstate(all="ignore"):
            return {_ONE: float(operator.numpy(np.array(terms.get(_ONE, 0.0))))}

    def normalized(self, terms: Sum, keep_sign: bool = False) -> tuple[float, Sum]:
        """Take the largest coefficient out, so that the others round in proportion to it."""
        scale = max(terms.values(), key=abs, default=0.0)
        scale = abs(scale) if keep_sign else scale
        if not scale:
            return 0.0, {_ONE: 1.0}
        shares = {product: value / scale for product, value in terms.items()}
        return scale, {product: share for product, share in shares.items() if self.snap(share) != 0}

    def write(self, terms: Sum) -> sp.Expr:
        snapped = ((self.snap(value), product) for product, value in terms.items())
        return tree.add(
            *(tree.multiply(value, *self.factors(product)) for value, product in snapped if value)
        )

    def factors(self, product: Product) -> list[sp.Expr]:
        factors, growth = [], []
        for base, exponent in product:
            if base.func is sp.exp:
                growth.append(tree.multiply(self.snap(exponent), base.args[0]))
            else:
                factors.append(tree.power(base, self.snap(exponent)))
        return [*factors, sp.exp(tree.add(*growth), evaluate=False)] if growth else factors


def _single(base: sp.Expr, exponent: float = 1.0) -> Sum:
    return {frozenset({(base, exponent)}): 1.0}


def _positive(base: sp.Expr) -> bool:
    return base.func in (sp.Abs, sp.exp)


def _absolute(base: sp.Expr) -> sp.Expr:
    return base if _positive(base) else tree.call(OPERATORS["abs"], base)


def _merge(powers: Iterable[tuple[sp.Expr, float]]) -> Product:
    exponents: dict[sp.Expr, float] = defaultdict(float)
    for base, exponent in powers:
        exponents[base] += exponent
    return frozenset((base, exponent) for base, exponent in exponents.items() if exponent)


def _collect(pairs: Iterable[tuple[Product, float]]) -> Sum:
    terms: Sum = defaultdict(float)
    for product, value in pairs:
        terms[product] += value
    return {product: value for product, value in terms.items() if value}
