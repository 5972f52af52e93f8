"""Wells and replicates that stand side by side become runs, one below the other."""

import re
from collections import Counter, defaultdict

import numpy as np
import pandas as pd

from symanntex_keras.tables.columns import Column, stacked
from symanntex_keras.tables.headings import is_well, split_unit
from symanntex_keras.tables.labels import MAX_LONG_STATES, is_treatment
from symanntex_keras.tables.request import Request
from symanntex_keras.tables.roles import look_up
from symanntex_keras.tables.sheet import Sheet
from symanntex_keras.tables.source import check_shape

# A well is a blank if its range is below this share of the largest range on the plate.
BLANK_SHARE = 0.05
# Where the headings are ambiguous, replicates must have this correlation with their mean.
MIN_CORRELATION = 0.9
# Only this share of them need to, since some wells fail.
CORRELATED_SHARE = 0.75
# This many columns, named for three rows or more, can only be a plate.
SMALLEST_PLATE = 24
# Fewer rows than this correlate by chance.
MIN_ROWS = 5

_REPLICATE = re.compile(
    r"(?<![^\W_])(?:rep|repl|replicate|run|trial|experiment|subject|patient|mouse|animal|flask"
    r"|well|sample)(?:[ _.#-]?[0-9]+|[ _.-][a-p][0-9]*)(?![^\W_])",
    re.IGNORECASE,
)
_WELL = re.compile(r"(?<![^\W_])[A-Pa-p][0-9]{1,2}$")
_PLATE = re.compile(
    r"microplate|\bplate (?:n|type|reader|[0-9])|[0-9][- ]wells?\b|absorbance|T° [0-9]{3}|cycle nr",
    re.IGNORECASE,
)
_ABSORBANCE = re.compile(r"absorbance|\bOD ?(?:[0-9]{3})?\b|^[2-9][0-9]{2}$", re.IGNORECASE)

# By state, the heading of each run's column under that run's label.
Groups = dict[str, dict[str, str]]


def stack_replicates(sheet: Sheet, request: Request) -> None:
    if request.replicates is not None:
        chosen = look_up(request.replicates, sheet.columns)
        groups = {"": {name: name for name in chosen}} if chosen else {}
    else:
        groups = _find_groups(sheet, request)
    if not groups:
        return
    headings = [name for group in groups.values() for name in group.values()]
    labels = list(dict.fromkeys(label for group in groups.values() for label in group))
    wells, count = all(map(is_well, labels)), len(sheet.lines)
    check_shape(count * len(labels), len(sheet.columns) - len(headings) + len(groups))
    rows, own = np.tile(np.arange(count), len(labels)), sheet.columns
    times = _own_times(sheet, [next(g[n] for g in groups.values() if n in g) for n in labels])
    kept = [name for name in own if name not in headings and name not in set(times) - {sheet.time}]
    sheet.replace({name: own[name].take(rows) for name in kept}, sheet.lines[rows])
    if sheet.time and len(set(times)) > 1:
        sheet.columns[sheet.time] = stacked([own[name] for name in times])
    cells = pd.Series(np.repeat(labels, count), sheet.lines, object)
    label = Column("well" if wells else "replicate", cells, "text", np.full(len(rows), np.nan))
    sheet.labels = (sheet.add(label),)
    unnamed = "OD" if wells and any(map(_ABSORBANCE.search, sheet.above)) else "value"
    for state, group in groups.items():
        first = next(iter(group.values()))
        absent = own[first].take(np.full(count, -1))
        parts = [own[group[each]] if each in group else absent for each in labels]
        name = sheet.add(stacked(parts), state or unnamed)
        sheet.states += (name,)
        sheet.roles |= {
            heading: f"a run of {name}" for heading in group.values() if heading != name
        }
        sheet.units |= {name: sheet.units[first]} if first in sheet.units else {}
    listed = ", ".join(headings[:MAX_LONG_STATES]) + ", ..." * (len(headings) > MAX_LONG_STATES)
    advice = " If they are states, give replicates=[]. To choose others, name them there."
    sheet.notes.append(
        f"Read {listed} as runs of {' and '.join(sheet.states)}."
        + advice * (request.replicates is None)
    )


def _find_groups(sheet: Sheet, request: Request) -> Groups:
    if sheet.labels or sheet.states or sheet.variable or request.states == ():
        return {}
    if request.mentioned(sheet, request.states, request.targets):
        return {}
    taken = {sheet.time, sheet.index, *request.placed(sheet)}
    names = [n for n, column in sheet.open.items() if column.kind == "numbers" and n not in taken]
    groups = _labelled(names, _REPLICATE) or _wells(sheet, names) or _same_heading(sheet, names)
    if any(map(is_treatment, groups)):
        return {"": {name: name for group in groups.values() for name in group.values()}}
    return groups


def _labelled(names: list[str], pattern: re.Pattern) -> Groups:
    """Columns whose headings differ only in a label of this pattern."""
    groups: Groups = defaultdict(dict)
    for name in names:
        bare = split_unit(name)[0]
        if match := pattern.search(bare):
            rest = [bare[: match.start()], bare[match.end() :]]
            state = " ".join(part.strip(" _.:-") for part in rest).strip()
            groups[state].setdefault(match[0], name)
    return {state: group for state, group in groups.items() if len(group) > 1}


def _wells(sheet: Sheet, names: list[str]) -> Groups:
    """The wells that are not blanks, if the file is a plate. C1 and C2 may be compartments."""
    groups = _labelled(names, _WELL)
    labels = {label for group in groups.values() for label in group}
    if not labels or not all(map(is_well, labels)):
        return {}
    active = {state: _without_blanks(sheet, group) for state, group in groups.items()}
    said = any(map(_PLATE.search, [*sheet.above, *sheet.columns]))
    said |= len(labels) >= SMALLEST_PLATE and len({label[0] for label in labels}) > 2
    alike = (_are_alike(sheet, list(group.values())) for group in active.values())
    if not said and (_are_compartments(labels) or not all(alike)):
        return {}
    used = {label for group in active.values() for label in group}
    blanks = [name for g in groups.values() for label, name in g.items() if label not in used]
    for name in blanks:
        sheet.ignore(name, "a blank")
    if blanks:
        sheet.notes.append("A well that hardly changes is taken for a blank. None is subtracted.")
    return {s: {k: name for k, name in g.items() if k in used} for s, g in groups.items() if used}


def _are_compartments(labels: set[str]) -> bool:
    """Whether labels such as C1, C2 number compartments. A plate starts at A1 or fills rows."""
    if any(label[1] == "0" for label in labels):
        return False
    if len(labels) < 3 or any(map(str.islower, labels)):
        return True
    rows = Counter(label[0] for label in labels)
    from_one = labels == {f"{row}{n + 1}" for row in rows for n in range(rows[row])}
    adjacent = len(rows) > 1 and ord(max(rows)) - ord(min(rows)) < len(rows)
    return from_one and "A" not in rows and not adjacent and len(labels) <= MAX_LONG_STATES


@np.errstate(all="ignore")
def _without_blanks(sheet: Sheet, group: dict[str, str]) -> dict[str, str]:
    frame = _frame(sheet, list(group.values()))
    ranges = frame.max() - frame.min()
    return {k: name for k, name in group.items() if ranges[name] > BLANK_SHARE * ranges.max()}


def _same_heading(sheet: Sheet, names: list[str]) -> Groups:
    """Columns that have the same heading in the file, and are strongly correlated."""
    groups: Groups = defaultdict(dict)
    for name in names:
        group = groups[sheet.heading(name)]
        group[str(len(group) + 1)] = name
    return {
        state: group
        for state, group in groups.items()
        if state != sheet.time and _are_alike(sheet, list(group.values()))
    }


def _own_times(sheet: Sheet, headings: list[str]) -> list[str]:
    """For each run's column, the nearest time to its left, where the time's heading recurs."""
    if sheet.time is None:
        return []
    time, times = sheet.time, {}
    for name in sheet.columns:
        time = name if sheet.heading(name) == sheet.time and not sheet.time_unit else time
        times[name] = time
    return [times[name] for name in headings]


@np.errstate(all="ignore")
def _are_alike(sheet: Sheet, names: list[str]) -> bool:
    frame = _frame(sheet, names)
    if len(names) < 2 or frame.count().min() < MIN_ROWS:
        return False
    scaled = (frame - frame.mean()) / frame.std()
    return bool((scaled.corrwith(scaled.mean(axis=1)) > MIN_CORRELATION).mean() >= CORRELATED_SHARE)


def _frame(sheet: Sheet, names: list[str]) -> pd.DataFrame:
    return pd.DataFrame({name: sheet.columns[name].numbers for name in names})
