"""One file's typed columns, read out as numbers or times."""

import os
import re
from collections.abc import Iterable
from dataclasses import replace

import numpy as np
import pandas as pd

from symanntex_keras.tables.arrays import array_grids, array_reader
from symanntex_keras.tables.columns import Column, type_columns
from symanntex_keras.tables.decoding import decode
from symanntex_keras.tables.headings import is_calendar, is_row_names, split_unit
from symanntex_keras.tables.layout import Grid, describe_lines, find_table
from symanntex_keras.tables.moments import DAY, elapsed
from symanntex_keras.tables.sections import find_sections
from symanntex_keras.tables.source import read_bytes, refuse_other_formats, text_rows
from symanntex_keras.tables.values import MOMENT

_COMPACT_DATE = r"^((?:1[6-9]|2[01])[0-9]{2})(0[1-9]|1[0-2])([0-3][0-9])$"


class Sheet:
    """The columns of one file, the line of each row, and notes on how they were read.

    Attributes:
        units: Labels from the headings or the row below them, by column.
        index: The column of row names, if there is one.
        time: The time column, once it is known. It then holds numbers.
        time_unit: "seconds" or "days" if those were made from dates or clock times.
        labels: The columns that label runs, where the layout itself says so; `variable` likewise
            names the states of a long table, and `states` are the only ones.
        input_kinds: The inputs that the layout names, with what they do between rows.
        roles: The columns whose part is settled, and which are no variables, such as flags.
        ignored: The columns that the layout shows to be of no use, with the reason.
    """

    def __init__(
        self, path: str | os.PathLike, grid: Grid, notes: list[str], decimal: str | None
    ) -> None:
        self.name = ": ".join(filter(None, [os.fspath(path), grid.label]))
        self.notes, self.above = notes, grid.above
        self.lines = grid.body.index.to_numpy()
        self.columns = type_columns(grid.body, grid.separator, decimal, self.notes)
        headed = {name: split_unit(name)[1] for name in self.columns}
        self.units = {name: unit for name, unit in headed.items() if unit} | grid.units
        unnamed = next(iter(self.columns)) if grid.indexed else None
        self.index = next(filter(is_row_names, self.columns), unnamed)
        self.time: str | None = None
        self.time_unit: str | None = None
        self.labels: tuple[str, ...] = ()
        self.variable: str | None = None
        self.states: tuple[str, ...] = ()
        self.input_kinds: dict[str, str] = {}
        self.roles: dict[str, str] = {}
        self.ignored: dict[str, str] = {}
        self._places = {name: place for place, name in enumerate(self.columns, start=1)}
        self._moments: pd.Series | None = None

    @property
    def open(self) -> dict[str, Column]:
        """The columns that may yet be variables."""
        settled = self.roles | self.ignored
        return {name: column for name, column in self.columns.items() if name not in settled}

    def heading(self, name: str) -> str:
        """A column's name without the number that we, or pandas, give a heading that recurs."""
        stem = re.sub(rf"(?:_{self._places.get(name)}|\.[0-9]+)$", "", name)
        return stem if stem in self._places else name

    def ignore(self, name: str, why: str) -> None:
        self.ignored[name] = why

    def add(self, column: Column, name: str | None = None) -> str:
        """Append a column under its own name or another, and return the name that was free."""
        name = name or column.name
        while name in self.columns:
            name += "_"
        self.columns[name] = column
        return name

    def take(self, rows: np.ndarray) -> None:
        self.replace({key: each.take(rows) for key, each in self.columns.items()}, self.lines[rows])

    def skip(self, marked: np.ndarray, why: str) -> None:
        if marked.all():
            raise ValueError(f"No row is left, since each is skipped: {why}.")
        if marked.any():
            self.notes.append(f"Skipped {describe_lines(self.lines[marked].tolist())}: {why}.")
            self.take(np.flatnonzero(~marked))

    def replace(self, columns: dict[str, Column], lines: np.ndarray) -> None:
        self.columns, self.lines = columns, lines

    def keep(self, name: str, values: Iterable[object]) -> None:
        """Keep the rows in which a column has one of these values, as text or as a number."""
        column = self.column(name)
        labels, texts = column.cells.ffill(), [str(value).strip() for value in values]
        numbers = pd.to_numeric(pd.Series(texts), errors="coerce").dropna()
        kept = labels.isin(texts) | pd.Series(column.numbers, labels.index).ffill().isin(numbers)
        if not kept.any():
            some = labels.dropna().unique()
            shown = ", ".join(f"{label:.40}" for label in some[:12]) + ", ..." * (len(some) > 12)
            raise ValueError(f"No row has {' or '.join(texts)} in {name!r}, which holds {shown}.")
        self.notes.append(
            f"Kept the {kept.sum():,} of {len(kept):,} rows where {name} is {' or '.join(texts)}."
        )
        self.take(np.flatnonzero(kept))

    def numbers(
        self, names: tuple[str, ...], used: np.ndarray, measured: bool = False
    ) -> np.ndarray:
        """The named columns (rows, names), NaN where missing. Rows not `used` may hold anything."""
        values = np.empty((len(self.lines), len(names)))
        for place, column in enumerate(map(self.column, names)):
            own = column.take(used)
            if problem := own.problem if measured else own.inexact:
                raise ValueError(problem)
            values[:, place] = column.numbers
        return values

    def set_time(self, name: str, order: str | None) -> None:
        """Make a column the time, in numbers. A date and a clock time become one column."""
        column, partner = self.column(name), self._partner(name)
        cells, dated = column.cells, column.kind == "moments"
        if partner:
            date, clock = sorted([name, partner], key=lambda part: self._form(part) != "date")
            self.notes.append(f"Joined the dates in {date} to the clock times in {clock}.")
            cells = self.columns[date].cells.ffill().str.cat(self.columns[clock].cells, sep=" ")
            del self.columns[partner]
        elif "date" in name.casefold() and cells.dropna().str.fullmatch(_COMPACT_DATE).all():
            cells, dated = cells.str.replace(_COMPACT_DATE, r"\1-\2-\3", regex=True), True
        if dated and cells.notna().any():
            times, self.time_unit = elapsed(cells, order, self.notes)
            self.columns[name] = replace(column, cells=cells, kind="numbers", numbers=times)
            self._moments = cells.dropna()
        elif column.inexact:
            raise ValueError(column.inexact)
        else:
            self._refuse_calendar(name)
        self.time = name

    def time_of(self, moment: float | str, order: str | None) -> float:
        """A time that the user gave, as a number or written as the file's own dates are."""
        if self._moments is None or not MOMENT.match(str(moment)):
            number = pd.to_numeric(str(moment), errors="coerce")
            if np.isnan(number):
                raise ValueError(
                    f"{moment!r} is not a time. Give a number, or a date like its own."
                )
            return float(number)
        try:
            cells = pd.Series([*self._moments, str(moment)], dtype=object)
            times, unit = elapsed(cells, order, [])
        except ValueError:
            example = self._moments.iloc[0]
            raise ValueError(f"Write {moment!r} as the file's times are, like {example}.") from None
        return float(times[-1]) / (1 if unit == self.time_unit else DAY)

    def _partner(self, name: str) -> str | None:
        """The column of clock times that goes with a column of dates, or the reverse."""
        wanted = {"date": "clock", "clock": "date"}.get(self._form(name))
        return next((other for other in self.columns if self._form(other) == wanted), None)

    def check_order(self, rows: np.ndarray) -> None:
        """Refuse a run whose time goes backwards, quoting the file."""
        if self.time is None:
            return
        time = self.columns[self.time].take(rows)
        for row in np.flatnonzero(time.numbers[1:] < time.numbers[:-1])[:1]:
            name, (was, now), after = (
                self.time,
                time.cells.iloc[row : row + 2],
                self.lines[rows][row + 1],
            )
            raise ValueError(
                f"Times must not go backwards within a run, but {name!r} goes from {was} to {now} "
                f"at line {after}. Sort the rows, name a column of run labels with run=, "
                "or name another time column with time=."
            )

    def column(self, name: str) -> Column:
        if name not in self.columns:
            raise ValueError(
                f"There is no column {name!r}, which the first file has. Give every file the same "
                "header, or choose the columns that they share with states=."
            )
        return self.columns[name]

    def _form(self, name: str) -> str:
        """Whether a column has only a "date" or only a "clock"; empty for any other."""
        column = self.column(name)
        if column.kind != "moments":
            return ""
        matches = [match for match in map(MOMENT.match, column.cells.dropna()[:100]) if match]
        dated, clocked = (any(match[part] for match in matches) for part in ("date", "first"))
        return "" if dated == clocked else "date" if dated else "clock"

    def _refuse_calendar(self, name: str) -> None:
        """Years that repeat beside a column of months would be read as replicates."""
        others = [other for other in self.columns if other != name and is_calendar(other)]
        if is_calendar(name) and self.columns[name].cells.dropna().duplicated().any():
            for other in others:
                if self.columns[other].cells.nunique() > 1:
                    raise ValueError(
                        f"The time is split over the columns {name!r} and {other!r}. Join them "
                        "into a date like 2022-03-14, or give the time between rows with step=."
                    )


def read_sheets(
    path: str | os.PathLike, *, decimal: str | None, encoding: str | None, title: str | None
) -> list[Sheet]:
    """The table in a file, or each of them where it keeps its runs apart."""
    notes: list[str] = []
    grids = _read_grids(read_bytes(path), notes, encoding, title)
    return [Sheet(path, grid, [] if n else notes, decimal) for n, grid in enumerate(grids)]


def _read_grids(
    contents: bytes, notes: list[str], encoding: str | None, title: str | None
) -> list[Grid]:
    """Formats are told apart by their contents, since names mislead."""
    refuse_other_formats(contents)
    if reader := array_reader(contents):
        return array_grids(contents, reader, notes, title)
    if contents.startswith(b"PK\x03\x04"):
        from symanntex_keras.tables.workbook import workbook_rows  # openpyxl is slow to import.

        rows = workbook_rows(contents, notes, title)
    else:
        rows = text_rows(decode(contents, notes, encoding))
    grids = [find_table(section, notes) for section in find_sections(rows, notes)]
    if len(grids) == 1:
        return grids
    return [replace(grid, label=f"segment {n}") for n, grid in enumerate(grids, start=1)]
