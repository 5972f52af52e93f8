import re
from types import SimpleNamespace

import matplotlib.pyplot as plt
import numpy as np
import pytest
import sympy as sp
from matplotlib.quiver import Quiver

from symanntex_keras import Candidate, Equations, SymANNTEx, plots

plt.switch_backend("agg")
T = np.linspace(0, 6, 25)
SPRING = Equations(["v", "-x"], ["x", "v"])
X = np.c_[np.cos(T), -np.sin(T)]
CANDIDATES = [SimpleNamespace(size=2, error=0.01), SimpleNamespace(size=1, error=0.5)]


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def fitted(equations, starts):
    """An estimator with a known result, so that no search has to run."""
    estimator = SymANNTEx()
    estimator.equations_, estimator.starts_ = equations, np.array(starts)
    estimator.verdict_, estimator.candidates_ = "determined", CANDIDATES
    return estimator


def points(line):
    xy = line.get_xydata()
    return xy[np.isfinite(xy).all(axis=1)].T


def test_the_simulation_is_a_smooth_curve_through_the_data_on_the_given_axes():
    _, axes = plt.subplots(2)
    assert plots.simulation(SPRING, X, T, axes=axes) == list(axes)
    data, (t, curve) = map(points, axes[0].lines)
    np.testing.assert_array_equal(data, [T, X[:, 0]])
    np.testing.assert_allclose(curve, np.cos(t), atol=1e-7)
    assert len(t) > 10 * len(T) and len(plt.get_fignums()) == 1


def test_residuals_are_the_data_less_the_simulation_of_each_run():
    moved = 2 * X + [0.1, 0]
    ax = plots.residuals(SPRING, [X, moved], [T, T], starts=[[1, 0], [2, 0]])
    share = 100 * 0.1 / np.append(X[:, 0], moved[:, 0]).std()
    np.testing.assert_allclose(points(ax.lines[1])[1], np.repeat([0, share], len(T)), atol=1e-5)


def test_a_chaotic_map_is_judged_one_step_ahead():
    logistic = Equations("4 x (1 - x)", "x", discrete=True)
    x = logistic.simulate([0.3], range(100)).round(6)
    assert np.abs(points(plots.residuals(logistic, x).lines[1])[1]).max() < 0.01


def test_arrows_point_along_the_field_of_the_chosen_pair():
    equations = Equations(["v", "-x", "0"], ["x", "v", "z"])
    ax = plots.phase_portrait(equations, np.c_[X, T * 0], T, states=["v", "x"])
    (arrows,) = [each for each in ax.collections if isinstance(each, Quiver)]
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("v", "x")
    angles = np.exp(1j * np.arctan2(arrows.V, arrows.U))
    np.testing.assert_allclose(angles, -arrows.Y + 1j * arrows.X, atol=1e-9)


def test_a_run_that_blows_up_does_not_flatten_the_data():
    with pytest.warns(RuntimeWarning):
        (ax,) = plots.simulation(Equations("x^2", "x"), X[:, :1], T)
    assert -3 < ax.get_ylim()[0] < -1 and 1 < ax.get_ylim()[1] < 3


def test_the_choice_is_marked_among_either_kind_of_candidate():
    rounded = [SimpleNamespace(parameters=n, mse=1 / n, aic=abs(n - 2)) for n in (4, 2, 1)]
    for candidates, choice in ((CANDIDATES, [2, 1]), (rounded, [2, 0.5])):
        (star,) = [line for line in plots.candidates(candidates).lines if line.get_marker() == "*"]
        assert star.get_xydata().tolist() == [choice]


def test_history_draws_each_loss_at_its_epochs():
    ax = plots.history({"loss": [8, 4, 2, 0.1], "val_loss": [5, 1], "learning_rate": [1] * 4})
    assert [line.get_xdata().tolist() for line in ax.lines] == [[1, 2, 3, 4], [2, 4]]


@pytest.mark.parametrize("states", [1, 2, 3, 6])
def test_the_summary_shows_every_state_and_every_equation(states):
    names = ["a$b_%", "$\\frac$", "θ (°) & {^~#}", "lambda", "N", "x_dot"][:states]
    symbols = list(map(sp.Symbol, names))
    equations = Equations([symbols[i - 1] - 2 * symbols[i] for i in range(states)], names)
    start, settings = np.arange(1.0, states + 1), dict(plt.rcParams)
    figure = plots.summary(fitted(equations, [start]), equations.simulate(start, T), t=T)
    figure.canvas.draw()
    assert set(names) <= {ax.get_ylabel() for ax in figure.axes}
    assert sum(r"\dfrac{d" in text.get_text() for text in figure.axes[0].texts) == states
    assert dict(plt.rcParams) == settings


@pytest.mark.parametrize(
    ("equations", "starts", "data"),
    [
        (Equations(["x_dot", "-x"], ["x", "x_dot"]), [[1, 0]], {"x": X[:, 0], "t": 0.25}),
        (SPRING, [[1, 0]], {"x": np.where(X > 0.9, np.nan, X), "t": T}),
        (Equations("u - t x", "x", inputs="u", time="t"), [[1]], {"x": X[:, 0], "t": T, "u": T}),
        (Equations(["v", "-x"], ["x", "v"], discrete=True), [[1, 0]], {"x": X}),
        (Equations("x v", ["x", "v"], targets="p"), [], {"x": X, "y": X.prod(axis=1)}),
        (Equations(["v", "t"], ["x", "v"], time="t"), [], {"x": X, "y": X, "t": 0.25}),
    ],
    ids=["second order", "missing", "driven", "map", "targets", "derivatives"],
)
def test_the_summary_takes_every_form_of_data(equations, starts, data):
    figure = plots.summary(fitted(equations, starts), **data)
    assert all(points(ax.lines[-1]).size for ax in figure.axes[1:])


DOSED = Equations("-x + d", "x", inputs="d", input_kinds={"d": "impulse"})


@pytest.mark.parametrize("starts", [None, [[0]]])
def test_doses_arrive_once_and_make_upright_jumps(starts):
    doses = 2.0 * (T % 3 == 0)
    x = sum(2 * np.exp(at - T) * (at <= T) for at in (0, 3, 6))
    t, curve = points(plots.simulation(DOSED, x, T, doses, starts=starts)[0].lines[1])
    np.testing.assert_allclose(curve[t == 3], [2 * np.exp(-3), 2 * np.exp(-3) + 2], rtol=1e-7)
    residuals = points(plots.residuals(DOSED, x, T, doses, starts=starts).lines[1])[1]
    np.testing.assert_allclose(residuals, 0, atol=1e-5)
    rates, _, model = plots.phase_portrait(DOSED, x, T, doses, starts=starts).lines
    assert points(rates)[1].max() < 0 and np.allclose(points(model).sum(axis=0), 0)


def test_a_held_input_is_held_along_the_whole_curve():
    held = Equations("u", "x", inputs="u", input_kinds={"u": "held"})
    t, curve = points(plots.simulation(held, np.maximum(T - 3, 0), T, T >= 3)[0].lines[1])
    np.testing.assert_allclose(curve, np.maximum(t - 3, 0), atol=1e-7)


def test_each_run_with_a_delay_has_its_own_past():
    equations, x = Equations("-x(t - 9)", "x", delays=True), 1 - T
    ax = plots.phase_portrait(equations, [x, 2 * x], [T, T])
    np.testing.assert_allclose(points(ax.lines[-1])[1], np.repeat([-1, -2], len(T)))


def test_the_summary_follows_each_run_with_its_own_equations():
    estimator = fitted(Equations("-1.5 x", "x"), [[1], [1]])
    estimator.run_equations_ = [Equations("-x", "x"), Equations("-2 x", "x")]
    figure = plots.summary(estimator, [np.exp(-T), np.exp(-2 * T)], t=[T, T])
    np.testing.assert_allclose(points(figure.axes[-2].lines[1])[1], 0, atol=1e-5)
    figure = plots.summary(estimator, [T[:, None]] * 2, [-T[:, None], -2 * T[:, None]])
    np.testing.assert_allclose(*points(figure.axes[1].lines[1]))


def with_band(equations, states):
    """An estimator whose forecast is `states`, give or take 0.1."""
    estimator = fitted(equations, states[:1])
    result = SimpleNamespace(mean=states, low=states - 0.1, high=states + 0.1)
    estimator.states_, estimator.forecast = [states], lambda x, **data: result
    return estimator


@pytest.mark.parametrize("picture", ["summary", "forecast"])
def test_measured_and_hidden_states_are_drawn_within_their_bands(picture):
    estimator = with_band(SPRING.with_units({"x": "m", "t": "s"}), X)
    drawn = getattr(plots, picture)(estimator, X[:, :1], t=T)
    axes = drawn.axes[1:3] if picture == "summary" else drawn
    assert [ax.get_ylabel() for ax in axes] == ["x (m)", "v (hidden)"]
    assert axes[1].get_xlabel() == "t (s)"
    for ax, exact in zip(axes, (np.cos, lambda t: -np.sin(t)), strict=True):
        t, edge = ax.collections[0].get_paths()[0].vertices.T
        np.testing.assert_allclose(np.abs(edge - exact(t)), 0.1, atol=1e-6)


def test_observed_columns_follow_each_runs_own_constants():
    noise = np.random.default_rng(0).normal(0, 0.002, (3, len(T)))
    y = [gain * np.exp(-T / 2) + own for gain, own in zip((2, 3, 5), noise, strict=True)]
    options = {"known": {"x": "-k*x"}, "observed": {"y": "g*x"}, "starts": {"x": 1}}
    estimator = SymANNTEx(hidden=["x"], varying=["g"], verbose=0, **options)
    figure = plots.summary(estimator.fit(y, t=[T] * 3, names=["y"]), y, t=[T] * 3)
    assert [ax.get_ylabel() for ax in figure.axes[1:3]] == ["y", "x (hidden)"]
    t, curve = points(figure.axes[1].lines[1])
    np.testing.assert_allclose(curve[t == 0], [2, 3, 5], atol=0.02)
    assert np.abs(points(figure.axes[-2].lines[1])[1]).max() < 2
    column, _ = plots.forecast(estimator, np.where(T < 2, y[2], np.nan), t=T)
    np.testing.assert_allclose(points(column.lines[1])[1], 5 * np.exp(-T / 2), atol=0.02)


def test_limits_are_drawn_apart_from_values_and_leave_no_residual():
    x = np.maximum(np.exp(-T).round(3), 0.05)
    estimator = SymANNTEx(known={"x": "-k*x"}, verbose=0)
    estimator.fit(x, t=T, sigma=0.001, censored=x == 0.05, names=["x"])
    _, series, _, residuals, _ = plots.summary(estimator, x, t=T).axes
    values, _, limits = map(points, series.lines)
    np.testing.assert_array_equal(limits[0], T[x == 0.05])
    assert values[1].min() > 0.05 and np.abs(points(residuals.lines[1])[1]).max() < 1
    bars = np.array(series.collections[-1].get_segments())
    np.testing.assert_allclose(np.ptp(bars[..., 1], axis=1), np.full(len(values[0]), 0.002))


def test_runs_with_dates_are_drawn_on_the_fits_own_clock():
    days = [np.arange(12), np.arange(20, 32)]
    dates = [np.datetime64("2024-03-01") + each for each in days]
    x = [(3 * np.sin(0.4 * each)).round(3) for each in days]
    estimator = SymANNTEx(
        known={"x": "a*cos(0.4*t)"}, time_dependent=True, units={"t": "day"}, verbose=0
    )
    figure = plots.summary(estimator.fit(x, t=dates, names=["x"]), x, t=dates)
    t, curve = points(figure.axes[1].lines[1])
    np.testing.assert_allclose(curve, 3 * np.sin(0.4 * t), atol=0.01)
    assert t.max() == 31


@pytest.mark.parametrize("kind", ["held", "impulse", "smooth"])
def test_an_input_is_drawn_as_it_acts_below_what_it_drives(kind):
    equations, u = Equations("d - x", "x", inputs="d", input_kinds={"d": kind}), 2.0 * (T == 3)
    x = equations.simulate([1], T, u)
    summary = plots.summary(fitted(equations, [[1]]), x, t=T, u=u).axes[1:3]
    for state, below in (summary, plots.simulation(equations, x, T, u)[0].figure.axes):
        assert below.get_ylabel() == "d" and below.get_shared_x_axes().joined(below, state)
        if kind == "impulse":
            np.testing.assert_array_equal(below.collections[0].get_segments(), [[[3, 0], [3, 2]]])
        else:
            np.testing.assert_array_equal(points(below.lines[0]), [T, u])
            assert (below.lines[0].get_drawstyle() == "steps-post") == (kind == "held")


@pytest.fixture(scope="module")
def subjects():
    """Three decays at their own rates, with relative noise."""
    x = list(np.random.default_rng(0).lognormal(-np.outer([0.5, 0.8, 1.1], T), 0.03))
    estimator = SymANNTEx(known={"x": "-k*x"}, noise="lognormal", varying=["k"], verbose=0)
    return estimator.fit(x, t=T, names=["x"]), x


def test_each_run_has_a_panel_and_relative_noise_a_logarithmic_axis(subjects):
    estimator, x = subjects
    axes = plots.summary(estimator, x, t=T, run_labels=["a", "$b", "c"]).axes
    assert [ax.get_title() for ax in axes[2:5]] == ["a", "$b", "c"]
    for ax, run in zip(axes[2:5], x, strict=True):
        np.testing.assert_array_equal(points(ax.lines[0])[1], run)
    assert {ax.get_yscale() for ax in axes[1:5]} == {"log"}
    assert np.std(points(axes[-2].lines[1])[1]) == pytest.approx(3, rel=0.2)


def test_the_page_has_a_row_for_each_run(subjects):
    estimator, x = subjects
    page = plots.page(estimator, x, t=T)
    assert "<th>Run</th><th>Values</th><th>k</th>" in page
    rates = re.findall(r"<tr><td>\d</td><td>25</td><td>(.*?)</td>", page)
    assert list(map(float, rates)) == pytest.approx([0.5, 0.8, 1.1], abs=0.015)


def test_new_data_are_drawn_as_they_are_validated(subjects):
    estimator, x = subjects[0], 7 * np.exp(-0.6 * T)
    t, curve = points(plots.summary(estimator, x, t=T).axes[1].lines[1])
    error = np.sqrt(np.mean((curve[np.isin(t, T)] - x) ** 2)) / x.std()
    assert error == pytest.approx(estimator.validate(x, t=T)["x"], rel=0.1)


def test_likely_rivals_have_their_own_forecasts():
    t, laws = T / 30, {"first": {"x": "-k*x"}, "second": {"x": "-k*x^2"}}
    x = np.random.default_rng(0).normal((np.exp(-t) + 1 / (1 + t)) / 2, 0.01)
    estimator = SymANNTEx(laws=laws, search=False, verbose=0).fit(x, t=t, names=["x"])
    later = {"x": np.append(x, np.nan), "t": np.append(t, 3)}
    (ax,) = plots.forecast(estimator, **later)
    rival = estimator.choose(1).forecast(**later).mean[:, 0]
    np.testing.assert_allclose(points(ax.lines[-1])[1], rival, rtol=0.01)
    assert (
        ax.get_legend().get_texts()[-1].get_text().startswith(f"2. {estimator.candidates_[1].name}")
    )
    assert points(plots.summary(estimator, x, t=t).axes[2].lines[-1])[0].max() == pytest.approx(0.3)


@pytest.mark.parametrize(("noise", "legend"), [(0, ["slope between rows"]), (0.2, [])])
def test_slopes_are_labelled_and_left_out_if_they_are_mostly_noise(noise, legend):
    x = np.random.default_rng(0).normal(np.exp(-T), noise)
    texts = plots.phase_portrait(Equations("-x", "x"), x, T, starts=[[1]]).get_legend().get_texts()
    assert [text.get_text() for text in texts] == [*legend, "equation"]


def test_the_page_does_not_say_that_a_failed_fit_fits():
    estimator = SymANNTEx(known={"x": "-k*x"}, max_time=1e-9, verbose=0)
    page = plots.page(estimator.fit(np.sin(3 * T), t=T, names=["x"]), np.sin(3 * T), t=T)
    assert "Verdict: ambiguous" in page and "equations fit" not in page


def test_the_bars_of_probability_sum_to_one():
    shares = {"mine": 0.6, None: 0.25}
    found = [Candidate(SPRING, 2, 0.1, 0.0, share, name) for name, share in shares.items()]
    ax = plots.probabilities(found, chosen=1)
    assert [bar.get_width() for bar in ax.patches] == pytest.approx([60, 25, 15])
    assert [text.get_text() for text in ax.texts[::2]] == [
        "1. mine",
        "2. no name, 2 terms",
        "any other law",
    ]


def test_an_angle_that_the_fit_unwrapped_is_drawn_unwrapped():
    angle = 3 * T[:, None]
    figure = plots.summary(with_band(Equations("3", "a"), angle), angle % (2 * np.pi), t=T)
    np.testing.assert_allclose(points(figure.axes[1].lines[0])[1], 3 * T)


def test_a_long_equation_is_broken_to_fit_its_axes():
    ax = plots.formulas(Equations(" + ".join(f"1.2345 x^{n}" for n in range(2, 20)), "x"))
    ax.figure.canvas.draw()
    boxes = [text.get_window_extent() for text in ax.texts if text.get_text()]
    assert all(box.x0 >= 0 and box.x1 <= ax.figure.bbox.width for box in boxes)


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: plots.simulation(SPRING, X), "Pass the times"),
        (lambda: plots.simulation(SPRING, X, T[1:]), "as many"),
        (lambda: plots.simulation(SPRING, X[:, :1], T), "no 'v'. Pass starts"),
        (lambda: plots.phase_portrait(SPRING, X, T, states=["x", "y"]), "two of"),
        (lambda: plots.simulation([SPRING] * 3, [X, X], [T, T]), "equations for 3"),
        (lambda: plots.simulation(DOSED, T, T), "inputs"),
        (lambda: plots.history({}), "no loss"),
        (lambda: plots.summary(SymANNTEx(), X, t=T), "not fitted"),
    ],
)
def test_a_mistake_is_named(mistake, message):
    with pytest.raises(ValueError, match=message):
        mistake()
