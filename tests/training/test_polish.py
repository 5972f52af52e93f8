import keras
import numpy as np
import pytest
import sympy as sp

import symanntex_keras as sx
from symanntex_keras.symbolic.parser import parse
from symanntex_keras.symbolic.rounding import count_parameters
from symanntex_keras.training.conversion import to_expression, to_network
from symanntex_keras.training.terms import Terms

RNG = np.random.default_rng(0)
X = np.column_stack([RNG.uniform(-2, 2, 400), RNG.uniform(0.5, 3, 400)])
NOISE = RNG.normal(size=(400, 1))
x, z = X[:, :1], X[:, 1:]


def rough(text):
    """A model that stands where Adam might have left a network."""
    return sx.Equations([text], ["x", "z"], targets=["y"]).to_keras()


@pytest.mark.parametrize(
    ("start", "y", "exact"),
    [
        ("0.9*abs(x)^2.04*abs(z)^0.03 + 0.02", x**2, "x^2"),
        ("-1.8*abs(z)^1.05 + x*abs(x)^2.2", x**3 - 2 * z, "-2 z + x^3"),
        ("4*sin(0.65*x - 1.5) + 4", x**2, "x^2"),
        ("2.7*sin(-0.97*x + 0.01*z + 3.1) - 0.05*x", 3 * np.sin(x), "3 sin(x)"),
        ("1.8*abs(z)^0.97*exp(1.02*x + 0.1)", 2 * z * np.exp(x), "2 z exp(x)"),
        ("x*abs(z)^1.2", x * z**1.5, "x abs(z)^(3/2)"),
        ("abs(x + 0.9)^1.05", abs(x + 1), "abs(1 + x)"),
    ],
)
def test_polish_snaps_what_is_plain(start, y, exact):
    model = rough(start)
    before = model.get_weights()
    assert str(sx.select_equations(model, X, y + 0.02 * NOISE)) == f"y = {exact}"
    np.testing.assert_array_equal(model.get_weights(), before)


def test_an_exponent_that_is_not_plain_stays():
    (found,) = sx.select_equations(rough("x*abs(z)^1.2"), X, x * z**1.37 + 0.02 * NOISE).sympy()
    (power,) = found.atoms(sp.Pow)
    assert float(power.exp) == pytest.approx(1.37, abs=0.005)


def test_each_constant_has_the_digits_that_its_own_error_allows():
    y = 1234.5678 * x + 0.0123456 * z + 1e-3 * NOISE
    assert str(sx.select_equations(rough("1200*x"), X, y)) == "y = 1234.5678 x + 0.0123 z"


def test_a_few_gross_errors_change_nothing():
    y = 2 * x * z + 0.02 * NOISE
    y[::50] += 100
    assert str(sx.select_equations(rough("1.9*x*z"), X, y)) == "y = 2 x z"


def test_a_term_that_the_network_lacks_is_not_searched_for():
    with pytest.warns(UserWarning, match="for y leaves .* unexplained.* other `operators`"):
        assert "sin" not in str(sx.select_equations(rough("x"), X, np.sin(3 * x)))


@pytest.mark.parametrize(
    ("stacks", "y", "exact"),
    [
        (1, 2 * np.sin(4 * x) - z, "-z + 2 sin(4 x)"),
        (1, np.sin(x - z), "sin(x - z)"),
        (2, x * abs(x), "x abs(x)"),
        (2, z - 2 / (1 + z), "z - 2/(1 + z)"),
        (2, np.cos(x) / z, "cos(x)/z"),
    ],
)
def test_spare_units_start_again(stacks, y, exact):
    model = sx.build_model(2, stacks, layers=2, num_outputs=1)
    model.set_weights([0 * weight for weight in model.get_weights()])
    found = sx.select_equations(model, X, y + 0.003 * NOISE, ["x", "z"], targets=["y"])
    assert str(found) == f"y = {exact}"


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize(
    ("operator", "rows", "y"),
    [
        ("log", 30 * z, z * np.log(30 * z)),
        ("reciprocal", z, 1 / (1 + z)),
        ("tanh", x, np.tanh(2 * x - 1)),
        ("exp", 1900 + z, np.exp(-2 * z)),
    ],
)
def test_a_spare_unit_takes_up_any_operator(operator, rows, y):
    model = sx.build_model(1, 1 + (operator == "log"), 1, operators=operator, adapt=(rows, y))
    model.set_weights([0 * weight for weight in model.get_weights()])
    found = sx.select_equations(model, rows, y + 1e-4 * NOISE, update_weights=True)
    assert len(sp.Add.make_args(found.sympy()[0])) == 1
    np.testing.assert_allclose(model(rows), y, atol=2e-3)


def test_gompertz_takes_a_logarithm_and_not_two_powers_that_cancel():
    n, model = 4 * z, sx.build_model(1, stacks=2, layers=1, operators="log", seed=0)
    found = sx.select_equations(model, n, 0.7 * n - 0.4 * n * np.log(n) + 0.01 * NOISE, ["n"])
    assert set(map(str, found.sympy()[0].as_coefficients_dict())) == {"n", "n*log(Abs(n))"}


def test_noise_in_x_where_the_law_is_steep_adds_no_term():
    clean = np.geomspace(0.1, 3, 400)[:, None]
    noisy = np.hstack([x, clean + 0.01 * NOISE])
    found = sx.select_equations(rough("0.9/z + 0.1*z"), noisy, 1 / clean + 0.001 * NOISE[::-1])
    assert set(found.sympy()[0].as_coefficients_dict()) == {parse("1/z")}


def test_a_small_error_with_a_pattern_warns_and_noise_of_that_size_does_not(recwarn):
    sx.select_equations(rough("x"), X, x + 0.1 * NOISE)
    assert not recwarn
    with pytest.warns(UserWarning, match="where the noise is"):
        sx.select_equations(rough("x"), X, x + 0.1 * np.sin(3 * z) + 0.01 * NOISE)


def test_terms_that_cancel_warn_and_keep_the_digits_that_they_need():
    y = z * np.log(z)
    with pytest.warns(UserWarning, match="terms that cancel"):
        found = sx.select_equations(rough("50*abs(z)^1.02 - 50*z"), X, y + 0.001 * NOISE)
    np.testing.assert_allclose(found(X), y, atol=0.01)


def test_a_part_with_no_measured_outputs_loses_its_leftovers():
    part = rough("1.001*abs(x)^2.003 - 2*z + 0.002*x")
    assert str(sx.select_equations(part, X)) == "y = -2 z + x^2"


def test_scaled_data_come_back_in_the_users_units():
    rows = X * [1e4, 1e-3] + [3e4, 0]
    y = 5e-9 * rows[:, :1] ** 2 + 2e3 * rows[:, 1:]
    scaling = keras.layers.Normalization(mean=rows.mean(0), variance=rows.var(0))
    model = keras.Sequential([keras.Input((2,)), scaling, rough("0.3*x^2 + 3.4*x + 1.4*z + 8")])
    found = sx.select_equations(model, rows, y + 0.02 * NOISE, ["p", "q"], targets=["y"])
    assert set(found.sympy()[0].as_coefficients_dict()) == {parse("q"), parse("p^2")}
    np.testing.assert_allclose(found(rows), y, rtol=0.005)


@pytest.mark.parametrize("polish", [True, False])
@pytest.mark.parametrize("rate", [-0.7, 0.7])
def test_an_exponential_of_a_year_gives_equations(rate, polish):
    years = np.linspace(1900, 1904, 64)[:, None]
    y = 2 * np.exp(rate * (years - 1900))
    model = sx.Equations([f"2*exp({rate}*(t - 1900))"], ["t"], targets=["y"]).to_keras()
    model.compile(keras.optimizers.SGD(0.0), "mse")
    aic = sx.AICSelection(years, y * (1 + 1e-3 * NOISE[:64]), polish=polish)
    model.fit(years, y, callbacks=[aic], verbose=0)
    np.testing.assert_allclose(aic.equations(years), y, rtol=0.01)


def test_the_trainers_units_compute_the_expression():
    terms = Terms(["x", "z"], X.T)
    expr = parse("x^3/z - 2*abs(3*x + z)^1.3*sin(1 - x) + log(z)*exp(x/2) + 1/(z + 1)^2 + relu(x)")
    network = to_network(terms.expand(expr), terms.names)
    np.testing.assert_allclose(network(np.vstack([X.T, np.ones(400)]))[0], terms.values(expr))
    np.testing.assert_allclose(
        terms.values(to_expression(network, terms.names)), terms.values(expr)
    )


def test_few_rows_are_not_interpolated():
    found = sx.select_equations(sx.build_model(2, seed=0), X[:6], -X[:6] + 0.01 * NOISE[:6])
    assert all(count_parameters([expr]) < 5 for expr in found.sympy())


def test_a_form_that_the_trainer_lacks_comes_back_whole():
    assert str(sx.select_equations(rough("z^x"), X, z**x + 0.02 * NOISE)) == "y = z^x"
