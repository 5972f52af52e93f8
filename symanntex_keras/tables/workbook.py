"""From an .xlsx workbook to rows of cells, written as a text file would have them."""

import datetime
import io
import re
import warnings
from collections.abc import Iterator
from typing import Any

import openpyxl
from openpyxl.styles.numbers import is_date_format
from openpyxl.utils.datetime import from_excel

from symanntex_keras.tables.moments import DAY, duration_text
from symanntex_keras.tables.source import COMMENT, SAMPLE_LINES, Rows
from symanntex_keras.tables.values import TWO_WAY, is_missing, is_value, narrowed

# A time is stored as days since 1900. From this many on it is a date, however it is shown.
FIRST_DATE = 10_000
# A stored number has sixteen digits, which for a date is about a microsecond.
STORED_PRECISION = 3e-16

_LITERALS = re.compile(r'"[^"]*"|\\.|\[(?![hms]+\])[^\]]*\]')


def workbook_rows(contents: bytes, notes: list[str], sheet: str | None) -> Rows:
    rows = Rows()
    for line, cells in enumerate(_sheet_cells(contents, notes, sheet), start=1):
        mark = COMMENT.match(cells[0]) if cells and not any(cells[1:]) else None
        if mark and not is_missing(cells[0]):
            rows.comments[line] = cells[0][mark.end() :]
        else:
            rows.add(line, cells)
    return rows


def _sheet_cells(contents: bytes, notes: list[str], sheet: str | None) -> Iterator[list[str]]:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # openpyxl warns of styles that it does not know.
            book = openpyxl.load_workbook(io.BytesIO(contents), read_only=True, data_only=True)
        # openpyxl would round times to milliseconds. This is its only way to give what is stored.
        book._date_formats = set()
        pages = {page.title: page for page in book.worksheets}
        for page in pages.values():
            page.reset_dimensions()  # Some programs write a wrong size, which would cut rows off.
        if sheet is not None and sheet not in pages:
            raise ValueError(f"it has no sheet {sheet!r}, only {', '.join(map(repr, pages))}")
        title = sheet or max(pages, key=lambda title: _has_numbers(pages[title]))
        if len(pages) > 1 and sheet is None:
            others = ", ".join(repr(other) for other in pages if other != title)
            notes.append(f"Read the sheet {title!r}, not {others}. Choose another with sheet=.")
        for row in pages[title].iter_rows():
            yield [_cell_text(cell, book.epoch) for cell in row]
    except Exception as error:  # A damaged workbook fails in zipfile, zlib, XML or openpyxl.
        raise ValueError(f"It cannot be read as an .xlsx workbook: {error}.") from None


def _has_numbers(page: Any) -> bool:
    rows = page.iter_rows(max_row=SAMPLE_LINES, values_only=True)
    return sum(any(is_value(str(value)) for value in row) for row in rows) > 2


def _cell_text(cell: Any, epoch: datetime.datetime) -> str:
    value = cell.value
    if isinstance(value, datetime.timedelta):
        return duration_text(value.total_seconds())
    if type(value) not in (int, float):
        return "" if value is None else narrowed(str(value).strip())
    shown = _LITERALS.sub("", cell.number_format).lower()
    if is_date_format(shown) and value >= 0:
        return _moment_text(value, "y" in shown and value >= 1, epoch)
    text, sign = (f"{100 * value:.15g}", "%") if "%" in shown else (str(value), "")
    # A stored number has no convention to guess, and an exponent says so.
    return text + "e0" * bool(TWO_WAY.fullmatch(text)) + sign


def _moment_text(serial: float, dated: bool, epoch: datetime.datetime) -> str:
    days = int(serial) if dated or serial >= FIRST_DATE else 0
    exact = (serial - days) * DAY
    roundings = (round(exact, digits) for digits in range(10))
    near = STORED_PRECISION * serial * DAY
    seconds = next((short for short in roundings if abs(short - exact) <= near), exact)
    if not days:
        return duration_text(seconds)
    date = from_excel(days, epoch).date().isoformat()
    return f"{date} {duration_text(seconds)}" if seconds else date
