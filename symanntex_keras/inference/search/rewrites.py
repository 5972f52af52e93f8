"""The neighbours of a fitted sum that screening cannot predict, and so are all refitted."""

import math
from collections.abc import Iterator
from typing import cast

import numpy as np

from symanntex_keras.inference.search.vocabulary import Vocabulary, monomials
from symanntex_keras.inference.terms.canonical import COS, LOG, RECIPROCAL, SIN, SQRT
from symanntex_keras.inference.terms.derivatives import evaluate
from symanntex_keras.inference.terms.forms import (
    ONE,
    Factor,
    Number,
    Product,
    Sum,
    Term,
    fixed,
    is_monomial,
    negated,
    replaced,
    sites,
    variables,
)


def simplifications(terms: Sum, vocabulary: Vocabulary) -> Iterator[Sum]:
    """Drop a term, a factor or part of an argument, or fix a constant at a simple value."""
    for place, term in enumerate(terms):
        yield replaced(terms, place)
        for site in sites(term):
            for factors in _simpler(site.factor, vocabulary):
                yield replaced(terms, place, site.rebuild(*factors))


def rewrites(terms: Sum, vocabulary: Vocabulary, inputs: np.ndarray) -> Iterator[Sum]:
    """Another operator or power, a series expansion, a trigonometric identity or a nesting."""
    for place, term in enumerate(terms):
        for site in sites(term):
            for factors in _alternatives(site.factor, vocabulary):
                yield replaced(terms, place, site.rebuild(*factors))
        for others in (*_series(term), *_product_to_sum(term)):
            yield replaced(terms, place, *others)
        if vocabulary.nesting and term.factors:
            yield from (replaced(terms, place, new) for new in _wrapped(term, vocabulary, inputs))


def _series(term: Term) -> Iterator[Sum]:
    """The term with one function replaced by a polynomial, which the function may be imitating."""
    for index, factor in enumerate(term.factors):
        used = sorted(variables((Term((factor,)),)))
        if not is_monomial((factor,)) and len(used) <= 2:
            stem = replaced(term.factors, index)
            yield tuple(Term(stem + more) for more in monomials(used, 4 - len(used)))


def _product_to_sum(term: Term) -> Iterator[Sum]:
    """Rewrite a product of two sinusoids as a sum of two, of which one may be constant."""
    waves = [f for f in term.factors if f.operator in (SIN, COS) and f.power == ONE]
    if len(waves) != 2:
        return
    stem = tuple(factor for factor in term.factors if factor not in waves)
    first, second = (cast(Sum, wave.base) for wave in waves)
    lags = [math.pi / 2 * (wave.operator is SIN) for wave in waves]
    beats = []
    for sign, other in ((1, second), (-1, negated(second))):
        phase = Term((), Number(math.pi / 2 - lags[0] - sign * lags[1]))
        beats.append(Term((*stem, Factor((phase, *first, *other), ONE, SIN))))
    yield from (tuple(beats), *((beat, Term(stem)) for beat in beats))


def _wrapped(term: Term, vocabulary: Vocabulary, inputs: np.ndarray) -> Iterator[Term]:
    """A smooth function of the term, or a power or logarithm in place of one of its functions."""
    smooth = [op for op in vocabulary.operators if not op.scale_free and op is not COS]
    inner = (Term(term.factors, Number(1 / np.std(evaluate((Term(term.factors),), inputs)))),)
    yield from (Term((Factor(inner, ONE, operator),)) for operator in smooth)
    powers = [0.5] * (SQRT in vocabulary.operators) + [-1] * (RECIPROCAL in vocabulary.operators)
    for site in sites(term):
        if site.factor.operator is None or isinstance(site.factor.base, int):
            continue
        for base in (site.factor.base, negated(site.factor.base)):
            values = evaluate(base, inputs)
            lifted = (*base, Term((), Number(0.3 * np.ptp(values) - values.min())))
            yield from (site.rebuild(Factor(lifted, fixed(power))) for power in powers)
            if LOG in vocabulary.operators:
                yield site.rebuild(Factor(lifted, ONE, LOG))


def _simpler(factor: Factor, vocabulary: Vocabulary) -> Iterator[Product]:
    """No factor, a whole or half power, a shorter argument, no phase, and slopes of 1."""
    yield ()
    if factor.power.free:
        power = factor.power.value
        for pinned in {round(power), round(2 * power) / 2}:
            if 0 < abs(pinned) < 10:
                yield (factor._replace(power=fixed(pinned)),)
    if isinstance(factor.base, int):
        return
    base = factor.base
    shorter = [replaced(base, index) for index in range(len(base))] if len(base) > 1 else []
    yield from ((factor._replace(base=each),) for each in shorter)
    other = {SIN: COS, COS: SIN}.get(factor.operator) if factor.operator else None
    if other in vocabulary.operators and not base[0].factors:
        turn = Term((), Number(math.pi / 2 * (1 if other is SIN else -1)))
        yield from ((Factor(each, factor.power, other),) for each in (base[1:], (*base, turn)))
    if factor.operator is not None and not factor.operator.scale_free:
        pinned_base = tuple(
            Term(inner.factors, fixed(np.sign(inner.coefficient.value)))
            if inner.factors and 0.6 < abs(inner.coefficient.value) < 1.6
            else inner
            for inner in base
        )
        yield (factor._replace(base=pinned_base),)


def _alternatives(factor: Factor, vocabulary: Vocabulary) -> Iterator[Product]:
    """A fitted power, another smooth operator, and log(1 + c x) for log(c + x)."""
    operators = vocabulary.operators
    if factor.operator is None and not factor.power.free:
        yield (factor._replace(power=Number(factor.power.value)),)
    if isinstance(factor.base, int):
        return
    freed = tuple(Term(inner.factors, Number(inner.coefficient.value)) for inner in factor.base)
    if factor.operator is not None and not factor.operator.scale_free:
        for operator in operators:
            if operator is not factor.operator and not operator.scale_free:
                yield (Factor(freed, factor.power, operator),)
    if factor.operator is LOG and not freed[0].factors and (lift := freed[0].coefficient.value) > 0:
        rest = (Term(inner.factors, Number(inner.coefficient.value / lift)) for inner in freed[1:])
        yield (factor._replace(base=(Term((), ONE), *rest)),)
