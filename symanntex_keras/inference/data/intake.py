"""Turn arrays, frames and lists of them into one checked table for each run."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from symanntex_keras.checks import (
    check_array,
    check_times,
)


def is_list_of_runs(x: Any, t: Any = None) -> bool:
    """Whether x is several runs, as opposed to a list of rows."""
    if not isinstance(x, list | tuple) or not x:
        return False
    if any(np.iterable(cell) for cell in _head(x[0])) or np.ndim(x[0]) == 2:
        return True
    if not all(np.ndim(run) == 1 for run in x):
        return False
    one_time_each = isinstance(t, list | tuple) and len(t) > 0 and np.ndim(t[0]) == 1
    long_arrays = hasattr(x[0], "shape") and len(x[0]) > len(x)
    return one_time_each or long_arrays or (t is not None and len(set(map(len, x))) > 1)


def as_tables(runs: list, what: str, several: bool, allow_nan: bool = False) -> list[np.ndarray]:
    tables: list[np.ndarray] = []
    headings = getattr(runs[0], "columns", None)
    for index, run in enumerate(runs):
        if headings is not None and set(getattr(run, "columns", ())) == set(headings):
            run = run[list(headings)] if index else run
        columns = tables[0].shape[1] if tables else None
        label = f"{what} of run {index}" if several else what
        tables.append(check_array(run, label, columns=columns, allow_nan=allow_nan))
    return tables


def tables_beside(values: Any, what: str, lengths: list[int], several: bool) -> list[np.ndarray]:
    """A table for each run, with one row for each of its rows."""
    if values is None:
        return [np.empty((length, 0)) for length in lengths]
    if several and not (isinstance(values, list | tuple) and len(values) == len(lengths)):
        raise ValueError(f"x has {len(lengths)} runs, so {what} must be a list with one for each.")
    tables = as_tables(list(values) if several else [values], what, several)
    _check_lengths(tables, what, lengths, several)
    return tables


def times_of_runs(
    t: Any, lengths: list[int], several: bool, default: float | None
) -> list[np.ndarray]:
    if isinstance(t, str):
        raise ValueError(f"t must hold the times, not a name. Pass the column, as in table[{t!r}].")
    t = default if t is None else t
    each = several and isinstance(t, list | tuple) and len(t) == len(lengths)
    if several and not each and any(np.iterable(run) for run in _head(t)):
        raise ValueError(f"x has {len(lengths)} runs, but t has {len(t)}. Give times for each run.")
    times = []
    for index, length in enumerate(lengths):
        own = t[index] if each else t
        if np.ndim(own) == 0:
            step = check_array([own], "t")[0, 0]
            if step <= 0:
                raise ValueError(
                    f"A single t is the step between rows, so it must be above 0: {own}."
                )
            own = step * np.arange(length)
        times.append(check_times(own, index if several else None))
    _check_lengths(times, "t", lengths, several)
    return times


def _check_lengths(tables: list[np.ndarray], what: str, lengths: list[int], several: bool) -> None:
    for index, (table, length) in enumerate(zip(tables, lengths, strict=True)):
        if len(table) != length:
            where = f" in run {index}" if several else ""
            raise ValueError(
                f"{what} has {len(table)} rows{where}, but x has {length}. "
                f"Their lengths must match: give {what} one row for each row of x."
            )


def _head(values: Any) -> Sequence:
    return values[:1] if isinstance(values, list | tuple) else ()
