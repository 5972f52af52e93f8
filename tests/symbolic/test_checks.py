import numpy as np
import pandas as pd
import pytest
import scipy.sparse

from symanntex_keras.checks import check_array, check_names, check_times


def test_a_vector_becomes_one_column_of_float64():
    array = check_array([1, 2, 3], "x")
    assert array.shape == (3, 1) and array.dtype == np.float64


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ([[1, 2], [3, np.nan]], "x must be finite, but has NaN at row 1, column 1"),
        ([1, np.inf], "inf at row 1"),
        ([[1, 2], [3]], "same length"),
        ([["1", "2"], ["3", "four"]], "'four' at row 1"),
        ([], "empty"),
        (np.zeros((2, 2, 2)), "shape"),
        ([1j], "Complex"),
        (None, "missing"),
        (np.array(["2020-01-01"], "datetime64[D]"), "dates"),
        (scipy.sparse.eye(2), "sparse"),
    ],
)
def test_a_bad_array_is_refused_with_its_cause(values, message):
    with pytest.raises(ValueError, match=message):
        check_array(values, "x")


@pytest.mark.parametrize(
    "values",
    [np.ma.array([1.0, 9.0], mask=[0, 1]), pd.DataFrame({"a": [1, pd.NA]}), [1, None]],
)
def test_every_way_to_mark_a_missing_cell_gives_nan(values):
    np.testing.assert_array_equal(check_array(values, "x", allow_nan=True), [[1], [np.nan]])


def test_names_are_made_counted_and_distinct():
    assert check_names(None, 2) == ("x0", "x1")
    assert check_names("angle", 1) == ("angle",)
    with pytest.raises(ValueError, match="Expected 2 names"):
        check_names(["x"], 2)
    with pytest.raises(ValueError, match="Duplicate name 'x'"):
        check_names(["x", "x"], 2)


def test_times_may_repeat_but_not_go_backwards():
    assert check_times([0, 1, 1]).tolist() == [0, 1, 1]
    with pytest.raises(ValueError, match=r"run 2 goes from 16\.02 to 15\.99 at row 2"):
        check_times([0, 16.02, 15.99], run=2)
