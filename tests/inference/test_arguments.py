"""Frames of any library, names of columns and dates mean what their arrays would."""

import numpy as np
import pandas as pd
import pytest

T = np.linspace(0, 6, 40)
COLUMNS = {"x": np.cos(2 * T), "v": -2 * np.sin(2 * T)}
SPRING = {"x": "v", "v": "-k*x"}
LAW = "dx/dt = v\ndv/dt = -4 x"
DATES = pd.date_range("2021-03-01", periods=40, freq="6h")
DAYS = np.arange(40) / 4


def as_dataset(columns):
    return pytest.importorskip("xarray").Dataset({n: ("row", c) for n, c in columns.items()})


def as_polars(columns):
    return pytest.importorskip("polars").DataFrame(columns)


FRAMES = [pd.DataFrame, as_polars, as_dataset, dict]


@pytest.mark.parametrize("frame", FRAMES)
def test_a_frame_gives_its_names_to_the_fit_and_is_read_by_them(frame, fit):
    estimator = fit(frame(COLUMNS), t=T, known=SPRING)
    assert str(estimator.equations_) == LAW and list(estimator.feature_names_in_) == ["x", "v"]
    swapped = frame({"v": np.array([3, np.nan]), "x": np.array([0, np.nan])})
    forecast = estimator.forecast(swapped, t=np.pi / 4)
    np.testing.assert_allclose(forecast.mean, [[0, 3], [1.5, 0]], atol=1e-4)
    np.testing.assert_allclose(estimator.predict(frame({"v": [3.0], "x": [1.0]})), [[3, -4]])


@pytest.mark.parametrize("frame", FRAMES)
def test_runs_may_list_their_columns_in_any_order(frame, fit):
    other = {name: 2 * COLUMNS[name] for name in ("v", "x")}
    assert str(fit([frame(COLUMNS), frame(other)], t=T, known=SPRING).equations_) == LAW


@pytest.mark.parametrize("frame", FRAMES)
def test_the_times_are_given_as_a_column_and_not_by_its_name(frame, fit):
    times = frame({"time": T})
    with pytest.raises(ValueError, match=r"Pass the column, as in table\['time'\]"):
        fit(frame(COLUMNS), t="time")
    estimator = fit(frame(COLUMNS), t=times["time"], known=SPRING)
    assert str(estimator.equations_) == LAW
    with pytest.raises(ValueError, match="Pass the column"):
        estimator.forecast(frame(COLUMNS), t="time")


@pytest.mark.parametrize("frame", FRAMES)
@pytest.mark.parametrize("pattern", ["{}", "d{}/dt", "{}_dot"])
def test_derivatives_are_matched_to_the_states_by_name(pattern, frame, fit):
    y = frame({pattern.format("v"): -4 * COLUMNS["x"], pattern.format("x"): COLUMNS["v"]})
    estimator = fit(frame(COLUMNS), y, known=SPRING)
    assert str(estimator.equations_) == LAW
    assert estimator.score(frame(COLUMNS), y) == pytest.approx(1)


def test_targets_are_matched_by_name(fit):
    y = pd.DataFrame({"q": 3 * COLUMNS["v"], "p": 2 * COLUMNS["x"]})
    estimator = fit(pd.DataFrame(COLUMNS), y, targets=["p", "q"], known={"p": "a*x", "q": "b*v"})
    assert str(estimator.equations_) == "p = 2 x\nq = 3 v"


@pytest.mark.parametrize("t", [DATES, DATES.to_numpy(), list(DATES), DATES - DATES[0]])
@pytest.mark.parametrize(("units", "day"), [({"t": "day"}, 1), ({"t": "h"}, 24), (None, 86400)])
def test_dates_are_counted_in_the_unit_of_time(t, units, day, fit):
    estimator = fit(np.exp(-DAYS / 2), t=t, known={"x0": "-k*x0"}, units=units)
    assert estimator.constants_[0].value == pytest.approx(0.5 / day, rel=1e-4)
    forecast = estimator.forecast([1] + [np.nan] * 4, t=t[8:13])
    assert forecast.mean[-1, 0] == pytest.approx(np.exp(-0.5), rel=1e-4)


def test_a_law_in_time_counts_later_dates_from_the_first_of_the_fit(fit):
    options = {"known": {"x0": "a*t"}, "time_dependent": True, "units": {"t": "day"}}
    estimator = fit(DAYS**2, t=DATES, **options)
    later = pd.to_datetime(["2021-03-21", "2021-03-31"])
    np.testing.assert_allclose(estimator.forecast([400, np.nan], t=later).mean[1], 900, rtol=1e-4)
    np.testing.assert_allclose(estimator.predict([0, 0], t=later), [[40], [60]], rtol=1e-4)
