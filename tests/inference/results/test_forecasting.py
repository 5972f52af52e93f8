"""A forecast's band holds the truth, and a candidate that is chosen is a whole fit."""

import numpy as np
import pytest

T = np.linspace(0, 6, 40)
DECAY = np.exp(-T / 2)
LAWS = {"first order": {"x": "-k*x"}, "second order": {"x": "-k*x^2"}}


def first(rows, values):
    return np.where(np.arange(len(values)) < rows, values, np.nan)


def width(forecast):
    return (forecast.high - forecast.low)[:, 0]


@pytest.fixture(scope="module")
def decay(fit):
    x = DECAY + 0.01 * np.random.default_rng(0).standard_normal(40)
    return fit(x, t=T, names=["x"], laws=LAWS, search=False)


@pytest.fixture(scope="module")
def doubtful(fit):
    """The start of a decay, which either law explains."""
    t = np.linspace(0, 0.2, 12)
    x = (np.exp(-t) + 1 / (1 + t)) / 2 + 0.01 * np.random.default_rng(0).standard_normal(12)
    return fit(x, t=t, names=["x"], laws=LAWS, search=False)


def test_the_band_holds_the_truth_as_often_as_it_says(fit, random):
    inside = []
    for _ in range(60):
        x, new = DECAY + 0.01 * random.standard_normal((2, 40))
        estimator = fit(x, t=T, known={"x0": "-k*x0"}, noise="constant")
        _, low, high = estimator.forecast(first(4, new), t=T, level=0.8)
        inside.append((low[:, 0] < DECAY) & (high[:, 0] > DECAY))
    assert 0.7 < np.mean(inside) < 0.9


def test_the_noise_of_the_fit_sets_the_band_however_smooth_the_given_rows_are(fit, random):
    runs = [np.exp(-k * T) + 0.01 * random.standard_normal(40) for k in (0.3, 0.5, 0.8)]
    estimator = fit(runs, t=T, known={"x0": "-k*x0"}, varying=["k"])
    forecast = estimator.forecast(first(20, clean := np.exp(-0.35 * T)), t=T)
    slopes = np.column_stack([clean, T * clean])
    covariance = estimator.noise_["x0"] ** 2 * np.linalg.inv(slopes[:20].T @ slopes[:20])
    expected = 2 * 1.96 * np.sqrt(np.sum(slopes @ covariance * slopes, axis=1))
    np.testing.assert_allclose(width(forecast), expected, rtol=0.1)


def test_error_bars_weigh_the_given_rows(decay):
    x, sigma = first(2, DECAY + 0.5 * (T == 0)), np.where(T == 0, 10, 0.001)
    forecast = decay.forecast(x, t=T, sigma=sigma)
    np.testing.assert_allclose(forecast.mean[:2, 0], DECAY[:2], atol=0.002)
    assert width(forecast)[1] == pytest.approx(2 * 1.96 * 0.001, rel=0.1)


def test_a_censored_cell_only_limits_the_run(decay):
    x, censored = first(3, np.where(T == 0, 1.0, 2.0)), np.isin(range(40), [1, 2])
    assert decay.forecast(x, t=T, censored=censored).mean[0, 0] == pytest.approx(1, abs=1e-3)
    x[1:3] = 0.85
    assert 0.9 < decay.forecast(x, t=T, censored=censored).mean[0, 0] < 0.97


def test_the_band_takes_in_a_likely_rival_and_the_mean_does_not(doubtful):
    assert doubtful.candidates_[1].probability > 0.2
    mean, low, high = (each[-1, 0] for each in doubtful.forecast(first(1, DECAY), t=T))
    assert mean == pytest.approx(np.exp(-6 * doubtful.constants_[0].value), rel=1e-3)
    rival = doubtful.choose(1).forecast(first(1, DECAY), t=T).mean[-1, 0]
    assert rival - mean > 0.1 and low < mean and rival < high < 1.1 * rival


def test_a_chosen_form_is_forecast_without_its_rivals(doubtful):
    both = width(doubtful.forecast(first(1, DECAY), t=T))[-1]
    chosen = doubtful.choose("second order")
    forecast = chosen.forecast(first(1, DECAY), t=T)
    expected = 1 / (1 + chosen.constants_[0].value * T)
    np.testing.assert_allclose(forecast.mean[:, 0], expected, rtol=1e-4)
    assert width(forecast)[-1] < both / 2


def test_choosing_gives_what_a_fit_of_that_law_alone_gives(doubtful, fit):
    report, rival = doubtful.report(), doubtful.candidates_[1]
    chosen = doubtful.choose(rival.name)
    t = np.linspace(0, 0.2, 12)
    x = (np.exp(-t) + 1 / (1 + t)) / 2 + 0.01 * np.random.default_rng(0).standard_normal(12)
    alone = fit(x, t=t, names=["x"], known=LAWS[rival.name])
    assert chosen.equations_ == alone.equations_ and chosen.verdict_ == "ambiguous"
    assert chosen.constants_[0].value == pytest.approx(alone.constants_[0].value, rel=1e-3)
    np.testing.assert_allclose(chosen.covariance_, alone.covariance_, rtol=0.01)
    np.testing.assert_allclose(chosen.states_, alone.states_, rtol=1e-3)
    assert chosen.choose(-1).equations_ == chosen.equations_
    assert doubtful.report() == report


@pytest.mark.parametrize("candidate", [2, -3, "third order", None, 0.5])
def test_a_candidate_that_is_not_there_gets_the_list(candidate, decay):
    with pytest.raises(ValueError, match="below 2, or a name among .*first order"):
        decay.choose(candidate)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"x": DECAY}, "Pass t"),
        ({"x": DECAY, "t": T, "level": 95}, "between 0 and 1"),
        ({"x": DECAY, "t": T, "u": T}, "inputs"),
        ({"x": first(0, DECAY), "t": T}, "only NaN"),
        ({"x": DECAY, "t": T, "sigma": T[:3]}, "sigma must be shaped"),
        ({"x": first(3, DECAY), "t": T, "censored": T > 1}, "must hold its limit"),
    ],
)
def test_a_bad_forecast_gets_an_error_that_names_the_cause(arguments, message, decay):
    with pytest.raises(ValueError, match=message):
        decay.forecast(**arguments)


def test_starts_that_are_known_need_no_given_row(fit, noisy):
    estimator = fit(noisy(DECAY), t=T, known={"x0": "-k*x0"}, starts={"x0": 1})
    np.testing.assert_allclose(estimator.forecast(first(0, T), t=T).mean[:, 0], DECAY, atol=0.01)
    np.testing.assert_allclose(estimator.forecast(first(1, T + 3), t=T).mean[0], 3)
