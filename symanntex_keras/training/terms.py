"""The terms of a network that has been multiplied out: their sizes, and their plain versions."""

import itertools
import math
from collections.abc import Iterator, Sequence

import numpy as np
import sympy as sp

from symanntex_keras.symbolic import rounding, tree
from symanntex_keras.symbolic.evaluation import combine

# An inner term or a factor is idle if it changes its surroundings by less than this share.
IDLE = 0.02
# An exponent this near to a whole number is taken for it; any other may go either way.
NEARLY_WHOLE = 0.15
# Bounds the work on a product of many powers.
MAX_VERSIONS = 16
# A smooth function imitates a polynomial of this degree at most.
MAX_DEGREE = 3
_SMOOTH = (sp.exp, sp.sin, sp.cos, sp.tanh, sp.sinh, sp.cosh)


class Terms:
    """Expressions in `names`, seen on the data (columns, rows)."""

    def __init__(self, names: Sequence[str], x: np.ndarray) -> None:
        self.names, self.rows = names, x.shape[1]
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

    def expand(self, expr: sp.Expr) -> dict[sp.Expr, float]:
        """Each term of the expression, multiplied out, with its coefficient."""
        (expanded,) = rounding.expand([expr], self.size)
        pairs = (term.as_coeff_Mul() for term in sp.Add.make_args(expanded))
        return {term: float(number) for number, term in pairs if number}

    def tidy(self, expr: sp.Expr, least: float | None = None) -> sp.Expr:
        """A term without the inner terms and factors that hardly change it."""
        if expr.is_Add:
            least = IDLE * self.size(expr) if least is None else least
            return tree.add(*(self.tidy(part) for part in expr.args if self.size(part) > least))
        if expr.is_Mul:
            return tree.multiply(*(self._factor(part) for part in expr.args))
        if expr.is_Pow:
            return tree.power(self.tidy(expr.base), expr.exp)
        # The argument of a smooth function has a scale of its own.
        least = IDLE if expr.func in _SMOOTH else None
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

    def _factor(self, factor: sp.Expr) -> sp.Expr:
        values = self.values(factor)
        steady = not factor.is_Atom and np.std(values) < IDLE * abs(np.mean(values))
        return tree.number(np.mean(values)) if steady and factor.is_Pow else self.tidy(factor)

    def _plain(self, factor: sp.Expr) -> Iterator[sp.Expr]:
        base, exponent = factor.as_base_exp() if factor.is_Pow else (factor, sp.S.One)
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


def is_monomial(term: sp.Expr) -> bool:
    """Whether a term is a product of whole, positive powers of the variables, or a number."""
    powers = (factor.as_base_exp() for factor in sp.Mul.make_args(term))
    return term.is_Number or all(b.is_Symbol and e.is_Integer and e > 0 for b, e in powers)


def complexity(expr: sp.Expr) -> float:
    """The paper's count of parameters, and a little for each function and each degree."""
    nodes = list(sp.preorder_traversal(expr))
    degrees = sum(node.is_Symbol for node in nodes) + sum(
        abs(float(node.exp)) - 1
        for node in nodes
        if node.is_Pow and node.exp.is_Integer and node.exp > 1
    )
    calls = sum(node.is_Function for node in nodes)
    return rounding.count_parameters([expr]) + calls / 2 + degrees / 10


def write(terms: dict[sp.Expr, float]) -> sp.Expr:
    """The sum of terms with their coefficients."""
    return tree.add(*(tree.multiply(tree.number(number), term) for term, number in terms.items()))
