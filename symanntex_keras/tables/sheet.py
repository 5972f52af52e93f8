"""One file's typed columns, read out as numbers or times."""

import os
from collections.abc import Iterable
from dataclasses import replace

import numpy as np
import pandas as pd

from symanntex_keras.tables.arrays import array_grid, array_reader
from symanntex_keras.tables.columns import Column, type_columns
from symanntex_keras.tables.decoding import decode
from symanntex_keras.tables.headings import is_calendar, is_row_names, split_unit
from symanntex_keras.tables.layout import Grid, find_table
from symanntex_keras.tables.moments import DAY, elapsed
from symanntex_keras.tables.source import read_bytes, text_rows
from symanntex_keras.tables.values import MOMENT

_COMPACT_DATE = r"^((?:1[6-9]|2[01])[0-9]{2})(0[1-9]|1[0-2])([0-3][0-9])$"


class Sheet:
    """The columns of one file, the line of each row, and notes on how they were read.

    Attributes:
        units: Labels from the headings or the row below them, by column.
        index: The column of row names, if there is one.
        time: The time column, once it is known. It then holds numbers.
        time_unit: "seconds" or "days" if those were made from dates or clock times.
        subject: The column that labels the rows of what was a wide table.
    """

    def __init__(
        self,
        path: str | os.PathLike,
        *,
        decimal: str | None,
        encoding: str | None,
        title: str | None,
    ) -> None:
        self.path = path
        self.notes: list[str] = []
        grid = _read_grid(read_bytes(path), self.notes, encoding, title)
        self.lines = grid.body.index.to_numpy()
        self.columns = type_columns(grid.body, grid.separator, decimal, self.notes)
        headed = {name: split_unit(name)[1] for name in self.columns}
        self.units = {name: unit for name, unit in headed.items() if unit} | grid.units
        unnamed = next(iter(self.columns)) if grid.indexed else None
        self.index = next(filter(is_row_names, self.columns), unnamed)
        self.time: str | None = None
        self.time_unit: str | None = None
        self.subject: str | None = None
        self._moments: pd.Series | None = None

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
        rows = np.flatnonzero(kept)
        self.replace({key: each.take(rows) for key, each in self.columns.items()}, self.lines[rows])

    def numbers(self, names: tuple[str, ...], used: np.ndarray) -> np.ndarray:
        """The named columns (rows, names), NaN where missing. Rows not `used` may hold anything."""
        values = np.empty((len(self.lines), len(names)))
        for place, column in enumerate(map(self.column, names)):
            if problem := column.take(used).problem:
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
        elif column.problem:
            raise ValueError(column.problem)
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


def _read_grid(contents: bytes, notes: list[str], encoding: str | None, title: str | None) -> Grid:
    """Formats are told apart by their contents, since names mislead."""
    if reader := array_reader(contents):
        return array_grid(contents, reader, notes, title)
    if contents.startswith(b"PK\x03\x04"):
        from symanntex_keras.tables.workbook import workbook_rows  # openpyxl is slow to import.

        return find_table(workbook_rows(contents, notes, title), notes)
    return find_table(text_rows(decode(contents, notes, encoding)), notes)
