"""The additions and swaps that screening finds most promising for a fitted sum."""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from symanntex_keras.inference.search.regression import Regression
from symanntex_keras.inference.search.screening import (
    Columns,
    Library,
    LinearizedFit,
    Screened,
    smallest,
)
from symanntex_keras.inference.search.vocabulary import Vocabulary
from symanntex_keras.inference.terms.derivatives import evaluate, evaluate_products
from symanntex_keras.inference.terms.forms import (
    Number,
    Product,
    Site,
    Sum,
    Term,
    inner_constants,
    replaced,
    sites,
)

# The best this many columns of each screening become moves.
SHORTLIST = 4
# The step of the secant that measures how a sum responds to an inner argument.
SECANT_STEP = 1e-5


class Move(NamedTuple):
    """A neighbouring form, with the score that screening predicts for it."""

    score: float
    terms: Sum


class Screen:
    """Finds the additions and swaps that promise most, out of a whole vocabulary."""

    def __init__(self, regression: Regression, vocabulary: Vocabulary) -> None:
        self.regression, self.vocabulary = regression, vocabulary
        self.terms = Library(regression, vocabulary.terms).columns()
        self._by_stem: dict[Product, Columns] = {}

    @cached_property
    def factors(self) -> Library:
        return Library(self.regression, self.vocabulary.factors)

    @cached_property
    def arguments(self) -> Library:
        return Library(self.regression, self.vocabulary.arguments)

    def moves(self, terms: Sum) -> list[list[Move]]:
        """Three kinds of move: on whole terms, on their factors, and inside functions."""
        linearized = LinearizedFit(self.regression, terms)
        kinds = (self._on_terms, self._on_factors, self._inside)
        return [sorted(kind(terms, linearized), key=lambda move: move.score) for kind in kinds]

    def _on_terms(self, terms: Sum, linearized: LinearizedFit) -> Iterator[Move]:
        yield from self._add_or_swap(terms, linearized, self.terms, (), range(len(terms)))

    def _on_factors(self, terms: Sum, linearized: LinearizedFit) -> Iterator[Move]:
        for place, term in enumerate(terms):
            shorter = (replaced(term.factors, index) for index in range(len(term.factors)))
            for stem in filter(None, (term.factors, *shorter)):
                yield from self._add_or_swap(terms, linearized, self._times(stem), stem, [place])

    def _inside(self, terms: Sum, linearized: LinearizedFit) -> Iterator[Move]:
        price = self.regression.prices.sum(terms) + self.regression.prices.constant
        for place, term in enumerate(terms):
            for site in sites(term):
                if isinstance(site.factor.base, int):
                    continue

                def add(new: Term, place: int = place, site: Site = site) -> Sum:
                    return replaced(terms, place, _with_inside(site, new))

                columns = self.arguments.columns(times=self._response(site, site.factor.base))
                (screened,) = linearized.screen(columns, [None])
                yield from _shortlist(screened, columns, price, add)

    def _add_or_swap(
        self,
        terms: Sum,
        linearized: LinearizedFit,
        columns: Columns,
        stem: Product,
        places: range | list,
    ) -> Iterator[Move]:
        options = [None, *places]
        for place, screened in zip(options, linearized.screen(columns, options), strict=True):
            rest = terms if place is None else replaced(terms, place)
            price = self.regression.prices.sum((*rest, Term(stem)))

            def add(new: Term, rest: Sum = rest) -> Sum:
                return (*rest, Term(stem + new.factors))

            yield from _shortlist(screened, columns, price, add)

    def _times(self, stem: Product) -> Columns:
        if stem in self._by_stem:
            return self._by_stem[stem]
        columns = self.factors.columns(evaluate_products([stem], self.regression.inputs)[0])
        # Stems of one or two inputs come up again and again; others would only fill memory.
        if len(self._by_stem) < 32 and not inner_constants(stem):
            self._by_stem[stem] = columns
        return columns

    def _response(self, site: Site, base: Sum) -> np.ndarray:
        """The slope of the site's term by a constant added inside its factor."""
        inputs = self.regression.inputs
        step = SECANT_STEP * float(np.std(evaluate(base, inputs)))
        above, below = (
            evaluate((_with_inside(site, Term((), Number(shift))),), inputs)
            for shift in (step, -step)
        )
        return (above - below) / (2 * step)


def _with_inside(site: Site, new: Term) -> Term:
    assert not isinstance(site.factor.base, int)
    return site.rebuild(site.factor._replace(base=(*site.factor.base, new)))


def _shortlist(
    screened: Screened, columns: Columns, price: float, add: Callable[[Term], Sum]
) -> Iterator[Move]:
    for column in smallest(screened.scores, SHORTLIST):
        new = Term(columns.products[column], Number(float(screened.coefficients[column])))
        yield Move(screened.scores[column] + price, add(new))
