"""Find the columns of labels that divide a table into runs, or a long table into states."""

import re
from collections.abc import Sequence
from itertools import combinations

import numpy as np
import pandas as pd

from symanntex_keras.tables.columns import Column, Columns
from symanntex_keras.tables.headings import is_amount, is_group, is_run, is_variable

# The most columns that can define a run together.
MAX_LABELS = 3
# They are chosen among this many of the likeliest columns.
MAX_CANDIDATES = 8
# A long table has at most this many states. More labels than this are subjects or wells.
MAX_LONG_STATES = 8
# Labels account for repeated times if at most this share of the repeats remain, as replicates.
MAX_REPEAT_SHARE = 0.1

_TREATMENT = re.compile(
    r"control|ctrl|placebo|vehicle|sham|(?:un)?treated|baseline|low|high|(?:fe)?male|wt"
    r"|wild[- ]?type|mutant|before|after|yes|no|true|false|first|second",
    re.IGNORECASE,
)


def group_codes(columns: Columns, labels: Sequence[str]) -> np.ndarray:
    """(rows,): a number for each combination of labels, or -1 where one is missing."""
    codes = np.zeros(len(next(iter(columns.values())).cells), int)
    for name in labels:
        own = columns[name].codes()
        joined = np.where((codes < 0) | (own < 0), np.nan, codes * (own.max() + 1.0) + own)
        codes = pd.factorize(joined)[0]
    return codes


def find_named_run(columns: Columns) -> tuple[str, ...]:
    """A column whose heading says that it labels runs, and whose labels repeat."""
    return tuple(name for name in columns if is_run(name) and _repeats(columns[name]))[:1]


def find_labels(
    columns: Columns, times: np.ndarray, given: np.ndarray | None = None
) -> tuple[str, ...]:
    """The fewest columns within whose labels time neither starts again nor recurs.

    `given` numbers the groups (rows,) that other columns have already made.
    """
    given = np.zeros(len(times), int) if given is None else given
    timed = ~np.isnan(times)
    backwards, repeats = _faults(times[timed], given[timed])
    if not backwards and not repeats:
        return ()
    codes = {name: column.codes() for name, column in columns.items() if _repeats(column)}
    suited = [name for name in codes if _changes_with(codes[name][timed], times[timed])]
    suited = sorted(suited, key=lambda name: _rank(columns[name]))[:MAX_CANDIDATES]
    best: tuple[str, ...] = ()
    least = (backwards / 2, False) if backwards else (0, True)
    for size in range(1, MAX_LABELS + 1):
        for names in combinations(suited, size):
            groups = given
            for name in names:
                groups = pd.factorize(groups * (codes[name].max() + 2) + codes[name] + 1)[0]
            if 2 * (groups.max() + 1) > timed.sum():
                continue
            left, recurring = _faults(times[timed], groups[timed])
            if (faults := (left, recurring > MAX_REPEAT_SHARE * repeats)) < least:
                best, least = names, faults
            if least == (0, False) and best:
                return best
    return best


def find_variable(columns: Columns, labels: Sequence[str]) -> str | None:
    """The column that names the states of a long table: a few distinct words in every subject."""
    named = [name for name in columns if is_variable(name) and _interleaved(columns[name])]
    for name in sorted([*labels[::-1], *named], key=lambda name: not is_variable(name)):
        if is_group(name) or not _are_names(columns[name]):
            continue
        subjects = group_codes(columns, [other for other in labels if other != name])
        under = pd.Series(columns[name].codes()).groupby(subjects).nunique()
        if under.median() == columns[name].cells.nunique():
            return name
    return None


@np.errstate(all="ignore")
def only_identifies(column: Column) -> bool:
    """Whether a column's values are names or serial numbers, as opposed to amounts."""
    if column.kind != "numbers" or is_group(column.name):
        return True
    values = np.unique(column.numbers[~np.isnan(column.numbers)])
    if not len(values) or (values % 1).any() or is_amount(column.name):
        return False
    # Serial numbers follow one another, or share their first digits as 301, 305 and 311 do.
    consecutive = 2 * (np.diff(values) == 1).sum() >= len(values) - 1
    return bool(
        consecutive or (values[-1] < 1.2 * values[0] and (values % 5).any() and values[0] > 100)
    )


def is_treatment(word: str) -> bool:
    return bool(_TREATMENT.fullmatch(word))


def _repeats(column: Column) -> bool:
    return 1 < column.cells.nunique() <= len(column.cells) / 2


def _interleaved(column: Column) -> bool:
    return np.count_nonzero(np.diff(column.codes())) > column.cells.nunique()


def _faults(times: np.ndarray, groups: np.ndarray) -> tuple[int, int]:
    """How often time goes backwards within a group, and how often it recurs."""
    order = np.argsort(groups, kind="stable")
    within, ordered = np.diff(groups[order]) == 0, times[order]
    backwards = np.count_nonzero(within & (ordered[1:] < ordered[:-1]))
    return int(backwards), int(pd.DataFrame({"run": groups, "t": times}).duplicated().sum())


def _changes_with(codes: np.ndarray, times: np.ndarray) -> bool:
    """Whether a column changes mostly where time restarts or repeats, as labels do."""
    changes, stops = np.diff(codes) != 0, times[1:] <= times[:-1]
    return bool(changes.any() and stops[changes].mean() >= 0.5)


def _rank(column: Column) -> tuple[bool, ...]:
    telling = is_group(column.name) or is_variable(column.name)
    return not telling, column.kind == "numbers", not only_identifies(column)


def _are_names(column: Column) -> bool:
    words = list(column.cells.dropna().unique())
    if column.kind != "text" or not 1 < len(words) <= MAX_LONG_STATES:
        return False
    stems = {re.sub(r"[0-9]+(?:\.[0-9]+)?|(?<=[ _-])[A-Za-z]$", "#", word) for word in words}
    if 2 * len(stems) <= len(words) or any(map(is_treatment, words)):
        return False
    lettered = set(map(str.lower, words)) <= set("abcdefgh")
    wells = all(re.fullmatch(r"[A-P][0-9]+", word) for word in words)
    return is_variable(column.name) or not (lettered or wells)
