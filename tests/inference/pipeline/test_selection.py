"""What is kept, dropped and rounded, whatever the noise and the units."""

import numpy as np
import pytest
import sympy as sp

from symanntex_keras.inference.results.digits import short_decimal, simple_value


def lorenz(_, s):
    return np.array([10 * (s[1] - s[0]), s[0] * (28 - s[2]) - s[1], s[0] * s[1] - 8 / 3 * s[2]])


def test_noise_in_the_states_adds_no_terms(fit, solve, noisy, assert_law):
    x = solve(lorenz, [-8, 7, 27], np.linspace(0, 25, 1000))
    estimator = fit(noisy(x, 0.02), noisy(lorenz(0, x.T).T), names=["x", "y", "z"])
    assert_law(estimator, "10*y - 10*x", "28*x - y - x*z", "x*y - 8/3*z", within=0.05)
    assert estimator.noise_["z"] == pytest.approx(0.02 * np.sqrt(np.mean(x[:, 2] ** 2)), rel=0.2)


def test_a_run_that_keeps_to_a_surface_adds_no_terms(fit, solve, noisy, assert_law):
    one_wing = solve(lorenz, [-6.5, -6.5, 25], np.linspace(0, 8, 600))
    estimator = fit(noisy(one_wing), noisy(lorenz(0, one_wing.T).T), names=["x", "y", "z"])
    assert one_wing[:, 0].max() < 0
    assert_law(estimator, "10*y - 10*x", "28*x - y - x*z", "x*y - 8/3*z", within=0.2)


def test_a_small_true_term_stays_and_a_useless_column_goes(fit, random, noisy, assert_law):
    x = random.uniform(-1, 1, (1000, 3))
    y = noisy(100 * x[:, 0] + 0.3 * x[:, 1] ** 2, 0.002)
    assert_law(fit(x, y), "100*x0 + 0.3*x1**2", within=0.1)


@pytest.mark.parametrize(("a", "b"), [(1e-6, 1), (1, 1e6), (1e6, 1e-6)])
def test_units_do_not_change_the_discovered_terms(a, b, fit, random, noisy, assert_law):
    x = random.uniform(0.1, 3, (400, 2))
    y = noisy(np.sin(2.3 * x[:, 0]) + 1.5 * x[:, 0] / (0.4 + x[:, 1]), 0.005)
    law = f"{b}*sin({2.3 / a}*x0) + {1.5 * b * b / a}*x0/({0.4 * b} + x1)"
    assert_law(fit(x * [a, b], y * b), law)


def test_a_state_far_from_zero_works(fit, solve, random, assert_law):
    t = np.linspace(0, 40, 200)
    kelvin = solve(lambda _, k: -0.1 * (k - 293.15), [310.0], t)
    estimator = fit(kelvin + 0.02 * random.standard_normal(kelvin.shape), t=t, names=["T"])
    assert_law(estimator, "29.315 - 0.1*T")
    assert estimator.equations_.simulate([310], [0, 500])[-1, 0] == pytest.approx(293.15, abs=0.03)


def test_rounding_keeps_a_steep_law_far_from_zero(fit, random, noisy):
    x = random.uniform(290, 310, (300, 2))
    y = np.exp(0.2 * (x[:, 0] - 300))
    np.testing.assert_allclose(fit(x, noisy(y, 0.005)).predict(x), y, rtol=0.01)


def test_exact_data_gives_the_exact_law(fit, random):
    x = random.uniform(-2, 2, (200, 2))
    y = np.column_stack([x[:, 1] / 3, -4.905 * np.sin(x[:, 0]) - np.pi * x[:, 1]])
    estimator = fit(x, y, names=["x", "v"])
    assert str(estimator.equations_) == "dx/dt = 1/3 v\ndv/dt = -pi v - 4.905 sin(x)"
    assert estimator.verdict_ == "determined"


def test_pure_noise_gives_a_constant(fit, random):
    estimator = fit(random.normal(size=(300, 2)), 5 + random.normal(size=300))
    assert float(estimator.equations_.sympy()[0]) == pytest.approx(5, abs=0.2)


@pytest.mark.parametrize("where", ["x", "y"])
def test_wild_outliers_do_not_change_the_terms(where, fit, random, noisy, assert_law):
    x = random.uniform(-2, 2, (400, 2))
    data = {"x": x, "y": noisy(np.column_stack([x[:, 1], -2 * np.sin(x[:, 0]) - x[:, 1] ** 3]))}
    data[where][random.choice(400, 6), random.choice(2, 6)] = [1e4, -300, 50, 25, -9999, 12]
    assert_law(fit(**data), "x1", "-2*sin(x0) - x1**3")


def test_the_formula_is_real_and_finite_where_noise_leaves_the_domain(fit, random):
    level = random.uniform(0, 4, (500, 1)) ** 2
    x = level + 0.02 * random.standard_normal(level.shape)
    x[0] = 0
    equations = fit(x, 0.3 - 0.62 * np.sqrt(level)).equations_
    assert x.min() < 0
    plain = sp.lambdify(sp.Symbol("x0", real=True), equations.sympy()[0])(x)
    np.testing.assert_allclose(plain, equations(x), equal_nan=False)
    np.testing.assert_allclose(equations([[9.0]]), 0.3 - 0.62 * 3, rtol=0.01)


@pytest.mark.parametrize(
    ("value", "error", "simple"),
    [
        (27.98, 0.02, 28),
        (2.6668, 0.001, sp.Rational(8, 3)),
        (3.1412, 0.001, sp.pi),
        (2.02, 0.001, None),
        (2.1, 0.4, None),
        (0.003, 0.0002, None),
    ],
)
def test_a_constant_is_made_simple_only_where_its_error_allows(value, error, simple):
    assert simple_value(value, error) == simple


def test_digits_follow_the_error():
    assert [float(short_decimal(1.23456e-9, e)) for e in (1e-10, 1e-12)] == [1.2e-9, 1.235e-9]


def test_derivatives_along_one_run_buy_no_terms_that_average_its_noise(
    fit, solve, noisy, assert_law
):
    def chain(_, state):
        return np.array([-0.9 * state[0], 0.9 * state[0] - 0.25 * state[1]])

    x = solve(chain, [2.0, 0.1], np.linspace(0, 12, 400))
    found = fit(noisy(x, 0.02), noisy(chain(0, x.T).T, 0.005), names=["a", "b"])
    assert_law(found, "-0.9*a", "0.9*a - 0.25*b")


def test_given_derivatives_meet_a_law_whose_constant_stands_in_two_terms(fit, random, noisy):
    def rates(n, p):
        return np.column_stack(
            [n * (1 - n / 5) - 1.4 * n * p / (0.6 + n), 0.7 * n * p / (0.6 + n) - 0.4 * p]
        )

    x = random.uniform(0.02, 4, (600, 2))
    found = fit(noisy(x), noisy(rates(*x.T)), names=["n", "p"])
    beyond = np.array([[9.0, 7.0], [0.3, 12.0]])
    np.testing.assert_allclose(found.predict(beyond), rates(*beyond.T), rtol=0.03)
    assert found.candidates_[0].name
