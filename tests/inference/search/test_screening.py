"""Screening predicts, without a refit, what a refit of a linear term gives."""

import math

import numpy as np
import pytest

from symanntex_keras.inference.search.regression import Regression
from symanntex_keras.inference.search.screening import Library, LinearizedFit
from symanntex_keras.inference.terms.forms import Term, monomial, replaced


@pytest.mark.parametrize("place", [None, 0, 1])
def test_screening_foresees_the_refit_of_an_added_or_swapped_term(place, random):
    x, y = inputs = random.uniform(0.5, 2, (2, 80))
    target = 2 * x - x * y + 0.3 * y**3 + 0.05 * random.standard_normal(80)
    regression = Regression(inputs, target, np.asarray, 80)
    terms = (Term(monomial([0])), Term(monomial([1, 1])))
    products = [monomial(indices) for indices in ([], [1], [0, 1], [1, 1, 1])]
    columns = Library(regression, products).columns()

    (screened,) = LinearizedFit(regression, terms).screen(columns, [place])

    rest = terms if place is None else replaced(terms, place)
    for index, product in enumerate(products):
        fit = regression.fit((*rest, Term(product)), lambda _: math.inf)
        deviance = screened.scores[index] - columns.prices[index]
        assert deviance == pytest.approx(fit.score - fit.price)
        assert screened.coefficients[index] == pytest.approx(fit.terms[-1].coefficient.value)
