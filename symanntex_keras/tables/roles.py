"""Decide which column is the time, which labels the runs, and which are states."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from symanntex_keras.checks import as_names
from symanntex_keras.tables.columns import Column
from symanntex_keras.tables.headings import is_index, is_run, is_time, is_unnamed, may_be_time

# A column passes for time if it rises at this share of its rows. The rest may be repeats, new
# runs, or slips that should be reported as such.
RISING = 0.8
# Steps count as even within this share of the usual one, which allows for rounded times.
EVEN = 0.1

Columns = Mapping[str, Column]


def look_up(wanted: str | Iterable[str] | None, columns: Columns) -> tuple[str, ...]:
    """The columns that a user means, by name, by name in any case, or by position from 1."""
    names, found = list(columns), []
    for name in () if wanted is None else as_names(wanted):
        alike = [other for other in names if other.casefold() == name.strip().casefold()]
        if name in columns or len(alike) == 1:
            found.append(name if name in columns else alike[0])
        elif name.isdecimal() and 1 <= int(name) <= len(names):
            found.append(names[int(name) - 1])
        elif "," in name:
            found += look_up(name.split(","), columns)
        else:
            raise ValueError(f"There is no column {name!r}, only {', '.join(map(repr, names))}.")
    return tuple(found)


def find_run(columns: Columns) -> str | None:
    """A column whose heading says that it labels runs, and whose labels repeat."""
    for name, column in columns.items():
        if is_run(name) and 1 < column.cells.nunique() <= len(column.cells) / 2:
            return name
    return None


def find_time(columns: Columns) -> str | None:
    """The time: by its heading, by holding dates, or as a first column that rises."""
    varying = {name: column for name, column in columns.items() if column.cells.nunique() > 1}
    numeric = [name for name, column in varying.items() if column.kind == "numbers"]
    named = [name for name in numeric if is_time(name)]
    dated = [name for name, column in varying.items() if column.kind == "moments"]
    rising = [name for name in numeric if may_be_time(name) and _rises(columns[name].numbers)]
    # Of year, month and day none is the time alone; the one with most values is the best offer.
    if named or dated:
        return max(named + dated, key=lambda name: columns[name].cells.nunique())
    if rising:
        return rising[0]
    for name in varying:
        if is_time(name):
            raise ValueError(
                f"{columns[name].problem} Write times as numbers, or as 2022-03-14 09:05:31."
            )
    if len(numeric) > 2 and _counts(columns[numeric[0]]) and _is_even(columns[numeric[1]]):
        return numeric[1]
    if len(numeric) > 1:
        first = columns[numeric[0]]
        if _is_even(first) or (is_unnamed(numeric[0]) and _rises(first.numbers)):
            return numeric[0]
    return None


def why_ignored(name: str, parts: Sequence[Column]) -> str | None:
    """Why a column, given as its part in each file, is no state unless the user says so."""
    kinds = {part.kind for part in parts} - {"empty"}
    if not kinds:
        return "empty"
    if "numbers" not in kinds:
        return "text" if "text" in kinds else "dates or times"
    numbers = np.concatenate([part.numbers for part in parts])
    if len(np.unique(numbers[~np.isnan(numbers)])) == 1 and not any(p.problem for p in parts):
        return "constant"
    return "row numbers" if is_index(name) and all(map(_counts_rows, parts)) else None


def _steps(numbers: np.ndarray) -> np.ndarray:
    with np.errstate(all="ignore"):
        return np.diff(numbers[~np.isnan(numbers)])


def _rises(numbers: np.ndarray) -> bool:
    steps = _steps(numbers)
    repeats_only = (steps >= 0).all() and (steps > 0).sum() > len(steps) / 3
    return bool(steps.size and (repeats_only or (steps > 0).mean() >= RISING))


def _is_even(column: Column) -> bool:
    steps = _steps(column.numbers)
    if not steps.size or not np.isfinite(steps).all():
        return False
    usual = np.median(steps)
    return bool(usual > 0 and np.isclose(steps, usual, rtol=EVEN, atol=0).mean() >= RISING)


def _counts(column: Column) -> bool:
    """Whether a column numbers the rows or the runs."""
    return column.numbers[0] in (0, 1) and bool(np.isin(_steps(column.numbers), (0, 1)).all())


def _counts_rows(column: Column) -> bool:
    return len(column.numbers) > 2 and _counts(column) and column.cells.is_unique
