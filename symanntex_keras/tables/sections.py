"""Cut an instrument's export into its tables, by the marks that stand between them."""

import re
from dataclasses import replace
from itertools import zip_longest

from symanntex_keras.tables.headings import is_time, is_well
from symanntex_keras.tables.source import Rows, check_tables
from symanntex_keras.tables.values import is_value

# A plate reader's summary is recognized only after this many rows with this many readings each.
MIN_READINGS = 3

_MARGIN = 3  # A setting's name, its value and its unit.
_END_OF_HEADER = re.compile(r"\W*end[ _]?(?:of[ _]?)?header\W*", re.IGNORECASE)
_NO_TIME = re.compile(r"0?0:00:00")


def find_sections(rows: Rows, notes: list[str]) -> list[Rows]:
    """Each table with the text above it. Most files have one."""
    marks = [n for n, cells in enumerate(rows.cells) if len(cells) == 1 and _ends_header(cells[0])]
    # LabVIEW writes a header for the file, and one for each segment, which begins so.
    starts = [n for n, cells in enumerate(rows.cells) if cells[0] == "Channels"] if marks else []
    check_tables(len(starts))
    bounds = [0, *starts[1:], len(rows.cells)]
    sections = []
    for start, end in zip(bounds, bounds[1:], strict=False):
        first = max((mark + 1 for mark in marks if start <= mark < end - 1), default=start)
        above = dict(zip(rows.lines[start:first], rows.cells[start:first], strict=True))
        section = replace(_part(rows, first, end), above=above)
        sections.append(
            _transposed_plate(_without_summary(_without_margin(section, notes), notes), notes)
        )
    return sections


def _ends_header(cell: str) -> bool:
    return bool(_END_OF_HEADER.fullmatch(cell[:80]))


def _part(rows: Rows, start: int, end: int) -> Rows:
    return replace(rows, cells=rows.cells[start:end], lines=rows.lines[start:end])


def _without_margin(rows: Rows, notes: list[str]) -> Rows:
    """Leave out the settings that Tektronix oscilloscopes write to the left of the first rows."""
    if not rows.cells or rows.cells[0][0] != "Record Length":
        return rows
    if not all(len(cells) > _MARGIN and is_value(cells[_MARGIN]) for cells in rows.cells):
        return rows
    notes.append(f"Skipped the first {_MARGIN} columns: the instrument's settings.")
    return replace(rows, cells=[cells[_MARGIN:] for cells in rows.cells])


def _without_summary(rows: Rows, notes: list[str]) -> Rows:
    """Leave out a plate reader's results, and the rows that it lists for cycles it never ran."""
    end = len(rows.cells)
    for place in (n for n, cells in enumerate(rows.cells) if cells == ["Results"]):
        full = sum(sum(map(is_value, cells)) >= MIN_READINGS for cells in rows.cells[:place])
        if full >= MIN_READINGS and any(any(map(is_well, c)) for c in rows.cells[:place]):
            end = place
            break
    while end > 2 and _NO_TIME.fullmatch("".join(rows.cells[end - 1])):
        end -= 1
    if end == len(rows.cells):
        return rows
    notes.append(f"Skipped the lines from {rows.lines[end]} on: they follow the last reading.")
    return _part(rows, 0, end)


def _transposed_plate(rows: Rows, notes: list[str]) -> Rows:
    """Transpose a plate that has a row for each well, and rows for the time and the temperature."""
    wells = [n for n, cells in enumerate(rows.cells) if is_well(cells[0])]
    if len(wells) < 2 or wells != list(range(wells[0], wells[-1] + 1)):
        return rows
    start = wells[0]
    while start and sum(map(is_value, rows.cells[start - 1][1:])) >= MIN_READINGS:
        start -= 1
    leads = [cells[0] for cells in rows.cells[start : wells[0]]]
    if not any(map(is_time, leads)):
        return rows
    turned = replace(rows, cells=[], lines=[], comments={}, width=0)
    turned.above = rows.above | dict(zip(rows.lines[:start], rows.cells[:start], strict=True))
    block = rows.cells[start : wells[-1] + 1]
    for line, cells in enumerate(zip_longest(*block, fillvalue=""), start=1):
        turned.add(line, list(cells))
    notes.append(
        f"Read lines {rows.lines[start]} to {rows.lines[wells[-1]]} as the columns of a plate, "
        "and skipped any others. So in other notes, a line is a column of the file."
    )
    return turned
