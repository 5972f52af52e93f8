"""Read a network by its structure: a power unit is a term, and an argument is what feeds it."""

import math

import numpy as np

from symanntex_keras.inference.networks.view import View
from symanntex_keras.inference.terms.canonical import ABS, EXP, LOG, SIGN, canonical, raised_factor
from symanntex_keras.inference.terms.forms import (
    ONE,
    Factor,
    Number,
    Product,
    Sum,
    Term,
    fixed,
    replaced,
)
from symanntex_keras.operators import Operator
from symanntex_keras.training.wiring import Evaluator, Network, Unit


def read(network: Network, view: View) -> Sum:
    """The network as terms in its own inputs, which are the view's scaled products."""
    values = Evaluator(network, view.examples.x).nodes(network.values[None])
    nodes: list[Sum] = [(Term((Factor(index),), ONE),) for index in range(view.width)]
    nodes += [(Term((), ONE),), *((Term((_call(SIGN, index),), ONE),) for index in view.signed)]
    for unit in network.units:
        nodes.append(_unit(unit, nodes, values, view))
    return nodes[network.outputs[0]]


def in_variables(terms: Sum, view: View) -> Sum:
    """Terms in a view's scaled products, written in the variables themselves."""
    prefactor = Term(view.prefactor, Number(view.size))
    terms = tuple(product([term, prefactor]) for term in _substituted(terms, view))
    if view.exponent != 1:
        whole = raised(_as_term(terms), fixed(1 / view.exponent))
        return canonical((whole._replace(coefficient=Number(whole.coefficient.value)),))
    # The canonical form of a logarithm drops the scale of its argument, which is a term of its own.
    stems = [
        Term(replaced(term.factors, index))
        for term in terms
        for index, factor in enumerate(term.factors)
        if factor.operator is LOG and factor.power == ONE
    ]
    return canonical((*terms, *stems))


def product(terms: list[Term]) -> Term:
    """The product of terms, in which the powers of each input are added up."""
    powers: dict[int, Number] = {}
    others: list[Factor] = []
    for factor in (factor for term in terms for factor in term.factors):
        if isinstance(factor.base, int):
            value, free = powers.get(factor.base, fixed(0))
            total = 0.0 if _cancel([value], [factor.power.value]) else value + factor.power.value
            powers[factor.base] = Number(total, free or factor.power.free)
        elif inverses := [other for other in others if _are_inverse(factor, other)]:
            others.remove(inverses[0])
        else:
            others.append(factor)
    inputs = (Factor(base, power) for base, power in powers.items() if power.value)
    value = float(np.prod([term.coefficient.value for term in terms]))
    return Term((*inputs, *others), Number(value, any(term.coefficient.free for term in terms)))


def raised(term: Term, power: Number) -> Term:
    whole = not power.free and power.value % 1 == 0
    value = term.coefficient.value if whole else abs(term.coefficient.value)
    factors = (raised_factor(factor, power) for factor in term.factors)
    return Term(tuple(factors), Number(float(np.power(value, power.value)), term.coefficient.free))


def _are_inverse(one: Factor, other: Factor) -> bool:
    if isinstance(one.base, int) or isinstance(other.base, int):
        return False
    alike = [t.factors for t in one.base] == [t.factors for t in other.base]
    slopes = ([term.coefficient.value for term in base] for base in (one.base, other.base))
    return one.operator is other.operator is EXP and alike and _cancel(*slopes)


def _cancel(values: list[float], others: list[float]) -> bool:
    """Whether fitted numbers are opposite, as far as two fits of one number agree."""
    return all(math.isclose(a, -b, rel_tol=0.02) for a, b in zip(values, others, strict=True))


def _unit(unit: Unit, nodes: list[Sum], values: list[np.ndarray], view: View) -> Sum:
    kind, weights = unit
    if kind == "linear":
        return tuple(
            product([term, Term((), Number(value, free))])
            for source, value, free in weights
            for term in nodes[source]
        )
    if kind is LOG and len(argument := nodes[weights[0].source]) == 1 and argument[0].factors:
        # The powers under a logarithm can trade their scale with the weight in front of it.
        largest = max((factor.power.value for factor in argument[0].factors), key=abs)
        base = (raised(argument[0], fixed(1 / largest)),)
        return (Term((Factor(base, ONE, LOG),), Number(largest)),)
    if isinstance(kind, Operator):
        return (Term((Factor(nodes[weights[0].source], ONE, kind),), ONE),)
    if kind != "power":
        parts = [_as_term(nodes[w.source]) for w in weights if kind == "product" or w.value > 0.5]
        return (_with_signs_merged(product(parts)) if kind == "product" else product(parts),)
    parts = []
    for source, value, free in weights:
        parts.append(raised(_as_term(nodes[source]), Number(value, free)))
        # The unit sees a magnitude, where a term's odd power keeps the sign.
        if not free and value % 2 == 1 and source in view.signed:
            parts.append(Term((_call(SIGN, source),), ONE))
        elif not free and value % 2 == 1 and np.median(values[source]) < 0:
            parts.append(Term((), fixed(-1)))
    return (product(parts),)


def _as_term(terms: Sum) -> Term:
    return terms[0] if len(terms) == 1 else Term((Factor(terms),), ONE)


def _with_signs_merged(term: Term) -> Term:
    """Cancel signs in pairs, and write sign(x) x^n as x^(n - 1) |x|."""
    factors = list(term.factors)
    for factor in term.factors:
        if isinstance(factor.base, int) and (sign := _call(SIGN, factor.base)) in factors:
            odd = factors.count(sign) % 2
            factors = [other for other in factors if other != sign]
            if odd:
                lower = factor._replace(power=factor.power._replace(value=factor.power.value - 1))
                rest = _call(ABS, factor.base) if factor.whole else Factor(_line(factor.base))
                factors = [other for other in factors if other != factor] + [lower, rest]
    return Term(tuple(factors), term.coefficient)


def _call(operator: Operator, index: int) -> Factor:
    return Factor(_line(index), ONE, operator)


def _line(index: int) -> Sum:
    return (Term((Factor(index),), ONE),)


def _substituted(terms: Sum, view: View) -> Sum:
    def part(factor: Factor) -> Term:
        if not isinstance(factor.base, int):
            return Term((factor._replace(base=_substituted(factor.base, view)),), ONE)
        own: Product = view.products[factor.base]
        return raised(Term(own, Number(1 / view.scales[factor.base])), factor.power)

    return tuple(product([Term((), term.coefficient), *map(part, term.factors)]) for term in terms)
