"""With default settings, each kind of term is found from noisy targets."""

import numpy as np
import pytest
import sympy as sp
from keras import ops

import symanntex_keras as sx

LAWS = [
    ("1.5 - 0.7*p*q + 0.4*p**3", -2, 2),
    ("-1.2*p*abs(p)**0.7", -3, 3),
    ("2.1*p**0.45 - 1.3/q**0.6", 0.2, 4),
    ("-1.7*sin(2.6*p) + 0.3*q", -2, 2),
    ("1.9*exp(-1.3*p) - 0.8", -1, 2),
    ("1.3 - 0.8*sin(p - q)", -3, 3),
    ("0.7*p - 0.41*p*log(p)", 0.1, 12),
    ("1.4*q*log(1 + 2.6*p)", 0.1, 4),
    ("1.3*sin(p)*cos(q)", -3, 3),
    ("q - 1.4*cos(p)/q", 0.5, 4),
    ("1.5*p/(0.3 + p)", 0.01, 3),
    ("-2.2*p - 0.37*q*abs(q)", -3, 3),
    ("-3.1*p - 0.45*sign(q)", -3, 3),
    ("15.6*q - 4.457*p + 3.343*abs(p + 1) - 3.343*abs(p - 1)", -2.3, 2.3),
    ("40*p*exp(-6.2/q)", 0.8, 3),
    ("sin(p**2*q) - 0.5*p", -2, 2),
    ("-0.21*p*sqrt(p**2 + q**2)", -9, 9),
    ("1.3*tanh(2.1*p - 1.4*q + 0.5)", -2, 2),
    ("2.1*p/(0.5 + p + 1.7*q)", 0.05, 4),
    ("0.9*p*sin(1.8*p - 1.3*q) - 0.3*p", -2, 2),
    ("1.1*sin(0.6 + 3.1*p - 2.4*q)", -2, 2),
]


@pytest.mark.parametrize(("law", "low", "high"), LAWS)
def test_the_law_is_found(law, low, high, fit, random, noisy, assert_law):
    x = random.uniform(low, high, (500, 2))
    y = sx.Equations([law], ["p", "q"], targets=["y"])(x)
    assert_law(fit(x, noisy(y, 0.005), names=["p", "q"]), law)


def test_operators_narrow_the_search(fit, random, noisy):
    x = random.uniform(-2, 2, (300, 2))
    found = fit(x, noisy(np.sin(x[:, 0])), operators=()).equations_.sympy()[0]
    assert not found.has(sp.sin, sp.cos, sp.exp, sp.tanh)


def test_an_operator_of_the_users_own_takes_part(fit, random, noisy):
    arctan = sx.Operator("arctan", ops.arctan, np.arctan, lambda x: 1 / (1 + x**2), sp.atan)
    x = random.uniform(-3, 3, (300, 2))
    y = 1.7 * np.arctan(2.2 * x[:, 0]) + x[:, 1]
    estimator = fit(x, noisy(y, 0.005), operators=["sin", arctan])
    assert estimator.equations_.sympy()[0].has(sp.atan)
    assert estimator.candidates_[0].size == 2
    np.testing.assert_allclose(
        estimator.predict(3 * x), 1.7 * np.arctan(6.6 * x[:, 0]) + 3 * x[:, 1], atol=0.03
    )
