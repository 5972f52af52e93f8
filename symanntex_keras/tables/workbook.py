"""From an .xlsx workbook to rows of cells, written as a text file would have them."""

import datetime
import io
import re
import warnings
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import openpyxl
from openpyxl.styles.numbers import is_date_format
from openpyxl.utils.cell import coordinate_to_tuple, range_boundaries
from openpyxl.utils.datetime import from_excel

from symanntex_keras.tables.markup import Markup, read_markup
from symanntex_keras.tables.merged import Span, join_headings
from symanntex_keras.tables.moments import DAY, duration_text
from symanntex_keras.tables.source import COMMENT, SAMPLE_LINES, Rows, check_cells
from symanntex_keras.tables.values import TWO_WAY, UNCALCULATED, is_missing, is_value, narrowed

# A time is stored as days since 1900. From this many on it is a date, however it is shown.
FIRST_DATE = 10_000
# A stored number has sixteen digits, which for a date is about a microsecond.
STORED_PRECISION = 3e-16

_LITERALS = re.compile(r'"[^"]*"|\\.|\[(?![hms]+\])[^\]]*\]')


def workbook_rows(contents: bytes, notes: list[str], sheet: str | None) -> Rows:
    with _reading():
        parts = read_markup(contents)
        page = _open_page(contents, notes, sheet)
        markup = parts[page._worksheet_path]
        spans = [
            Span(top, bottom, left - 1, right - 1)
            for left, top, right, bottom in map(range_boundaries, markup.merged)
        ]
    rows = Rows()
    for line, cells in enumerate(_page_cells(page, markup), start=1):
        mark = COMMENT.match(cells[0]) if cells and not any(cells[1:]) else None
        if mark and not is_missing(cells[0]):
            rows.comments[line] = cells[0][mark.end() :]
        else:
            rows.add(line, cells)
    join_headings(rows, spans)
    return rows


@contextmanager
def _reading() -> Iterator[None]:
    try:
        yield
    except Exception as error:  # A damaged workbook fails in zipfile, zlib, XML or openpyxl.
        reason = str(error).rstrip(".")
        raise ValueError(f"It cannot be read as an .xlsx workbook: {reason}.") from None


def _open_page(contents: bytes, notes: list[str], sheet: str | None) -> Any:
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
    hidden = {title for title, page in pages.items() if page.sheet_state != "visible"}
    title = sheet or max(pages, key=lambda title: (_has_numbers(pages[title]), title not in hidden))
    if len(pages) > 1 and sheet is None:
        named = {each: repr(each) + " (hidden)" * (each in hidden) for each in pages}
        others = ", ".join(named[other] for other in pages if other != title)
        notes.append(f"Read the sheet {named[title]}, not {others}. Choose another with sheet=.")
    return pages[title]


def _page_cells(page: Any, markup: Markup) -> Iterator[list[str]]:
    with _reading():
        uncalculated, count = defaultdict(list), 0
        for line, column in map(coordinate_to_tuple, markup.uncalculated):
            uncalculated[line].append(column - 1)
        for line, row in enumerate(page.iter_rows(), start=1):
            # One cell at the far right makes openpyxl fill the row up to it.
            check_cells(count := count + len(row))
            cells = ["" if c.value is None else _cell_text(c, page.parent.epoch) for c in row]
            for column in uncalculated.get(line, ()):
                cells[column] = cells[column] or UNCALCULATED
            yield cells


def _has_numbers(page: Any) -> bool:
    rows = page.iter_rows(max_row=SAMPLE_LINES, values_only=True)
    return sum(any(is_value(str(value)) for value in row) for row in rows) > 2


def _cell_text(cell: Any, epoch: datetime.datetime) -> str:
    value = cell.value
    if isinstance(value, datetime.timedelta):
        return duration_text(value.total_seconds())
    if type(value) not in (int, float):
        return narrowed(str(value).strip())
    shown = _LITERALS.sub("", cell.number_format).lower()
    if is_date_format(shown) and (value >= 0 or "y" not in shown):
        return _moment_text(value, "y" in shown and value >= 1, epoch)
    text, sign = (f"{100 * value:.15g}", "%") if "%" in shown else (str(value), "")
    # A stored 1.234 would read as ambiguous text. Appending an exponent settles its decimal mark.
    return text + "e0" * bool(TWO_WAY.fullmatch(text)) + sign


def _moment_text(serial: float, dated: bool, epoch: datetime.datetime) -> str:
    days = int(serial) if dated or serial >= FIRST_DATE else 0
    exact = (serial - days) * DAY
    roundings = (round(exact, digits) for digits in range(10))
    near = STORED_PRECISION * abs(serial) * DAY
    seconds = next((short for short in roundings if abs(short - exact) <= near), exact)
    if not days:
        return duration_text(seconds)
    date = from_excel(days, epoch).date().isoformat()
    return f"{date} {duration_text(seconds)}" if seconds else date
