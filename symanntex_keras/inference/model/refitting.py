"""Finished equations as a form whose numbers are to be fitted again."""

from collections.abc import Container, Sequence

import sympy as sp

from symanntex_keras.symbolic import tree
from symanntex_keras.symbolic.delays import is_delayed
from symanntex_keras.symbolic.equations import Equations


def with_free_numbers(
    equations: Equations, hidden: Container[str]
) -> tuple[dict[str, sp.Expr], dict[str, float]]:
    """Each output's expression with a name for each number, and those numbers.

    Whole and half exponents stay, and so does the 1 in 1 - x/K. A term that stands in several
    equations with one size of coefficient is one flux, and keeps one constant. A coefficient of 1
    stays where it defines a state: as a velocity, or by setting the scale of a hidden one.
    """
    variables = [*equations.names, *equations.inputs, *filter(None, [equations.time])]
    namer = _Namer(variables, equations.time or "t")
    outputs = equations.targets or equations.names
    sums = dict(zip(outputs, equations.sympy(), strict=True))
    pinned = _definitions(sums, hidden)
    return {
        name: namer.sum(each, pinned.get(name, [])) for name, each in sums.items()
    }, namer.values


def _definitions(sums: dict[str, sp.Expr], hidden: Container[str]) -> dict[str, list[sp.Expr]]:
    """By equation, the terms whose coefficient of 1 defines a velocity or a hidden scale."""
    terms = [(name, term) for name, each in sums.items() for term in sp.Add.make_args(each)]
    opposites = {tree.multiply(sp.S.NegativeOne, term) for _, term in terms}
    plain = [(name, term) for name, term in terms if _is_unit(term) and term not in opposites]
    found: dict[str, list[sp.Expr]] = {}
    for state in sums:
        symbol = tree.symbol(state)
        uses = [(name, term) for name, term in plain if name != state and term.has(symbol)]
        velocities = [(name, term) for name, term in uses if sums[name] == symbol]
        for name, term in velocities or uses[: state in hidden]:
            found.setdefault(name, []).append(term)
    return found


def _is_unit(term: sp.Expr) -> bool:
    """Whether a term has variables, and no coefficient beyond its sign."""
    numbers = (part for part in sp.Mul.make_args(term) if not part.free_symbols)
    return bool(term.free_symbols) and all(abs(float(number)) == 1 for number in numbers)


class _Namer:
    def __init__(self, variables: Sequence[str], time: str) -> None:
        self.variables, self.time = variables, time
        self.values: dict[str, float] = {}
        self.terms: dict[sp.Expr, sp.Expr] = {}

    def sum(self, expression: sp.Expr, pinned: Container[sp.Expr]) -> sp.Expr:
        parts = []
        for term in sp.Add.make_args(expression):
            opposite = tree.multiply(sp.S.NegativeOne, term)
            if term in pinned:
                parts.append(term)
                continue
            if opposite in self.terms and term.free_symbols:
                parts.append(tree.multiply(sp.S.NegativeOne, self.terms[opposite]))
                continue
            if term not in self.terms or not term.free_symbols:
                self.terms[term] = self._scaled(term)
            parts.append(self.terms[term])
        return tree.add(*parts)

    def _scaled(self, term: sp.Expr) -> sp.Expr:
        """A term with a constant for its coefficient, even if that is 1."""
        coefficient = self._constant(1.0) if _is_unit(term) else sp.S.One
        return tree.multiply(coefficient, self._named(term, outer=True))

    def _named(self, node: sp.Expr, outer: bool = False) -> sp.Expr:
        if not node.free_symbols:
            value = float(node)
            return node if value == 0 or (abs(value) == 1 and not outer) else self._constant(value)
        if node.is_Symbol:
            return node
        if is_delayed(node, self.variables):
            if node not in self.terms:
                delay = self._constant(float(tree.symbol(self.time) - node.args[0]))
                self.terms[node] = node.func(tree.symbol(self.time) - delay)
            return self.terms[node]
        if node.is_Pow and node.exp.is_Number and 2 * float(node.exp) % 1 == 0:
            return tree.power(self._named(node.base), node.exp)
        if node.func is sp.exp and not node.args[0].is_Add:
            return tree.assemble(sp.exp, [self._scaled(node.args[0])])
        if node.func is sp.Max:
            return tree.assemble(sp.Max, list(map(self._named, node.args)))
        numbers = [part for part in node.args if not part.free_symbols and not node.is_Pow]
        parts = [self._named(part) for part in node.args if part not in numbers]
        return tree.assemble(
            node.func,
            parts + [self._named(node.func(*numbers))] * bool(numbers) if numbers else parts,
        )

    def _constant(self, value: float) -> sp.Expr:
        name = f"c{len(self.values) + 1}"
        while name in self.variables:
            name += "_"
        self.values[name] = value
        return tree.symbol(name)
