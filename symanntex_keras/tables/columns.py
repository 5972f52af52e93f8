"""Give each column of text its type, and its numbers."""

import contextlib
import re
import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from symanntex_keras.tables.values import GROUPING, MISSING, MOMENT, NUMBER, TWO_WAY

# A column is typed by this many of its cells, spread over its length.
SAMPLE_CELLS = 1_000
# A label is a slip for a like one that is this many times as common. AA and Aa may both be meant.
USUAL = 3

_OTHER = {".": ",", ",": "."}


@dataclass(frozen=True)
class Column:
    """A column's cells, indexed by line and NaN where missing, and what they hold.

    `kind` is "numbers", "moments" (dates or clock times), "text" or "empty". `doubt` is a question
    about the decimal mark, which matters only if the column is used.
    """

    name: str
    cells: pd.Series
    kind: str
    numbers: np.ndarray
    mark: str = "."
    doubt: str | None = None

    @property
    def problem(self) -> str | None:
        """Why the column cannot serve as numbers."""
        bad = self.cells[self.cells.notna().to_numpy() & ~np.isfinite(self.numbers)]
        if bad.empty:
            empty = f"The column {self.name!r} holds only empty cells, not numbers."
            return self.doubt if self.kind == "numbers" else empty
        line, cell = bad.index[0], bad.iloc[0]
        if self.kind != "numbers":
            return (
                f"The column {self.name!r} holds text such as {cell!r:.40} on line {line}, "
                "not numbers."
            )
        other = NUMBER[_OTHER[self.mark]].fullmatch(cell) and not NUMBER[self.mark].fullmatch(cell)
        what = f"a number with the decimal mark {self.mark!r}" if other else "a finite number"
        return (
            f"Line {line} has {cell!r:.40} in the column {self.name!r}, which is not {what}. "
            "Correct it, or leave the cell empty."
        )

    def take(self, rows: np.ndarray) -> "Column":
        """The rows at these positions. Position -1 gives an empty cell."""
        numbers = np.where(rows >= 0, self.numbers[rows], np.nan)
        return replace(self, cells=self.cells.iloc[rows].where(rows >= 0), numbers=numbers)

    def codes(self) -> np.ndarray:
        """A number for each row's label, or -1 above the first. A label holds until the next."""
        labels = self.cells if self.problem else pd.Series(self.numbers)
        return pd.factorize(labels.ffill())[0]


Columns = Mapping[str, Column]


def type_columns(
    body: pd.DataFrame, separator: str, decimal: str | None, notes: list[str]
) -> dict[str, Column]:
    """Type every column. One whose own cells leave the decimal mark open follows the others."""
    cells = {name: body[name].mask(body[name].str.lower().isin(MISSING)) for name in body}
    for name, column in cells.items():
        present = column.dropna()
        if all(cell.endswith("%") or cell == "0" for cell in present) and (present != "0").any():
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
            for line, cell in column[columns[name].numbers < 0].items():
                if cell.endswith((")", "-", "−")):
                    notes.append(f"Read {cell} in {name}, line {line}, and its like as negative.")
                    break
        else:
            column = _respelled(name, column, notes) if kinds[name] == "text" else column
            columns[name] = Column(name, column, kinds[name], np.full(len(column), np.nan))
    return columns


def _respelled(name: str, cells: pd.Series, notes: list[str]) -> pd.Series:
    """Give a label that was typed in another case or width its usual spelling."""
    counts, usual, slips = cells.value_counts(), dict[str, str](), {}
    for label, count in counts.iloc[:SAMPLE_CELLS].items():
        key = " ".join(unicodedata.normalize("NFKC", label).casefold().rstrip(".").split())
        if counts[usual.setdefault(key, label)] >= USUAL * count:
            slips[label] = usual[key]
            notes.append(f"Took {label!r:.40} in {name} for {usual[key]!r:.40}.")
    return cells.replace(slips) if slips else cells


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
    doubt = None if mark else _ambiguity(name, present, separator)
    numbers = _floats(present, mark or ".").reindex(cells.index).to_numpy()
    return Column(name, cells, "numbers", numbers, mark or ".", doubt)


def _floats(cells: pd.Series, mark: str) -> pd.Series:
    """The cells that are numbers. Python's float rounds correctly; pandas.to_numeric does not."""
    if mark == "." and not re.search(r"[^-+.0-9eE]", "".join(cells.tolist())):
        with contextlib.suppress(ValueError):
            return cells.astype(float)  # Several times as fast, for the usual column.
    valid = cells[cells.str.fullmatch(NUMBER[mark])]
    plain = str.maketrans(f"{mark}−dD)", ".-ee-", f"({GROUPING}{_OTHER[mark]}")
    texts = (cell.translate(plain) for cell in valid)
    numbers = [-float(text[:-1]) if text.endswith("-") else float(text) for text in texts]
    return pd.Series(numbers, valid.index, float)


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
