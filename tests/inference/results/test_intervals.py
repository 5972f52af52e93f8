"""Intervals are those of the profile likelihood, worked out here by brute force."""

import re

import numpy as np
import pytest
from scipy import stats
from scipy.optimize import brentq, least_squares

T = np.linspace(0, 4, 8)
NOISE = np.random.default_rng(0).standard_normal(8)
APPROACH = 1.2 - np.exp(-0.35 * T) + 0.03 * NOISE
GIVEN = {"t": T, "names": ["c"], "noise": "constant"}


def profile(misses, start, level=0.95):
    """The interval of the first parameter, by least squares in the others."""
    best = least_squares(misses, start)
    freedom = len(best.fun) - len(start)
    limit = 2 * best.cost * (1 + stats.t.ppf((1 + level) / 2, freedom) ** 2 / freedom)

    def excess(first):
        return 2 * least_squares(lambda rest: misses([first, *rest]), best.x[1:]).cost - limit

    return best.x[0], *(brentq(excess, best.x[0], best.x[0] * far) for far in (0.01, 10))


@np.errstate(over="ignore")
def approach(p):
    return p[1] + (p[2] - p[1]) * 0.5 ** (T / p[0]) - APPROACH


@pytest.fixture(scope="module")
def given(fit):
    return fit(APPROACH, known={"c": "k*(top - c)"}, **GIVEN)


@pytest.mark.parametrize("level", [0.95, 0.6])
def test_a_loose_half_life_has_the_profile_interval(level, given):
    expected = profile(approach, [2, 1, 0], level)
    assert given.interval("log(2)/k", level) == pytest.approx(expected, rel=0.01)


def test_a_constant_that_trades_against_another_has_it_too(given):
    expected = profile(lambda p: approach([p[1], p[0], p[2]]), [1, 2, 0])
    assert given.interval("top") == pytest.approx(expected, rel=0.01)
    assert given.interval("c2") == given.interval("top")


def test_a_law_that_was_found_as_terms_answers_to_its_own_names(fit):
    found = fit(APPROACH, topic="heat", **GIVEN)
    index = [str(c.equations).count(" c") == 1 and c.size == 2 for c in found.candidates_]
    found = found.choose(index.index(True))
    expected = profile(approach, [2, 1, 0])
    for text in ("half-life", "log(2)/k", "-log(2)/c2"):
        assert found.interval(text) == pytest.approx(expected, rel=0.01)
    rate = re.search(r"- ([\d.]+) c", str(found.equations_))[1]
    assert f", k = {rate} (" in found.report()
    quoted = re.search(r"half-life = (\S+) \((\S+) to (\S+)\)", found.report()).groups()
    assert list(map(float, quoted)) == pytest.approx([np.log(2) / float(rate), *expected[1:]], 0.01)


def test_runs_that_differ_in_pace_have_the_typical_constants_of_their_law(fit, random):
    t = np.linspace(0, 10, 15)
    runs = [random.normal(5 / (1 + 20 * np.exp(-r * t)), 0.02) for r in (0.6, 0.8, 1.0, 1.3)]
    estimator = fit(runs, t=t, names=["n"], topic="growth", operators=())
    assert "differ in pace" in estimator.report()
    ceiling, rate = map(estimator.interval, "Kr")
    assert 4.9 < ceiling.low < ceiling.high < 5.1 and rate.low < 0.89 < rate.high


def test_lognormal_noise_gives_the_interval_of_a_line_through_the_logarithms(fit):
    c = np.exp(-T + 0.3 * NOISE)
    line = stats.linregress(T, np.log(c))
    ends = -line.slope + np.array([0, 1, -1]) * stats.t.ppf(0.975, 6) * line.stderr
    estimator = fit(c, known={"c": "-k*c"}, **GIVEN | {"noise": "lognormal"})
    assert estimator.interval("1/k") == pytest.approx(1 / ends, rel=0.005)


def test_a_half_life_from_eight_rows_is_covered_as_often_as_it_says(fit, random):
    t, known = np.arange(8.0), {"c": "-k*c"}
    runs = 0.5 ** (t / 2) * random.lognormal(0, 0.15, (40, 8))
    ends = np.array([fit(c, t=t, names=["c"], known=known).interval("log(2)/k") for c in runs])
    assert np.sum((ends[:, 1] < 2) & (ends[:, 2] > 2)) >= 35 and np.median(np.ptp(ends, 1)) < 0.8


def test_error_bars_that_hold_need_no_allowance_for_few_rows(fit):
    y, sigma = 2 * T + 0.5 * NOISE, 2.0
    estimator = fit(T, y, sigma=sigma, names=["x"], targets=["y"], known={"y": "a*x"})
    value, low, high = estimator.interval("a")
    assert [value - low, high - value] == pytest.approx(
        [1.96 * sigma / np.hypot.reduce(T)] * 2, 0.01
    )


@pytest.mark.parametrize("bounds", [None, {"k": (0, None)}])
def test_a_rate_that_may_be_zero_leaves_the_half_life_open(bounds, fit):
    estimator = fit(np.exp(-0.02 * T) + 0.05 * NOISE, known={"c": "-k*c"}, bounds=bounds, **GIVEN)
    rate, life = estimator.interval("k"), estimator.interval("log(2)/k")
    assert rate.value > 0 and (rate.low == pytest.approx(0, abs=1e-9) if bounds else rate.low < 0)
    assert (life.low, life.high) == (pytest.approx(np.log(2) / rate.high, rel=0.01), np.inf)
    assert estimator.interval("k^2").low == pytest.approx(0, abs=0.01 * rate.value**2)


def test_only_what_the_data_can_see_has_an_interval(fit):
    c = np.exp(-0.5 * T) + 0.02 * NOISE
    both, one = (fit(c, known={"c": law}, **GIVEN) for law in ("-a*b*c", "-k*c"))
    assert both.interval("a")[1:] == (-np.inf, np.inf)
    assert both.interval("a*b") == pytest.approx(one.interval("k"), rel=0.01)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["log(2)/K"], r"'K' is no constant of this fit. Choose from k, top, c1 \(k\), c2"),
        (["__import__('os')"], "Unknown function"),
        (["k", 95], "between 0 and 1"),
    ],
)
def test_a_mistake_is_named(arguments, message, given):
    with pytest.raises(ValueError, match=message):
        given.interval(*arguments)
