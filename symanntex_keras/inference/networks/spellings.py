"""Equivalent and nearly equivalent ways to write a network's formula, for the score to judge."""

from collections.abc import Iterator
from itertools import islice

import numpy as np

from symanntex_keras.inference.networks.reading import product, raised
from symanntex_keras.inference.terms.canonical import EXP, LOG, TANH, canonical
from symanntex_keras.inference.terms.derivatives import evaluate
from symanntex_keras.inference.terms.forms import (
    ONE,
    Factor,
    Number,
    Product,
    Site,
    Sum,
    Term,
    fixed,
    replaced,
    sites,
)

# The powers that a bracket is tried under. Where it bends little, they all fit about as well.
POWERS = (-2, -1.5, -1, -0.5, 0.5, 1, 2)
# A coefficient within this factor of 1 is tried as 1.
PIN_RATIO = 1.3


def spellings(terms: Sum, inputs: np.ndarray) -> Iterator[Sum]:
    """Forms that are equal to a fitted sum, or agree with it to first order."""
    yield pinned(terms)
    yield (expanded := canonical(tuple(part for term in terms for part in _expanded(term))))
    if len(expanded) > 1:
        # Terms with a common factor are cheaper as one bracket.
        factored = canonical((Term((Factor(expanded),)),))
        yield pinned(factored)
        yield from _with_pins(_rescaled_brackets(factored, inputs))
        for whole in islice(sites(factored[0]), 1):
            yield from _with_pins((each,) for each in _first_order_equivalents(whole, inputs))
    yield from _with_pins(_rescaled_brackets(terms, inputs))
    for place, term in enumerate(terms):
        for index, factor in enumerate(term.factors):
            stem = Term(replaced(term.factors, index), term.coefficient)
            if factor.operator is TANH and factor.power == ONE:
                yield from (replaced(terms, place, *each) for each in _logistic(stem, factor))
        for plain in dict.fromkeys([term, _rounded(term)]):
            yield replaced(terms, place, plain)
            for site in sites(plain):
                relations = (*_first_order_equivalents(site, inputs), *_mirrored(site))
                yield from _with_pins(replaced(terms, place, each) for each in relations)


def pinned(terms: Sum, inside: bool = False) -> Sum:
    """The sum with every inner coefficient that is nearly 1 or -1 fixed there."""

    def factor(old: Factor) -> Factor:
        return old if isinstance(old.base, int) else old._replace(base=pinned(old.base, True))

    def number(old: Number) -> Number:
        return (
            fixed(np.sign(old.value))
            if inside and 1 / PIN_RATIO < abs(old.value) < PIN_RATIO
            else old
        )

    return tuple(Term(tuple(map(factor, factors)), number(old)) for factors, old in terms)


def _expanded(term: Term) -> list[Term]:
    """The term with its plain brackets multiplied out."""
    for index, (base, power, operator) in enumerate(term.factors):
        if operator is None and not isinstance(base, int) and power == ONE:
            stem = Term(replaced(term.factors, index), term.coefficient)
            return [part for inner in base for part in _expanded(product([stem, inner]))]
    return [term]


def _rounded(term: Term) -> Term:
    """The term with each input's power rounded, all at once since their errors are correlated."""

    def factor(old: Factor) -> Factor:
        if isinstance(old.base, int):
            return old._replace(power=fixed(round(old.power.value)))
        return old._replace(base=tuple(map(_rounded, old.base)))

    return product([Term(tuple(map(factor, term.factors)), term.coefficient)])


def _logistic(stem: Term, tanh: Factor) -> Iterator[Sum]:
    """tanh(z) is 1 - 2/(1 + exp(2 z)), and also 2/(1 + exp(-2 z)) - 1."""
    assert not isinstance(tanh.base, int)
    for sign in (1, -1):
        argument = tuple(product([inner, Term((), Number(2 * sign))]) for inner in tanh.base)
        below = (Term((), ONE), Term((Factor(argument, ONE, EXP),)))
        yield stem, product([stem, Term((Factor(below, fixed(-1)),))])


def _with_pins(sums: Iterator[Sum]) -> Iterator[Sum]:
    for terms in map(canonical, sums):
        yield from (terms, pinned(terms))


def _rescaled_brackets(terms: Sum, inputs: np.ndarray) -> Iterator[Sum]:
    """Take a product out of a bracket: 1/(a + b) is also 1/(a (1 + b/a))."""
    for place, term in enumerate(terms):
        for factor, rebuild in sites(term):
            if factor.operator is not None or isinstance(factor.base, int) or factor.power.free:
                continue
            own = [tuple(filter(_is_invertible, inner.factors)) for inner in factor.base]
            for common in dict.fromkeys([_lowest_powers(own), *own]):
                if common and (factor.whole or evaluate((Term(common),), inputs).min() > 0):
                    divisor = raised(Term(common, ONE), fixed(-1))
                    base = tuple(product([inner, divisor]) for inner in factor.base)
                    outside = raised(Term(common, ONE), factor.power).factors
                    new = rebuild(factor._replace(base=base), *outside)
                    yield replaced(terms, place, product([new]))


def _is_invertible(factor: Factor) -> bool:
    return isinstance(factor.base, int) or factor.operator is EXP


def _lowest_powers(products: list[Product]) -> Product:
    tables = [
        {f.base: f.power.value for f in each if isinstance(f.base, int) and not f.power.free}
        for each in products
    ]
    lowest = {base: min(t.get(base, 0) for t in tables) for table in tables for base in table}
    return tuple(Factor(base, fixed(power)) for base, power in lowest.items() if power)


def _mirrored(site: Site) -> Iterator[Term]:
    """A function that starts straight and levels off, as tanh(z) does, is close to z f(1/z)."""
    base, power, operator = site.factor
    if isinstance(base, int) or len(base) > 1 or operator in (None, EXP, LOG) or power != ONE:
        return
    if all(isinstance(factor.base, int) for factor in base[0].factors):
        mirror = site.factor._replace(base=(raised(base[0], fixed(-1)),))
        yield product([site.rebuild(mirror, *base[0].factors)])


def _first_order_equivalents(site: Site, inputs: np.ndarray) -> Iterator[Term]:
    """exp(z) and (1 + z/p)^p for every p, which share their first-order expansion 1 + z."""
    base, power, operator = site.factor
    if isinstance(base, int):
        return
    if operator is EXP:
        outside: Product = ()
        change = tuple(product([inner, Term((), Number(power.value))]) for inner in base)
    elif operator is None and len(base) == 2 and not power.free:
        small, large = sorted(base, key=lambda inner: np.abs(evaluate((inner,), inputs)).mean())
        outside = raised(large, power).factors
        change = (product([small, raised(large, fixed(-1)), Term((), Number(power.value))]),)
        yield product([site.rebuild(Factor(change, ONE, EXP), *outside)])
    else:
        return
    for other in POWERS:
        inner = (Term((), ONE), *(product([part, Term((), Number(1 / other))]) for part in change))
        if evaluate(inner, inputs).min() > 0:
            yield product([site.rebuild(Factor(inner, fixed(other)), *outside)])
