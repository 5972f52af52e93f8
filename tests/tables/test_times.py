import numpy as np
import pandas as pd
import pytest

from symanntex_keras import Equations
from symanntex_keras.checks import as_elapsed, check_times, first_date


def table_with(times, header="Time", separator=","):
    rows = [f"{time}{separator}{row * row}.5" for row, time in enumerate(times)]
    return "\n".join([f"{header}{separator}x", *rows])


@pytest.mark.parametrize(
    ("times", "expected", "unit"),
    [
        (["1900", "1901", "1903"], [1900, 1901, 1903], None),
        (["1978-02-27", "1978-02-28", "1978-03-02"], [0, 1, 3], "days"),
        (["1978-01", "1978-02", "1978-03"], [0, 31, 59], "days"),
        (["27-Feb-1978", "28-Feb-1978", "2-Mar-1978"], [0, 1, 3], "days"),
        (["12/1/2022", "13/1/2022", "1/2/2022"], [0, 1, 20], "days"),
        (["1/12/22", "1/13/22", "2/1/22"], [0, 1, 20], "days"),
        (["01.02.2022", "02.02.2022", "01.03.2022"], [0, 1, 28], "days"),
        (["15.01.68", "15.01.69", "15.01.70"], [0, 366, 731], "days"),
        (["01-Jan-75", "01-Jan-76", "01-Jan-77"], [0, 365, 731], "days"),
        (["31.12.99", "28.02.00", "01.03.00"], [0, 59, 61], "days"),
        (["0 days 23:00:00", "1 days 01:00:00"], [0, 7200], "seconds"),
        (["2022-03-14T23:59:59Z", "2022-03-15T00:00:00.5Z"], [0, 1.5], "seconds"),
        (["2022-03-27T01:59:00+01:00", "2022-03-27T03:00:00+02:00"], [0, 60], "seconds"),
        (["3/14/2022  09:05:31.250417", "3/14/2022  09:05:31.250418"], [0, 1e-6], "seconds"),
        (["3/4/2022 11:59 AM", "3/4/2022 12:01 PM", "3/4/2022 1:00 PM"], [0, 120, 3660], "seconds"),
        (["23:59:58", "23:59:59.5", "00:00:01"], [0, 1.5, 3], "seconds"),
        (["9:05", "9:35", "10:05"], [0, 1800, 3600], "seconds"),
        (["00:59.5", "01:00.0", "01:00.5"], [0, 0.5, 1], "seconds"),
    ],
)
def test_times_become_numbers_and_the_unit_is_said(read, times, expected, unit):
    table = read(table_with(times))
    assert table.t[0].tolist() == expected and table.time_unit == unit
    assert unit is None or f"in {unit} from the first row" in " ".join(table.notes)


@pytest.mark.parametrize(("header", "gap"), [("Date Time", " "), ("Date,Time", ","), ("When", " ")])
def test_a_date_and_a_clock_time_in_two_columns_are_one_time(read, header, gap):
    times = [f"2022-03-14{gap}23:00:00", f"2022-03-15{gap}01:00:00", f"2022-03-16{gap}01:00:00"]
    table = read(table_with(times, header, gap))
    assert table.t[0].tolist() == [0, 7200, 93600] and table.states == ("x",)


def test_eight_digits_under_date_are_a_date(read):
    assert read(table_with([20220131, 20220201, 20220203], "date")).t[0].tolist() == [0, 1, 3]


def test_day_and_month_are_never_guessed(read):
    text = table_with(["01/02/2022", "01/03/2022", "01/04/2022"])
    with pytest.raises(ValueError, match='Line 3.*dates="dmy"'):
        read(text)
    assert read(text, dates="dmy").t[0].tolist() == [0, 28, 59]
    assert read(text, dates="mdy").t[0].tolist() == [0, 1, 2]


@pytest.mark.parametrize(
    ("times", "message"),
    [
        ([15.9, 16.02, 15.99], "from 16.02 to 15.99 at line 4"),
        (["09:00:00", "09:00:02", "09:00:01"], "from 09:00:02 to 09:00:01 at line 4"),
        (["2022-02-27", "2022-02-28", "2022-02-30"], "Line 4 has '2022-02-30'"),
        (["2022-02-27", "later", "2022-02-28"], "Line 3 has 'later'"),
        (["early", "noon", "late"], "Write times as numbers"),
    ],
)
def test_a_bad_time_is_reported_with_its_line_and_values(read, times, message):
    with pytest.raises(ValueError, match=message):
        read(table_with(times))


def test_a_row_without_a_time_is_skipped_aloud(read):
    table = read(table_with([0, "#N/A", 2, 3]))
    assert table.t[0].tolist() == [0, 2, 3]
    assert "Skipped line 3: the time is missing." in table.notes


def test_years_beside_months_are_not_taken_for_replicates(read):
    text = table_with(["2020,11", "2020,12", "2021,1", "2021,2"], "Year,Month")
    with pytest.raises(ValueError, match="split over the columns"):
        read(text)
    assert read(text, step=1).states == ("x",)


def test_a_range_of_times_may_be_given_as_the_file_writes_them(read):
    text = table_with(["30.01.2022", "31.01.2022", "01.02.2022", "02.02.2022"])
    assert read(text, since="31.01.2022", until=2).t[0].tolist() == [1, 2]
    with pytest.raises(ValueError, match="as the file's times are, like 30.01.2022"):
        read(text, since="09:00")


HOURS = pd.date_range("2022-03-27 00:00", periods=3, freq="h", tz="Europe/Paris")
NAIVE = HOURS.tz_convert(None)


@pytest.mark.parametrize(
    "t",
    [HOURS, pd.Series(HOURS), NAIVE.to_numpy(), list(NAIVE.to_pydatetime()), NAIVE - NAIVE[0]],
    ids=["index", "series", "datetime64", "datetimes", "durations"],
)
def test_dates_and_durations_in_python_are_seconds(t):
    assert check_times(t).tolist() == [0, 3600, 7200]


def test_a_missing_date_is_refused():
    with pytest.raises(ValueError, match="NaN at row 1"):
        check_times(np.array(["2022-03-14", "NaT"], "datetime64[D]"))


def test_dates_and_durations_are_counted_in_the_unit_of_time():
    assert check_times(HOURS, unit="Min").tolist() == [0, 60, 120]
    months = np.array([0, 6, 18], "timedelta64[M]")
    np.testing.assert_allclose(check_times(months, unit="year"), [0, 0.5, 1.5])
    with pytest.raises(ValueError, match="unit 'kg' is not one of time"):
        check_times(HOURS, unit="kg")


def test_runs_and_later_dates_may_share_an_origin():
    origin = first_date([HOURS[1:], HOURS])
    np.testing.assert_array_equal(as_elapsed([HOURS[1:], NAIVE[:2]], "h", origin), [[1, 2], [0, 1]])
    assert as_elapsed(NAIVE.to_numpy()[2], "h", origin) == 2


def test_equations_count_dates_in_their_own_unit():
    days = pd.date_range("2022-03-14", periods=3)
    decay = Equations(["-0.5*x"], ["x"], units={"t": "day"})
    np.testing.assert_allclose(decay.simulate([1], days)[:, 0], np.exp([0, -0.5, -1]), rtol=1e-6)
    with pytest.warns(UserWarning, match="count from the first"):
        Equations(["sin(t)"], ["x"], time="t", units={"t": "day"}).simulate([1], days)
