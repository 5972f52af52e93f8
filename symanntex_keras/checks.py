"""The one home of checks on what callers pass. Rows and columns are counted from 0."""

from collections import Counter
from collections.abc import Iterable
from datetime import date, timedelta
from numbers import Integral
from typing import Any

import numpy as np

# Far above any column heading, and keeps messages, figures and files readable.
MAX_NAME_LENGTH = 200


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


def check_times(t: Any, run: int | str | None = None) -> np.ndarray:
    """Return finite times that never go backwards, as a float64 array (rows,).

    Durations become seconds, and dates become seconds from the first. The unit never depends on
    the values, so that all runs, and later simulations, agree on it.
    """
    if np.isscalar(t):
        raise ValueError(f"t must list the times, as np.linspace(0, 10, 101) does, but is {t!r}.")
    times = check_array(_in_seconds(t), "t" if run is None else f"t of run {run}", columns=1)[:, 0]
    backwards = np.flatnonzero(np.diff(times) < 0)
    if backwards.size:
        row = backwards[0] + 1
        raise ValueError(
            "Times must not go backwards within a run, "
            f"but {'t' if run is None else f'run {run}'} goes from {times[row - 1]} "
            f"to {times[row]} at row {row}. Sort the rows, or pass separate runs as a list."
        )
    return times


def _in_seconds(t: Any) -> Any:
    first = next(iter(t), None) if np.iterable(t) else None
    if not isinstance(first, date | timedelta | np.datetime64 | np.timedelta64):
        return t
    import pandas as pd  # It is slow to import, and only dates need it.

    try:
        if isinstance(first, timedelta | np.timedelta64):
            spans = pd.to_timedelta(pd.Index(t))
        else:
            moments = pd.to_datetime(pd.Index(t), utc=True)
            spans = moments - moments[0]
    except (TypeError, ValueError) as error:
        raise ValueError("t must hold only dates, only durations or only numbers.") from error
    return np.asarray(spans / pd.Timedelta(seconds=1))


def as_names(names: Iterable[str]) -> tuple[str, ...]:
    """Return names as strings; a lone string is one name."""
    if not isinstance(names, Iterable):
        raise ValueError(f"Names must be a list of strings, not {names!r}.")
    return (names,) if isinstance(names, str) else tuple(map(str, names))


def as_floats(values: Any, what: str) -> np.ndarray:
    """Return a float64 array of any shape, refusing what a cast would change in silence."""
    if values is None:
        raise ValueError(f"{what} is missing: expected an array of numbers, but got None.")
    if hasattr(values, "toarray"):
        raise ValueError(f"{what} is sparse. Pass a dense array, such as {what}.toarray().")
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
            f"{what} must hold only numbers{_first_stranger(array)}. "
            "Each cell of the argument must be a number, or a string that spells a number."
        ) from error
    return np.where(values.mask, np.nan, floats) if np.ma.is_masked(values) else floats


def _first_stranger(array: np.ndarray) -> str:
    for index, cell in np.ndenumerate(np.atleast_1d(array).astype(object)):
        try:
            float(cell)
        except (TypeError, ValueError, OverflowError):
            return f", but has {cell!r:.60} at row {index[0]}" + "".join(
                f", column {column}" for column in index[1:2]
            )
    return ""
