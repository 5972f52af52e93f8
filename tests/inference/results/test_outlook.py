"""The report says where the run is heading, and what to measure next."""

import re

import numpy as np
import pytest

from symanntex_keras.inference.results.planning import best_plan

T = np.linspace(0, 3, 40)
STEP = 2.0 + (T > 1)


def said(estimator, opening):
    return re.search(rf"{opening}.*?\.(?= [A-Z]|$)", " ".join(estimator.report().split()))[0]


@pytest.mark.parametrize(
    ("field", "start", "known", "expected"),
    [
        (lambda _, s: 2 * s - s**2 / 4, [1], {"x": "r*x - a*x^2"}, "x settles at 8"),
        (lambda _, s: -(s**2), [1], {"x": "-k*x^2"}, "x settles at 0"),
        (lambda _, s: s / 2, [1], {"x": "r*x"}, "x grows without limit"),
        (lambda _, s: [-1], [1], {"x": "a"}, "x keeps falling"),
        (lambda _, s: -np.sqrt(s) / 2, [1], {"x": "-k*sqrt(x)"}, "x reaches 0 after a time of 0.9"),
        (lambda _, s: s**2, [0.25], {"x": "a*x^2"}, "it blows up"),
        (
            lambda _, s: [s[1], -4 * s[0]],
            [3, 0],
            {"x": "v", "v": "-k*x"},
            "x swings from -3 to 3 and v swings from -6 to 6, with a period of 3.14",
        ),
        (
            lambda _, s: [s[1], 8 - 4 * s[0] - 0.02 * s[1]],
            [3, 0],
            {"x": "v", "v": "f - k*x - c*v"},
            "x settles at 2 and v settles at 0, after swings with a period of 3.14",
        ),
        (
            lambda _, s: [
                10 * (s[1] - s[0]),
                s[0] * (28 - s[2]) - s[1],
                s[0] * s[1] - 8 / 3 * s[2],
            ],
            [-8, 7, 27],
            {"x": "10*(v - x)", "v": "x*(r - z) - v", "z": "x*v - 8/3*z"},
            "with no simple period",
        ),
    ],
)
def test_the_report_says_where_the_run_is_heading(field, start, known, expected, fit, solve):
    estimator = fit(solve(field, start, T).round(4), t=T, names=list(known), known=known)
    assert expected in said(estimator, "Where the run is heading: ")


def test_inputs_stay_as_they_end(fit):
    x = 4 + 2 * (1 - np.exp(-np.maximum(T - T[STEP > 2][0], 0)))
    estimator = fit(x.round(4), t=T, u=STEP, names=["x", "q"], known={"x": "g*q - k*x"})
    assert said(estimator, "Where").endswith("with q kept at 3: x settles at 6.")


def test_a_map_is_followed_too(fit):
    x = [0.05]
    for _ in range(30):
        x.append(3.2 * x[-1] * (1 - x[-1]))
    estimator = fit(np.round(x, 5), discrete=True, names=["x"], known={"x": "r*x*(1 - x)"})
    assert "x swings from 0.513 to 0.799, with a period of 2." in said(estimator, "Where")


def test_the_suggested_run_settles_what_a_repeat_does_not(fit, random):
    options = {"laws": {"first": {"x": "-k*x"}, "second": {"x": "-k*x^2"}}, "search": False}
    options |= {"names": ["x"], "varying": [], "noise": "constant"}

    def measured(start, t):
        return random.normal(start / (1 + start * t), 0.01)

    t = np.linspace(0, 0.25, 12)
    first = measured(1, t)
    estimator = fit(first, t=t, **options)
    plan = best_plan(estimator._result)
    assert f"start a run from x = {plan.start['x']:g}, and measure 12 times" in said(
        estimator, "To"
    )
    # Any start serves the first law, so the runs are told apart by the best rate for both.
    later = np.linspace(0, plan.until, plan.rows)
    clean = [1 / (1 + t), plan.start["x"] / (1 + plan.start["x"] * later)]
    squares = min(
        sum(
            np.linalg.lstsq(np.exp(-k * s)[:, None], x)[1][0]
            for s, x in zip((t, later), clean, strict=True)
        )
        for k in np.linspace(0.5, 1.5, 200)
    )
    assert plan.separation == pytest.approx(np.sqrt(squares / estimator.noise_["x"] ** 2), rel=0.4)
    repeated = fit([first, measured(1, t)], t=[t, t], **options)
    advised = fit([first, measured(plan.start["x"], later)], t=[t, later], **options)
    assert advised.candidates_[0].name == "second"
    assert advised.candidates_[0].probability > max(repeated.candidates_[0].probability, 0.9)


def test_a_dose_is_planned_where_the_start_is_known(fit, random):
    laws = {"linear": {"c": "dose - k*c"}, "saturable": {"c": "dose - V*c/(20 + c)"}}
    t, dose = np.linspace(0, 4, 10), np.eye(10)[0]
    c = random.normal(np.exp(-t), 0.02)
    estimator = fit(c, t=t, u=dose, names=["c", "dose"], laws=laws, search=False, starts={"c": 0})
    plan = best_plan(estimator._result)
    assert not plan.start and plan.inputs["dose"][0] > 1.2
    assert "once at the start" in said(estimator, "To tell laws 1 and 2 apart")


def test_a_formula_is_measured_where_its_rivals_part(fit, random):
    x, laws = np.linspace(-0.4, 0.4, 10), {"line": {"y": "a*x"}, "sine": {"y": "a*sin(x)"}}
    estimator = fit(x, random.normal(x, 0.02), names=["x"], targets=["y"], laws=laws, search=False)
    assert abs(float(re.search(r"x = (\S+)\.$", said(estimator, "To tell"))[1])) > 0.75
