"""Differing runs, shared rates, what the user knows, hidden states and delays."""

import pickle
import re

import numpy as np
import pytest
import sympy as sp
from scipy.integrate import solve_ivp
from scipy.linalg import expm
from sympy.core.function import AppliedUndef

import symanntex_keras as sx

T = np.linspace(0, 12, 40)
RATES = [0.7, 0.8, 0.9, 1.0]


@pytest.fixture
def measure(random):
    """Add noise as a share of each column's spread."""

    def measure(values, level=0.01):
        return values + level * values.std(axis=0) * random.standard_normal(values.shape)

    return measure


def logistic(rate, ceiling=10, start=0.3):
    return ceiling / (1 + (ceiling / start - 1) * np.exp(-rate * T))


def epidemic(_, state):
    infections, recoveries = 0.002 * state[0] * state[1], 0.45 * state[1]
    return [-infections, infections - recoveries, recoveries][: len(state)]


def absorbed(t):
    """c, where g' = -0.9 g from 10, and c' = 0.9 g - 0.2 c from 0."""
    return 9 / 0.7 * (np.exp(-0.2 * t) - np.exp(-0.9 * t))


def constants(estimator):
    return {constant.term: constant.value for constant in estimator.constants_}


def lags(equations):
    calls = set().union(*(expr.atoms(AppliedUndef) for expr in equations.sympy()))
    return {call.name: -float(call.args[0].as_coeff_Add()[0]) for call in calls}


def terms(equations):
    return sum(len(sp.Add.make_args(sp.expand(expr.doit()))) for expr in equations.sympy())


# Runs that differ


def test_runs_that_differ_in_rate_share_one_law(fit, measure):
    estimator = fit([measure(logistic(rate)) for rate in RATES], t=[T] * 4, names=["x"])
    assert terms(estimator.equations_) == 2
    assert estimator.predict([5.0]).item() == pytest.approx(2.5 * 0.85, rel=0.05)
    for rate, equations, states in zip(
        RATES, estimator.run_equations_, estimator.states_, strict=True
    ):
        x = np.array([2.0, 5, 8])
        np.testing.assert_allclose(equations(x)[:, 0], rate * x * (1 - x / 10), rtol=0.03)
        np.testing.assert_allclose(states[:, 0], logistic(rate), atol=0.08)


def test_runs_that_are_alike_have_no_varying_constant(fit, measure):
    runs = [measure(logistic(0.8, start=start)) for start in (0.2, 0.3, 0.5, 1)]
    estimator = fit(runs, t=[T] * 4, names=["x"])
    assert terms(estimator.equations_) == 2
    assert list(estimator.run_equations_) == [estimator.equations_] * 4


def test_varying_names_the_constants_that_differ_or_forbids_them(fit, measure):
    ceilings = [8, 9, 11, 12]
    data = {"t": [T] * 4, "names": ["x"], "known": {"x": "r*x*(1 - x/K)"}}
    runs = [measure(logistic(0.8, ceiling)) for ceiling in ceilings]
    estimator = fit(runs, varying=["K"], **data)
    assert constants(estimator)["r"] == pytest.approx(0.8, rel=0.02)
    assert constants(estimator)["K"] == pytest.approx(10, rel=0.05)
    for ceiling, equations in zip(ceilings, estimator.run_equations_, strict=True):
        assert equations([0.98 * ceiling]) > 0 > equations([1.02 * ceiling])
    assert len(set(fit(runs, varying=[], **data).run_equations_)) == 1


def test_a_forecast_fits_the_runs_own_constants(fit, measure):
    estimator = fit([measure(logistic(rate)) for rate in RATES], t=[T] * 4, names=["x"])
    head = np.where(T < 4, measure(logistic(0.72)), np.nan)
    mean = estimator.forecast(head[:, None], t=T).mean
    np.testing.assert_allclose(mean[:, 0], logistic(0.72), atol=0.25)


def test_a_covariate_explains_how_runs_differ(fit, measure, assert_law):
    weights = [1.0, 1.4, 1.9, 2.5, 3.2, 4.0]
    runs = [measure(5 * np.exp(-0.13 * weight * T)) for weight in weights]
    u = [np.full(len(T), weight) for weight in weights]
    estimator = fit(runs, t=[T] * 6, u=u, names=["x", "w"])
    assert_law(estimator, "-0.13 w x")
    assert len(set(estimator.run_equations_)) == 1


def test_groups_of_rows_may_differ_too(fit, measure):
    c, maxima = np.geomspace(0.02, 2, 15)[:, None], [140, 170, 210]
    y = [measure(top * c / (0.13 + c)) for top in maxima]
    estimator = fit([c] * 3, y, names=["c"], targets=["rate"])
    for top, equations in zip(maxima, estimator.run_equations_, strict=True):
        np.testing.assert_allclose(equations([0.13, 13])[:, 0], [top / 2, top / 1.01], rtol=0.03)


# Shared rates, and what the user knows


def test_eight_rows_are_enough_for_an_epidemic(fit, solve, measure, assert_law):
    t = np.linspace(0, 14, 8)
    estimator = fit(measure(solve(epidemic, [740, 10], t), 0.05), t=t, names=["S", "I"])
    assert_law(estimator, "-0.002 S I", "0.002 S I - 0.45 I", within=0.2)
    assert len(estimator.constants_) == 2 and "S + I -> 2 I" in estimator.report()


def test_a_conserved_total_holds_exactly(fit, solve, measure, random):
    x = measure(solve(epidemic, [740, 10, 0], T))
    estimator = fit(x, t=T, names=["S", "I", "R"], conserved=["S + I + R"])
    slopes = estimator.predict(random.uniform(0, 700, (20, 3)))
    np.testing.assert_allclose(slopes.sum(axis=1), 0, atol=1e-9)
    np.testing.assert_allclose(estimator.predict([[400, 200, 150]]), [[-160, 70, 90]], rtol=0.05)


@pytest.mark.filterwarnings("ignore:The verdict is misfit")
def test_the_report_says_when_the_data_reject_a_total(fit, solve, measure):
    x = measure(solve(epidemic, [740, 10], T))
    report = fit(x, t=T, names=["S", "I"], conserved=["S + I"]).report()
    assert any("S + I" in line and re.search("reject|not ", line) for line in report.splitlines())


@pytest.mark.filterwarnings("ignore:The verdict is misfit")
@pytest.mark.parametrize(("bounds", "rate"), [((0, None), 0.5), ((None, 0.4), 0.4)])
def test_a_bound_holds_and_is_reported_when_it_is_active(fit, measure, bounds, rate):
    x = measure(4 * np.exp(-0.5 * T))
    estimator = fit(x, t=T, names=["x"], known={"x": "-k*x"}, bounds={"k": bounds})
    assert rate * 0.98 < constants(estimator)["k"] <= (bounds[1] or rate * 1.02)
    assert ("bound" in estimator.report()) == (rate == 0.4)


def test_bounds_say_where_to_start(fit, measure):
    t = np.linspace(0, 10, 300)
    options = {"known": {"x": "a*cos(w*t)"}, "bounds": {"w": (16.8, 17.3)}, "time_dependent": True}
    estimator = fit(measure(np.sin(17 * t)), t=t, names=["x"], **options)
    assert constants(estimator) == pytest.approx({"a": 17, "w": 17}, rel=0.02)


def test_a_factor_is_searched_for(fit, measure):
    estimator = fit(measure(logistic(0.8)), t=T, names=["n"], known={"n": "n*(...)"})
    np.testing.assert_allclose(estimator.predict([0.0, 2, 5]).ravel(), [0, 1.28, 2], rtol=0.03)
    assert terms(estimator.equations_) == 2


@pytest.mark.filterwarnings("ignore:The verdict is misfit")
def test_a_part_depends_only_on_the_variables_that_it_lists(fit, solve, measure, assert_law):
    t, known = np.linspace(0, 12, 200), {"x": "v", "v": "-k*x + ...(v)"}

    def fit_force(force):
        x = solve(lambda _, s: [s[1], -2.3 * s[0] + force(*s)], [2, 0], t)
        return fit(measure(x), t=t, names=["x", "v"], known=known)

    assert_law(fit_force(lambda x, v: -0.2 * v**3), "v", "-2.3 x - 0.2 v^3", within=0.05)
    at_rest = fit_force(lambda x, v: -0.2 * v - 0.3 * x**3).predict([[0, 0], [1, 0], [2, 0]])
    assert np.diff(at_rest[:, 1], 2) == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bounds": {"rate": (0, 1)}}, "rate"),
        ({"known": {"x": "-k*x"}, "bounds": {"rate": (0, 1)}}, "rate"),
        ({"known": {"x": "-k*x"}, "bounds": {"k": (2, 1)}}, "(?i)bound"),
        ({"known": {"x": "-k*x"}, "bounds": {"k": 1}}, "(?i)bound"),
        ({"known": {"x": "-k*x"}, "varying": ["rate"]}, "rate"),
        ({"known": {"x": "-k*x + ...(speed)"}}, "speed"),
        ({"conserved": ["x + other"]}, "other"),
        ({"known": {"x": "-k*x", "y": "2*k*x"}, "conserved": ["x + y"]}, "(?i)conserve"),
        ({"known": {"gut": "-k*gut"}}, "gut"),
        ({"hidden": ["x"]}, "'x'"),
        ({"hidden": -1}, "hidden"),
        ({"delays": True, "discrete": True}, "(?i)delay"),
    ],
)
def test_a_contradiction_or_an_unknown_name_is_an_early_error(fit, options, message):
    x = np.column_stack([np.exp(-T), 1 - np.exp(-T)])
    with pytest.raises(ValueError, match=message):
        fit([x, 2 * x], t=[T, T], names=["x", "y"], **options)


# Hidden states

ABSORPTION = {"g": "-a*g", "c": "a*g - b*c"}


def test_a_known_hidden_model_gives_its_rates_and_says_that_they_can_be_swapped(fit, measure):
    t = np.linspace(0, 24, 49)
    estimator = fit(measure(absorbed(t)), t=t, names=["c"], hidden=["g"], known=ABSORPTION)
    found = constants(estimator)
    assert sorted([found["a"], found["b"]]) == pytest.approx([0.2, 0.9], rel=0.05)
    assert re.search("swap|exchang", estimator.report())
    assert estimator.equations_.names == ("c", "g") and estimator.starts_.shape == (1, 2)
    gut = 9 / found["a"] * np.exp(-found["a"] * t)
    np.testing.assert_allclose(estimator.states_[0][:, 1], gut, atol=0.05 * gut[0])

    head = np.where(t < 8, measure(absorbed(t) / 2), np.nan)
    forecast = pickle.loads(pickle.dumps(estimator)).forecast(head[:, None], t=t)
    assert forecast.mean.shape == forecast.low.shape == forecast.high.shape == (49, 2)
    np.testing.assert_allclose(forecast.mean[:, 0], absorbed(t) / 2, atol=0.1)


def test_a_column_with_only_a_first_value_is_fitted_from_that_start(fit, measure):
    t = np.linspace(0, 24, 49)
    x = np.column_stack([np.where(t == 0, 10, np.nan), measure(absorbed(t))])
    estimator = fit(x, t=t, names=["g", "c"], known=ABSORPTION)
    assert estimator.equations_.names == ("g", "c")
    assert constants(estimator) == pytest.approx({"a": 0.9, "b": 0.2}, rel=0.05)
    assert all(0 < each.error < 0.05 * each.value for each in estimator.constants_)


def test_the_minimal_model_of_glucose_is_fitted_to_a_short_table(fit, random):
    def insulin(time):
        return 11 + 45 * np.exp(-(time - 8) / 30)

    def field(time, state):
        g, x = state
        return [-0.026 * (g - 92) - x * g, -0.025 * x + 1.6e-5 * (insulin(time) - 11)]

    t = np.array([8, 10, 12, 14, 16, 19, 22, 27, 32, *range(42, 103, 10), 122, 142, 162, 182.0])
    glucose = solve_ivp(field, t[[0, -1]], [235, 0.004], t_eval=t, rtol=1e-9, atol=1e-12).y[0]
    known = {"G": "-p1*(G - 92) - X*G", "X": "-p2*X + p3*(I - 11)"}
    measured = glucose + 3 * random.standard_normal(len(t))
    estimator = fit(measured, t=t, u=insulin(t), names=["G", "I"], hidden=["X"], known=known)
    run = estimator.equations_.simulate(estimator.starts_[0], t, insulin(t))
    assert np.sqrt(np.mean((run[:, 0] - glucose) ** 2)) < 3


def test_the_equations_of_a_hidden_state_are_searched_for(fit, solve, measure):
    def prey(start):
        return solve(
            lambda _, s: [s[0] * (0.8 - 0.3 * s[1]), s[1] * (0.25 * s[0] - 0.6)], start, t
        )[:, :1]

    t = np.linspace(0, 24, 150)
    runs = [measure(prey(start)) for start in ([2, 1], [5, 2], [3, 4])]
    estimator = fit(runs, t=[t] * 3, names=["x"], hidden=1)
    assert estimator.equations_.names == ("x", "h1") and terms(estimator.equations_) <= 5
    unseen = prey([4, 1.5])
    mean = estimator.forecast(np.where(t[:, None] < 8, measure(unseen), np.nan), t=t).mean
    assert np.std(mean[:, :1] - unseen) < 0.1 * unseen.std()


# Delays, and a steep response


@pytest.fixture
def heater(measure):
    """T' = (22 - T + 0.6 Q(t - 15))/120, as a sum of its responses to six steps."""
    t = 3.0 * np.arange(300)
    since = t[:, None] - [30, 180, 300, 450, 600, 750]
    steps = np.diff([0, 60, 20, 90, 40, 0, 70])
    temperature = 22 + 0.6 * -np.expm1(-np.maximum(since - 15, 0) / 120) @ steps
    return {"x": measure(temperature), "t": t, "u": (since >= 0) @ steps, "names": ["T", "Q"]}


def test_a_dead_time_is_found_and_saved(fit, heater, tmp_path):
    equations = fit(**heater, delays=True).equations_
    assert lags(equations) == pytest.approx({"Q": 15}, abs=2) and terms(equations) == 3
    equations.save(tmp_path / "heater.json")
    run = sx.Equations.load(tmp_path / "heater.json").simulate([22], heater["t"], heater["u"])
    assert np.std(run[:, 0] - heater["x"]) < 0.02 * heater["x"].std()


@pytest.mark.filterwarnings("ignore:The verdict is misfit")
def test_without_delays_the_report_advises_them(fit, heater):
    estimator = fit(**heater)
    assert not lags(estimator.equations_) and "delays" in estimator.report()


def test_a_delayed_state_is_found_and_forecast(fit, measure):
    # The method of steps: over each unit of time, the last unit's solution is the delayed state.
    pieces = [lambda time: [0.4]]
    for start in range(30):
        past = pieces[-1]
        piece = solve_ivp(
            lambda time, x, past=past: 1.8 * x * (1 - past(time - 1)[0]),
            (start, start + 1),
            past(start),
            rtol=1e-9,
            atol=1e-11,
            dense_output=True,
        )
        pieces.append(piece.sol)
    t = np.arange(0, 30, 0.13)
    x = np.array([pieces[int(time) + 1](time) for time in t])
    estimator = fit(measure(x), t=t, names=["x"], delays=True)
    assert lags(estimator.equations_) == pytest.approx({"x": 1}, abs=0.03)
    assert terms(estimator.equations_) == 2
    mean = estimator.forecast(np.where(t[:, None] < 10, measure(x), np.nan), t=t).mean
    assert np.std(mean - x) < 0.1 * x.std()


def test_the_delay_of_a_saturating_oscillator_is_told_from_its_echoes(fit, measure):
    # Euler's method, with 2,500 steps to the delay.
    course = [0.5] * 2501
    for _ in range(40_000):
        course.append(course[-1] + 0.002 * (course[-1] - course[-1] ** 3 - 0.8 * course[-2501]))
    x = np.array(course[2500::100])[:, None]
    estimator = fit(measure(x), t=0.2, names=["x"], delays=True)
    assert lags(estimator.equations_) == pytest.approx({"x": 5}, abs=0.1)
    assert terms(estimator.equations_) == 3


def test_a_steep_repression_is_a_hill_term(fit, solve, measure):
    def field(_, state):
        m, p, r = state
        return [1 / (1 + r**9) - 0.2 * m, m - 0.25 * p, 0.5 * p - 0.3 * r]

    t = np.linspace(0, 60, 200)
    runs = [measure(solve(field, start, t)) for start in ([0.1, 0.2, 0.3], [0.5, 0.1, 1.5])]
    equations = fit(runs, t=[t, t], names=["m", "p", "r"]).equations_
    assert not equations.sympy()[0].atoms(sp.Function) and terms(equations) <= 7
    points = np.column_stack([np.full(9, 0.2), np.ones(9), np.linspace(0.3, 3, 9)])
    np.testing.assert_allclose(equations(points), np.transpose(field(0, points.T)), atol=0.04)


def test_widely_different_ceilings_do_not_hide_the_logistic(fit, measure):
    runs = [measure(logistic(0.8, ceiling), 0.03)[::3] for ceiling in (7, 12, 9, 14, 8, 11)]
    estimator = fit(runs, t=[T[::3]] * 6, names=["x"])
    assert "logistic growth" in estimator.report() and len(set(estimator.run_equations_)) == 6


def test_two_hidden_compartments_give_the_true_rates(fit, measure):
    rates = np.array([[-1.5, 0.4, 0.05], [0.9, -0.4, 0], [0.3, 0, -0.05]])
    t = np.linspace(0, 30, 150)
    starts = ([5, 0, 0], [1, 4, 0], [0, 1, 9])
    runs = [measure(np.array([expm(rates * k)[0] @ start for k in t]), 0.003) for start in starts]
    equations = fit(runs, t=[t] * 3, names=["c"], hidden=2).equations_
    found = np.linalg.eigvals(equations(np.eye(3)) - equations(np.zeros((3, 3))))
    np.testing.assert_allclose(np.sort(found), np.sort(np.linalg.eigvals(rates)), rtol=0.1)


def test_how_a_given_hidden_state_acts_is_searched_for(fit, measure):
    t = np.linspace(0, 24, 49)
    estimator = fit(measure(absorbed(t)), t=t, names=["c"], hidden=["g"], known={"g": "-a*g"})
    run = estimator.equations_.simulate(estimator.starts_[0], t)
    assert terms(estimator.equations_) == 3 and np.std(run[:, 0] - absorbed(t)) < 0.03


def test_a_hidden_state_is_found_beside_a_second_measured_one(fit, solve, measure):
    def field(_, s):
        return [s[0] * (0.8 - 0.3 * s[2]), 2 * s[0] - s[1], s[2] * (0.25 * s[0] - 0.6)]

    t = np.linspace(0, 20, 80)
    runs = [measure(solve(field, start, t)[:, :2]) for start in ([2, 1, 1], [5, 9, 2])]
    estimator = fit(runs, t=[t] * 2, names=["x", "z"], hidden=1)
    assert terms(estimator.equations_) <= 7
    run = estimator.equations_.simulate(estimator.starts_[0], t)
    np.testing.assert_allclose(run[:, :2], runs[0], atol=0.3)


@pytest.mark.parametrize("seed", range(3))
def test_runs_that_drift_out_of_phase_get_their_own_stiffness(seed, fit, solve, assert_law):
    random, t = np.random.default_rng(seed), np.linspace(0, 14, 70)
    runs = [
        solve(lambda _, s, k=k: [s[1], -k * s[0] - 0.2 * s[1]], random.uniform(0.5, 1.5, 2), t)
        for k in (1.5, 2.2, 3.0, 4.1, 5.2)
    ]
    runs = [run + 0.01 * random.standard_normal(run.shape) for run in runs]
    estimator = fit(runs, t=[t] * 5, names=["x", "v"])
    assert_law(estimator, "v", "-3*x - 0.2*v", within=0.15)
