"""New data are simulated with the constants held, and nothing but the start bends to them."""

import numpy as np
import pandas as pd
import pytest

T = np.linspace(0, 6, 40)
DECAY = np.exp(-T / 2)


@pytest.fixture(scope="module")
def decay(fit):
    x = DECAY + 0.001 * np.random.default_rng(0).standard_normal(40)
    return fit(x, t=T, names=["x"], known={"x": "-k*x"})


def least_error(x, shape):
    """Of any multiple of the shape, as a share of the spread."""
    return np.sqrt(np.mean((x - shape * (shape @ x) / (shape @ shape)) ** 2)) / x.std()


@pytest.mark.parametrize("rate", [0.5, 0.6, 2.0, -0.3])
def test_the_error_is_that_of_the_best_start(rate, decay, random):
    x = 3 * np.exp(-rate * T) + 0.05 * random.standard_normal(40)
    shape = np.exp(-decay.constants_[0].value * T)
    assert decay.validate(x, t=T) == {"x": pytest.approx(least_error(x, shape), rel=1e-3)}


def test_runs_have_their_own_starts_and_one_spread(decay):
    gappy = np.where(np.arange(40) % 3, 5 * DECAY, np.nan)
    assert decay.validate([DECAY[:20], gappy], t=[T[:20], T + 100])["x"] < 0.002


def test_a_limit_is_missed_only_from_above(decay):
    x = np.maximum(DECAY, 0.4)
    assert (
        decay.validate(x, t=T, censored=DECAY < 0.4)["x"]
        < 0.002
        < 0.3
        < decay.validate(x, t=T)["x"]
    )


def test_constants_that_differ_by_run_are_held_too(fit, noisy):
    runs = [noisy(np.exp(-k * T)) for k in (0.3, 0.5, 0.8)]
    estimator = fit(runs, t=T, names=["x"], known={"x": "-k*x"}, varying=["k"])
    expected = least_error(runs[2], np.exp(-estimator.constants_[0].value * T))
    assert estimator.validate(runs[2], t=T)["x"] == pytest.approx(expected, rel=1e-3)


def test_random_forcing_does_not_carry_the_simulation_along(fit, random):
    x = np.zeros(600)
    for row in range(599):
        x[row + 1] = 0.9 * x[row] + random.standard_normal()
    estimator = fit(x, t=0.1, names=["x"], known={"x": "-k*x"})
    assert estimator.forcing_["x"] > 0 and estimator.validate(x, t=0.1)["x"] > 0.9


def test_columns_are_matched_by_name_and_an_empty_one_is_left_out(fit, noisy):
    frame = pd.DataFrame(noisy(np.c_[np.cos(T), -np.sin(T)]), columns=["x", "v"])
    estimator = fit(frame, t=T, known={"x": "v", "v": "-k*x"})
    errors = estimator.validate(frame[["v", "x"]].assign(v=np.nan), t=T)
    assert errors == {"x": pytest.approx(0.01, rel=0.4)}


def test_a_run_that_blows_up_is_missed_without_limit(fit):
    estimator = fit(1 / (8 - T), t=T, names=["x"], known={"x": "k*x^2"}, starts={"x": 0.125})
    x = np.append(np.nan, np.ones(39) + T[1:])
    assert estimator.validate(x, t=5 * T)["x"] == np.inf


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"t": None}, "Pass t"),
        ({"y": DECAY}, "y must be given if and only if"),
        ({"u": T}, "u must be given if and only if"),
        ({"x": np.c_[DECAY, DECAY]}, "column"),
        ({"x": DECAY * np.nan}, "only NaN"),
    ],
)
def test_a_mistake_is_named(arguments, message, decay):
    with pytest.raises(ValueError, match=message):
        decay.validate(**{"x": DECAY, "t": T} | arguments)
