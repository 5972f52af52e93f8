"""Bring files into one shape, find their time and their labels, and cut them into runs."""

import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np
import pandas as pd

from symanntex_keras.tables.bars import attach_error_bars
from symanntex_keras.tables.columns import Column
from symanntex_keras.tables.dosing import Items, find_items, read_flags
from symanntex_keras.tables.headings import is_any_value, is_variable
from symanntex_keras.tables.labels import find_labels, find_named_run, find_variable, group_codes
from symanntex_keras.tables.layout import describe_lines
from symanntex_keras.tables.petab import is_petab, read_petab
from symanntex_keras.tables.preamble import take_stated_time
from symanntex_keras.tables.regimen import read_regimen
from symanntex_keras.tables.replicates import stack_replicates
from symanntex_keras.tables.request import Request
from symanntex_keras.tables.reshape import spread_long, unfold_wide, value_columns
from symanntex_keras.tables.roles import find_time, look_up
from symanntex_keras.tables.sheet import Sheet


@dataclass(frozen=True)
class Run:
    """Some rows of a sheet, by position, with their times."""

    sheet: Sheet
    rows: np.ndarray
    times: np.ndarray
    label: str


@dataclass(frozen=True)
class Runs:
    """Every run of every file, and the columns that label runs and that named the states."""

    sheets: list[Sheet]
    each: list[Run]
    labels: tuple[str, ...]
    variable: str | None


@contextmanager
def blaming(path: str | os.PathLike) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{os.fspath(path)}: {error}") from error


def find_runs(sheets: list[Sheet], request: Request) -> Runs:
    first, time, dosing = sheets[0], None, []
    for sheet in sheets:
        with blaming(sheet.name):
            dosing.append(_read_layout(sheet, request))
            select_rows(sheet, request)
            time = time_column(sheet, request) if sheet is first else time
            if time:
                sheet.set_time(time, request.dates)
            stack_replicates(sheet, request)
    if len({sheet.time_unit for sheet in sheets}) > 1:
        raise ValueError("The files write time in different ways. Give them all the same form.")
    with blaming(first.name):
        shapes = (_labels(sheet, request) for sheet in sheets if _alike(sheet, first))
        labels, variable = next(filter(any, shapes), ((), None))
    runs = []
    for sheet, items in zip(sheets, dosing, strict=True):
        with blaming(sheet.name):
            if items:
                read_regimen(sheet, items, labels, request)
            if variable:
                _spread(sheet, variable, labels)
            runs += _cut(sheet, labels, request, several=len(sheets) > 1)
    return Runs(sheets, runs, labels, variable)


def _alike(sheet: Sheet, first: Sheet) -> bool:
    return set(sheet.columns) == set(first.columns)


def _read_layout(sheet: Sheet, request: Request) -> Items:
    """Apply the conventions of the file's format, and return its dosing columns if it has any."""
    items = find_items(sheet, request)
    if items:
        read_flags(sheet, items)
    elif is_petab(sheet):
        read_petab(sheet, request)
    elif not (request.time or request.step or request.targets):
        take_stated_time(sheet, request.placed(sheet))
    attach_error_bars(sheet, request)
    named = request.mentioned(sheet, request.states, request.time and [request.time])
    if not (items or sheet.time or request.step or request.targets or request.replicates or named):
        unfold_wide(sheet, request.dates)
    return items


def select_rows(sheet: Sheet, request: Request) -> None:
    for name, values in request.where.items():
        listed = isinstance(values, Iterable) and not isinstance(values, str)
        sheet.keep(look_up([name], sheet.columns)[0], values if listed else [values])


def _free(sheet: Sheet, request: Request) -> dict[str, Column]:
    """The columns to which neither the user nor the layout gave a part."""
    taken = {*request.placed(sheet), *sheet.states, *sheet.input_kinds}
    return {name: column for name, column in sheet.open.items() if name not in taken}


def time_column(sheet: Sheet, request: Request) -> str | None:
    if request.time is not None:
        return look_up(request.time, sheet.columns)[0]
    if sheet.time or request.step or request.targets:
        return sheet.time
    free = _free(sheet, request)
    for name in {*find_named_run(free), *sheet.labels} & set(free):
        free[name] = Column(name, free[name].cells, "text", free[name].numbers)
    return find_time(free, sheet.index)


def _labels(sheet: Sheet, request: Request) -> tuple[tuple[str, ...], str | None]:
    """The columns that label runs, and the one that names the states of a long table."""
    free = {n: c for n, c in _free(sheet, request).items() if n not in (sheet.time, sheet.index)}
    variable = look_up(request.long, sheet.columns)[:1]
    given = look_up(request.run, sheet.columns)
    if request.run is None:
        given = tuple(name for name in sheet.labels if name in free) or find_named_run(free)
    if sheet.variable in free and not request.mentioned(sheet, request.states):
        variable = variable or (str(sheet.variable),)
    if not sheet.time or request.targets:
        return given, next(iter(variable), None)
    free = {name: column for name, column in free.items() if name not in given}
    groups = group_codes(sheet.columns, [*given, *variable])
    found = find_labels(free, sheet.columns[sheet.time].numbers, groups)
    if not variable and not sheet.states and not request.mentioned(sheet, request.states):
        name = find_variable({**free, **{n: sheet.columns[n] for n in given}}, [*given, *found])
        others = [label for label in (*given, *found) if label != name]
        if name and name not in given:
            values = value_columns(sheet, name, sheet.time, others)
            if len(values) == 1 and (others or is_variable(name) or is_any_value(values[0])):
                variable = (name,)
    found = tuple(name for name in found if name not in variable)
    return given + (found if request.run is None else ()), next(iter(variable), None)


def _spread(sheet: Sheet, variable: str, labels: tuple[str, ...]) -> None:
    for name in (variable, *labels):
        sheet.column(name)
    values = value_columns(sheet, variable, sheet.time, labels)
    if not values:
        raise ValueError(f"No column of numbers differs between the labels in {variable!r}.")
    spread_long(sheet, variable, sheet.time, labels, values)
    sheet.notes.append(
        f"Read a long table, with a state for each label in {variable}. "
        f'If they label runs, give run="{",".join([*labels, variable])}".'
    )


def _cut(sheet: Sheet, labels: tuple[str, ...], request: Request, several: bool) -> list[Run]:
    texts = [sheet.column(name).cells.ffill().to_numpy() for name in labels]
    codes = group_codes(sheet.columns, labels)
    times = sheet.columns[sheet.time].numbers if sheet.time else np.zeros(len(codes))
    keep = np.ones(len(codes), bool)
    for what, lacking in (("the run's label", codes < 0), ("the time", np.isnan(times))):
        note_missing(sheet, np.flatnonzero(keep & lacking), what)
        keep &= ~lacking
    if not keep.any():
        raise ValueError("Every row lacks a value that is needed.")
    kept, runs = np.flatnonzero(keep), []
    for _, group in pd.Series(kept).groupby(codes[kept], sort=False):
        rows = group.to_numpy()
        sheet.check_order(rows)
        t = times[rows] if sheet.time else np.arange(len(rows)) * float(request.step or 1)
        label = [sheet.name] * (several or not labels) + [c[rows[0]] for c in texts]
        runs.append(Run(sheet, rows, t, ", ".join(label)))
    if request.since is not None or request.until is not None:
        runs = _within_range(runs, request)
    lone = [run.label for run in runs if sheet.time and len(run.rows) == 1]
    if lone and len(lone) < len(runs) and not request.targets:
        sheet.notes.append(f"Skipped the runs that have a single row: {'; '.join(lone):.200}.")
        runs = [run for run in runs if len(run.rows) > 1]
    return runs


def _within_range(runs: list[Run], request: Request) -> list[Run]:
    sheet = runs[0].sheet
    if not (sheet.time or request.step):
        raise ValueError("A range of times needs a time. Give time= or step=.")
    since, until = (
        default if moment is None else sheet.time_of(moment, request.dates)
        for moment, default in ((request.since, -np.inf), (request.until, np.inf))
    )
    times, kept = np.concatenate([run.times for run in runs]), []
    for run in runs:
        # Three steps of 0.1 are a little more than 0.3.
        slack = 4 * np.spacing(np.abs(run.times))
        inside = (since <= run.times + slack) & (run.times - slack <= until)
        kept += [Run(sheet, run.rows[inside], run.times[inside], run.label)] * bool(inside.any())
    if not kept:
        raise ValueError(
            f"No row is in that range of times. They run from {times.min():g} to {times.max():g}."
        )
    rows = sum(len(run.rows) for run in kept)
    sheet.notes.append(f"Kept the {rows:,} of {len(times):,} rows in the range of times.")
    return kept


def note_missing(sheet: Sheet, rows: np.ndarray, what: str) -> None:
    if len(rows):
        lines = describe_lines(sheet.lines[rows].tolist())
        sheet.notes.append(f"Skipped {lines}: {what} is missing.")
