"""From a file's bytes to rows of cells, whatever the encoding, separator or format."""

import codecs
import csv
import datetime
import io
import os
import re
import warnings
import zipfile
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any

import openpyxl

from symanntex_keras.tables.values import TWO_WAY, is_missing, is_value

# Room for a million rows of twenty states at full precision.
MAX_BYTES = 500_000_000
MAX_CELLS = 25_000_000
MAX_LINES = 5_000_000
# The search is meant for tens of states; an instrument may log a few hundred channels.
MAX_COLUMNS = 1_000
MAX_LINE_LENGTH = 100 * MAX_COLUMNS
# The separator is judged on this many lines from the end, and on this much of each.
SAMPLE_LINES = 100
SAMPLE_LENGTH = 2_000
# Spaces also split dates and labels, so they have to explain clearly more than a real separator.
SEPARATORS = {"\t": 1.0, ";": 1.0, "|": 1.0, ",": 1.0, " ": 0.7}

_COMMENT = re.compile(r"\s*(?:#+|%+|//)")
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}


@dataclass
class Rows:
    """The rows that are not empty, each with its line number, and the comments by line."""

    separator: str = ""
    cells: list[list[str]] = field(default_factory=list)
    lines: list[int] = field(default_factory=list)
    comments: dict[int, str] = field(default_factory=dict)
    width: int = 0

    def add(self, line: int, cells: list[str]) -> None:
        while cells and not cells[-1]:
            cells.pop()
        self.width = max(self.width, len(cells))
        if self.width > MAX_COLUMNS:
            raise ValueError(
                f"Line {line} has more columns than the limit of {MAX_COLUMNS:,}. "
                "Put each variable in a column and each sample in a row."
            )
        if line > MAX_LINES or self.width * len(self.cells) > MAX_CELLS:
            raise _too_large(f"{MAX_LINES:,} lines and {MAX_CELLS:,} cells")
        if cells:
            self.cells.append(cells)
            self.lines.append(line)


def read_rows(
    path: str | os.PathLike, notes: list[str], *, encoding: str | None, sheet: str | None
) -> Rows:
    """Read a text file or a workbook, telling them apart by their contents."""
    with open(path, "rb") as file:
        too_large = os.fstat(file.fileno()).st_size > MAX_BYTES
        contents = b"" if too_large else file.read(MAX_BYTES + 1)
    if too_large or len(contents) > MAX_BYTES:
        raise _too_large(f"{MAX_BYTES:,} bytes")
    if contents.startswith(b"PK\x03\x04"):
        return _workbook_rows(contents, notes, sheet)
    return _text_rows(_decode(contents, notes, encoding))


def split(line: str, separator: str) -> list[str]:
    """The cells of one line."""
    return next(_records([line], separator), [])


def _too_large(limit: str) -> ValueError:
    return ValueError(f"It is larger than the limit of {limit}. Keep fewer rows or columns.")


def _decode(contents: bytes, notes: list[str], encoding: str | None) -> str:
    encoding = next((name for mark, name in _MARKS.items() if contents.startswith(mark)), encoding)
    head = contents[:1000]
    if head.count(0) > len(head) / 3 and not encoding:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        text = contents.decode(encoding) if encoding else _decode_unmarked(contents, notes)
    except LookupError:
        raise ValueError(f"Unknown encoding {encoding!r}. Try cp1252 or utf-16.") from None
    except UnicodeError:
        raise ValueError(
            f"It is not text in {encoding or 'UTF-8 or Windows-1252'}. Save it as CSV or .xlsx, "
            'or name its code page, such as encoding="cp932".'
        ) from None
    text = text.rstrip("\x1a\x00").replace("\ufeff", "")
    if "\x00" in text:
        line = text.count("\n", 0, text.index("\x00")) + 1
        raise ValueError(f"Line {line} has a NUL byte, so it is not text. Save it as CSV or .xlsx.")
    return text


def _decode_unmarked(contents: bytes, notes: list[str]) -> str:
    text = contents.decode("utf-8", errors="replace")
    damaged = text.count("\ufffd") - contents.count("\ufffd".encode())
    # A code page's bytes seldom form valid UTF-8, so a few faults among many letters are strays.
    if damaged > (len(text) - len(text.encode("ascii", errors="ignore"))) / 3:
        notes.append('Read as Windows-1252. If names look wrong, give another: encoding="cp1250".')
        return contents.decode("cp1252")
    if damaged:
        notes.append(f"Read as UTF-8, but {damaged} of its bytes are not valid.")
    return text


def _text_rows(text: str) -> Rows:
    if max(text.count("\n"), text.count("\r")) > MAX_LINES:
        raise _too_large(f"{MAX_LINES:,} lines")
    # Not splitlines(), which also breaks at characters that a name may contain.
    lines = text.replace("\r\n", "\n").replace("\r", "\n").split("\n")
    rows = Rows()
    for index, line in enumerate(lines):
        if len(line) > MAX_LINE_LENGTH:
            raise ValueError(
                f"Line {index + 1} is longer than the limit of {MAX_LINE_LENGTH:,} characters. "
                "Put each variable in a column and each sample in a row."
            )
        mark = _COMMENT.match(line)
        if mark and not is_missing(re.split(r"[\s,;|]", line.strip(), maxsplit=1)[0]):
            rows.comments[index + 1], lines[index] = line[mark.end() :], ""
    sample = [line[:SAMPLE_LENGTH] for line in lines if line.strip(" \t,;|")][-SAMPLE_LINES:]
    rows.separator = max(SEPARATORS, key=lambda mark: SEPARATORS[mark] * _explained(sample, mark))
    remaining = iter(enumerate(lines, start=1))
    spanned: list[tuple[int, str]] = []

    def feed() -> Iterator[str]:
        for numbered in remaining:
            spanned.append(numbered)
            yield numbered[1] + "\n"

    try:
        for cells in _records(feed(), rows.separator):
            if len(spanned) > 1 and sum(line.count('"') for _, line in spanned) % 2:
                raise csv.Error
            rows.add(spanned[0][0], cells)
            spanned.clear()
    except csv.Error:
        raise ValueError(f"Line {spanned[0][0]} opens a quotation that is never closed.") from None
    return rows


def _records(lines: Iterable[str], separator: str) -> Iterator[list[str]]:
    if separator == " ":
        lines = (line.replace("\t", " ").strip(" ") for line in lines)
    for cells in csv.reader(lines, delimiter=separator, skipinitialspace=True):
        yield [cell.strip() for cell in cells]


def _explained(sample: list[str], separator: str) -> int:
    """How many digits end up in cells that are values, when lines are split this way."""
    rows = [split(line, separator) for line in sample]
    if separator != " " and sum(len(cells) > 1 for cells in rows) < len(rows) / 4:
        return -1
    return sum(sum(map(str.isdigit, cell)) for cells in rows for cell in cells if is_value(cell))


def _workbook_rows(contents: bytes, notes: list[str], sheet: str | None) -> Rows:
    rows = Rows()
    for line, values in enumerate(_sheet_values(contents, notes, sheet), start=1):
        cells = ["" if value is None else _cell_text(value) for value in values]
        mark = _COMMENT.match(cells[0]) if cells and not any(cells[1:]) else None
        if mark and not is_missing(cells[0]):
            rows.comments[line] = cells[0][mark.end() :]
        else:
            rows.add(line, cells)
    return rows


def _sheet_values(contents: bytes, notes: list[str], sheet: str | None) -> Iterator[tuple]:
    try:
        with zipfile.ZipFile(io.BytesIO(contents)) as archive, warnings.catch_warnings():
            warnings.simplefilter("ignore")  # openpyxl warns of styles that it does not know.
            if sum(member.file_size for member in archive.infolist()) > MAX_BYTES:
                raise ValueError(f"unpacked, it passes the limit of {MAX_BYTES:,} bytes")
            book = openpyxl.load_workbook(io.BytesIO(contents), read_only=True, data_only=True)
        pages = {page.title: page for page in book.worksheets}
        for page in pages.values():
            page.reset_dimensions()  # Some programs write a wrong size, which would cut rows off.
        if sheet is not None and sheet not in pages:
            raise ValueError(f"it has no sheet {sheet!r}, only {', '.join(map(repr, pages))}")
        title = sheet or max(pages, key=lambda title: _has_numbers(pages[title]))
        if len(pages) > 1 and sheet is None:
            others = ", ".join(repr(other) for other in pages if other != title)
            notes.append(f"Read the sheet {title!r}, not {others}. Choose another with sheet=.")
        yield from pages[title].iter_rows(values_only=True)
    except Exception as error:  # A damaged workbook fails in zipfile, zlib, XML or openpyxl.
        raise ValueError(f"It cannot be read as an .xlsx workbook: {error}.") from None


def _has_numbers(page: Any) -> bool:
    rows = page.iter_rows(max_row=SAMPLE_LINES, values_only=True)
    return sum(any(is_value(str(value)) for value in row) for row in rows) > 2


def _cell_text(value: Any) -> str:
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        return value.date().isoformat()
    if isinstance(value, datetime.timedelta):
        minutes, seconds = divmod(value.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    text = str(value).strip()
    # A stored number has no convention to guess, and an exponent says so.
    return text + "e0" if isinstance(value, float) and TWO_WAY.fullmatch(text) else text
