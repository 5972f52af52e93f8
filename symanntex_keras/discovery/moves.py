"""The neighbours of a fitted sum: what a search tries next."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from symanntex_keras.discovery.canonical import ABS, COS, EXP, SIGN, SIN
from symanntex_keras.discovery.evaluation import evaluate, evaluate_products
from symanntex_keras.discovery.regression import Regression
from symanntex_keras.discovery.screening import Columns, Forecast, Shelf, Tangent, smallest
from symanntex_keras.discovery.terms import (
    ONE,
    Factor,
    Number,
    Product,
    Site,
    Sum,
    Term,
    fixed,
    inner_constants,
    is_monomial,
    monomial,
    replaced,
    sites,
)
from symanntex_keras.discovery.vocabulary import RECIPROCAL, SQRT, Vocabulary, monomials

# How many of each screened list go on to compete for a refit.
SHORTLIST = 4
# The step of the secant that measures how a sum responds to an inner argument.
NUDGE = 1e-5


class Move(NamedTuple):
    """A neighbour, with the score that screening foresees for it."""

    score: float
    terms: Sum


class Screen:
    """Finds the additions and swaps that promise most, out of a whole vocabulary."""

    def __init__(self, regression: Regression, vocabulary: Vocabulary) -> None:
        self.regression = regression
        self.terms = Shelf(regression, vocabulary.terms).columns()
        self.factors = Shelf(regression, vocabulary.factors)
        self.arguments = Shelf(regression, vocabulary.arguments)
        self._by_stem: dict[Product, Columns] = {}

    def moves(self, terms: Sum) -> list[list[Move]]:
        """Three kinds of move: on whole terms, on their factors, and inside functions."""
        tangent = Tangent(self.regression, terms)
        kinds = (self._on_terms, self._on_factors, self._inside)
        return [sorted(kind(terms, tangent), key=lambda move: move.score) for kind in kinds]

    def _on_terms(self, terms: Sum, tangent: Tangent) -> Iterator[Move]:
        yield from self._add_or_swap(terms, tangent, self.terms, (), range(len(terms)))

    def _on_factors(self, terms: Sum, tangent: Tangent) -> Iterator[Move]:
        for place, term in enumerate(terms):
            shorter = (replaced(term.factors, index) for index in range(len(term.factors)))
            for stem in filter(None, (term.factors, *shorter)):
                yield from self._add_or_swap(terms, tangent, self._times(stem), stem, [place])

    def _inside(self, terms: Sum, tangent: Tangent) -> Iterator[Move]:
        price = self.regression.prices.sum(terms) + self.regression.prices.constant
        for place, term in enumerate(terms):
            for site in sites(term):
                if (bracket := _bracket(site.factor)) is None:
                    continue

                def add(new: Term, place: int = place, site: Site = site) -> Sum:
                    grown = _bracket(site.factor, new)
                    return replaced(terms, place, site.rebuild(grown))

                response = self._response(site, bracket)
                columns = self.arguments.columns(times=response)
                (forecast,) = tangent.forecast(columns, [None])
                yield from _shortlist(forecast, columns, price, add)

    def _add_or_swap(
        self, terms: Sum, tangent: Tangent, columns: Columns, stem: Product, places: range | list
    ) -> Iterator[Move]:
        options = [None, *places]
        for place, forecast in zip(options, tangent.forecast(columns, options), strict=True):
            rest = terms if place is None else replaced(terms, place)
            price = self.regression.prices.sum((*rest, Term(stem)))

            def add(new: Term, rest: Sum = rest) -> Sum:
                return (*rest, Term(stem + new.factors))

            yield from _shortlist(forecast, columns, price, add)

    def _times(self, stem: Product) -> Columns:
        if stem in self._by_stem:
            return self._by_stem[stem]
        columns = self.factors.columns(evaluate_products([stem], self.regression.inputs)[0])
        # Stems of one or two inputs come up again and again; others would only fill memory.
        if len(self._by_stem) < 32 and not inner_constants(stem):
            self._by_stem[stem] = columns
        return columns

    def _response(self, site: Site, bracket: Factor) -> np.ndarray:
        """The slope of the site's term by a constant added inside the bracket."""
        assert not isinstance(bracket.base, int)
        inputs = self.regression.inputs
        step = NUDGE * float(np.std(evaluate(bracket.base, inputs)))
        above, below = (
            evaluate((site.rebuild(_bracket(bracket, Term((), Number(shift)))),), inputs)
            for shift in (step, -step)
        )
        return (above - below) / (2 * step)


def _bracket(factor: Factor, *more: Term) -> Factor | None:
    """The factor with terms added inside it, or None if it has no inside."""
    if not isinstance(factor.base, int):
        return factor._replace(base=factor.base + more)
    return None


def _shortlist(
    forecast: Forecast, columns: Columns, price: float, add: Callable[[Term], Sum]
) -> Iterator[Move]:
    for column in smallest(forecast.scores, SHORTLIST):
        new = Term(columns.products[column], Number(float(forecast.coefficients[column])))
        yield Move(forecast.scores[column] + price, add(new))


def simplifications(terms: Sum, vocabulary: Vocabulary) -> Iterator[Sum]:
    """Drop a term, a factor or part of an argument, or pin a constant."""
    for place, term in enumerate(terms):
        yield replaced(terms, place)
        for site in sites(term):
            for factors in _simpler(site.factor, vocabulary):
                yield replaced(terms, place, site.rebuild(*factors))


def rewrites(terms: Sum, vocabulary: Vocabulary, inputs: np.ndarray) -> Iterator[Sum]:
    """Changes that no linearization foresees: another operator, power or argument."""
    for place, term in enumerate(terms):
        for site in sites(term):
            for factors in _alternatives(site.factor, vocabulary, inputs):
                yield replaced(terms, place, site.rebuild(*factors))
        # A function may be standing in for a few of the terms of its own series.
        for index, factor in enumerate(term.factors):
            used = {s.factor.base for s in sites(Term((factor,))) if isinstance(s.factor.base, int)}
            if not is_monomial((factor,)) and len(used) <= 2:
                stem = replaced(term.factors, index)
                series = (Term(stem + more) for more in monomials(sorted(used), 4 - len(used)))
                yield replaced(terms, place, *series)


def _simpler(factor: Factor, vocabulary: Vocabulary) -> Iterator[Product]:
    yield ()
    if factor.power.free:
        power = factor.power.value
        for pinned in {round(power), round(2 * power) / 2}:
            if 0 < abs(pinned) < 10:
                yield (factor._replace(power=fixed(pinned)),)
        if isinstance(factor.base, int) and round(power) == 1 and ABS in vocabulary.operators:
            yield (Factor((Term(monomial([factor.base]), ONE),), ONE, ABS),)
    if isinstance(factor.base, int):
        return
    base = factor.base
    for index, inner in enumerate(base):
        if len(base) > 1:
            shorter = factor._replace(base=replaced(base, index))
            yield (shorter,)
            if factor.operator in (SIN, COS) and not inner.factors:
                other = COS if factor.operator is SIN else SIN
                yield (shorter._replace(operator=other),) if other in vocabulary.operators else ()
    if factor.operator is not None and not factor.operator.scale_free:
        pinned_base = tuple(
            Term(inner.factors, fixed(np.sign(inner.coefficient.value)))
            if inner.factors and 0.6 < abs(inner.coefficient.value) < 1.6
            else inner
            for inner in base
        )
        yield (factor._replace(base=pinned_base),)
        if SIGN in vocabulary.operators and factor.operator not in (SIN, COS, EXP):
            yield (factor._replace(operator=SIGN),)


def _alternatives(factor: Factor, vocabulary: Vocabulary, inputs: np.ndarray) -> Iterator[Product]:
    operators = vocabulary.operators
    if factor.operator is None and not factor.power.free:
        yield (factor._replace(power=Number(factor.power.value)),)
    if isinstance(factor.base, int):
        column = inputs[factor.base]
        if factor.whole and factor.power.value % 2 and column.min() < 0 < column.max():
            yield Factor(factor.base), Factor(factor.base, Number(factor.power.value - 1.1))
        if factor.power.value < 0 and RECIPROCAL in operators:
            below = Term((factor._replace(power=_negated(factor.power)),), ONE)
            offset = 0.3 * float(np.median(evaluate((below,), inputs)))
            yield (Factor((Term((), Number(offset)), below), fixed(-1)),)
        return
    freed = tuple(Term(inner.factors, Number(inner.coefficient.value)) for inner in factor.base)
    if factor.operator is not None and not factor.operator.scale_free:
        yield (factor._replace(base=freed),)
        for operator in operators:
            if operator is not factor.operator and not operator.scale_free:
                yield (Factor(freed, factor.power, operator),)
    if factor.operator is EXP and RECIPROCAL in operators:
        inverse = Factor(tuple(Term(t.factors, _negated(t.coefficient)) for t in freed), ONE, EXP)
        typical = float(np.median(evaluate((Term((inverse,)),), inputs))) or 1.0
        yield (Factor((Term((), ONE), Term((inverse,), Number(1 / typical))), fixed(-1)),)
    if factor.operator is ABS and SQRT in operators and len(factor.base) == 1:
        square = Term(factor.base[0].factors * 2, ONE)
        offset = 0.3 * float(np.mean(evaluate((square,), inputs)))
        yield (Factor((Term((), Number(offset)), square), fixed(0.5)),)
    yield from _other_arguments(factor, vocabulary, inputs)


def _other_arguments(
    factor: Factor, vocabulary: Vocabulary, inputs: np.ndarray
) -> Iterator[Product]:
    """Raise or invert the input in one part of an argument, keeping that part's spread."""
    assert not isinstance(factor.base, int)
    for index, inner in enumerate(factor.base):
        if len(inner.factors) != 1 or not isinstance(inner.factors[0].base, int):
            continue
        (part,) = inner.factors
        old = evaluate((inner,), inputs)
        for power in (part.power.value + 1, -1):
            product = (Factor(part.base, fixed(power)),)
            if product in vocabulary.arguments and product != inner.factors:
                new = evaluate_products([product], inputs)[0]
                slope = np.std(old) / np.std(new) * np.sign(np.cov(old, new)[0, 1])
                changed = Term(product, Number(float(slope)))
                yield (factor._replace(base=replaced(factor.base, index, changed)),)


def _negated(number: Number) -> Number:
    return Number(-number.value, number.free)
