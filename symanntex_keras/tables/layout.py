"""Find the data among a file's rows, and the header that names its columns."""

import re
from collections import Counter
from dataclasses import dataclass, field

import pandas as pd

from symanntex_keras.checks import MAX_NAME_LENGTH
from symanntex_keras.tables.headings import is_time, is_unit
from symanntex_keras.tables.source import SAMPLE_LINES, Rows, split
from symanntex_keras.tables.values import MOMENT, is_missing, is_number, is_value, upper_limit

# Data loggers write names, units and the kind of sampling, one row each.
HEADER_ROWS = 3
# A header lists times if it has at least this many that rise.
MIN_HEADER_TIMES = 3

_SUMMARY = re.compile(r"(?:(?:grand )?total|sum|mean|average|median|s\.?d\.?|sem|std):?", re.I)


@dataclass(frozen=True)
class Grid:
    """The data's cells as text, under their names and indexed by line number.

    `units` come from a row below the names. `indexed` says that the header leaves the first
    column unnamed, as R and pandas do above their row names. `above` is the text above the header,
    with tabs between its cells. `label` tells the table from others in its file.
    """

    body: pd.DataFrame
    separator: str = ""
    units: dict[str, str] = field(default_factory=dict)
    indexed: bool = False
    above: tuple[str, ...] = ()
    label: str = ""


def find_table(rows: Rows, notes: list[str]) -> Grid:
    places = _places_of_values(rows)
    data = (index for index, cells in enumerate(rows.cells) if _is_data(cells, places))
    first = next(index for index in data if 2 * _values(rows.cells[index], places) > len(places))
    while first and _continues_data(rows, first - 1, places):
        first -= 1
    first += _lists_times(rows.cells[first:])
    end = len(rows.cells)
    while _is_footer(rows.cells[end - 1], places):
        end -= 1
    while end - first > 2 and _is_summary(rows.cells[first:end]):
        end -= 1
    data_rows, lines = rows.cells[first:end], rows.lines[first:end]
    if rows.separator == " ":
        _check_spaced(data_rows, lines)
    width = max(map(len, data_rows))
    padded = [row if len(row) == width else row + [""] * (width - len(row)) for row in data_rows]
    body = pd.DataFrame(padded, index=lines, dtype=object)
    header = _find_header(rows, first, places)
    units: list[str] = []
    if header is None:
        names = _commented_names(rows, body, notes)
    else:
        names = _fit_header(rows.cells[header], body, rows.separator)
        repeats = body.index[body[0] == rows.cells[header][0]]
        repeats = [line for line in repeats if not any(map(is_value, body.loc[line]))]
        _note_skipped(notes, "a repeated header", repeats)
        _note_skipped(notes, "units", rows.lines[header + 1 : first])
        units = rows.cells[header + 1] if header + 1 < first else []
        body = body.drop(index=repeats)
    top = first if header is None else header
    above = rows.above | dict(zip(rows.lines[:top], rows.cells[:top], strict=True))
    _note_skipped(notes, "text above the table", list(above))
    units = units or next(([""] + c[1:] for c in above.values() if c[0] == "Y_Unit_Label"), [])
    _note_skipped(notes, "text below the table", rows.lines[end:])
    inside = [line for line in rows.comments if line > rows.lines[first]]
    _note_skipped(notes, "comments", inside)
    indexed = header is not None and not names[0] and any(names[1:]) and (body[0] != "").all()
    final = name_columns(body, names, notes)
    if rows.separator == " " and len(units) != body.shape[1]:
        units = []  # Spaces cannot show which column has none.
    labels = {final[place]: _unit(cell) for place, cell in enumerate(units) if place in final}
    body = body.reindex(columns=list(final), fill_value="").rename(columns=final)
    texts = [(" " if rows.separator == " " else "\t").join(c).strip() for c in above.values()]
    texts += [text.strip() for line, text in rows.comments.items() if line < rows.lines[first]]
    labels = {name: unit for name, unit in labels.items() if unit}
    return Grid(body, rows.separator, labels, indexed, tuple(texts))


def _unit(cell: str) -> str:
    bare = cell[1:-1] if cell[:1] + cell[-1:] in ("()", "[]") else cell
    return "" if is_missing(bare) else " ".join(bare.split())[:MAX_NAME_LENGTH]


def _lists_times(rows: list[list[str]]) -> bool:
    """Whether a first row such as `Subject,0,2,4` heads a wide table, though it looks like data."""
    lead, *rest = rows[0]
    times = [cell for cell in rest if is_value(cell)]
    if len(rows) < 2 or len(times) < MIN_HEADER_TIMES or is_value(lead):
        return False
    below = [cells[0] for cells in rows[1:]]
    stems = {re.sub(r"[0-9]", "", label) for label in below}
    if "" in below or re.sub(r"[0-9]", "", lead) in stems or len(lead) == 1:
        return False
    if not all(map(is_number, times)):
        return not any(map(is_number, times)) and all(map(is_number, filter(None, rows[1][-1:])))
    numbers = pd.to_numeric(pd.Series(times).str.replace(",", "."), errors="coerce")
    return bool((numbers.diff()[1:] > 0).all())


def describe_lines(lines: list[int]) -> str:
    """Such as 'line 3' or '12 lines (3, 4, 9, ...)'."""
    listed = ", ".join(map(str, lines[:3]))
    if len(lines) > 3:
        return f"{len(lines):,} lines ({listed}, ...)"
    return f"line{'s' * (len(lines) > 1)} {listed}"


def _note_skipped(notes: list[str], what: str, lines: list[int]) -> None:
    if lines:
        notes.append(f"Skipped {describe_lines(lines)}: {what}.")


def _places_of_values(rows: Rows) -> tuple[int, ...]:
    """The columns in which a typical row of data has numbers or times."""
    patterns = Counter(
        tuple(place for place, cell in enumerate(cells) if is_value(cell))
        for cells in rows.cells[-SAMPLE_LINES:]
    )
    places = max(patterns, key=lambda found: patterns[found] * len(found) ** 2, default=())
    if not places:
        raise ValueError("It has no rows of numbers. Expected a table, one column a variable.")
    return places


def _at(cells: list[str], places: tuple[int, ...]) -> list[str]:
    return [cells[place] if place < len(cells) else "" for place in places]


def _values(cells: list[str], places: tuple[int, ...]) -> int:
    return sum(map(is_value, _at(cells, places)))


def _words(cells: list[str], places: tuple[int, ...]) -> list[str]:
    others = (cell for cell in _at(cells, places) if not is_value(cell) and not is_missing(cell))
    return [cell for cell in others if upper_limit(cell) is None]


def _is_data(cells: list[str], places: tuple[int, ...]) -> bool:
    return not _words(cells, places) and cells != ["", *map(str, range(max(len(cells) - 1, 2)))]


def _is_header(cells: list[str], places: tuple[int, ...]) -> bool:
    """Whether nearly every column has a heading; an index may go without."""
    filled = sum(map(bool, _at(cells, places)))
    return filled >= max(len(places) - 1, min(len(places), 2))


def _continues_data(rows: Rows, index: int, places: tuple[int, ...]) -> bool:
    """Whether a row just above the data is data too, with missing cells or a typo in it."""
    cells, words = rows.cells[index], _words(rows.cells[index], places)
    if _is_data(cells, places):
        return bool(index or len(cells) > 1) and _values(cells, places) > 0
    if not _values(cells, places) or all(map(is_unit, words)) or any(map(is_time, words)):
        return False
    above = rows.cells[max(index - HEADER_ROWS, 0) : index]
    named = any(_is_header(row, places) and not _values(row, places) for row in above)
    return named or (is_value(_at(cells, places)[0]) and len(words) < len(places) / 2)


def _is_footer(cells: list[str], places: tuple[int, ...]) -> bool:
    """Whether a last row is a remark, or a summary such as a total."""
    lead = _at(cells, places)[0]
    return not _values(cells, places) or (lead[:1].isalpha() and lead in _words(cells, places))


def _is_summary(rows: list[list[str]]) -> bool:
    """Whether a last row is a total or the like under a column of labels, and not one of them."""
    lead = rows[-1][0]
    return bool(_SUMMARY.fullmatch(lead)) and all(cells[0] != lead for cells in rows[:-1])


def _find_header(rows: Rows, first: int, places: tuple[int, ...]) -> int | None:
    near = range(first - 1, max(first - HEADER_ROWS, 0) - 1, -1)
    candidates = [index for index in near if _is_header(rows.cells[index], places)]
    timed = any(is_time(cell) for index in candidates for cell in rows.cells[index])
    for index in candidates:
        cells = [cell for cell in _at(rows.cells[index], places) if cell]
        # m and V can be names or units. Without a time heading, a row of units must have only
        # units.
        units = sum(map(is_unit, cells)) >= len(cells) / (2 if timed else 1)
        names = any(is_time(cell) and not is_unit(cell) for cell in cells)
        # Oscilloscopes put their settings beside the units, under headings of their own.
        units |= any(map(is_number, rows.cells[index][max(places) + 1 :]))
        if names or not (units or len(set(cells)) < len(cells)) or index == candidates[-1]:
            return index
    if first and len(rows.cells[first - 1]) == 1 and rows.separator == "," and len(places) == 2:
        body = rows.cells[first:]
        if all(len(cells) <= 2 and cells[-1].lstrip("-").isdigit() for cells in body):
            raise ValueError(
                f"Line {rows.lines[first - 1]} has one name, but line {rows.lines[first]} has "
                "a comma. Name both columns, or, if it is a decimal comma, end each line with ';'."
            )
    return None


def _check_spaced(rows: list[list[str]], lines: list[int]) -> None:
    """Refuse a row of data with a cell too few or too many, since spaces cannot show which."""
    counts = Counter(map(len, rows))
    usual = max(counts, key=lambda count: (counts[count], count))
    for line, cells in zip(lines, rows, strict=True):
        if len(cells) != usual and any(map(is_value, cells)):
            raise ValueError(
                f"Line {line} has {len(cells)} cells, but most have {usual}, and spaces cannot "
                "show which is which. Write NA for a missing value, and quote text with spaces."
            )


def _fit_header(names: list[str], body: pd.DataFrame, separator: str) -> list[str]:
    width = body.shape[1]
    if separator == " ":
        for place in range(len(names) - 1, 0, -1):
            if len(names) > width and names[place][:1] in ("(", "["):
                names = [
                    *names[: place - 1],
                    " ".join(names[place - 1 : place + 1]),
                    *names[place + 1 :],
                ]
        if len(names) > width:
            raise ValueError(
                f"The header has {len(names)} words, but line {body.index[0]} has {width} cells. "
                "Put names that have spaces in double quotes."
            )
    if len(names) == width - 1 and (body[width - 1] != "").all():
        if all(MOMENT.match(cell) for cell in body.iloc[0, :2]) and separator == " ":
            return [names[0], "", *names[1:]]
        counted = body[0].tolist() == [str(row) for row in range(1, len(body) + 1)]
        if (counted and separator == " ") or not is_value(body.iloc[0, 0]):
            return ["", *names]  # R writes no heading above its row names.
    extra = body.iloc[:, len(names) :]
    numeric = extra.index[extra.map(is_value).any(axis=1)] if extra.size else []
    if separator == "," and len(numeric):
        raise ValueError(
            f"Line {numeric[0]} has more cells than the header's {len(names)}. Name every column, "
            "or, if numbers have commas in them, quote them or separate columns with semicolons."
        )
    return names


def _commented_names(rows: Rows, body: pd.DataFrame, notes: list[str]) -> list[str]:
    """Names from the comment just above the data, as NumPy, MATLAB and gnuplot write them."""
    above = [line for line in rows.comments if line < body.index[0] and rows.comments[line].strip()]
    text = rows.comments[above[-1]] if above else ""
    for separator in dict.fromkeys([rows.separator or ",", ",", " "]):
        names = split(text, separator)
        while names and not names[-1]:
            names.pop()
        unnamed = body.shape[1] - len(names)
        # Columns for the trial and the time often go without a name; they start small and rise.
        leading = body.iloc[:2, : max(unnamed, 0)].map(is_value).all(axis=None)
        short = leading and unnamed <= 2 and all(re.fullmatch(r"\w{1,3}", name) for name in names)
        if names and not any(map(is_value, names)) and (unnamed == 0 or (unnamed > 0 and short)):
            which = f" for the last {len(names)} columns" if unnamed else ""
            notes.append(f"Took the names{which} from the comment on line {above[-1]}.")
            return [""] * unnamed + names
    notes.append("Found no header, so the columns are named by their position.")
    return []


def name_columns(body: pd.DataFrame, names: list[str], notes: list[str]) -> dict[int, str]:
    """A name of its own for each column that has a heading or holds something, by its place."""
    names = [" ".join(name.split())[:MAX_NAME_LENGTH] for name in names]
    names += [""] * (body.shape[1] - len(names))
    # Counting only columns that hold something keeps the names when empty ones are added.
    kept = [place for place, name in enumerate(names) if name or (body[place] != "").any()]
    final: list[str] = []
    for position, place in enumerate(kept, start=1):
        name = wanted = names[place] or f"column{position}"
        while name in final or (name != names[place] and name in names):
            name = f"{name[: MAX_NAME_LENGTH - 10]}_{position}"
        if name != wanted:
            notes.append(f"Two columns are called {wanted!r}, so column {position} is {name!r}.")
        final.append(name)
    return dict(zip(kept, final, strict=True))
