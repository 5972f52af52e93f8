"""Give each column of text its type, and its numbers."""

import contextlib
import re
import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass, replace
from operator import itemgetter
from typing import NamedTuple

import numpy as np
import pandas as pd

from symanntex_keras.tables.values import (
    BELOW_LIMIT,
    GROUPING,
    MISSING,
    MOMENT,
    NUMBER,
    TWO_WAY,
    UNCALCULATED,
    upper_limit,
    with_bar,
)

# A column is typed by this many of its cells, spread over its length.
SAMPLE_CELLS = 1_000
# A label is taken for a typo of one that differs only in case or spacing and is this many times as
# common. Otherwise both may be meant, as the genotypes AA and Aa are.
TYPO_RATIO = 3

_PER_CENT = "% \u00a0\u202f"
# Signs of a limit or an error bar. A column with none of them need not be parsed cell by cell.
_SIGNS = ("<", "≤", "＜", "±", "+-", "+/-")
_OTHER = {".": ",", ",": "."}


@dataclass(frozen=True)
class Column:
    """A column's cells, indexed by line and NaN where missing, and what they hold.

    `kind` is "numbers", "moments" (dates or clock times), "text" or "empty". `doubt` is a question
    about the decimal mark, which matters only if the column is used. `sigma` has any error bars.
    `below` marks the cells that are below a limit, whose number is that limit if it is known.
    """

    name: str
    cells: pd.Series
    kind: str
    numbers: np.ndarray
    mark: str = "."
    doubt: str | None = None
    per_cent: bool = False
    sigma: np.ndarray | None = None
    below: np.ndarray | None = None

    @property
    def bars(self) -> np.ndarray:
        return np.full(len(self.numbers), np.nan) if self.sigma is None else self.sigma

    @property
    def is_below(self) -> np.ndarray:
        return np.zeros(len(self.numbers), bool) if self.below is None else self.below

    @property
    def problem(self) -> str | None:
        """Why the column cannot serve as numbers."""
        unknown = self.is_below & np.isnan(self.numbers)
        bad = self.cells[self.cells.notna().to_numpy() & ~(np.isfinite(self.numbers) | unknown)]
        if bad.empty:
            empty = f"The column {self.name!r} holds only empty cells, not numbers."
            return self.doubt if self.kind == "numbers" else empty
        line, cell = bad.index[0], bad.iloc[0]
        if cell == UNCALCULATED:
            return (
                f"Line {line} has a formula in the column {self.name!r} whose value is not stored. "
                "Open the workbook in a spreadsheet program and save it, which stores them."
            )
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

    @property
    def inexact(self) -> str | None:
        """Why the column cannot be a time or an input, which must not have cells below a limit."""
        for line, cell in self.cells[self.is_below].items():
            return (
                f"Line {line} has {cell!r:.40} in the column {self.name!r}, but only what is "
                "measured can be below a limit. Give a number there."
            )
        return self.problem

    def take(self, rows: np.ndarray, lines: np.ndarray | None = None) -> "Column":
        """The rows at these positions, as other lines if given. Position -1 gives an empty cell."""
        there = rows >= 0
        cells = self.cells.iloc[rows].where(there)
        return replace(
            self,
            cells=cells if lines is None else cells.set_axis(lines),
            numbers=np.where(there, self.numbers[rows], np.nan),
            sigma=None if self.sigma is None else np.where(there, self.sigma[rows], np.nan),
            below=None if self.below is None else there & self.below[rows],
        )

    def codes(self) -> np.ndarray:
        """A number for each row's label, or -1 above the first. A label holds until the next."""
        labels = self.cells if self.inexact else pd.Series(self.numbers)
        return pd.factorize(labels.ffill())[0]


Columns = Mapping[str, Column]


def computed(name: str, numbers: np.ndarray, lines: np.ndarray) -> Column:
    """A column of numbers that the file does not have."""
    cells = pd.Series([f"{number:.15g}" for number in numbers], lines, object)
    return Column(name, cells, "numbers", numbers)


def stacked(parts: list[Column]) -> Column:
    """Columns of numbers, one below the other."""
    barred = any(part.sigma is not None for part in parts)
    return replace(
        parts[0],
        name=f"{parts[0].name} to {parts[-1].name}",
        kind="numbers",
        cells=pd.concat([part.cells for part in parts]),
        numbers=np.concatenate([part.numbers for part in parts]),
        doubt=next((part.doubt for part in parts if part.doubt), None),
        sigma=np.concatenate([part.bars for part in parts]) if barred else None,
        below=np.concatenate([part.is_below for part in parts]),
    )


class _Parts(NamedTuple):
    """A column's cells, and the same without their error bars and signs of a limit."""

    written: pd.Series
    plain: pd.Series
    bars: pd.Series | None = None
    below: np.ndarray | None = None


def type_columns(
    body: pd.DataFrame, separator: str, decimal: str | None, notes: list[str]
) -> dict[str, Column]:
    """Type every column. Where the decimal mark is ambiguous, the other columns decide it."""
    parts = {name: _parts(body[name]) for name in body}
    cells, per_cent = {name: each.plain for name, each in parts.items()}, set()
    for name, column in cells.items():
        present = column.dropna()
        if all(cell.endswith("%") or cell == "0" for cell in present) and (present != "0").any():
            cells[name] = column.str.rstrip(_PER_CENT)
            per_cent.add(name)
            notes.append(f"Read {name} in per cent, so 5% is 5.")
    kinds = {name: _kind(column.dropna()) for name, column in cells.items()}
    kinds |= {n: "numbers" for n in body if kinds[n] == "empty" and parts[n].below is not None}
    shown = {
        name: _mark_shown(pd.concat([cells[name], parts[name].bars]).dropna())
        for name in body
        if kinds[name] == "numbers"
    }
    marks = set(shown.values()) - {None}
    common = marks.pop() if len(marks) == 1 else None
    if "," in shown.values() and not decimal:
        notes.append("Read commas in numbers as decimal commas.")
    columns = {}
    for name, column in cells.items():
        if kinds[name] == "numbers":
            numbers = _numbers(name, column, decimal or shown[name] or common, separator)
            columns[name] = _qualified(replace(numbers, per_cent=name in per_cent), parts[name])
            for line, cell in column[columns[name].numbers < 0].items():
                if cell.endswith((")", "-", "−")):
                    notes.append(f"Read {cell} in {name}, line {line}, and its like as negative.")
                    break
            if parts[name].bars is not None:
                notes.append(f"Error bars: the numbers after ± in {name}.")
        else:
            column = parts[name].written
            column = _respelled(name, column, notes) if kinds[name] == "text" else column
            columns[name] = Column(name, column, kinds[name], np.full(len(column), np.nan))
    return columns


def _parts(cells: pd.Series) -> _Parts:
    lower = cells.str.lower()
    cells = cells.mask(lower.isin(MISSING))
    text = "\n".join(lower.tolist())
    if not any(sign in text for sign in _SIGNS) and not lower.isin(BELOW_LIMIT).any():
        return _Parts(cells, cells)
    pairs, limits = (
        cells.map(part, na_action="ignore").astype(object) for part in (with_bar, upper_limit)
    )
    barred, below = pairs.notna(), limits.notna()
    values, bars = (
        pairs.map(itemgetter(place), na_action="ignore").astype(object) for place in (0, 1)
    )
    plain = cells.mask(barred, values).mask(below, limits.mask(limits == ""))
    return _Parts(
        cells, plain, bars if barred.any() else None, below.to_numpy() if below.any() else None
    )


def _qualified(column: Column, parts: _Parts) -> Column:
    """The column with its error bars and its limits. `3 ± 5%` is 3 ± 0.15."""
    if parts.bars is None and parts.below is None:
        return column
    sigma = None
    if parts.bars is not None:
        bars = parts.bars.dropna().astype(str)
        sigma = (
            _floats(bars.str.rstrip(_PER_CENT), column.mark).reindex(parts.bars.index).to_numpy()
        )
        relative = (bars.str.endswith("%") & (not column.per_cent)).reindex(
            parts.bars.index, fill_value=False
        )
        with np.errstate(all="ignore"):
            sigma = np.where(relative, sigma * np.abs(column.numbers) / 100, sigma)
        # A cell whose bar cannot be read is reported as any other that is no number.
        unread = parts.bars.notna().to_numpy() & ~((sigma >= 0) & np.isfinite(sigma))
        column = replace(column, numbers=np.where(unread, np.nan, column.numbers))
    below = parts.below
    if below is not None:
        below = below & (parts.plain.isna().to_numpy() | np.isfinite(column.numbers))
    return replace(column, cells=parts.written, sigma=sigma, below=below)


def _respelled(name: str, cells: pd.Series, notes: list[str]) -> pd.Series:
    """Give a label that was typed in another case or width its usual spelling."""
    counts, usual, typos = cells.value_counts(), dict[str, str](), {}
    for label, count in counts.iloc[:SAMPLE_CELLS].items():
        key = " ".join(unicodedata.normalize("NFKC", label).casefold().rstrip(".").split())
        if counts[usual.setdefault(key, label)] >= TYPO_RATIO * count:
            typos[label] = usual[key]
            notes.append(f"Took {label!r:.40} in {name} for {usual[key]!r:.40}.")
    return cells.replace(typos) if typos else cells


def _kind(cells: pd.Series) -> str:
    if cells.empty:
        return "empty"
    sample = cells.iloc[:: len(cells) // SAMPLE_CELLS + 1]
    numbers = sample.str.fullmatch(NUMBER["."]) | sample.str.fullmatch(NUMBER[","])
    if (numbers | (sample == UNCALCULATED)).mean() >= 0.5:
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
