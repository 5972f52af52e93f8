"""Series as they are measured: inputs of each kind, stiffness, random forcing and angles."""

import re

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.signal import lfilter

import symanntex_keras as sx


@pytest.fixture
def measure(random):
    """Add noise as a share of each column's spread."""

    def measure(values, level=0.01):
        return values + level * values.std(axis=0) * random.standard_normal(values.shape)

    return measure


def numbers_near(word, report):
    """The numbers on the report's lines that hold a word."""
    lines = " ".join(line for line in report.splitlines() if word in line.lower())
    return np.array(re.findall(r"\d+\.?\d*(?:e[-+]?\d+)?", lines), float)


def held_out_error(estimator):
    return float(re.search(r"held-out.*?([\d.,]+)%", estimator.report())[1].replace(",", ""))


def held_lag(u):
    """x' = -0.5 x + 2 u from rest, exactly, with u held over steps of 0.5."""
    decay = np.exp(-0.25)
    return lfilter([0, 4 * (1 - decay)], [1, -decay], u)


def spring(t, start):
    """x' = v, v' = -2.3 x - 0.27 v, exactly."""
    rates, modes = np.linalg.eig([[0, 1], [-2.3, -0.27]])
    return (np.exp(np.outer(t, rates)) * np.linalg.solve(modes, start) @ modes.T).real


def test_an_input_with_two_levels_is_held_and_enters_linearly(fit, measure, assert_law):
    u = np.arange(200) // 20 % 2.0
    estimator = fit(measure(held_lag(u)), t=0.5, u=u, names=["x", "u"])
    assert_law(estimator, "-0.5 x + 2 u")
    assert estimator.equations_.input_kinds == {
        "u": "held"
    } and "held" in estimator.report().replace("held-out", "")


def test_held_levels_give_unbiased_constants(fit, measure, random, assert_law):
    u = np.repeat(random.uniform(size=20), 10)
    estimator = fit(measure(held_lag(u)), t=0.5, u=u, names=["x", "u"])
    assert_law(estimator, "-0.5 x + 2 u", within=0.02)
    run = estimator.equations_.simulate([0], np.arange(200) / 2, u)
    np.testing.assert_allclose(run[:, 0], held_lag(u), atol=0.05)


def test_input_kinds_overrules_what_the_data_suggest(fit, measure, assert_law):
    u = np.sin(np.arange(200) / 3)
    estimator = fit(measure(held_lag(u)), t=0.5, u=u, names=["x", "u"], input_kinds={"u": "held"})
    assert_law(estimator, "-0.5 x + 2 u", within=0.02)
    assert estimator.equations_.input_kinds == {"u": "held"}


def test_a_column_of_doses_is_an_impulse(fit, measure, assert_law):
    t = np.arange(200) / 4
    dose = np.where(t % 8 == 0, 5.0, 0.0)
    c = lfilter([1], [1, -np.exp(-0.3 / 4)], dose)
    estimator = fit(measure(c), t=t, u=dose, names=["c", "dose"])
    assert_law(estimator, "-0.3 c + dose")
    assert estimator.equations_.input_kinds == {"dose": "impulse"}
    run = estimator.equations_.simulate(estimator.starts_[0], t, dose)
    np.testing.assert_allclose(run[:, 0], c, atol=0.1)


def test_the_interpolation_of_a_smooth_input_earns_no_terms(fit, assert_law):
    t = np.linspace(0, 20, 100)
    h = (np.sin(1.3 * t) - 2.6 * np.cos(1.3 * t) + 2.6 * np.exp(-0.5 * t)) / 1.94
    estimator = fit(h, t=t, u=np.sin(1.3 * t), names=["h", "u"])
    assert_law(estimator, "-0.5 h + 2 u", within=1e-3)
    assert estimator.equations_.input_kinds == {"u": "smooth"}


@pytest.mark.parametrize(
    ("kinds", "message"), [({"w": "held"}, "'w'"), ({"u": "stepped"}, "stepped"), ("held", "dict")]
)
def test_a_mistaken_kind_of_input_is_an_early_error(fit, kinds, message):
    u = np.arange(40) // 10 % 2.0
    with pytest.raises(ValueError, match=message):
        fit(held_lag(u), t=0.5, u=u, names=["x", "u"], input_kinds=kinds)


def test_the_held_out_error_of_a_second_order_fit_is_near_the_noise(fit, measure):
    t = np.linspace(0, 24, 49)
    c = 9 / 0.7 * (np.exp(-0.2 * t) - np.exp(-0.9 * t))
    assert held_out_error(fit(measure(c), t=t, names=["c"], order=2)) < 3


def test_one_long_gap_does_not_spoil_the_errors(fit, measure):
    t = np.append(np.linspace(0, 2, 15), [40, 40.5, 41])
    estimator = fit(measure(3 - 2 * np.exp(-1.7 * t)), t=t, names=["x"], known={"x": "a - k*x"})
    (rate,) = [constant for constant in estimator.constants_ if constant.term == "k"]
    assert held_out_error(estimator) < 5 and abs(rate.value - 1.7) < 3 * rate.error < 0.2


def test_robertsons_stiff_rates_are_found_from_their_form(fit, measure):
    def field(_, state):
        a, b, c = state
        return [-0.04 * a + 1e4 * b * c, 0.04 * a - 1e4 * b * c - 3e7 * b**2, 3e7 * b**2]

    t = np.geomspace(1e-5, 1e4, 100)
    x = solve_ivp(field, (0, t[-1]), [1, 0, 0], "LSODA", t, rtol=1e-9, atol=1e-14).y.T
    known = {"a": "-k1*a + k3*b*c", "b": "k1*a - k3*b*c - k2*b^2", "c": "k2*b^2"}
    estimator = fit(measure(x), t=t, names=["a", "b", "c"], known=known)
    found = {constant.term: constant.value for constant in estimator.constants_}
    assert found == pytest.approx({"k1": 0.04, "k2": 3e7, "k3": 1e4}, rel=0.1)


def test_a_state_pushed_at_random_gives_its_drift_and_the_forcing(fit, measure, random, assert_law):
    decay = np.exp(-0.08)
    pushes = 0.5 * np.sqrt((1 - decay**2) / 1.6) * random.standard_normal(1000)
    estimator = fit(measure(2 + lfilter([1], [1, -decay], pushes)), t=0.1, names=["x"])
    # A hundred time units fix the rate to about 16%.
    assert_law(estimator, "1.6 - 0.8 x", within=0.4)
    assert estimator.verdict_ != "misfit"
    assert np.isclose(numbers_near("forcing", estimator.report()), 0.5, rtol=0.15).any()


@pytest.mark.parametrize(("turn", "lowest"), [(2 * np.pi, -np.pi), (360, 0)], ids=["rad", "deg"])
def test_angles_that_wrap_are_unwrapped(fit, solve, random, turn, lowest):
    def field(_, s):
        return [2 + 0.3 * np.sin(s[1] - s[0]), 1.1 + 0.3 * np.sin(s[0] - s[1])]

    t, unit = np.linspace(0, 30, 300), turn / (2 * np.pi)
    # The noise is 1% of the spread of the angles as they are recorded.
    angles = unit * (solve(field, [0.3, 1.5], t) + 0.018 * random.standard_normal((300, 2)))
    estimator = fit((angles - lowest) % turn + lowest, t=t, names=["a", "b"])
    points = random.uniform(-3, 3, (50, 2))
    found = estimator.predict(unit * points) / unit
    np.testing.assert_allclose(found, np.transpose(field(0, points.T)), atol=0.05)
    assert estimator.candidates_[0].size == 4 and "unwrap" in estimator.report().lower()


def test_a_familiar_law_is_named_with_its_usual_constants(fit, measure):
    t = np.linspace(0, 5, 30)
    report = fit(measure(375 / (1 + 74 * np.exp(-2.6 * t))), t=t, names=["n"]).report()
    for constant in (2.6, 375):
        assert np.isclose(numbers_near("logistic", report), constant, rtol=0.03).any()


def test_a_slightly_bent_sensor_earns_no_patches(fit, measure, assert_law):
    t = np.linspace(0, 12, 600)
    x = spring(t, [2, 0])
    estimator = fit(measure(x + 0.005 * np.sin(2.1 * x + 1), 0.0005), t=t, names=["x", "v"])
    assert_law(estimator, "v", "-2.3 x - 0.27 v")


def test_noise_is_never_less_than_the_rounding(fit):
    t = np.linspace(0, 12, 300)
    estimator = fit(np.round(np.exp(-0.7 * t) / 0.025) * 0.025, t=t, names=["x"])
    assert estimator.noise_["x"] >= 0.99 * 0.025 / np.sqrt(12)
    assert not re.search(r"\d{12}", estimator.report())


@pytest.fixture(scope="module")
def fitted_spring(fit):
    t = np.linspace(0, 12, 150)
    x = spring(t, [2, 0]) + 0.02 * np.random.default_rng(1).standard_normal((150, 2))
    return fit(x, t=t, names=["x", "v"]), t


def test_the_states_are_closer_to_the_truth_than_the_measurements(fitted_spring):
    estimator, t = fitted_spring
    (states,) = estimator.states_
    assert states.shape == (150, 2) and np.std(states - spring(t, [2, 0])) < 0.01
    assert list(estimator.run_equations_) == [estimator.equations_]


def test_a_forecast_fits_its_start_and_its_band_holds_the_true_run(fitted_spring, random):
    estimator, t = fitted_spring
    truth = spring(t, [-1, 1.5])
    head = truth + 0.02 * random.standard_normal(truth.shape)
    head[40:] = head[0, 0] = np.nan
    wide, narrow = (estimator.forecast(head, t=t, level=level) for level in (0.999, 0.5))
    np.testing.assert_allclose(wide.mean, truth, atol=0.04)
    assert (wide.low < narrow.low).all() and (narrow.high < wide.high).all()
    assert np.mean((wide.low <= truth) & (truth <= wide.high)) > 0.9
    assert np.max(wide.high - wide.low) < 0.2


def test_a_forecast_from_fewer_rows_has_a_wider_band(fitted_spring):
    estimator, t = fitted_spring
    heads = (np.where(t[:, None] < end, spring(t, [1, 0]), np.nan) for end in (0.1, 4))
    few, many = (estimator.forecast(head, t=t) for head in heads)
    assert np.mean(few.high - few.low) > 1.2 * np.mean(many.high - many.low)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"x": np.full((10, 2), np.nan)}, "(?i)nan|number"),
        ({"x": np.ones((10, 3))}, "column"),
        ({"t": np.arange(9.0)}, "row"),
        ({"u": np.ones(10)}, "input"),
        ({"level": 95}, "level"),
    ],
)
def test_a_mistaken_forecast_is_an_early_error(fitted_spring, change, message):
    arguments = {"x": np.ones((10, 2)), "t": np.arange(10.0)} | change
    with pytest.raises(ValueError, match=message):
        fitted_spring[0].forecast(arguments.pop("x"), **arguments)


def test_a_forecast_needs_a_fit():
    with pytest.raises(ValueError, match="not fitted"):
        sx.SymANNTEx().forecast(np.ones((10, 1)), t=1.0)
