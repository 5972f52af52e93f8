"""Checks on what callers pass. Their messages count rows and columns from 0."""

import warnings
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from datetime import date, timedelta
from numbers import Integral
from typing import Any

import numpy as np

from symanntex_keras.units import seconds_in

# Far above any column heading, and keeps messages, figures and files readable.
MAX_NAME_LENGTH = 200

_DERIVATIVE_SPELLINGS = (
    "{}",
    "d{}",
    "d{}/dt",
    "d{}dt",
    "d{}_dt",
    "d_{}",
    "{}'",
    "{}_dot",
    "{}dot",
    "{}_next",
)


class NotNumbers(ValueError, TypeError):
    """A cell is not a number. scikit-learn expects a TypeError of this one mistake."""


def check_array(
    values: Any, what: str, *, columns: int | None = None, allow_nan: bool = False
) -> np.ndarray:
    """Return finite numbers as a float64 array (rows, columns); 1-D becomes one column."""
    array = as_floats(values, what)
    if array.ndim not in (1, 2):
        raise ValueError(f"{what} must have shape (rows, columns), but has shape {array.shape}.")
    if array.size == 0:
        lacking = "feature(s)" if len(array) else "sample(s)"
        raise ValueError(
            f"{what} is empty: 0 {lacking} (shape={array.shape}) while a minimum of 1 is required."
        )
    array = array.reshape(len(array), -1)
    if columns is not None and array.shape[1] != columns:
        raise ValueError(
            f"{what} must have {columns} column{'s' * (columns != 1)}, but has {array.shape[1]}. "
            "Give one row for each sample and one column for each variable."
        )
    bad = np.isinf(array) if allow_nan else ~np.isfinite(array)
    if bad.any():
        row, column = np.argwhere(bad)[0]
        value = "NaN" if np.isnan(array[row, column]) else array[row, column]
        raise ValueError(
            f"{what} must be finite, but has {value} at row {row}, column {column}. "
            "Correct that value or remove its row."
        )
    return array


def check_count(value: Any, what: str) -> int:
    """Return a whole number of 1 or more."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < 1:
        raise ValueError(f"{what} must be a whole number of 1 or more, not {value!r}.")
    return int(value)


def check_names(names: Iterable[str] | None, count: int) -> tuple[str, ...]:
    """Return `count` different names; None gives x0, x1, and so on."""
    if names is None:
        return tuple(f"x{index}" for index in range(count))
    given = as_names(names)
    if len(given) != count:
        raise ValueError(
            f"Expected {count} name{'s' * (count != 1)}, one for each column, "
            f"but names has {len(given)}: {list(given)}."
        )
    for name, uses in Counter(given).items():
        if not name.strip() or len(name) > MAX_NAME_LENGTH:
            raise ValueError(
                f"Names must have 1 to {MAX_NAME_LENGTH} characters and not be blank, "
                f"but one is {name[:MAX_NAME_LENGTH]!r}."
            )
        if uses > 1:
            raise ValueError(f"Duplicate name {name!r}: the names must all be different.")
    return given


def check_times(t: Any, run: int | str | None = None, *, unit: str | None = None) -> np.ndarray:
    """Return finite times that never go backwards, as a float64 array (rows,).

    Dates and durations become numbers of the unit, as in `as_elapsed`.
    """
    if np.isscalar(t):
        raise ValueError(f"t must list the times, as np.linspace(0, 10, 101) does, but is {t!r}.")
    what = "t" if run is None else f"t of run {run}"
    times = check_array(as_elapsed(t, unit), what, columns=1)[:, 0]
    backwards = np.flatnonzero(np.diff(times) < 0)
    if backwards.size:
        row = backwards[0] + 1
        raise ValueError(
            "Times must not go backwards within a run, "
            f"but {'t' if run is None else f'run {run}'} goes from {times[row - 1]} "
            f"to {times[row]} at row {row}. Sort the rows, or pass separate runs as a list."
        )
    return times


def as_elapsed(t: Any, unit: str | None = None, origin: str | None = None) -> Any:
    """Dates or durations as numbers, in one run or in a list of runs. Anything else is kept.

    The unit never depends on the values, so that all runs, and later simulations, agree on it.

    Args:
        t: One time, the times of a run, or a list of either.
        unit: By default, seconds.
        origin: The date that becomes 0, as `first_date` gives it. By default, each run's first.

    Example:
        >>> as_elapsed(np.array(["2022-03-14", "2022-03-21"], "datetime64[D]"), "week")
        array([0., 1.])
    """
    if _has_runs(t):
        return [as_elapsed(run, unit, origin) for run in t]
    if (spans := _time_index(t)) is None:
        return t
    if spans.dtype.kind == "M":
        spans = spans - (spans[0] if origin is None else type(spans[0])(origin))
    numbers = np.asarray(spans / np.timedelta64(1, "s")) / (seconds_in(unit) if unit else 1)
    return numbers if np.ndim(t) else float(numbers[0])


def first_date(t: Any) -> str | None:
    """The earliest date in one run's times or in a list of them, as text. None without dates."""
    indexes = map(_time_index, t if _has_runs(t) else [t])
    dates = [each.min() for each in indexes if each is not None and each.dtype.kind == "M"]
    return min(dates).isoformat() if dates else None


def _has_runs(t: Any) -> bool:
    return isinstance(t, list | tuple) and any(np.iterable(run) for run in t[:1])


def _time_index(t: Any) -> Any:
    """Dates in UTC, or durations, as an index of pandas. None for anything else."""
    t = as_frame(t)
    cells = t if np.iterable(t) else [t[()] if isinstance(t, np.ndarray) else t]
    first = next(iter(cells), None)
    if not isinstance(first, date | timedelta | np.datetime64 | np.timedelta64):
        return None
    import pandas as pd  # It is slow to import, and only dates and frames need it.

    try:
        if not isinstance(first, timedelta | np.timedelta64):
            return pd.to_datetime(pd.Index(cells), utc=True)
        if isinstance(first, np.timedelta64) and np.datetime_data(first.dtype)[0] in ("M", "Y"):
            months = np.asarray(cells) / np.timedelta64(1, "M")
            return pd.to_timedelta(months * seconds_in("month"), unit="s")
        return pd.to_timedelta(pd.Index(cells))
    except (TypeError, ValueError) as error:
        raise ValueError("t must hold only dates, only durations or only numbers.") from error


def as_frame(values: Any) -> Any:
    """Convert named columns of any library to pandas, so that names are matched in one way.

    This takes polars, Arrow, xarray, a dictionary, an array with fields, or a list of any of them.
    Anything else is kept.
    """
    if isinstance(values, list | tuple):
        foreign = any(as_frame(first) is not first for first in values[:1])
        return list(map(as_frame, values)) if foreign else values
    library = type(values).__module__.partition(".")[0]
    if library == "xarray" and hasattr(values, "dtype"):
        named = [axis for axis in values.dims if values[axis].dtype.kind in "OUT"]
        values = values.to_dataset(named[-1]) if named else values
    if isinstance(values, Mapping) and library != "scipy":  # One sparse format is a dictionary.
        names: Any = list(values)
    elif library in ("polars", "pyarrow") and hasattr(values, "columns"):
        names = getattr(values, "column_names", values.columns)
    else:
        names = getattr(values.dtype, "names", None) if isinstance(values, np.ndarray) else None
    if not names and not (library in ("polars", "xarray") and np.ndim(values) == 1):
        return values
    import pandas as pd

    if not names:
        return pd.Series(np.asarray(values), name=values.name or None)
    columns = {name: np.asarray(values[name]) for name in names}
    shapes = {name: column.shape for name, column in columns.items()}
    if len(set(shapes.values())) > 1:
        raise ValueError(f"The columns must all have one length, but their shapes are {shapes}.")
    if (dimensions := len(shapes[names[0]])) > 1:
        return values
    return (
        pd.DataFrame(columns) if dimensions else pd.Series({n: c[()] for n, c in columns.items()})
    )


def by_name(values: Any, names: Sequence[str], what: str) -> Any:
    """A table's columns, or a row's cells, in the order of the names, if it has them all.

    A list of runs is matched run by run. Other headings are taken by position, with a warning if
    that gives one of the names another's column.

    Example:
        >>> by_name({"v": [3, 4], "x": [1, 2]}, ["x", "v"], "x").to_numpy()
        array([[1, 3],
               [2, 4]])
    """
    values = as_frame(values)
    if isinstance(values, list | tuple) and any(hasattr(run, "columns") for run in values):
        return [by_name(run, names, what) for run in values]
    if not names or not hasattr(values, "loc"):
        return values
    own = list(values.keys())
    if set(names) <= set(own):
        return values[list(names)]
    if any(heading != name and heading in names for heading, name in zip(own, names, strict=False)):
        warnings.warn(
            f"{what} has the columns {own!r:.200}, which are taken in that order for "
            f"{list(names)}. If that is wrong, rename them.",
            stacklevel=3,
        )
    return values


def outputs_by_name(y: Any, states: Sequence[str], targets: Sequence[str] | None) -> Any:
    """y in the order of the targets, or else of the states whose changes its headings name."""
    if targets is not None:
        return by_name(y, targets, "y")
    y = as_frame(y)
    own = set(getattr(y[0] if isinstance(y, list | tuple) and y else y, "columns", ()))
    spellings = ([form.format(name) for name in states] for form in _DERIVATIVE_SPELLINGS)
    return by_name(y, next((names for names in spellings if set(names) == own), ()), "y")


def as_names(names: Iterable[str]) -> tuple[str, ...]:
    """Return names as strings; a lone string is one name."""
    if not isinstance(names, Iterable):
        raise ValueError(f"Names must be a list of strings, not {names!r}.")
    return (names,) if isinstance(names, str) else tuple(map(str, names))


def as_floats(values: Any, what: str) -> np.ndarray:
    """Return a float64 array of any shape, refusing what a cast would silently change."""
    if values is None:
        raise ValueError(f"{what} is missing: expected an array of numbers, but got None.")
    if hasattr(values, "toarray"):
        raise ValueError(f"{what} is sparse. Pass a dense array, such as {what}.toarray().")
    values = as_frame(values)
    try:
        array = np.asarray(values)
    except ValueError as error:
        raise ValueError(f"The rows of {what} must all have the same length.") from error
    if array.dtype.kind == "c":
        raise ValueError(f"Complex data not supported: give {what} as real and imaginary columns.")
    if array.dtype.kind in "mM":
        raise ValueError(
            f"{what} holds dates or durations. Give numbers in the unit that you want, "
            "such as (t - t[0]) / np.timedelta64(1, 's')."
        )
    if array.dtype.kind == "O" and hasattr(values, "isna"):
        array = np.where(values.isna(), np.nan, array)
    try:
        floats = array.astype(np.float64, copy=False)
    except (TypeError, ValueError, OverflowError) as error:
        raise NotNumbers(
            f"{what} must hold only numbers{_describe_bad_cell(array)}. "
            "Each cell of the argument must be a number, or a string that spells a number."
        ) from error
    return np.where(values.mask, np.nan, floats) if np.ma.is_masked(values) else floats


def _describe_bad_cell(array: np.ndarray) -> str:
    for index, cell in np.ndenumerate(np.atleast_1d(array).astype(object)):
        try:
            float(cell)
        except (TypeError, ValueError, OverflowError):
            return f", but has {cell!r:.60} at row {index[0]}" + "".join(
                f", column {column}" for column in index[1:2]
            )
    return ""
