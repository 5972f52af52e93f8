"""Columns in memory are matched by name, whichever library holds them."""

import numpy as np
import pandas as pd
import pytest

from symanntex_keras import Equations, SymANNTEx, plots
from symanntex_keras.checks import check_times, outputs_by_name
from symanntex_keras.plots.comparison import compare


def labelled_array(columns):
    xarray = pytest.importorskip("xarray")
    return xarray.DataArray(list(columns.values()), {"name": list(columns)}, ("name", "row"))


def dataset(columns):
    return pytest.importorskip("xarray").Dataset({n: ("row", c) for n, c in columns.items()})


FRAMES = {
    "pandas": pd.DataFrame,
    "polars": lambda columns: pytest.importorskip("polars").DataFrame(columns),
    "arrow": lambda columns: pytest.importorskip("pyarrow").table(columns),
    "xarray dataset": dataset,
    "xarray array": labelled_array,
    "dictionary": dict,
    "records": lambda columns: pd.DataFrame(columns).to_records(index=False),
}
DRIVEN = Equations(["v + a", "-4*x + 10*b"], ["x", "v"], inputs=["a", "b"])


@pytest.fixture(params=FRAMES)
def frame(request):
    return lambda **columns: FRAMES[request.param](columns)


def test_equations_match_states_and_inputs_by_name(frame):
    u = frame(b=[1.0, 1.0, 1.0], a=[0.0, 0.0, 0.0])
    rates = DRIVEN(frame(v=[5.0, 6.0, 7.0], x=[1.0, 2.0, 3.0]), u)
    assert rates.tolist() == [[5, 6], [6, 2], [7, -2]]
    run = DRIVEN.simulate(frame(v=[0.0], x=[3.5]), [0, 1, 2], u)
    np.testing.assert_allclose(run[:, 0], 2.5 + np.cos([0, 2, 4]), atol=1e-5)


@pytest.mark.parametrize("form", ["{}", "d{}/dt", "{}_dot"])
def test_derivatives_are_matched_to_their_states(frame, form):
    y = frame(**{form.format("v"): [3, 4, 5], form.format("x"): [0, 1, 2]})
    assert np.asarray(outputs_by_name([y], ["x", "v"], None)[0])[0].tolist() == [0, 3]


def test_a_name_in_the_place_of_another_is_not_taken_in_silence():
    with pytest.warns(UserWarning, match=r"\['v', 'position'\], which are taken in that order"):
        DRIVEN(pd.DataFrame({"v": [1], "position": [2]}), [[0, 0]])


def test_dates_from_polars_and_xarray_are_times():
    days = np.array(["2022-03-14", "2022-03-16"], "datetime64[ms]")
    for t in pytest.importorskip("polars").Series(days), dataset({"t": days})["t"]:
        assert check_times(t, unit="day").tolist() == [0, 2]


def test_a_picture_matches_columns_by_name():
    t = np.linspace(0, 3, 9)
    x = pd.DataFrame({"v": -2 * np.sin(2 * t), "x": np.cos(2 * t)})
    runs = compare(Equations(["v", "-4*x"], ["x", "v"]), x, t, None, None)
    np.testing.assert_allclose(runs.fitted[:-1], x[["x", "v"]], atol=1e-5)


def test_a_state_may_have_the_name_of_a_part_of_the_report():
    t = np.linspace(0, 4, 20)
    x = pd.DataFrame({"Constants": np.exp(-0.7 * t).round(3), "b": -np.expm1(-0.7 * t).round(3)})
    known = {"Constants": "-k*Constants", "b": "k*Constants"}
    estimator = SymANNTEx(known=known, verbose=0).fit(x, t=t)
    estimator._result.findings.meaning.append("Constants decays.")
    page = plots.page(estimator, x, t=t)
    assert "Value ± standard error" in page and "<p>Constants decays.</p>" in page
