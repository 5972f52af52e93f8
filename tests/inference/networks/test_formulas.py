"""Formulas that only the networks reach, one of each kind."""

import numpy as np
import pytest
import sympy as sp

import symanntex_keras as sx
from symanntex_keras.inference.search.vocabulary import DEFAULT_OPERATORS

NAMES = list("abcdef")
BOX = [(1, 3), (1, 4), (1, 3), (5, 9), (1, 2), (1, 3)]


@pytest.fixture
def find(fit, random, noisy):
    """The estimator for a formula in the first few of `NAMES`, and the formula's values."""

    def find(text, width, level=0.003, **options):
        x = random.uniform(*np.transpose(BOX[:width]), (600, width))
        truth = sx.Equations([text], NAMES[:width], targets=["y"])
        y = noisy(truth(x)[:, 0], level)
        return fit(x, y, names=NAMES[:width], targets=["y"], **options), truth

    return find


def assert_same(found, truth):
    """A formula that is as short as the truth, and right far outside the data, is the truth."""
    low, high = np.transpose(BOX[: len(truth.names)])
    x = np.random.default_rng(1).uniform(0.8 * low, 1.1 * high, (200, len(low)))
    expected = truth(x)
    np.testing.assert_allclose(found.equations_(x), expected, 0.01, 0.003 * expected.std())
    (formula,) = found.equations_.sympy()
    assert sp.count_ops(formula) <= sp.count_ops(truth.sympy()[0]) + 3, formula
    assert all(2 * float(power.exp) % 1 == 0 for power in formula.atoms(sp.Pow)), formula


@pytest.mark.parametrize(
    ("text", "width"),
    [
        ("2.5*a^2*sqrt(b)*e/(c*d^3*f)", 6),
        ("1.7*f*tanh(a*e/(b*c))", 6),
        ("a*b/(d - 2)", 4),
        ("sqrt(a^2 + b^2 - 2*a*b*cos(c - d))", 4),
        ("(a*b + c*d)/(a + d)", 4),
        ("c*exp(-0.6*(a - b)^2/e)", 5),
        ("c*sin(e*(a - b))", 5),
        ("c/(exp(a*b/d) - 1)", 4),
        ("a*sin(0.7*b*c)^2", 3),
    ],
)
def test_finds_the_formula(find, text, width):
    assert_same(*find(text, width))


def test_finds_an_operator_that_the_user_asks_for(find):
    assert_same(*find("c*arctan(a*b/d)", 4, operators=(*DEFAULT_OPERATORS, "arctan")))


def test_uses_no_operator_that_the_user_left_out(find):
    found, _ = find("c*exp(-a*b/d)", 4, operators=("sqrt",))
    assert not found.equations_.sympy()[0].atoms(sp.Function)


def test_finds_a_function_of_a_function_beside_a_line(fit, random, noisy, assert_law):
    x = random.uniform(-2, 2, (500, 2))
    y = 0.7 * x[:, 0] - 2 * np.log1p(np.exp(1.6 * x[:, 0] + 2.7 * x[:, 1]))
    found = fit(x, noisy(y, 0.002), names=["a", "b"], targets=["y"])
    assert_law(found, "0.7*a - 2*log(1 + exp(1.6*a + 2.7*b))")


@pytest.mark.parametrize(
    ("text", "width", "printed"),
    [
        ("0.5*a*(b^2 + c^2)", 3, "y = a (b^2 + c^2)/2"),
        ("a*b/(4*pi*c^2)", 3, "y = a b/(4 pi c^2)"),
        ("a*c/(d - b)", 4, "y = a c/(d - b)"),
    ],
)
def test_prints_a_formula_as_people_write_it(find, text, width, printed):
    assert str(find(text, width)[0].equations_) == printed


def test_an_imitation_is_not_determined(fit, random, noisy):
    # Without fractions, the law itself is out of reach.
    x = random.uniform(2, 5, 600)
    found = fit(x, noisy(1 / (x - 1)), names=["g"], targets=["y"], operators=("exp",))
    assert np.std(found.predict(x) - 1 / (x - 1)) < 0.003
    assert found.verdict_ == "ambiguous", found.report()


def test_lists_both_a_formula_and_an_expansion_that_fits_as_well(fit, random, noisy):
    x = random.uniform([1, 0.2, 2], [3, 1, 4], (300, 3))
    y = noisy(x[:, 0] * np.exp(-0.7 * x[:, 1] / x[:, 2]), 0.03)
    found = fit(x, y, names=["a", "b", "c"], targets=["y"])
    curved = [candidate.equations.sympy()[0].has(sp.exp) for candidate in found.candidates_]
    assert found.verdict_ == "ambiguous" and not curved[0] and any(curved), found.report()


def test_finds_a_resonance_whose_pole_lies_among_values_that_span_decades(fit, random):
    x = 10 ** random.uniform(-1, 1, (500, 3))
    truth = sx.Equations(["a/(b^2 - c^2)"], NAMES[:3], targets=["y"])
    y = truth(x)[:, 0] * (1 + 0.01 * random.standard_normal(500))
    found = fit(x, y, names=NAMES[:3], targets=["y"]).equations_
    np.testing.assert_allclose(found([[2, 30, 20], [1, 1, 3]]), [[2 / 500], [-1 / 8]], rtol=0.01)


def test_finds_a_peak_whose_tails_fall_by_many_decades(fit, random):
    x = np.column_stack([random.uniform(-8, 8, (600, 2)), random.uniform(0.7, 4, 600)])
    truth = sx.Equations(["exp(-(a - b)^2/(2*c^2))/c"], NAMES[:3], targets=["y"])
    y = truth(x)[:, 0] * (1 + 0.01 * random.standard_normal(600))
    found = fit(x, y, names=NAMES[:3], targets=["y"]).equations_
    np.testing.assert_allclose(found([[20, 11, 3]]), np.exp(-4.5) / 3, rtol=0.02)


def test_finds_a_fraction_of_variables_that_span_decades_with_both_signs(fit, random):
    x = 10 ** random.uniform(-1, 1, (600, 4)) * random.choice([-1, 1], (600, 4))
    truth = sx.Equations(["a/(b^2*d + c^2/d)"], NAMES[:4], targets=["y"])
    y = truth(x)[:, 0] * (1 + 0.01 * random.standard_normal(600))
    found = fit(x, y, names=NAMES[:4], targets=["y"]).equations_
    beyond = [[30, -20, 50, 0.05], [-2, 0.02, -0.01, -40]]
    np.testing.assert_allclose(found(beyond), truth(beyond), rtol=0.02)


@pytest.mark.parametrize("seed", range(2))
def test_finds_a_pole_at_the_edge_of_the_data(fit, seed):
    random = np.random.default_rng(seed)
    x = np.column_stack([random.uniform(3, 5, 600), 10 ** random.uniform(-1, 1, (600, 2))])
    y = x[:, 1] / x[:, 2] / (x[:, 0] - 3) * (1 + 0.01 * random.standard_normal(600))
    found = fit(x, y, names=NAMES[:3], targets=["y"]).equations_
    np.testing.assert_allclose(found([[53, 200, 4], [1, 8, 2]]), [[1], [-2]], rtol=0.01)
