"""Heuristics that recognize a column: the time, an input that is switched, or a counter."""

from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from symanntex_keras.checks import as_names
from symanntex_keras.tables.columns import Column, Columns
from symanntex_keras.tables.headings import (
    is_amount,
    is_counter,
    is_index,
    is_symbol,
    is_temperature,
    is_time,
    is_unnamed,
    may_be_time,
    split_unit,
)
from symanntex_keras.tables.labels import find_labels, group_codes

# A column may be the time if it rises at this share of its rows. The rest may be repeats, new runs,
# or typos that should be reported as such.
RISING_SHARE = 0.8
# Steps count as even within this share of the usual one, which allows for rounded times.
EVEN_TOLERANCE = 0.1
# With fewer steps than this, no pattern of levels or counts is inferred.
MIN_STEPS = 7
# A step is noise up to this many times the 33rd percentile of all steps: about five standard
# deviations.
JITTER_RATIO = 12
# Jumps below this share of the range come from a smooth state that is updated seldom.
SMALL_JUMP = 0.1
# At most this share of the jumps may pass through an intermediate value for one row.
PASSING_SHARE = 0.35
# A thermostat keeps a temperature within this many degrees.
STEADY_DEGREES = 1.0
# A reading that only flickers in its last digit has at most this many values.
MAX_FLICKER_VALUES = 5


def look_up(wanted: str | Iterable[str] | None, columns: Iterable[str]) -> tuple[str, ...]:
    """The columns that a user means: by name, in any case, without a unit, or by place from 1."""
    names, found = list(columns), []
    for name in () if wanted is None else as_names(wanted):
        if meant := match_name(name, names):
            found.append(meant)
        elif "," in name:
            found += look_up(name.split(","), names)
        else:
            raise ValueError(f"There is no column {name!r}, only {', '.join(map(repr, names))}.")
    return tuple(found)


def match_name(name: str, names: Sequence[str]) -> str | None:
    if name in names:
        return name
    name, bare = name.strip(), [split_unit(other)[0] for other in names]
    for spellings, fold in ((bare, str), (names, str.casefold), (bare, str.casefold)):
        alike = [place for place, other in enumerate(spellings) if fold(other) == fold(name)]
        if len(alike) == 1:
            return names[alike[0]]
    return names[int(name) - 1] if name.isdecimal() and 1 <= int(name) <= len(names) else None


def find_time(columns: Columns, index: str | None) -> str | None:
    """The time: by its heading, by holding dates, or as a first column that rises.

    `index` is the column of row names, if there is one.
    """
    varying = {name: column for name, column in columns.items() if column.cells.nunique() > 1}
    numeric = [name for name in varying if varying[name].kind == "numbers" and name != index]
    named = [name for name in numeric if is_time(name)]
    dated = [name for name, column in varying.items() if column.kind == "moments"]
    # Year, month and day may be separate columns. Take the one with the most distinct values.
    if named or dated:
        return max(named + dated, key=lambda name: columns[name].cells.nunique())
    others = {name: column for name, column in varying.items() if name != index}
    for name in filter(may_be_time, numeric):
        if _rises(_steps(columns[name].numbers)) or _rises(_steps_in_runs(name, others)):
            return name
    for name in varying:
        if is_time(name):
            raise ValueError(
                f"{columns[name].problem} Write times as numbers, or as 2022-03-14 09:05:31."
            )
    if index in varying and _is_time_index(columns[index]):
        return index
    if len(numeric) < 2:
        return None
    first, second = (columns[name].numbers for name in numeric[:2])
    if len(numeric) > 2 and _counts(first) and _is_even(_steps(second)):
        return numeric[1]
    if _is_even(_steps(first)) or (is_unnamed(numeric[0]) and _rises(_steps(first))):
        return numeric[0]
    restarting = (name for name in numeric[:2] if _is_even(_steps_in_runs(name, others)))
    return next((name for name in restarting if not is_amount(name)), None)


@np.errstate(all="ignore")
def sits_at_levels(runs: Sequence[np.ndarray]) -> bool:
    """Whether a column, given run by run, keeps to levels and jumps between them, as if set."""
    runs = [run[~np.isnan(run)] for run in runs]
    steps = np.abs(np.concatenate([np.diff(run) for run in runs]))
    if len(steps) < MIN_STEPS:
        return False
    spread = np.ptp(np.concatenate(runs))
    jitter = JITTER_RATIO * np.quantile(steps, 1 / 3)
    jumps = steps[steps > jitter]
    if not 0 < len(jumps) < 2 / 3 * len(steps) or jitter > SMALL_JUMP * spread:
        return False
    holds, passing = [], 0
    for run in filter(len, runs):
        levels = np.split(run, np.flatnonzero(np.abs(np.diff(run)) > jitter) + 1)
        if max(map(np.ptp, levels)) > 2 * jitter:
            return False
        holds += [len(level) for level in levels[1:-1]]
        # A single row between two others is a pulse if the column then returns.
        for before, level, after in zip(levels, levels[1:], levels[2:], strict=False):
            passing += len(level) == 1 and abs(after[0] - before[-1]) > jitter
    if passing > PASSING_SHARE * len(jumps):
        return False
    # Equal small jumps may be a coarsely rounded state. A set staircase also has equal holds.
    alike = np.ptp(jumps) <= max(2 * jitter, 0.1 * jumps.min())
    if alike and jumps.min() < 0.4 * spread:
        return len(set(holds)) == 1 and holds[0] > 2
    return bool(np.median(jumps) > SMALL_JUMP * spread)


def why_ignored(name: str, parts: Sequence[Column]) -> str | None:
    """Why a column, given as its part in each file, is no state unless the user says so."""
    kinds = {part.kind for part in parts} - {"empty"}
    if not kinds:
        return "empty"
    if "numbers" not in kinds:
        return "text" if "text" in kinds else "dates or times"
    numbers = np.concatenate([part.numbers for part in parts])
    if all((part.is_below | part.cells.isna()).all() for part in parts):
        return "below the limit throughout"
    if len(np.unique(numbers[~np.isnan(numbers)])) == 1 and not any(p.problem for p in parts):
        return "constant"
    return "row numbers" if is_index(name) and all(map(_counts_rows, parts)) else None


def is_steady_temperature(name: str, numbers: np.ndarray) -> bool:
    """Whether a column is a temperature that is kept constant, and only flickers or is noise."""
    values, steps = numbers[~np.isnan(numbers)], _steps(numbers)
    if not is_temperature(name) or len(steps) < MIN_STEPS:
        return False
    if values.max() > values.min() + STEADY_DEGREES or values.min() <= STEADY_DEGREES:
        return False
    return len(np.unique(values)) <= MAX_FLICKER_VALUES or bool(steps.std() > values.std())


def only_counts(name: str, runs: Sequence[np.ndarray], leads: bool) -> bool:
    """Whether a column, given run by run, is a counter: by its heading, or by going up in ones.

    `leads` says that it is the table's first. Elsewhere, x may be a state that grows steadily.
    """
    if is_counter(name):
        return counts_up(np.concatenate(runs))
    steps = np.concatenate([_steps(run) for run in runs])
    if (is_symbol(name) and not leads) or is_amount(name) or len(steps) < MIN_STEPS:
        return False
    by_ones = ((steps == 1) | (steps < -1)).all() and (steps == 1).mean() >= RISING_SHARE
    return bool(by_ones and counts_up(np.concatenate(runs)))


def counts_up(numbers: np.ndarray) -> bool:
    """Whether whole numbers mostly go up by one step. They may stall, skip and start again."""
    steps = _steps(numbers)
    if len(steps) < 2 or not np.isfinite(steps).all() or (numbers[~np.isnan(numbers)] % 1).any():
        return False
    usual = np.sort(steps)[len(steps) // 2]
    return bool(usual > 0 and (steps == usual).mean() > 0.5)


def rises_evenly(numbers: np.ndarray) -> bool:
    return _is_even(_steps(numbers))


def _steps(numbers: np.ndarray) -> np.ndarray:
    with np.errstate(all="ignore"):
        return np.diff(numbers[~np.isnan(numbers)])


def _steps_in_runs(name: str, columns: Columns) -> np.ndarray:
    """The steps within runs, if labels show that the column starts again. Otherwise none."""
    times = columns[name].numbers
    labels = find_labels({other: columns[other] for other in columns if other != name}, times)
    if not labels:
        return np.empty(0)
    return pd.Series(times).groupby(group_codes(columns, labels)).diff().dropna().to_numpy()


def _rises(steps: np.ndarray) -> bool:
    repeats_only = (steps >= 0).all() and (steps > 0).sum() > len(steps) / 3
    return bool(steps.size and (repeats_only or (steps > 0).mean() >= RISING_SHARE))


def _is_even(steps: np.ndarray) -> bool:
    if not steps.size or not np.isfinite(steps).all():
        return False
    usual = np.median(steps)
    return bool(
        usual > 0 and np.isclose(steps, usual, rtol=EVEN_TOLERANCE, atol=0).mean() >= RISING_SHARE
    )


def _is_time_index(column: Column) -> bool:
    """Whether pandas's unnamed index holds times, as numbers that could not count rows do."""
    steps = _steps(column.numbers)
    if column.kind != "numbers" or not _rises(steps):
        return False
    years = 1000 <= column.numbers[0] <= 2100
    return bool((steps % 1).any() or (_is_even(steps) and (np.median(steps) != 1 or years)))


def _counts(numbers: np.ndarray) -> bool:
    """Whether a column numbers the rows or the runs."""
    return numbers[0] in (0, 1) and bool(np.isin(_steps(numbers), (0, 1)).all())


def _counts_rows(column: Column) -> bool:
    return len(column.numbers) > 2 and _counts(column.numbers) and column.cells.is_unique
