"""A shape wired as a network, and that network read as terms, give the same values."""

import numpy as np
import pytest

from symanntex_keras.inference.clock import Clock
from symanntex_keras.inference.networks.proposals import Proposer
from symanntex_keras.inference.networks.reading import in_variables, read
from symanntex_keras.inference.networks.shapes import Shapes
from symanntex_keras.inference.networks.spellings import spellings
from symanntex_keras.inference.networks.starts import draw, wire
from symanntex_keras.inference.networks.view import View
from symanntex_keras.inference.search.regression import Regression
from symanntex_keras.inference.search.vocabulary import DEFAULT_OPERATORS
from symanntex_keras.inference.terms.canonical import canonical
from symanntex_keras.inference.terms.derivatives import evaluate, evaluate_products
from symanntex_keras.inference.terms.forms import (
    ONE,
    Factor,
    Number,
    Term,
    constants,
    fixed,
    monomial,
)
from symanntex_keras.operators import get_operators


@pytest.mark.parametrize("snapped", [False, True])
def test_every_shape_reads_back_as_terms_that_span_its_values(random, snapped):
    # One variable is large and positive, one negative, and one of both signs.
    x = random.uniform([100, -3, -1, 1], [400, -1, 2, 2], (60, 4)).T
    view = View(
        x, x[0] * x[1] + x[2], [monomial([index]) for index in range(4)], np.ones(x.shape[1])
    )
    shapes = Shapes(view, get_operators(DEFAULT_OPERATORS))
    for shape in (shape for tier in shapes.tiers(thorough=True) for shape in tier):
        network = wire(shape, view)
        with np.errstate(all="ignore"):
            weights, squares = draw(network, view, view.examples, 8, np.empty(0), random)
            network = network.with_weights(weights[np.argmin(squares)])
            if snapped:
                kinds = [unit.kind for unit in network.units for _ in unit.weights]
                exponents = np.array([kind == "power" for kind in kinds])
                values = np.where(exponents, network.values.round(), network.values)
                network = network.with_weights(values, network.free & ~exponents)
            terms = in_variables(read(network, view), view)
        expected = view.values_of(network)
        columns = evaluate_products([term.factors for term in terms], x).T
        columns /= np.linalg.norm(columns, axis=0)
        fitted = columns @ np.linalg.lstsq(columns, expected)[0]
        np.testing.assert_allclose(fitted, expected, rtol=0, atol=1e-7 * np.abs(expected).max())


def test_a_bracket_is_respelled_without_its_fraction_and_with_its_coefficient_pinned(random):
    x = random.uniform(1, 3, (2, 50))
    ratio = Term((Factor(0), Factor(1, fixed(-1))), Number(1.0))
    terms = canonical((Term((Factor((Term((), ONE), ratio), fixed(-1)),)),))
    regression = Regression(x, evaluate(terms, x), np.asarray, 50)
    fits = [regression.fit(canonical(each), lambda price: np.inf) for each in spellings(terms, x)]
    best = min(filter(None, fits), key=lambda fit: fit.score).terms
    assert constants(best) == [pytest.approx(1)]
    np.testing.assert_allclose(evaluate(best, x), x[1] / (x[0] + x[1]))


AWKWARD = {
    "no signal": lambda x: (x, 0 * x[0]),
    "a constant": lambda x: (x, 0 * x[0] + 3),
    "a switch": lambda x: (np.array([x[0], x[1] > 2]), x[0] * (x[1] > 2)),
    "twins": lambda x: (np.array([x[0], 2 * x[0]]), np.tanh(x[0]) + x[1]),
    "extreme scales": lambda x: (x * [[1e-60], [-1e60]], 1e80 * np.exp(x[0] / x[1])),
}


@pytest.mark.parametrize("case", AWKWARD)
def test_awkward_columns_give_finite_formulas_or_none(random, case):
    x, y = AWKWARD[case](random.uniform(1, 3, (2, 14)))
    view = View(x, y, [monomial([0]), monomial([1])], np.ones(len(y)))
    options = {"operators": get_operators(DEFAULT_OPERATORS), "thorough": True, "seed": [0]}
    with np.errstate(all="ignore"):
        regression = Regression(x, y, np.asarray, len(y))
        fits = Proposer([view], regression, np.inf, clock=Clock(), **options).propose().fits
        assert all(np.isfinite(evaluate(fit.terms, x)).all() for fit in fits)
    assert bool(fits) == y.any()
