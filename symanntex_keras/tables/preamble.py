"""Time that is in no column: a start and a step in the text above the table."""

import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from symanntex_keras.tables.columns import computed
from symanntex_keras.tables.headings import is_counter, is_time, is_unnamed, may_be_time
from symanntex_keras.tables.labels import find_named_run, group_codes
from symanntex_keras.tables.roles import counts_up, find_time, rises_evenly
from symanntex_keras.tables.sheet import Sheet
from symanntex_keras.units import seconds_in

_NUMBER = r"[-+]?(?:[0-9]+(?:[.,][0-9]+)?|\.[0-9]+)(?:e[-+]?[0-9]+)?"
_SAMPLING = r"(?:sampl(?:e|ing)|scan|log(?:ging)?|acquisition|frame)"
_PER_SECOND = re.compile(r"([kKMG]?)(?i:hz|(?:s|sa|samples?)/s(?:ec)?|sps|fps|1/s)|()")
_PREFIXES = {"k": 1e3, "K": 1e3, "M": 1e6, "G": 1e9}


def _setting(key: str) -> re.Pattern:
    """As in `dt = 5 ms` or `Interval (s),0.1,0.1`, where each channel may have its own value."""
    return re.compile(
        rf"(?:^|[\t,;] ?|(?<=[0-9] ))(?:{key.replace(' ', '[ _]?')})"
        r" ?(?:[(\[](?P<before>[^\t]{1,12}?)[)\]])?"
        rf"[\s:=]{{1,9}}(?P<numbers>(?>{_NUMBER})(?:\t(?>{_NUMBER})(?=\t|$))*)(?![:/.-][0-9])"
        r"(?: ?(?P<after>[^\W\d][\w/]*+)(?! ?=)|\t(?P<beside>[nuµμm]?s|min|h|[kMG]?Hz)\b)?",
        re.IGNORECASE,
    )


_STEP = _setting(
    rf"(?:(?:{_SAMPLING}|time|x|horizontal) )?(?:interval|increment)|(?:{_SAMPLING}|time) step"
    rf"|{_SAMPLING} (?:period|time)|delta [xt]|[dΔ]t|[tx] incr?|ts"
)
_RATE = _setting(rf"{_SAMPLING} (?:rate|freq(?:uency)?)|fs")
_START = _setting(r"start|(?:start|first) (?:time|x)|[xt] (?:0|zero|start|origin)")


class _Stated(NamedTuple):
    number: float
    unit: str


def take_stated_time(sheet: Sheet, placed: set[str]) -> None:
    """If the file states its step and has no better time, make a column of it."""
    sources = {name: text for name in sheet.open if (text := _as_setting(sheet, name))}
    lines = [*sheet.above, *sources.values()]
    step = _step(lines)
    if step is None:
        return
    columns = {
        name: column for name, column in sheet.open.items() if name not in {*sources, *placed}
    }
    found = find_time(columns, sheet.index)
    if found and _is_real_time(sheet, found):
        return
    counters = (
        n for n in columns if (n == found or is_counter(n)) and counts_up(columns[n].numbers)
    )
    if counter := next(counters, None):
        counts = columns[counter].numbers
        counts = counts - (np.nanmin(counts) == 1)
        sheet.roles[counter] = "counts the steps of time"
    else:
        runs = group_codes(sheet.columns, find_named_run(columns))
        counts = pd.Series(runs).groupby(runs).cumcount().to_numpy()
    start = next(_stated(_START, lines, "start"), _Stated(0, ""))
    origin = start.number * (_seconds(start.unit) or 0) if start.unit else start.number
    for name, text in sources.items():
        if any(setting.search(text) for setting in (_STEP, _RATE, _START)):
            sheet.roles[name] = "sets the time"
    with np.errstate(over="ignore"):
        sheet.time = sheet.add(computed("time", origin + step.number * counts, sheet.lines))
    sheet.units |= {sheet.time: step.unit} if step.unit else {}
    size, each = f"{step.number:g} {step.unit}".strip(), f"count of {counter}" if counter else "row"
    sheet.notes.append(
        f"Took the time from the header: it starts at {origin:g}, and goes on by {size} with each "
        f"{each}. If that is wrong, give step= or time=."
    )


def _as_setting(sheet: Sheet, name: str) -> str:
    """A column that has only a heading and one value at the top is a setting, not a variable."""
    cells = sheet.columns[name].cells
    if len(cells) < 3 or cells.iloc[1:].notna().any():
        return ""
    return "\t".join([name, *cells.dropna(), sheet.units.get(name, "")]).strip()


def _is_real_time(sheet: Sheet, name: str) -> bool:
    column = sheet.columns[name]
    if column.kind == "moments" or is_time(name):
        return True
    if is_counter(name) and not is_unnamed(name):
        return not counts_up(column.numbers)
    by_ones = counts_up(column.numbers) and np.nanmedian(np.diff(column.numbers)) == 1
    return may_be_time(name) or (rises_evenly(column.numbers) and not by_ones)


def _step(lines: list[str]) -> _Stated | None:
    """In seconds, if the file gives a unit."""
    steps = []
    for number, unit in _stated(_STEP, lines, "step"):
        size = _seconds(unit) if unit else 1
        steps += [_Stated(number * size, "s" * bool(unit))] if size else []
    for number, unit in _stated(_RATE, lines, "rate"):
        if number and (match := _PER_SECOND.fullmatch(unit)):
            steps.append(_Stated(1 / (number * _PREFIXES.get(match[1], 1)), "s"))
    return next((step for step in steps if 0 < step.number < np.inf), None)


def _stated(setting: re.Pattern, lines: list[str], what: str) -> Iterator[_Stated]:
    for match in filter(None, map(setting.search, lines)):
        texts = match["numbers"].split("\t")
        if len(numbers := {float(text.replace(",", ".")) for text in texts}) > 1:
            raise ValueError(
                f"The header gives each channel its own {what} in time: {', '.join(texts):.60}. "
                "Choose channels that agree with states=, and give their step with step=."
            )
        yield _Stated(numbers.pop(), match["before"] or match["after"] or match["beside"] or "")


def _seconds(unit: str) -> float | None:
    try:
        return seconds_in(unit)
    except ValueError:
        return None
