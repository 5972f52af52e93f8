"""Wide tables keep to their time, and long ones are saved and forecast."""

import numpy as np
import pytest

import symanntex_keras as sx
from symanntex_keras.inference.pipeline.queue import Queue
from symanntex_keras.inference.results import bands, forecasting, hurried

T = np.linspace(0, 6, 120)
RATES = np.linspace(1, 3, 6)
SPRINGS = np.hstack([np.cos(np.outer(T, RATES)), -np.sin(np.outer(T, RATES))])


@pytest.fixture
def no_whole_fit(monkeypatch):
    """Fitting the states together would take for ever, and is an error."""
    monkeypatch.setattr(hurried, "SOLUTION_SECONDS", 1.0)
    monkeypatch.delattr(Queue, "work_through")


def test_without_time_for_a_whole_fit_each_equation_is_found_alone(
    no_whole_fit, fit, noisy, tmp_path
):
    estimator = fit(noisy(SPRINGS, 0.001), t=T, max_time=600, operators=())
    assert estimator.verdict_ == "ambiguous" and "12 among polynomials" in " ".join(
        estimator.report().split()
    )
    rates = np.hstack([SPRINGS[:, 6:], -SPRINGS[:, :6]]) * np.tile(RATES, 2)
    np.testing.assert_allclose(estimator.predict(SPRINGS), rates, atol=0.02)
    estimator.save(tmp_path / "fit.json")
    head = np.where(T[:20, None] < 0.3, SPRINGS[:20], np.nan)
    mean = sx.SymANNTEx.load(tmp_path / "fit.json").forecast(head, t=T[:20]).mean
    np.testing.assert_allclose(mean, SPRINGS[:20], atol=0.01)


def test_equations_that_time_did_not_reach_are_counted(no_whole_fit, fit, noisy):
    estimator = fit(noisy(SPRINGS), SPRINGS[:, ::-1], max_time=1e-9)
    assert "12 not at all" in " ".join(estimator.report().split())
    assert set(estimator.equations_.sympy()) == {0}


def test_a_formula_among_many_columns_is_not_held_up_by_the_library(fit, noisy, random):
    x = random.uniform(1, 2, (100, 120))
    estimator = fit(x, noisy(3 * x[:, 7]), max_time=1e-9)
    assert {str(name) for name in estimator.equations_.sympy()[0].free_symbols} == {"x7"}


@pytest.mark.parametrize("known", ["-k*x", "-k*x(t - 0.2)"])
def test_a_run_in_pieces_is_forecast_as_a_whole_one_is(known, fit, noisy, monkeypatch):
    clean = sx.Equations(known.replace("k", "0.5"), "x", delays=True).simulate([1], T)
    estimator = fit(noisy(clean, 0.001), t=T, names=["x"], known={"x": known})
    head = np.where(T[:, None] < 4, clean, np.nan)
    whole = estimator.forecast(head, t=T)
    monkeypatch.setattr(forecasting, "BLOCK_STEPS", 7)
    np.testing.assert_allclose(estimator.forecast(head, t=T), whole, rtol=1e-12)
    monkeypatch.setattr(bands, "CHUNK_CELLS", 30)
    mean, low, high = estimator.forecast(head, t=T)
    np.testing.assert_allclose(mean, clean, atol=5e-4)
    assert np.all((low <= clean) & (clean <= high) & (high - low < 2e-3))


def test_a_fit_of_a_million_rows_is_saved_and_loaded_and_forecasts(fit, noisy, tmp_path):
    t = np.linspace(0, 5, 1_000_000)
    x = noisy(np.exp(-t))
    fit(x, t=t, names=["x"], known={"x": "-k*x"}, noise="constant").save(
        path := tmp_path / "fit.json"
    )
    estimator = sx.SymANNTEx.load(path)
    assert sx.Equations.load(path) == estimator.equations_ and len(estimator.states_[0]) == len(t)
    forecast = estimator.forecast(np.append(x[:5000], np.nan), t=np.append(t[:5000], 6))
    assert forecast.mean[-1, 0] == pytest.approx(np.exp(-6), rel=0.001)
