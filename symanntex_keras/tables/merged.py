"""Headings that span several columns of a workbook, joined to the headings below them."""

from typing import NamedTuple

from symanntex_keras.tables.headings import is_time, is_unit, split_unit
from symanntex_keras.tables.source import Rows
from symanntex_keras.tables.values import is_value


class Span(NamedTuple):
    """A merged range, by its lines from 1 and its columns from 0, ends included."""

    top: int
    bottom: int
    left: int
    right: int


def join_headings(rows: Rows, spans: list[Span]) -> None:
    """Give each column under a merged heading that name, and then its own."""
    by_line: dict[int, list[Span]] = {}
    for span in spans:
        by_line.setdefault(span.top, []).append(span)
    joined = set()
    for place, line in enumerate(rows.lines[:-1]):
        if line not in by_line:
            continue
        upper, lower, own = rows.cells[place], rows.cells[place + 1], by_line[line]
        own = [span for span in own if span.left < len(upper) and upper[span.left]]
        if not own or _is_title(upper, lower) or _has_data(upper, own):
            continue
        filled = upper + [""] * (len(lower) - len(upper))
        for span in own:
            under = range(span.left, min(span.right + 1, len(filled)))
            filled[span.left : under.stop] = [upper[span.left]] * len(under)
        tall = any(span.bottom >= rows.lines[place + 1] for span in own)
        if tall or not any(map(is_value, lower)):
            rows.cells[place + 1] = _joined(filled, lower)
            joined.add(place)
        else:
            rows.cells[place] = filled
    rows.cells = [cells for place, cells in enumerate(rows.cells) if place not in joined]
    rows.lines = [line for place, line in enumerate(rows.lines) if place not in joined]


def _is_title(upper: list[str], lower: list[str]) -> bool:
    """Whether a row's one cell begins no later than the row below does."""
    return sum(map(bool, upper)) == 1 and not any(lower[: len(upper) - 1])


def _has_data(cells: list[str], spans: list[Span]) -> bool:
    """Whether a row has values of its own. One that spans columns, such as a dose, is a heading."""
    wide = {span.left for span in spans if span.right > span.left}
    return any(is_value(cell) for place, cell in enumerate(cells) if place not in wide)


def _joined(upper: list[str], lower: list[str]) -> list[str]:
    pairs = list(zip(upper, lower + [""] * (len(upper) - len(lower)), strict=True))
    names = []
    for above, below in pairs:
        name, unit = split_unit(above)
        siblings = [other for heading, other in pairs if heading == above]
        if not above or not below or (is_time(above) and len(siblings) > 1):
            names.append(below or above)
        elif is_unit(below) and len(set(siblings)) == 1:
            names.append(f"{above} ({below.strip('()[]')})")
        else:
            names.append(f"{name} {below}" + f" ({unit})" * bool(unit))
    return names
