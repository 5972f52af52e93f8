"""A formula's tree keeps its values when respelled, and knows its own derivatives."""

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from symanntex_keras.inference.terms.canonical import ABS, COS, EXP, LOG, SIN, TANH, canonical
from symanntex_keras.inference.terms.derivatives import ForwardPass, evaluate
from symanntex_keras.inference.terms.forms import (
    ONE,
    Factor,
    Number,
    Term,
    constants,
    fixed,
    form,
    monomial,
    with_constants,
)

INPUTS = np.random.default_rng(0).uniform(0.5, 1.5, (2, 30))
LINE = (Term((), Number(0.4)), Term(monomial([0]), Number(1.3)), Term(monomial([1]), Number(-0.2)))

numbers = st.sampled_from([-3.7, -1.3, -0.6, 0.45, 0.8, 2.1, 5.3]).map(Number)
powers = st.sampled_from([ONE, fixed(2), fixed(-1), fixed(0.5), Number(1.7)])
variables = st.builds(Factor, st.integers(0, 1), powers, st.none())


def sums(factors):
    products = st.lists(factors, max_size=3).map(tuple)
    return st.lists(st.builds(Term, products, numbers), min_size=1, max_size=3).map(tuple)


# An argument that is constant, and the scale inside a logarithm, are dropped on purpose.
arguments = sums(variables).filter(lambda terms: any(t.factors for t in canonical(terms)))
brackets = st.builds(Factor, arguments, powers, st.none())
calls = st.builds(Factor, arguments, st.just(ONE), st.sampled_from([EXP, SIN, COS, TANH, ABS]))
formulas = sums(variables | brackets | calls)


@settings(max_examples=200, derandomize=True, deadline=None)
@given(formulas)
def test_canonical_keeps_the_values_and_is_idempotent(terms):
    with np.errstate(all="ignore"):
        before = evaluate(terms, INPUTS)
        assume(np.abs(before).max() < 1e6)
        once = canonical(terms)
        np.testing.assert_allclose(evaluate(once, INPUTS), before, rtol=1e-6, atol=1e-7)
    twice = canonical(once)
    assert form(twice) == form(once)
    np.testing.assert_allclose(constants(twice), constants(once), rtol=1e-12)


@pytest.mark.parametrize(
    "factor",
    [
        Factor(0, fixed(3)),
        Factor(0, fixed(-2)),
        Factor(1, Number(0.7)),
        Factor(LINE, fixed(-1)),
        Factor(LINE, Number(-1.4)),
        *(Factor(LINE, ONE, operator) for operator in (EXP, SIN, COS, TANH, LOG, ABS)),
        Factor((Term((Factor(LINE, fixed(2), SIN),), Number(0.9)),), ONE, EXP),
    ],
)
def test_derivatives_match_finite_differences(factor):
    terms = (Term((Factor(1), factor), Number(-1.7)), Term(monomial([0, 1]), Number(0.3)))
    values = np.array(constants(terms))
    _, partials = ForwardPass(INPUTS, values.tolist(), states=2).sum(terms)

    def moved(shift):
        return evaluate(with_constants(terms, iter(values + shift[2:])), INPUTS + shift[:2, None])

    for slot, shift in enumerate(1e-6 * np.eye(2 + len(values))):
        expected = (moved(shift) - moved(-shift)) / 2e-6
        np.testing.assert_allclose(partials[slot], expected, rtol=1e-6, atol=1e-7)
