"""Give each column of text its type, and its numbers."""

import contextlib
import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from symanntex_keras.tables.values import GROUPING, MISSING, MOMENT, NUMBER, TWO_WAY

# A column is typed by this many of its cells, spread over its length.
SAMPLE_CELLS = 1_000

_OTHER = {".": ",", ",": "."}


@dataclass(frozen=True)
class Column:
    """A column's cells by line, NaN where missing, and what they hold.

    `kind` is "numbers", "moments" (dates or clock times), "text" or "empty". `problem` says why
    the column cannot serve as numbers, which matters only if it is used.
    """

    cells: pd.Series
    kind: str
    numbers: np.ndarray
    problem: str | None = None


def type_columns(
    body: pd.DataFrame, separator: str, decimal: str | None, notes: list[str]
) -> dict[str, Column]:
    """Type every column. One whose own cells leave the decimal mark open follows the others."""
    cells = {name: body[name].mask(body[name].str.lower().isin(MISSING)) for name in body}
    for name, column in cells.items():
        if column.count() and all(cell.endswith("%") for cell in column.dropna()):
            cells[name] = column.str.rstrip("% \u00a0\u202f")
            notes.append(f"Read {name} in per cent, so 5% is 5.")
    kinds = {name: _kind(column.dropna()) for name, column in cells.items()}
    shown = {name: _mark_shown(cells[name].dropna()) for name in body if kinds[name] == "numbers"}
    marks = set(shown.values()) - {None}
    common = marks.pop() if len(marks) == 1 else None
    if "," in shown.values() and not decimal:
        notes.append("Read commas in numbers as decimal commas.")
    columns = {}
    for name, column in cells.items():
        if kinds[name] == "numbers":
            columns[name] = _numbers(name, column, decimal or shown[name] or common, separator)
        else:
            problem = f"The column {name!r} {_holds(column, kinds[name])}, not numbers."
            columns[name] = Column(column, kinds[name], np.full(len(column), np.nan), problem)
    return columns


def _holds(cells: pd.Series, kind: str) -> str:
    if kind == "empty":
        return "holds only empty cells"
    line = cells.first_valid_index()
    return f"holds text such as {cells[line]!r:.40} on line {line}"


def _kind(cells: pd.Series) -> str:
    if cells.empty:
        return "empty"
    sample = cells.iloc[:: len(cells) // SAMPLE_CELLS + 1]
    numbers = sample.str.fullmatch(NUMBER["."]) | sample.str.fullmatch(NUMBER[","])
    if numbers.mean() >= 0.5:
        return "numbers"
    return "moments" if sample.map(lambda cell: bool(MOMENT.match(cell))).mean() >= 0.5 else "text"


def _mark_shown(cells: pd.Series) -> str | None:
    """The decimal mark that most cells need, if any cell needs one."""
    sample = cells[cells.str.contains("[.,]")]
    sample = sample.iloc[:: len(sample) // SAMPLE_CELLS + 1]
    lead = sample.str.fullmatch(NUMBER["."]).sum() - sample.str.fullmatch(NUMBER[","]).sum()
    return "." if lead > 0 else "," if lead < 0 else None


def _numbers(name: str, cells: pd.Series, mark: str | None, separator: str) -> Column:
    present = cells.dropna()
    problem = None if mark else _ambiguity(name, present, separator)
    mark = mark or "."
    numbers = _floats(present, mark).reindex(cells.index).to_numpy()
    bad = cells.index[cells.notna() & ~np.isfinite(numbers)]
    if len(bad):
        cell = cells[bad[0]]
        other = NUMBER[_OTHER[mark]].fullmatch(cell) and not NUMBER[mark].fullmatch(cell)
        what = f"a number with the decimal mark {mark!r}" if other else "a finite number"
        problem = (
            f"Line {bad[0]} has {cell!r:.40} in the column {name!r}, which is not {what}. "
            "Correct it, or leave the cell empty."
        )
    return Column(cells, "numbers", numbers, problem)


def _floats(cells: pd.Series, mark: str) -> pd.Series:
    """The cells that are numbers. Python's float rounds correctly; pandas.to_numeric does not."""
    if mark == "." and not re.search(r"[^-+.0-9eE]", "".join(cells.tolist())):
        with contextlib.suppress(ValueError):
            return cells.astype(float)  # Several times as fast, for the usual column.
    valid = cells[cells.str.fullmatch(NUMBER[mark])]
    plain = str.maketrans(f"{mark}−dD", ".-ee", GROUPING + _OTHER[mark])
    return pd.Series([float(cell.translate(plain)) for cell in valid], valid.index, float)


def _ambiguity(name: str, cells: pd.Series, separator: str) -> str | None:
    two_way = cells[cells.str.fullmatch(TWO_WAY)]
    # Points group thousands only where commas are decimal, and so cannot separate the columns.
    european = separator == ";" or (separator == "\t" and len(two_way) < len(cells))
    doubtful = two_way if european else two_way[two_way.str.contains(",")]
    if doubtful.empty:
        return None
    cell = doubtful.iloc[0]
    return (
        f"Line {doubtful.index[0]} has {cell!r} in the column {name!r}, which may be "
        f"{cell.replace(',', '.')} or {cell.replace(',', '').replace('.', '')}. "
        'Name the decimal mark with decimal="." or decimal=",".'
    )
