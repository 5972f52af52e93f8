"""The terms of a network that has been multiplied out: their sizes, and their plain versions."""

import itertools
import math
from collections import Counter
from collections.abc import Iterator, Sequence
from functools import cache, lru_cache

import numpy as np
import sympy as sp

from symanntex_keras.symbolic import rounding, tree
from symanntex_keras.symbolic.evaluation import combine

# An inner term or a factor is dropped if it changes the term that holds it by less than this share.
NEGLIGIBLE_SHARE = 0.02
# An exponent this near to a whole number snaps to it. Any other is tried rounded up and down.
NEARLY_WHOLE = 0.15
# Bounds the work on a product of many powers.
MAX_VERSIONS = 16
# A smooth function imitates a polynomial of this degree at most.
MAX_DEGREE = 3
# The start of a pruned weight that is put back, on columns near 1: tiny, but not zero.
SEED_WEIGHT = 1e-3
# The step of a difference quotient, on columns near 1. It is about the size of low noise, so that a
# discontinuity shows as a steep slope.
SLOPE_STEP = 0.01
# The size of the caches of `family` and `complexity`, which is enough for a few fits.
CACHED_TERMS = 20_000
_SMOOTH = (sp.exp, sp.sin, sp.cos, sp.tanh, sp.sinh, sp.cosh)

# Terms with their coefficients.
Sum = dict[sp.Expr, float]


class Terms:
    """Evaluates and rewrites expressions in `names`, on the data (columns, rows)."""

    def __init__(self, names: Sequence[str], x: np.ndarray) -> None:
        self.names, self.x, self.rows = names, x, x.shape[1]
        self._known: dict[sp.Expr, np.ndarray] = dict(zip(map(tree.symbol, names), x, strict=True))

    def values(self, expr: sp.Expr) -> np.ndarray:
        """(rows,)."""
        if expr not in self._known:
            values = combine(expr, list(map(self.values, expr.args)))
            if expr.is_Mul or expr.is_Atom:  # Too many to keep, and quickly made again.
                return np.broadcast_to(values, self.rows)
            self._known[expr] = np.broadcast_to(values, self.rows)
        return self._known[expr]

    def size(self, expr: sp.Expr) -> float:
        """The root mean square."""
        return float(np.sqrt(np.mean(self.values(expr) ** 2)))

    def slopes(self, expr: sp.Expr) -> np.ndarray:
        """By each column, (columns, rows)."""
        steps = SLOPE_STEP * np.eye(len(self.x))[..., None]
        ends = [[Terms(self.names, self.x + s).values(expr) for s in (h, -h)] for h in steps]
        return np.array([(above - below) / (2 * SLOPE_STEP) for above, below in ends])

    def expand(self, expr: sp.Expr) -> Sum:
        """Each term of the expression, multiplied out, with its coefficient."""
        return self.expand_all([expr])[0]

    def expand_all(self, expressions: Sequence[sp.Expr]) -> list[Sum]:
        """The same for several, whose shared parts are multiplied out once."""
        sums = map(sp.Add.make_args, rounding.expand(expressions, self.size))
        pairs = ((term.as_coeff_Mul() for term in terms) for terms in sums)
        return [{term: float(number) for number, term in own if number} for own in pairs]

    def tidy(self, expr: sp.Expr, least: float | None = None) -> sp.Expr:
        """A term without the inner terms and factors that hardly change it."""
        if expr.is_Add:
            least = NEGLIGIBLE_SHARE * self.size(expr) if least is None else least
            return tree.add(*(self.tidy(part) for part in expr.args if self.size(part) > least))
        if expr.is_Mul:
            return tree.multiply(*(self._factor(part) for part in expr.args))
        if expr.is_Pow:
            return tree.power(self.tidy(expr.base), expr.exp)
        # The argument of a smooth function has a scale of its own.
        least = NEGLIGIBLE_SHARE if expr.func in _SMOOTH else None
        return (
            tree.assemble(expr.func, [self.tidy(a, least) for a in expr.args])
            if expr.args
            else expr
        )

    def plain_versions(self, term: sp.Expr) -> list[sp.Expr]:
        """The terms that result when every factor is snapped to a plainer one nearby."""
        choices = (list(self._plain(factor)) for factor in sp.Mul.make_args(term))
        products = itertools.islice(itertools.product(*choices), MAX_VERSIONS)
        return [new for factors in products for new in self.expand(tree.multiply(*factors))]

    def has_pole(self, term: sp.Expr) -> bool:
        """Whether a term divides by a sum that passes through zero among the data."""
        sums = (p.base for p in term.atoms(sp.Pow) if p.base.is_Add and p.exp.is_negative)
        return any(values.min() < 0 < values.max() for values in map(self.values, sums))

    def widened(self, term: sp.Expr, powers: bool) -> sp.Expr:
        """A term whose units have their pruned weights back."""
        seed, variables = tree.number(SEED_WEIGHT), list(map(tree.symbol, self.names))
        factors = []
        for factor in sp.Mul.make_args(term):
            if factor.is_Function and factor.func is not sp.Abs and (call := tree.as_call(factor)):
                absent = [tree.multiply(seed, x) for x in variables if not factor.has(x)]
                inner = call[1].args[0] if call[0].positive and call[1].func is sp.Abs else call[1]
                phase = [] if factor.func is sp.exp else [seed]
                factor = tree.call(call[0], tree.add(inner, *absent, *phase))
            factors.append(factor)
        if powers and any(each.is_Pow and not each.exp.is_Integer for each in factors):
            factors += [tree.power(sp.Abs(x), seed) for x in variables if not term.has(x)]
        return tree.multiply(*factors)

    def loosened(self, term: sp.Expr) -> sp.Expr:
        """A term whose powers of positive variables may leave their whole exponents."""
        factors = []
        for base, exponent in map(split_power, sp.Mul.make_args(term)):
            if base.is_Symbol and exponent.is_Integer and self.values(base).min() > 0:
                base, exponent = sp.Abs(base), tree.number(int(exponent) + SEED_WEIGHT)
            factors.append(tree.power(base, exponent))
        return tree.multiply(*factors)

    def unsigned(self, term: sp.Expr) -> sp.Expr:
        """A term with one power of each base that is never negative, and no needless `abs`."""
        factors, exponents = [], Counter[sp.Expr]()
        for factor in sp.Mul.make_args(term):
            base, exponent = split_power(factor)
            inner = base.args[0] if base.func is sp.Abs else base
            if exponent.is_Number and self.values(inner).min() >= 0:
                exponents[inner] += exponent
            else:
                factors.append(factor)
        for base, exponent in exponents.items():
            whole = float(exponent).is_integer()
            factors.append(tree.power(base if whole else sp.Abs(base, evaluate=False), exponent))
        return tree.multiply(*factors)

    def _factor(self, factor: sp.Expr) -> sp.Expr:
        values = self.values(factor)
        steady = not factor.is_Atom and np.std(values) < NEGLIGIBLE_SHARE * abs(np.mean(values))
        return tree.number(np.mean(values)) if steady and factor.is_Pow else self.tidy(factor)

    def _plain(self, factor: sp.Expr) -> Iterator[sp.Expr]:
        base, exponent = split_power(factor)
        if not exponent.is_Number:
            yield factor
        elif base.func is sp.Abs or (base.is_Symbol and not exponent.is_Integer):
            # A power unit has no sign, so it can only imitate an odd power.
            signed = base.args[0] if base.args else base
            near = {math.floor(exponent + NEARLY_WHOLE), math.ceil(exponent - NEARLY_WHOLE)}
            for whole in sorted(near, key=lambda whole: abs(whole - exponent)):
                if abs(whole) <= rounding.MAX_EXPANDED_POWER:
                    yield tree.power(signed, sp.Integer(whole)) if whole else sp.S.One
            # The limit of (1 + a/p)^p for a large p is exp(a).
            if exponent > rounding.MAX_EXPANDED_POWER and signed.as_coeff_Add()[0] == 1:
                yield sp.exp(tree.multiply(exponent, signed.as_coeff_Add()[1]), evaluate=False)
        elif factor.func in _SMOOTH:
            # The limit of small weights is a polynomial in the argument.
            argument = factor.args[0]
            inner = [term for term in self.expand(argument) if term != 1]
            if all(map(is_monomial, inner)) and len(inner) <= MAX_DEGREE:
                yield tree.power(tree.add(sp.S.One, *inner), sp.Integer(MAX_DEGREE))
            yield from self._without_idle_parts(factor)
        else:
            yield factor

    def _without_idle_parts(self, call: sp.Expr) -> Iterator[sp.Expr]:
        """A function of only the largest term of its argument, and a wave with a plain phase."""
        parts = [part for part in sp.Add.make_args(call.args[0]) if not part.is_number]
        if not parts:
            return
        largest = max(parts, key=lambda part: float(np.std(self.values(part))))
        for head in (sp.sin, sp.cos) if call.func in (sp.sin, sp.cos) else (call.func,):
            yield tree.assemble(head, [largest])
        # The rest of an exponent is a factor of its own, which to first order is linear.
        if call.func is sp.exp and (rest := call.free_symbols - largest.free_symbols):
            yield tree.multiply(sp.exp(largest, evaluate=False), tree.add(sp.S.One, *rest))


def split_power(factor: sp.Expr) -> tuple[sp.Expr, sp.Expr]:
    """The base and the exponent. Unlike in SymPy, exp(x) is no power."""
    return (factor.base, factor.exp) if factor.is_Pow else (factor, sp.S.One)


def is_monomial(term: sp.Expr) -> bool:
    """Whether a term is a product of whole, positive powers of the variables, or a number."""
    powers = (factor.as_base_exp() for factor in sp.Mul.make_args(term))
    return term.is_Number or all(b.is_Symbol and e.is_Integer and e > 0 for b, e in powers)


@lru_cache(CACHED_TERMS)
def family(term: sp.Expr) -> frozenset:
    """A key that is the same for terms that differ only in their inner weights."""
    return frozenset(
        factor
        if factor.as_base_exp()[0].is_Symbol or factor.is_Number
        else (factor.func, frozenset(factor.free_symbols))
        for factor in sp.Mul.make_args(term)
    )


@lru_cache(CACHED_TERMS)
def complexity(expr: sp.Expr) -> float:
    """The paper's count of parameters, and a little for each function and each degree."""
    nodes = list(sp.preorder_traversal(expr))
    degrees = sum(node.is_Symbol for node in nodes) + sum(
        abs(float(node.exp)) - 1
        for node in nodes
        if node.is_Pow and node.exp.is_Integer and node.exp > 1
    )
    calls = sum(
        node.is_Function or (node.is_Pow and node.exp.is_Integer and bool(node.exp < 0))
        for node in nodes
    )
    # The scale of such an argument is not a parameter, since the term's coefficient absorbs it.
    inners = (inner for node in nodes if (inner := _scale_free_part(node)) is not None)
    held = sum(
        inner.is_Add or (inner.is_Mul and inner.as_coeff_Mul()[1].is_Symbol) for inner in inners
    )
    # The `abs` that keeps a logarithm real has counted as a term and as a function.
    guards = sum(n.func is sp.log and n.args[0].as_coeff_Mul()[1].func is sp.Abs for n in nodes)
    return rounding.count_parameters([expr]) - held - guards + (calls - guards) / 2 + degrees / 10


def normalized(terms: Sum) -> Sum:
    """The same sum with inner scales taken out: 1 / (0.3 + x) for 2 / (0.6 + 2 x), and so on."""
    found: Sum = {}
    for term, coefficient in terms.items():
        factors = []
        for base, exponent in map(split_power, sp.Mul.make_args(term)):
            call = tree.as_call(base) if base.func in (sp.Abs, sp.Max) else None
            if exponent.is_Number and (call or (base.is_Add and exponent.is_Integer)):
                pairs = [
                    part.as_coeff_Mul() for part in sp.Add.make_args(call[1] if call else base)
                ]
                lead = next((float(number) for number, rest in pairs if rest != 1), 1.0)
                lead = abs(lead) if base.func is sp.Max else lead
                inner = write({rest: float(number) / lead for number, rest in pairs})
                base = tree.call(call[0], inner) if call else inner
                coefficient *= (abs(lead) if call else lead) ** float(exponent)
            factors.append(tree.power(base, exponent))
        term = tree.multiply(*factors)
        found[term] = found.get(term, 0.0) + coefficient
    return found


def substituted(expressions: Sequence[sp.Expr], values: dict[sp.Expr, sp.Expr]) -> list[sp.Expr]:
    """With other expressions in place of symbols. Shared parts are visited once."""

    @cache
    def visit(expr: sp.Expr) -> sp.Expr:
        if not expr.args or not all(isinstance(part, sp.Expr) for part in expr.args):
            return expr.xreplace(values)
        return tree.assemble(expr.func, list(map(visit, expr.args)))

    return list(map(visit, expressions))


def rescaled(
    expressions: Sequence[sp.Expr], names: Sequence[str], inner: np.ndarray, outer: np.ndarray
) -> list[sp.Expr]:
    """`outer * f(inner * x)`, with a number for each expression f and for each variable x."""
    pairs = zip(map(tree.symbol, names), map(tree.number, inner), strict=True)
    moved = substituted(expressions, {x: tree.multiply(scale, x) for x, scale in pairs})
    return list(map(tree.multiply, map(tree.number, outer), moved))


def _scale_free_part(node: sp.Expr) -> sp.Expr | None:
    if node.is_Pow:
        return node.base
    call = tree.as_call(node) if node.is_Function else None
    return call[1] if call and call[0].scale_free else None


def write(terms: Sum) -> sp.Expr:
    """The sum of terms with their coefficients."""
    return tree.add(*(tree.multiply(tree.number(number), term) for term, number in terms.items()))
