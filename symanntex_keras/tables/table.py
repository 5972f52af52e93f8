"""`read_table`: from files to the arrays that a fit takes."""

import os
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np
import pandas as pd

from symanntex_keras.tables import roles
from symanntex_keras.tables.headings import is_calendar, is_time
from symanntex_keras.tables.layout import describe_lines
from symanntex_keras.tables.sheet import Sheet

Names = str | Iterable[str] | None


@dataclass(frozen=True, eq=False)
class Table:
    """Measurements as `read_table` found them. Each list has one array for each run.

    Attributes:
        x: The states (rows, states), NaN where a cell is missing.
        t: The times (rows,), or None if there is no time column and no step.
        u: The inputs (rows, inputs), or None.
        y: The targets (rows, targets), or None.
        states: The names of the columns of `x`; `inputs` and `targets` likewise.
        time: The name of the time column, or None.
        time_unit: "seconds" or "days" where dates or clock times were converted, else None.
        notes: What was used, ignored, skipped or converted, one sentence each.
    """

    x: list[np.ndarray]
    t: list[np.ndarray] | None
    u: list[np.ndarray] | None
    y: list[np.ndarray] | None
    states: tuple[str, ...]
    inputs: tuple[str, ...]
    targets: tuple[str, ...]
    time: str | None
    time_unit: str | None
    notes: tuple[str, ...]

    @property
    def names(self) -> tuple[str, ...]:
        """The states and then the inputs, as `SymANNTEx.fit` takes them."""
        return self.states + self.inputs


def read_table(
    paths: str | os.PathLike | Sequence[str | os.PathLike],
    *,
    time: str | None = None,
    step: float | None = None,
    states: Names = None,
    inputs: Names = None,
    targets: Names = None,
    run: str | None = None,
    decimal: str | None = None,
    dates: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> Table:
    """Read measurements from text files or .xlsx workbooks, one run a file.

    An ordinary table needs no option. Columns are given by name, or by position from 1.

    Args:
        paths: A file, or several with the same columns.
        time: The time column. By default it is found, unless `step` or `targets` is given.
        step: The time between rows, in place of a time column.
        states: The states. By default, every other column of numbers that vary.
        inputs: Columns that drive the system, and have no equation.
        targets: Columns to be explained by the states, in place of their derivatives.
        run: A column of labels that divides a file into runs.
        decimal: "." or ",", where the numbers do not show it.
        dates: "dmy" or "mdy", where the dates do not show it.
        encoding: A code page, for text that is not Unicode or Windows-1252.
        sheet: The sheet of a workbook. By default, the first with numbers.

    Example:
        >>> table = read_table("pelts.csv")
        >>> SymANNTEx().fit(table.x, t=table.t, u=table.u, names=table.names)
    """
    files = [paths] if isinstance(paths, str | os.PathLike) else list(paths)
    _check_options(files, time, step, decimal, dates)
    sheets = []
    for path in files:
        with _blaming(path):
            sheets.append(Sheet(path, decimal=decimal, encoding=encoding, title=sheet))
    with _blaming(files[0]):
        cast = _Cast(sheets, time, states, inputs, targets, run, find_time=step is None)
    runs, units = [], set()
    for part in sheets:
        with _blaming(part.path):
            times, unit = part.times(cast.time, dates) if cast.time else (None, None)
            runs += cast.runs(part, times, step)
            units.add(unit)
    if len(units) > 1:
        raise ValueError("The files write time in different ways. Give them all the same form.")
    unit = units.pop()
    notes = [
        f"{os.fspath(part.path)}: {note}" if len(sheets) > 1 else note
        for part in sheets
        for note in part.notes
    ]
    return Table(
        x=[piece.x for piece in runs],
        t=[piece.t for piece in runs] if cast.time or step else None,
        u=[piece.u for piece in runs] if cast.inputs else None,
        y=[piece.y for piece in runs] if cast.targets else None,
        states=cast.states,
        inputs=cast.inputs,
        targets=cast.targets,
        time=cast.time,
        time_unit=unit,
        notes=(*cast.describe(runs, step, unit), *notes),
    )


def _check_options(
    files: list, time: str | None, step: float | None, decimal: str | None, dates: str | None
) -> None:
    if not files:
        raise ValueError("Give at least one file to read.")
    if time is not None and step is not None:
        raise ValueError("Give time= or step=, not both.")
    if step is not None and not 0 < step < np.inf:
        raise ValueError(f"The step must be a positive number, not {step}.")
    if decimal not in (None, ".", ","):
        raise ValueError(f"The decimal mark must be '.' or ',', not {decimal!r}.")
    if dates not in (None, "dmy", "mdy"):
        raise ValueError(f"The order of dates must be 'dmy' or 'mdy', not {dates!r}.")


@contextmanager
def _blaming(path: str | os.PathLike) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{os.fspath(path)}: {error}") from error


@dataclass(frozen=True)
class _Run:
    x: np.ndarray
    t: np.ndarray
    u: np.ndarray
    y: np.ndarray


class _Cast:
    """The part that each column plays: as the user says, and otherwise as the first file shows."""

    def __init__(
        self,
        sheets: list[Sheet],
        time: str | None,
        states: Names,
        inputs: Names,
        targets: Names,
        run: str | None,
        *,
        find_time: bool,
    ) -> None:
        columns = sheets[0].columns
        given = [roles.look_up(names, columns) for names in (states, inputs, targets, time, run)]
        self.states, self.inputs, self.targets, times, labels = given
        taken = [name for names in given for name in names]
        for name in taken:
            if taken.count(name) > 1:
                raise ValueError(f"The column {name!r} is given twice. It can play only one part.")
        free = {name: column for name, column in columns.items() if name not in taken}
        self.run = labels[0] if labels else roles.find_run(free)
        free.pop(self.run or "", None)
        self.time = times[0] if times else None
        if self.time is None and find_time and not self.targets:
            self.time = roles.find_time(free)
            free.pop(self.time or "", None)
        self.ignored = {name: self._why_ignored(name, sheets) for name in free}
        self.ignored.pop(sheets[0].partner(self.time) or "", None)
        if states is None:
            self.states = tuple(name for name, why in self.ignored.items() if not why)
        for other in sheets[1:]:
            self.ignored |= {n: "not in every file" for n in other.columns if n not in columns}
        if not self.states and states is None:
            reasons = "".join(f" {name!r} is {why}." for name, why in self.ignored.items())
            time_is = f" {self.time!r} is the time." if self.time else ""
            raise ValueError(f"No column is left to be a state.{time_is}{reasons}")

    def _why_ignored(self, name: str, sheets: list[Sheet]) -> str | None:
        why = roles.why_ignored(name, [s.columns[name] for s in sheets if name in s.columns])
        timed = is_time(name) or is_calendar(name)
        return why or ("another time" if timed and not self.targets else None)

    def runs(self, sheet: Sheet, times: np.ndarray | None, step: float | None) -> list[_Run]:
        """Cut one file into its runs."""
        x, u, y = (sheet.numbers(names) for names in (self.states, self.inputs, self.targets))
        needed = {"the run's label": sheet.labels(self.run)}
        if times is not None:
            needed["the time"] = times
        if self.targets:
            needed["a value"] = np.hstack([x, u, y]).sum(axis=1)
        keep = np.ones(len(x), dtype=bool)
        for what, values in needed.items():
            lacking = keep & np.isnan(values)
            if lacking.any():
                lines = describe_lines(sheet.lines[lacking].tolist())
                sheet.notes.append(f"Skipped {lines}: {what} is missing.")
            keep &= ~lacking
        if not keep.any():
            raise ValueError("Every row lacks a value that is needed.")
        for row, place in np.argwhere(np.isnan(u) & keep[:, None])[:1]:
            raise ValueError(
                f"Line {sheet.lines[row]} has no value for the input {self.inputs[place]!r}. "
                "States may have empty cells, but inputs may not: fill it in."
            )
        kept = np.flatnonzero(keep)
        groups = pd.Series(kept).groupby(sheet.labels(self.run)[kept], sort=False)
        runs = []
        for rows in (group.to_numpy() for _, group in groups):
            if self.time and times is not None:
                sheet.check_order(self.time, times, rows)
            t = np.arange(len(rows)) * float(step or 1) if times is None else times[rows]
            runs.append(_Run(x[rows], t, u[rows], y[rows]))
        return runs

    def describe(self, runs: list[_Run], step: float | None, unit: str | None) -> Iterator[str]:
        rows = sum(len(piece.x) for piece in runs)
        labelled = f", labelled by {self.run}" if self.run else ""
        yield f"Rows: {rows:,}" + (f" in {len(runs)} runs{labelled}." if len(runs) > 1 else ".")
        if self.time:
            yield f"Time: {self.time}" + (f", in {unit} from the first row." if unit else ".")
        elif step:
            yield f"Time: steps of {step:g}."
        for role in ("states", "inputs", "targets"):
            if getattr(self, role):
                yield f"{role.title()}: {', '.join(getattr(self, role))}."
        ignored = [
            f"{name} ({why or 'not chosen'})"
            for name, why in self.ignored.items()
            if name not in self.states
        ]
        if ignored:
            yield f"Ignored: {', '.join(ignored)}."
        missing = np.sum([np.isnan(piece.x).sum(axis=0) for piece in runs], axis=0)
        counts = [f"{n:,} in {name}" for name, n in zip(self.states, missing, strict=True) if n]
        if counts:
            yield f"Missing cells: {', '.join(counts)}."
