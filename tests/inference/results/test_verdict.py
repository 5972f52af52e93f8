"""The estimator says when to believe it."""

import numpy as np
import pytest
import sympy as sp
from scipy.signal import lfilter

T = np.linspace(0, 20, 300)


def test_a_lone_sine_is_a_misfit_that_suggests_second_order(fit):
    with pytest.warns(UserWarning, match="order=2"):
        estimator = fit(np.sin(T), t=T)
    assert estimator.verdict_ == "misfit"
    assert "order=2" in estimator.report()


def test_an_unrecorded_input_is_a_misfit(fit, solve, noisy):
    x = solve(lambda t, s: [s[1], -s[0] - 0.5 * s[1] + np.sign(np.sin(0.05 * t**2))], [1, 0], T)
    with pytest.warns(UserWarning, match="input"):
        assert fit(noisy(x), t=T).verdict_ == "misfit"


def test_a_small_swing_is_linear_with_the_sine_as_a_rival(fit, solve, noisy, assert_law):
    x = solve(lambda _, s: [s[1], -np.sin(s[0])], [0.05, 0], T)
    estimator = fit(noisy(x), t=T, names=["x", "v"])
    assert_law(estimator, "v", "-x")
    assert estimator.verdict_ == "ambiguous"
    assert any(c.equations.sympy()[1].has(sp.sin) for c in estimator.candidates_)
    report = estimator.report()
    assert "sin(x)" in report
    assert "start a run from x = " in report


def test_the_report_gives_the_evidence(fit, solve, noisy):
    x = solve(lambda _, s: [s[1], -np.sin(s[0]) - 0.1 * s[1]], [2.5, 0], T)
    estimator = fit(noisy(x), t=T)
    assert estimator.verdict_ == "determined"
    report = estimator.report()
    assert report.startswith(str(estimator.equations_))
    assert report.count("±") == 3
    held_out = float(report.split("held-out segments: ")[1].split("%")[0])
    assert 0.8 < held_out < 1.5
    assert "Estimated noise" in report
    assert "Likeliest laws" in report


@pytest.mark.parametrize(("memory", "least"), [(0, 0.9), (0.8, 0.8)])
def test_two_standard_errors_cover_the_truth(memory, least, fit, solve, random):
    t = np.linspace(0, 10, 150)
    x = solve(lambda _, s: [s[1], -2.3 * s[0] - 0.37 * s[1]], [1, 0], t)
    scores = []
    for _ in range(40):
        noise = lfilter([0.01], [1, -memory], random.standard_normal(x.shape), axis=0)
        known = {"x0": "x1", "x1": "-a*x0 - b*x1"}
        found = fit(x + noise, t=t, known=known, search=False).constants_
        scores += [(c.value - true) / c.error for c, true in zip(found, (2.3, 0.37), strict=True)]
    assert np.mean(np.abs(scores) < 2) >= least
    assert np.std(scores) > 0.5


def test_constants_that_only_act_together_are_not_pinned(fit, noisy):
    estimator = fit(noisy(1 + np.exp(-T / 2)), t=T, known={"x0": "c - a*b*x0"})
    assert estimator.verdict_ == "ambiguous"
    assert {c.term: np.isinf(c.error) for c in estimator.constants_} == {
        "a": True,
        "b": True,
        "c": False,
    }
    assert "± inf" in estimator.report()


def test_a_wrong_given_equation_is_blamed_for_the_misfit(fit, noisy):
    with pytest.warns(UserWarning, match="given as known"):
        fit(noisy(np.exp(-T / 5)), t=T, known={"x0": "-0.9*x0"})


def test_a_term_that_barely_pays_its_price_leaves_the_choice_in_doubt(fit, random):
    x = random.uniform(-1, 1, (400, 1))
    columns = np.column_stack([np.ones(400), x])
    noise = random.standard_normal(400)
    noise -= columns @ np.linalg.lstsq(columns, noise)[0]
    # An offset of d standard deviations takes about rows * d^2 off the deviance.
    odds = []
    for gain in (0, 50, 400):
        y = 3 * x[:, 0] + 0.01 * (noise / noise.std() + np.sqrt(gain / 400))
        estimator = fit(x, y, targets=["y"], operators=())
        shares = {each.size: each.probability for each in estimator.candidates_[1::-1]}
        odds.append(shares.get(2, 0) / shares.get(1, 1e-300))
        assert (estimator.verdict_ == "ambiguous") == (gain == 50)
    assert odds[0] < 0.05 < odds[1] < 20 < odds[2]
