"""A file's bytes within the limits, and text as rows of cells, whatever the separator."""

import csv
import io
import os
import re
import zipfile
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

from symanntex_keras.tables.values import is_missing, is_number, is_value, narrowed, upper_limit

# Room for a million rows of twenty states at full precision.
MAX_BYTES = 500_000_000
MAX_CELLS = 25_000_000
MAX_LINES = 5_000_000
# The search is meant for tens of states; an instrument may log a few hundred channels.
MAX_COLUMNS = 1_000
# Each table in a file costs milliseconds, however small it is.
MAX_TABLES = 1_000
MAX_LINE_LENGTH = 100 * MAX_COLUMNS
# The separator is judged on this many lines from the end, and on this much of each.
SAMPLE_LINES = 100
SAMPLE_LENGTH = 2_000
# The weight of each separator's score. Spaces also split dates and labels, so they count for less.
SEPARATORS = {"\t": 1.0, ";": 1.0, "|": 1.0, ",": 1.0, "，": 1.0, " ": 0.7}

_OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an old .xls workbook, or one with a password",
    b"\x89HDF": "an HDF5 file",
    b"\x1f\x8b": "a file packed by gzip",
}

COMMENT = re.compile(r"\s*(?:#+|%+|//)")
# In `3.1 ± 0.2` and `< 0.5`, a space separates no cells.
_JOINED = re.compile(r"(?: (?=±|\+/-))?(±|\+/-|(?<![^ ])<) (?=[0-9.])")


@dataclass
class Rows:
    """The rows that are not empty, each with its line number, and the comments by line.

    `above` has the rows that the file itself marks as its header, by line.
    """

    separator: str = ""
    cells: list[list[str]] = field(default_factory=list)
    lines: list[int] = field(default_factory=list)
    comments: dict[int, str] = field(default_factory=dict)
    above: dict[int, list[str]] = field(default_factory=dict)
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
        check_shape(len(self.cells), self.width)
        check_shape(line, 1)
        if cells:
            self.cells.append(cells)
            self.lines.append(line)


def read_bytes(path: str | os.PathLike) -> bytes:
    with open(path, "rb") as file:
        too_large = os.fstat(file.fileno()).st_size > MAX_BYTES
        contents = b"" if too_large else file.read(MAX_BYTES + 1)
    if too_large or len(contents) > MAX_BYTES:
        raise _too_large(f"{MAX_BYTES:,} bytes")
    return contents


def refuse_other_formats(contents: bytes) -> None:
    """Name a format that is not read, which would otherwise seem to be damaged text."""
    names = archived_names(contents) if contents.startswith(b"PK\x03\x04") else []
    what = next((name for mark, name in _OTHER_FORMATS.items() if contents.startswith(mark)), None)
    if "content.xml" in names:
        what = "an OpenDocument file, such as .ods"
    elif "xl/workbook.bin" in names:
        what = "a binary workbook, .xlsb"
    elif names and "[Content_Types].xml" not in names and not names[0].endswith(".npy"):
        raise ValueError("It is a zip archive. Unpack it, and give the files that it holds.")
    if what:
        raise ValueError(f"It is {what}, which is not read. Save its table as CSV or .xlsx.")


def check_unpacked(size: int) -> None:
    if size > MAX_BYTES:
        raise _too_large(f"{MAX_BYTES:,} bytes when unpacked")


def check_shape(rows: float, columns: int) -> None:
    if columns > MAX_COLUMNS:
        raise _too_large(f"{MAX_COLUMNS:,} columns")
    if rows > MAX_LINES or rows * columns > MAX_CELLS:
        raise _too_large(f"{MAX_LINES:,} lines and {MAX_CELLS:,} cells")


def check_cells(count: int) -> None:
    if count > MAX_CELLS:
        raise _too_large(f"{MAX_CELLS:,} cells")


def check_tables(count: int) -> None:
    if count > MAX_TABLES:
        raise ValueError(
            f"It has more separate tables than the limit of {MAX_TABLES:,}. "
            "Save them as one, with a column that labels the runs."
        )


def archived_names(contents: bytes) -> list[str]:
    """The members of a zip archive, such as an .xlsx or .npz file, that is within the limit."""
    try:
        members = zipfile.ZipFile(io.BytesIO(contents)).infolist()
    except (zipfile.BadZipFile, NotImplementedError, ValueError):
        raise ValueError("It starts as a workbook or .npz file does, but is damaged.") from None
    check_unpacked(sum(member.file_size for member in members))
    return [member.filename for member in members]


def split(line: str, separator: str) -> list[str]:
    """The cells of one line."""
    return next(_records([line], separator), [])


def _too_large(limit: str) -> ValueError:
    return ValueError(f"It is larger than the limit of {limit}. Keep fewer rows or columns.")


def text_rows(text: str) -> Rows:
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
        mark = COMMENT.match(line)
        if mark and not is_missing(re.split(r"[\s,;|]", line.strip(), maxsplit=1)[0]):
            rows.comments[index + 1], lines[index] = line[mark.end() :], ""
    sample = [line[:SAMPLE_LENGTH] for line in lines if line.strip(" \t,;|")][-SAMPLE_LINES:]
    rows.separator = _separator(sample)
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
        lines = (_JOINED.sub(r"\1", line.replace("\t", " ").strip(" ")) for line in lines)
    for cells in csv.reader(lines, delimiter=separator, skipinitialspace=True):
        yield [cell.strip() if cell.isascii() else narrowed(cell.strip()) for cell in cells]


def _separator(sample: list[str]) -> str:
    explained = {mark: _explained(sample, mark) for mark in SEPARATORS}
    best = max(SEPARATORS, key=lambda mark: SEPARATORS[mark] * explained[mark])
    # Decimal commas between spaces, as in `0,5 2,25`, leave nothing but numbers.
    numbers = all(is_number(cell) for line in sample[1:] for cell in line.split())
    return " " if best == "," and numbers and explained[" "] > explained[","] else best


def _explained(sample: list[str], separator: str) -> int:
    """How many digits end up in cells that are values, when lines are split this way."""
    rows = [split(line, separator) for line in sample]
    if separator != " " and sum(len(cells) > 1 for cells in rows) < len(rows) / 4:
        return -1
    values = (cell for cells in rows for cell in cells if is_value(cell) or upper_limit(cell))
    return sum(sum(map(str.isdigit, cell)) for cell in values)
