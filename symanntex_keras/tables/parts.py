"""The role of each column: as the user gives it, and otherwise as inferred from the runs."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from symanntex_keras.tables.headings import (
    is_blank,
    is_calendar,
    is_counter,
    is_time,
    is_unnamed,
    split_unit,
)
from symanntex_keras.tables.labels import only_identifies
from symanntex_keras.tables.measured import read_measured
from symanntex_keras.tables.request import Limit, Request
from symanntex_keras.tables.roles import (
    is_steady_temperature,
    look_up,
    only_counts,
    sits_at_levels,
    why_ignored,
)
from symanntex_keras.tables.runs import Runs, blaming, note_missing
from symanntex_keras.tables.sheet import Sheet

# Asks for inputs to be detected. Unlike "auto", it cannot be a column's name, since none has a tab.
AUTOMATIC = "\tauto"

_COVARIATE = "constant within each run"
_SWITCHED = "sits at levels and jumps"
_STEADY = "a steady temperature"
_BLANK = "a blank"
_COUNTER = "a counter"
_DOSED = {"impulse": "doses", "held": "the rate of infusion"}


@dataclass(frozen=True)
class Piece:
    """One run's arrays, as `Table` lists them."""

    x: np.ndarray
    t: np.ndarray
    u: np.ndarray
    y: np.ndarray
    sigma: np.ndarray
    censored: np.ndarray
    label: str


@dataclass(frozen=True)
class Parts:
    """The columns by role. `found` and `ignored` give the reason for each inferred role."""

    states: tuple[str, ...]
    inputs: tuple[str, ...]
    targets: tuple[str, ...]
    covariates: tuple[str, ...]
    found: dict[str, str]
    ignored: dict[str, str]

    def values(self, runs: Runs, limit: Limit) -> list[Piece]:
        pieces = []
        for sheet in runs.sheets:
            with blaming(sheet.name):
                pieces += self._values_in(sheet, runs, limit)
        return pieces

    def _values_in(self, sheet: Sheet, runs: Runs, limit: Limit) -> list[Piece]:
        own = [run for run in runs.each if run.sheet is sheet]
        used = np.concatenate([run.rows for run in own])
        measured = read_measured(sheet, self.targets or self.states, used, limit)
        u = sheet.numbers(self.inputs, used)
        x = sheet.numbers(self.states, used) if self.targets else measured.values
        y = measured.values if self.targets else x[:, :0]
        whole = ~np.isnan(np.hstack([x, u, y])).any(axis=1) | (not self.targets)
        note_missing(sheet, np.sort(used[~whole[used]]), "a value")
        if not whole[used].any():
            raise ValueError("Every row lacks a value that is needed.")
        pieces, filled = [], set()
        for run in own:
            rows, times = run.rows[whole[run.rows]], run.times[whole[run.rows]]
            drives = u[rows]
            for place in np.flatnonzero(np.isnan(drives).any(axis=0)):
                name, gap = self.inputs[place], np.isnan(drives[:, place])
                if gap.all() or not (name in self.found or name in self.covariates):
                    raise ValueError(
                        f"Line {sheet.lines[rows[gap][0]]} has no value for the input {name!r}. "
                        "States may have empty cells, but inputs may not: fill it in."
                    )
                drives[:, place] = pd.Series(drives[:, place]).ffill().bfill()
                filled.add(name)
            bars = measured.sigma[rows], measured.censored[rows]
            pieces += [Piece(x[rows], times, drives, y[rows], *bars, run.label)] * bool(len(rows))
        if filled:
            sheet.notes.append(f"Empty cells in {', '.join(sorted(filled))} keep the level above.")
        return pieces

    def roles(self, runs: Runs) -> dict[str, str]:
        first = runs.sheets[0]
        roles = first.roles | {name: f"ignored ({why})" for name, why in self.ignored.items()}
        roles |= dict.fromkeys(self.states, "state") | dict.fromkeys(self.targets, "target")
        roles |= dict.fromkeys(self.inputs, "input")
        roles |= {name: f"input ({why})" for name, why in self.found.items()}
        roles |= dict.fromkeys(self.covariates, f"covariate ({_COVARIATE})")
        for name in runs.labels:
            roles[name] = "labels the runs" + ", and is a covariate" * (name in self.inputs)
        roles |= {first.time: "time"} if first.time else {}
        named = {runs.variable: "names the states"} if runs.variable else {}
        return named | {name: roles[name] for name in first.columns if name in roles} | roles

    def describe(self, runs: Runs, pieces: list[Piece], step: float | None) -> Iterator[str]:
        first, rows = runs.sheets[0], sum(len(piece.x) for piece in pieces)
        labelled = f", labelled by {' and '.join(runs.labels)}" if runs.labels else ""
        yield f"Rows: {rows:,}" + (f" in {len(pieces)} runs{labelled}." if pieces[1:] else ".")
        if first.time:
            unit = f", in {first.time_unit} from the first row" if first.time_unit else ""
            yield f"Time: {first.time}{unit}."
            if is_counter(first.time) and not is_unnamed(first.time) and not first.time_unit:
                yield f"If {first.time} only counts samples, give the time between them with step=."
        elif step:
            yield f"Time: steps of {step:g}."
        driving = [name for name in self.inputs if name not in self.covariates]
        lists = {
            "States": self.states,
            "Inputs": [
                name + f" ({self.found.get(name)})" * (name in self.found) for name in driving
            ],
            f"Covariates, {_COVARIATE}": self.covariates,
            "Targets": self.targets,
            "Ignored": [f"{name} ({why})" for name, why in self.ignored.items()],
            "Units": [
                f"{name} in {first.units[name]}"
                for name in (first.time, *self.states, *self.inputs, *self.targets)
                if name in first.units and not split_unit(name)[1]
            ],
        }
        missing = np.sum([np.isnan(piece.x).sum(axis=0) for piece in pieces], axis=0)
        counts = zip(self.states, missing, strict=True)
        lists["Missing cells"] = [f"{count:,} in {name}" for name, count in counts if count]
        yield from (f"{title}: {', '.join(names)}." for title, names in lists.items() if names)
        if self.targets and not runs.labels:
            for name in self.ignored:
                cells = first.columns[name].cells if self.ignored[name] == "text" else pd.Series()
                if 1 < cells.nunique() <= len(cells) / 2:
                    yield f'To let constants differ with {name}, give run="{name}".'
        elif self.states and not self.targets:
            long = ", long=" if len(runs.labels) and len(self.states) == 1 else ""
            yield (
                f"To change these roles, give time=, run={long}, states= or inputs=. "
                "An input that changes smoothly looks like a state: name it with inputs=."
            )


def find_parts(runs: Runs, request: Request) -> Parts:
    with blaming(runs.sheets[0].name):
        return _find_parts(runs, request)


def _find_parts(runs: Runs, request: Request) -> Parts:
    first = runs.sheets[0]
    columns, asked = first.columns, list(request.inputs or ())
    named = [name for name in asked if name != AUTOMATIC and (name != "auto" or name in columns)]
    states, inputs, targets = (
        look_up(names, columns) for names in (request.states, named, request.targets)
    )
    taken = [*states, *inputs, *targets, first.time, *(n for n in runs.labels if n not in inputs)]
    for name in taken:
        if taken.count(name) > 1:
            raise ValueError(f"The column {name!r} is given twice. It can play only one part.")
    amounts = [n for n in runs.labels if request.run is None and not only_identifies(columns[n])]
    free = [name for name in first.open if name not in taken or name in set(amounts) - set(inputs)]
    reasons = {name: _why_no_state(name, runs, series=not targets) for name in free}
    for doubtful in ((_SWITCHED, _COVARIATE), (_STEADY, _BLANK), (_COUNTER,)):
        if request.states is None and all(reasons.values()):
            # If no state is left, columns that were set aside on weak evidence become states.
            reasons |= {n: "" for n in free if reasons[n] in doubtful and n not in taken}
    wanted = [*_DOSED.values()] if request.inputs is None else []
    wanted += [_COVARIATE] if request.inputs is None and request.states is None else []
    wanted = [*_DOSED.values(), _COVARIATE, _SWITCHED] if len(named) < len(asked) else wanted
    found = {name: why for name, why in reasons.items() if why in wanted}
    rest = {n: "" if why == _SWITCHED else why for n, why in reasons.items() if n not in found}
    if first.states and request.states is None and not targets:
        beside = f"varies beside {first.states[0]}"
        rest = {n: why or beside * (n not in first.states) for n, why in rest.items()}
    rest |= first.ignored
    if request.states is None:
        states = tuple(name for name, why in rest.items() if not why)
    ignored = {n: why or "not chosen" for n, why in rest.items() if n not in (*states, *taken)}
    for other in runs.sheets[1:]:
        ignored |= {name: "not in every file" for name in other.columns if name not in columns}
    if not states and request.states is None:
        said = "".join(f" {name!r} is {why}." for name, why in ignored.items())
        time_is = f" {first.time!r} is the time." if first.time else ""
        raise ValueError(f"No column is left to be a state.{time_is}{said}")
    inputs += tuple(found)
    covariates = tuple(name for name in inputs if _constant_in_runs(_by_run(name, runs)))
    return Parts(states, inputs, targets, covariates, found, ignored)


def _why_no_state(name: str, runs: Runs, series: bool) -> str:
    """The reason, or "" for a column that can be a state."""
    parts = [
        sheet.columns[name].take(np.concatenate([r.rows for r in runs.each if r.sheet is sheet]))
        for sheet in runs.sheets
        if name in sheet.columns
    ]
    if name == runs.sheets[0].index:
        return "row numbers" if parts[0].kind == "numbers" else "row names"
    if kind := runs.sheets[0].input_kinds.get(name):
        return _DOSED[kind]
    if why := why_ignored(name, parts):
        return why
    if not series or name in runs.sheets[0].states or any(part.problem for part in parts):
        return ""
    if is_time(name) or is_calendar(name) or _repeats_time(name, runs.sheets[0]):
        return "another time"
    values = _by_run(name, runs)
    if is_blank(name):
        return _BLANK
    if not _constant_in_runs(values):
        if any(part.is_below.any() or part.sigma is not None for part in parts):
            return ""
        if only_counts(name, values, leads=name == next(iter(runs.sheets[0].columns))):
            return _COUNTER
        if is_steady_temperature(name, np.concatenate(values)):
            return _STEADY
        return _SWITCHED if sits_at_levels(values) else ""
    if any(np.isnan(run).all() for run in values):
        return f"{_COVARIATE}, and missing from some"
    return "labels" if runs.labels and only_identifies(parts[0]) else _COVARIATE


def _repeats_time(name: str, sheet: Sheet) -> bool:
    """Whether a column is the time again, as some instruments write it beside each channel."""
    if sheet.time is None or sheet.heading(name) != sheet.time:
        return False
    return np.array_equal(sheet.columns[name].numbers, sheet.columns[sheet.time].numbers, True)


def _by_run(name: str, runs: Runs) -> list[np.ndarray]:
    return [r.sheet.columns[name].numbers[r.rows] for r in runs.each if name in r.sheet.columns]


def _constant_in_runs(values: list[np.ndarray]) -> bool:
    steady = all(len(np.unique(run[~np.isnan(run)])) <= 1 for run in values)
    return steady and len(values) > 1 and max(map(len, values)) > 1
