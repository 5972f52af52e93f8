"""An expression as units for the second-order trainer, and back."""

from collections.abc import Sequence

import sympy as sp

from symanntex_keras.operators import BUILT_IN, Operator
from symanntex_keras.symbolic import tree
from symanntex_keras.training.wiring import Kind, Network, Unit, Weight

_ODD = (sp.sin, sp.tanh, sp.sign, sp.sinh, sp.tan, sp.atan, sp.asin)


def to_network(terms: dict[sp.Expr, float], names: Sequence[str]) -> Network:
    """A network of one output, whose inputs are `names` and then the constant 1.

    Every coefficient is free, and every exponent that is not whole or a half.
    """
    sources = {expr: place for place, expr in enumerate([*map(tree.symbol, names), sp.S.One])}
    units: list[Unit] = []

    def unit(kind: Kind, *weights: Weight) -> int:
        units.append(Unit(kind, weights))
        return len(names) + len(units)

    def fixed(kind: Kind, *sources: int) -> int:
        return unit(kind, *(Weight(source, 1.0, False) for source in sources))

    def total(expr: sp.Expr, scale_free: bool) -> int:
        """A linear unit. If `scale_free`, one weight is fixed: a 1, or else the largest."""
        pairs = [term.as_coeff_Mul() for term in sp.Add.make_args(expr)]
        held = max(pairs, key=lambda p: (abs(p[0]) == 1, abs(p[0]))) if scale_free else None
        return unit("linear", *(Weight(node(p[1]), float(p[0]), p is not held) for p in pairs))

    def node(expr: sp.Expr) -> int:
        if expr in sources:
            return sources[expr]
        if expr.is_number:
            return unit("linear", Weight(sources[sp.S.One], float(expr), False))
        if expr.is_Add:
            # The only sum left unexpanded is a shift, as in exp(k (t - 1900)). Its weights are
            # fixed, since moving the origin would only repeat the term's coefficient.
            pairs = (term.as_coeff_Mul() for term in expr.args)
            return unit("linear", *(Weight(node(t), float(n), False) for n, t in pairs))
        if expr.is_Mul:
            return fixed("product", *map(node, expr.args))
        if expr.is_Pow and expr.exp.is_Number:
            return power(expr.base, float(expr.exp))
        if (call := tree.as_call(expr)) is None:
            raise ValueError(f"The trainer has no unit for {expr}.")
        operator, argument = call
        scale, rest = argument.as_coeff_Mul()
        if operator.positive and rest.func is sp.Abs:  # The unit takes the magnitude itself.
            parts = sp.Add.make_args(rest.args[0])
            argument = tree.add(*(tree.multiply(scale, part) for part in parts))
        return fixed(operator, total(argument, operator.scale_free))

    def power(base: sp.Expr, exponent: float) -> int:
        if base.func is not sp.Abs and exponent.is_integer():
            product = fixed("product", *[total(base, True)] * abs(int(exponent)))
            return product if exponent > 0 else fixed(BUILT_IN["reciprocal"], product)
        inner = total(base.args[0] if base.func is sp.Abs else base, True)
        return unit("power", Weight(inner, exponent, not (2 * exponent).is_integer()))

    output = unit("linear", *(Weight(node(term), number) for term, number in terms.items()))
    return Network(len(names) + 1, tuple(units), (output,))


def to_expression(
    network: Network, names: Sequence[str], numbers: Sequence[sp.Expr] | None = None
) -> sp.Expr:
    """The output of such a network, with `numbers` in place of its weights if they are given."""
    nodes = [*map(tree.symbol, names), sp.S.One]
    values = iter(map(tree.number, network.values) if numbers is None else numbers)
    for kind, weights in network.units:
        pairs = [(nodes[weight.source], next(values)) for weight in weights]
        if isinstance(kind, Operator):
            nodes.append(_call(kind, pairs[0][0]))
        elif kind == "linear":
            nodes.append(tree.add(*(tree.multiply(number, source) for source, number in pairs)))
        elif kind == "power":
            nodes.append(tree.multiply(*(_power(source, number) for source, number in pairs)))
        else:
            sources = [source for source, _ in pairs]
            powers = (tree.power(each, sp.Integer(sources.count(each))) for each in set(sources))
            nodes.append(tree.multiply(*powers))
    return nodes[network.outputs[0]]


def _power(base: sp.Expr, exponent: sp.Expr) -> sp.Expr:
    return tree.power(tree.call(BUILT_IN["abs"], base), exponent)


def _call(operator: Operator, argument: sp.Expr) -> sp.Expr:
    if operator.positive and argument.func is not sp.Abs:
        argument = tree.call(BUILT_IN["abs"], argument)
    call = tree.call(operator, argument)
    number, rest = argument.as_coeff_Mul()
    if call.func in (*_ODD, sp.cos) and number < 0:
        sign = sp.S.One if call.func is sp.cos else sp.S.NegativeOne
        return tree.multiply(sign, tree.call(operator, tree.multiply(-number, rest)))
    return call
