"""One file's typed columns, read out as numbers, times or labels."""

import os

import numpy as np
import pandas as pd

from symanntex_keras.tables.columns import Column, type_columns
from symanntex_keras.tables.headings import is_calendar
from symanntex_keras.tables.layout import find_table
from symanntex_keras.tables.moments import elapsed
from symanntex_keras.tables.source import read_rows
from symanntex_keras.tables.values import MOMENT

_COMPACT_DATE = r"^((?:1[6-9]|2[01])[0-9]{2})(0[1-9]|1[0-2])([0-3][0-9])$"


class Sheet:
    """The columns of one file, the line of each row, and notes on how they were read."""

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
        rows = read_rows(path, self.notes, encoding=encoding, sheet=title)
        body = find_table(rows, self.notes)
        self.lines = body.index.to_numpy()
        self.columns = type_columns(body, rows.separator, decimal, self.notes)

    def numbers(self, names: tuple[str, ...]) -> np.ndarray:
        """The named columns (rows, names), NaN where a cell is missing."""
        values = np.empty((len(self.lines), len(names)))
        for place, column in enumerate(map(self._column, names)):
            if column.problem:
                raise ValueError(column.problem)
            values[:, place] = column.numbers
        return values

    def labels(self, name: str | None) -> np.ndarray:
        """Each row's run. A label written only on a run's first row holds for the rest."""
        if name is None:
            return np.zeros(len(self.lines))
        codes = pd.Series(pd.factorize(self._column(name).cells)[0])
        return codes.where(codes >= 0).ffill().to_numpy(float)

    def times(self, name: str, order: str | None) -> tuple[np.ndarray, str | None]:
        """A column as times (rows,), and their unit if they were converted."""
        column, partner = self._column(name), self.partner(name)
        cells = column.cells
        if partner:
            date, clock = sorted([name, partner], key=lambda part: self._form(part) != "date")
            self.notes.append(f"Joined the dates in {date} to the clock times in {clock}.")
            cells = self.columns[date].cells.ffill().str.cat(self.columns[clock].cells, sep=" ")
        elif "date" in name.casefold() and cells.dropna().str.fullmatch(_COMPACT_DATE).all():
            cells = cells.str.replace(_COMPACT_DATE, r"\1-\2-\3", regex=True)
            column = Column(cells, "moments", column.numbers)
        if column.kind == "moments" and cells.notna().any():
            return elapsed(cells, order, self.notes)
        times = self.numbers((name,))[:, 0]
        self._refuse_calendar(name)
        return times, None

    def partner(self, name: str | None) -> str | None:
        """The column of clock times that goes with a column of dates, or the reverse."""
        wanted = {"date": "clock", "clock": "date"}.get(self._form(name) if name else "")
        return next((other for other in self.columns if self._form(other) == wanted), None)

    def check_order(self, name: str, times: np.ndarray, rows: np.ndarray) -> None:
        """Refuse a run whose time goes backwards, quoting the file."""
        backwards = np.flatnonzero(times[rows][1:] < times[rows][:-1])
        if backwards.size:
            before, after = self.lines[rows[backwards[0] : backwards[0] + 2]]
            parts = [self.columns[part].cells for part in (name, self.partner(name)) if part]
            was, now = (" ".join(str(cells[line]) for cells in parts) for line in (before, after))
            raise ValueError(
                f"Times must not go backwards within a run, but {name!r} goes from {was} to {now} "
                f"at line {after}. Sort the rows, name a column of run labels with run=, "
                "or name another time column with time=."
            )

    def _column(self, name: str) -> Column:
        if name not in self.columns:
            raise ValueError(
                f"There is no column {name!r}, which the first file has. Give every file the same "
                "header, or choose the columns that they share with states=."
            )
        return self.columns[name]

    def _form(self, name: str) -> str:
        """Whether a column has only a "date" or only a "clock"; empty for any other."""
        column = self._column(name)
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
