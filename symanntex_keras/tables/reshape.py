"""Turn wide and long tables into the usual form, with one time a row and one state a column."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from symanntex_keras.checks import MAX_NAME_LENGTH
from symanntex_keras.tables.columns import computed, stacked
from symanntex_keras.tables.headings import (
    is_error_bar,
    is_time,
    is_variable,
    may_be_time,
    timed_heading,
)
from symanntex_keras.tables.labels import group_codes, only_identifies
from symanntex_keras.tables.layout import MIN_HEADER_TIMES
from symanntex_keras.tables.moments import elapsed
from symanntex_keras.tables.sheet import Sheet
from symanntex_keras.tables.source import check_shape
from symanntex_keras.tables.values import MOMENT


def unfold_wide(sheet: Sheet, order: str | None) -> None:
    """If the header lists times, give each row's values a row each, and `time` as a column."""
    blocks = _timed_columns(sheet, order)
    timed = {name for block in blocks.values() for name in block}
    others = [name for name in sheet.open if name not in timed]
    if not blocks or not _labels_rows(sheet, others, blocks):
        return
    times = np.unique([time for block in blocks.values() for time in block.values()])
    count, first = len(sheet.lines), next(iter(blocks.values()))
    rows = np.repeat(np.arange(count), len(times))
    columns = {name: sheet.columns[name].take(rows) for name in others}
    label = others[0]
    if is_time(label) or may_be_time(label):  # The table lies on its side: a state a row.
        columns = {_free("name", others) if n == label else n: c for n, c in columns.items()}
        time, label = label, next(iter(columns))
    else:
        time = _free("time", others)
    unique = (n for n, c in columns.items() if c.cells.iloc[:: len(times)].is_unique)
    naming = (n for n in unique if n == label or only_identifies(columns[n]))
    label = next(naming, _free("row", others))
    if label not in columns:
        columns[label] = computed(label, rows + 1.0, sheet.lines[rows])
    columns[time] = computed(time, np.tile(times, count), sheet.lines[rows])
    for name, block in blocks.items():
        parts = [sheet.columns[heading] for heading in block]
        places = np.full((count, len(times)), -1)
        where = np.searchsorted(times, list(block.values()))
        places[:, where] = np.arange(count * len(parts)).reshape(len(parts), count).T
        columns[_free(name or "value", list(columns))] = stacked(parts).take(places.ravel())
    sheet.replace(columns, sheet.lines[rows])
    sheet.index, sheet.time = None, time
    sheet.labels = () if is_variable(label) else (label,)
    sheet.notes.append(
        f"Read a wide table, whose header has the times: {', '.join([*first][:3])}..."
    )
    if unit := _time_unit(next(iter(first))):
        sheet.units[time] = unit


def spread_long(
    sheet: Sheet, variable: str, time: str | None, runs: Sequence[str], values: Sequence[str]
) -> None:
    """Give each label in the column `variable` a column of its own for each of `values`."""
    columns = sheet.columns
    labels = columns[variable].cells.ffill().to_numpy()
    keys = _keys(sheet, time, runs)
    # Replicates pair up in the order of their rows.
    keys["replicate"] = keys.groupby([*keys, labels], dropna=False).cumcount()
    places = keys.groupby(list(keys), dropna=False).ngroup().to_numpy()
    first = np.unique(places, return_index=True)[1]
    names = pd.Series(labels).dropna().unique()
    check_shape(len(first), len(columns) + len(names) * len(values))
    own = {variable, *values, *filter(is_error_bar, columns)}
    own |= {name for name in columns if _follows(sheet, name, variable)}
    if bars := [name for name in sheet.open if is_error_bar(name)]:
        sheet.notes.append(f"Ignored the error bars in {', '.join(bars)}.")
    spread = {
        name: column.take(first)
        for name, column in columns.items()
        if name not in own or name == time or name in runs
    }
    unit = next((name for name in own if name.casefold() in ("unit", "units")), None)
    for label in names:
        mine, rows = np.flatnonzero(labels == label), np.full(len(first), -1)
        rows[places[mine]] = mine
        for value in values:
            words = f"{label} {value if len(values) > 1 else ''}".split()
            name = _free(" ".join(words)[: MAX_NAME_LENGTH - 10], list(spread))
            spread[name] = columns[value].take(rows)
            stated = columns[unit].cells.iloc[mine[0]] if unit else sheet.units.get(value)
            if isinstance(stated, str):
                sheet.units[name] = stated
    sheet.replace(spread, sheet.lines[first])


def value_columns(sheet: Sheet, variable: str, time: str | None, runs: Sequence[str]) -> list[str]:
    """The columns of numbers that differ between the labels of a long table."""
    keys = _keys(sheet, time, runs)
    found = []
    for name, column in sheet.open.items():
        if column.kind != "numbers" or name in (variable, time, sheet.index, *runs):
            continue
        if is_error_bar(name):
            continue
        if name.casefold() in ("value", "values"):
            return [name]
        numbers = pd.Series(column.numbers)
        at_once = numbers.groupby([keys[key] for key in keys])
        shared = at_once.count().max() > 1 and at_once.nunique().max() <= 1
        fixed = numbers.groupby([keys["run"], sheet.columns[variable].codes()]).nunique().max() <= 1
        found += [] if shared or fixed else [name]
    return found


def _keys(sheet: Sheet, time: str | None, runs: Sequence[str]) -> pd.DataFrame:
    keys = pd.DataFrame({"run": group_codes(sheet.columns, runs)})
    return keys.assign(time=sheet.columns[time].numbers) if time else keys


def _follows(sheet: Sheet, name: str, variable: str) -> bool:
    """Whether a column varies only with the label, as its unit does."""
    codes = pd.Series(sheet.columns[name].codes())
    alike = codes.groupby(sheet.columns[variable].codes()).nunique().max() == 1
    return alike and (codes.nunique() > 1 or name.casefold() in ("unit", "units"))


def _timed_columns(sheet: Sheet, order: str | None) -> dict[str, dict[str, float]]:
    """For each thing measured, its headings with their rising times."""
    measured = [name for name, column in sheet.open.items() if column.kind != "text"]
    blocks: dict[str, dict[str, float]] = {}
    for heading in measured:
        if match := timed_heading(heading):
            time = float(match["time"].replace(",", "."))
            blocks.setdefault(match["name"] or "", {})[heading] = time
    dates = [heading for heading in measured if MOMENT.match(heading)]
    if len(dates) >= MIN_HEADER_TIMES:
        times, sheet.time_unit = elapsed(pd.Series(dates, range(len(dates))), order, sheet.notes)
        blocks = {"": dict(zip(dates, times, strict=True))}
    return {
        name: block
        for name, block in blocks.items()
        if len(block) >= MIN_HEADER_TIMES and (np.diff(list(block.values())) > 0).all()
    }


def _labels_rows(sheet: Sheet, others: list[str], blocks: dict[str, dict[str, float]]) -> bool:
    """Whether the rows are subjects. Beside a time, numbered headings are channels instead."""
    if not others:
        return False
    columns = [sheet.columns[name] for name in others]
    if any(column.kind == "moments" for column in columns):
        return False
    if any(c.kind == "numbers" and (is_time(c.name) or may_be_time(c.name)) for c in columns):
        return False
    headings, times = zip(*next(iter(blocks.values())).items(), strict=True)
    numbered = times[0] in (0, 1) and (np.diff(times) == 1).all()
    by_place = headings[0].startswith("X") or (
        headings[0].isdecimal() and others[0] == sheet.index and columns[0].kind == "numbers"
    )
    return only_identifies(columns[0]) and not (numbered and by_place)


def _time_unit(heading: str) -> str | None:
    match = timed_heading(heading)
    unit = match and (match["after"] or match["before"] or "").lower()
    return unit if unit and unit not in ("t", "time") else None


def _free(name: str, taken: list[str]) -> str:
    return _free(f"{name}_", taken) if name in taken else name
