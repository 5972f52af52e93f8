"""Fields in files: a long table, a table with a column for each sensor, or arrays with axes."""

import os
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import compress, permutations
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from symanntex_keras.tables.arrays import Arrays, array_reader, read_arrays
from symanntex_keras.tables.headings import is_time, split_unit
from symanntex_keras.tables.labels import find_named_run, group_codes
from symanntex_keras.tables.request import Request
from symanntex_keras.tables.roles import look_up, match_name
from symanntex_keras.tables.runs import blaming, select_rows, time_column
from symanntex_keras.tables.sheet import Sheet, read_sheets
from symanntex_keras.tables.source import check_cells, read_bytes

# The fewest numbered columns that are suggested to be a row of sensors.
MIN_SENSORS = 8
# Neighbouring sensors must differ by less than this share of what any two do, in the mean square.
NEIGHBOUR_SHARE = 0.3
# An imaginary part below this share of an array's size is a rounding error.
IMAGINARY_TOLERANCE = 1e-6
# A long table is not on a grid if it fills less than this share of the grid's cells.
MIN_FILLED_SHARE = 0.1

_NUMBER = re.compile(r"(?:(?<![^\W_])-)?[0-9]+(?:[.,][0-9]+)?")

Space = str | Sequence[str] | Sequence[float] | np.ndarray


class FieldRun(NamedTuple):
    label: str
    times: np.ndarray
    places: list[np.ndarray]
    values: np.ndarray  # (times, nx[, ny], fields)


@dataclass
class Found:
    """The runs of one file, with the headings of its time, its axes and its fields."""

    time: str | None
    axes: tuple[str, ...]
    fields: tuple[str, ...]
    runs: list[FieldRun]
    notes: list[str]
    units: dict[str, str] = field(default_factory=dict)
    roles: dict[str, str] = field(default_factory=dict)
    time_unit: str | None = None


def read_space(files: list, space: Space, request: Request, **reading: Any) -> dict[str, Any]:
    """The attributes of a `Table` of fields."""
    for name in ("inputs", "targets", "long", "replicates", "sigma", "limit"):
        if getattr(request, name):
            raise ValueError(f"`{name}` does not apply to fields. Leave out it or `space`.")
    wanted = [space] if isinstance(space, str) else list(space)
    if not wanted or len({isinstance(each, Real) for each in wanted}) > 1:
        raise ValueError("space= takes the names of one or two columns, or each sensor's place.")
    found: list[Found] = []
    for path in files:
        with blaming(path):
            found += _read_file(path, wanted, request, reading)
    first, runs = found[0], [_within(run, request) for each in found for run in each.runs]
    if any((each.axes, each.fields) != (first.axes, first.fields) for each in found):
        raise ValueError("The files have different fields or axes. Give them all the same names.")
    # A derivative is written with its axis's name, which must therefore be short.
    bare = [split_unit(name)[0] for name in first.axes]
    axes = bare if all(len(name) == 1 and name != "t" for name in bare) else list("xy"[: len(bare)])
    states = tuple(split_unit(name)[0] for name in first.fields)
    names = dict(zip((*first.axes, *first.fields), (*axes, *states), strict=True))
    units = {names.get(n, n): unit for n, unit in first.units.items() if n in (*names, first.time)}
    spans = (
        f"{axis}{f' ({name})' * (axis != name)} at {len(own)} places from {own[0]:g} to {own[-1]:g}"
        for axis, name, own in zip(axes, bare, runs[0].places, strict=True)
    )
    notes = [
        f"Rows: {sum(len(run.times) for run in runs):,}"
        + f" in {len(runs)} runs" * (len(runs) > 1),
        f"Time: {first.time or f'steps of {request.step:g}'}",
        f"Space: {', and '.join(spans)}",
        f"States: {', '.join(states)}",
    ]
    return {
        "x": [run.values for run in runs],
        "t": [run.times for run in runs],
        "u": None,
        "y": None,
        "space": [dict(zip(axes, run.places, strict=True)) for run in runs],
        "states": states,
        "inputs": (),
        "targets": (),
        "time": first.time,
        "time_unit": first.time_unit,
        "notes": (*(f"{note}." for note in notes), *(n for each in found for n in each.notes)),
        "runs": tuple(run.label for run in runs),
        "units": units,
        "roles": ({first.time: "time"} if first.time else {}) | first.roles,
    }


def sensor_notes(states: Sequence[str], runs: list[np.ndarray]) -> Iterator[str]:
    """Advice for a table whose columns are numbered, and change little from each to the next."""
    places, rows = _numbers_in(states), np.vstack(runs)
    rows = rows[np.isfinite(rows).all(axis=1)]
    if len(states) < MIN_SENSORS or places is None or not len(rows):
        return
    if np.mean(np.diff(rows) ** 2) < NEIGHBOUR_SHARE * 2 * np.mean(rows.var(axis=1, ddof=1)):
        yield (
            f"{states[0]} to {states[-1]} look like sensors in a row. For one partial differential "
            'equation, give their places with space=, or use space="auto" if the headings do.'
        )


def _read_file(path: Any, wanted: list, request: Request, reading: dict) -> Iterator[Found]:
    contents = read_bytes(path)
    if (reader := array_reader(contents)) and isinstance(wanted[0], str):
        arrays = read_arrays(contents, reader)
        if found := _from_arrays(arrays, wanted, request, os.fspath(path)):
            yield found
            return
    for sheet in read_sheets(path, **reading):
        yield _from_sheet(sheet, wanted, request)


def _from_sheet(sheet: Sheet, wanted: list, request: Request) -> Found:
    select_rows(sheet, request)
    named = isinstance(wanted[0], str)
    if automatic := wanted == ["auto"] and "auto" not in sheet.columns:
        wanted = [name for name in sheet.columns if split_unit(name)[0] in ("x", "y")]
    axes = look_up(wanted, sheet.columns) if named else ()
    if time := time_column(sheet, replace(request, inputs=axes)):
        sheet.set_time(time, request.dates)
    elif not request.step:
        raise ValueError("Found no time column. Name it with time=, or give the step with step=.")
    free = {n: c for n, c in sheet.open.items() if n not in (time, sheet.index, *axes)}
    labels = find_named_run(free) if request.run is None else look_up(request.run, sheet.columns)
    columns = look_up(request.states, sheet.columns) or tuple(
        name
        for name, column in free.items()
        # A dead sensor keeps its place among the others.
        if name not in labels and (column.kind == "numbers" or column.cells.isna().all())
        if not axes or column.cells.nunique() > 1
    )
    if not columns or len(axes) > 2:
        raise ValueError("A field needs one or two columns of places, and a column of its values.")
    every = np.arange(len(sheet.lines))
    alive = np.array([sheet.column(name).cells.notna().any() for name in columns])
    values, where = np.full((len(every), len(columns)), np.nan), sheet.numbers(axes, every)
    values[:, alive] = sheet.numbers(tuple(compress(columns, alive)), every)
    times = sheet.columns[time].numbers if time else None
    codes, runs = group_codes(sheet.columns, labels), []
    whole = (codes >= 0) & np.isfinite(where).all(axis=1)
    whole &= True if times is None else np.isfinite(times)
    places = None if axes else _sensors(columns, None if automatic else wanted)
    for code in dict.fromkeys(codes[whole].tolist()):
        rows = np.flatnonzero(whole & (codes == code))
        own = request.step * _repeats(where[rows]) if times is None else times[rows]
        texts = [str(sheet.column(name).cells.ffill().iloc[rows[0]]) for name in labels]
        grid, pivoted = _pivot([own, *where[rows].T], values[rows], sheet.lines[rows])
        if places is not None:
            grid, pivoted = [*grid, np.sort(places)], pivoted[:, np.argsort(places), None]
        runs.append(FieldRun(", ".join(texts) or sheet.name, grid[0], grid[1:], pivoted))
    if not runs:
        raise ValueError("Every row lacks a time or a place.")
    if not whole.all():
        sheet.notes.append(f"Skipped {np.sum(~whole):,} rows that lack a time, a place or a run.")
    units = sheet.units | ({time: sheet.time_unit} if time and sheet.time_unit else {})
    roles = dict.fromkeys(sheet.columns, "ignored") | dict.fromkeys(labels, "labels the runs")
    roles |= dict.fromkeys(axes, "place") | dict.fromkeys(columns, "state" if axes else "sensor")
    roles |= {time: "time"} if time else {}
    if places is not None:
        axes, unit, columns = ("x",), units.get(columns[0]), (_stem(columns),)
        units |= {columns[0]: unit} if unit else {}
    return Found(time, axes, columns, runs, sheet.notes, units, roles, sheet.time_unit)


def _repeats(places: np.ndarray) -> np.ndarray:
    """For each row, how often its place has come before."""
    groups = np.unique(places, axis=0, return_inverse=True)[1] if places.size else [0] * len(places)
    order = np.argsort(groups, kind="stable")
    ordered = np.take(groups, order)
    return (np.arange(len(order)) - np.searchsorted(ordered, ordered))[np.argsort(order)]


def _pivot(keys: list, values: np.ndarray, lines: np.ndarray) -> tuple[list, np.ndarray]:
    """The sorted values of each key, and the rows' values on that grid."""
    axes, indices = zip(*(np.unique(key, return_inverse=True) for key in keys), strict=True)
    shape = tuple(map(len, axes))
    if len(values) < MIN_FILLED_SHARE * np.prod(shape, dtype=float):
        raise ValueError(
            f"Its {len(values):,} rows lie on no grid: they have {' by '.join(map(str, shape))} "
            "different times and places. Round those, so that the sensors share them."
        )
    check_cells(np.prod(shape) * values.shape[1])
    cells = np.ravel_multi_index(indices, shape)
    for row in np.flatnonzero(_repeats(np.reshape(cells, (-1, 1))))[:1]:
        raise ValueError(
            f"Line {lines[row]} repeats the time and the place of an earlier one. Name a column of "
            "run labels with run=, or every column of places with space=."
        )
    grid = np.full((*shape, values.shape[1]), np.nan)
    grid[indices] = values
    return list(axes), grid


def _sensors(columns: tuple[str, ...], given: list | None) -> np.ndarray:
    places = _numbers_in(columns) if given is None else np.array(given, float)
    if places is None:
        raise ValueError(
            "Found no column called x, and no place in each heading. Name the column of places "
            "with space=, or give it each sensor's place."
        )
    if len(places) != len(columns) or len(set(places)) < len(places):
        raise ValueError(
            f"space= has {len(set(places))} different places, but there are {len(columns)} "
            f"sensors: {', '.join(columns):.200}. Choose the sensors with states=."
        )
    return places


def _numbers_in(headings: Sequence[str]) -> np.ndarray | None:
    """The number that tells the headings apart, if they are alike in all else."""
    numbers = [_NUMBER.findall(heading) for heading in headings]
    if len({_NUMBER.sub("#", heading) for heading in headings}) > 1:
        return None
    varying = [own for own in zip(*numbers, strict=True) if len(set(own)) > 1]
    return np.array([float(n.replace(",", ".")) for n in varying[0]]) if len(varying) == 1 else None


def _stem(headings: Sequence[str]) -> str:
    """The word with which every sensor's heading starts, or u."""
    words = {re.match(r"[^\W\d_]*", heading)[0] for heading in headings}  # type: ignore[index]
    return (words.pop() if len(words - {"x", "t"}) == len(words) == 1 else "") or "u"


def _from_arrays(arrays: Arrays, wanted: list[str], request: Request, label: str) -> Found | None:
    """The arrays that span the time and the axes, or None if the file is a long table."""
    vectors = {name: own for name, array in arrays.items() if (own := _axis(array)) is not None}
    if wanted == ["auto"]:
        wanted = [name for name in vectors if name.lower() in ("x", "y")]
    axes = [match_name(name, list(vectors)) or "" for name in wanted]
    time = request.time or next((name for name in vectors if is_time(name) or name == "T"), None)
    time = None if request.step else time and match_name(time, list(vectors))
    names = look_up(request.states, arrays) or [name for name in arrays if name not in vectors]
    names = [n for n in names if arrays[n].ndim == len(axes) + 1 and arrays[n].dtype.kind in "iufc"]
    if not (axes and all(axes) and names and (time or request.step)):
        return None
    if request.where or request.run:
        raise ValueError("where= and run= are for tables, and this file holds arrays with axes.")
    lengths, fields, notes = [len(vectors[name]) for name in axes], Arrays(), []
    for name, array in ((name, arrays[name]) for name in names):
        orders = [
            (first, *rest)
            for first, *rest in permutations(range(array.ndim))
            if [array.shape[i] for i in rest] == lengths
            and (not time or array.shape[first] == len(vectors[time]))
        ]
        if len(orders) > 1:
            listed = [[time or "time", *axes][i] for i in np.argsort(orders[0])]
            notes.append(f"Axes of {name} are equally long. They were read as {', '.join(listed)}.")
        for array in [array.transpose(order) for order in orders[:1]]:  # noqa: B020
            is_complex = np.abs(array.imag).max() > IMAGINARY_TOLERANCE * np.abs(array).max()
            parts = {f"{name}re": array.real, f"{name}im": array.imag}
            fields |= parts if is_complex else {name: array.real}
    if len({array.shape for array in fields.values()}) != 1:
        shapes = ", ".join(f"{name} {arrays[name].shape}" for name in (*names, *axes))
        raise ValueError(f"The arrays do not span the same times and places: {shapes:.200}.")
    values = np.stack(list(fields.values()), axis=-1).astype(float)
    grid = [vectors[time] if time else (request.step or 1) * np.arange(len(values))]
    grid += [vectors[name] for name in axes]
    values = values[np.ix_(*map(np.argsort, grid))]
    run = FieldRun(label, np.sort(grid[0]), list(map(np.sort, grid[1:])), values)
    roles = dict.fromkeys(axes, "place") | dict.fromkeys(fields, "state")
    return Found(time, tuple(axes), tuple(fields), [run], notes, roles=roles)


def _axis(array: np.ndarray) -> np.ndarray | None:
    """The numbers of a vector, or of a mesh that varies along one axis only."""
    if array.dtype.kind not in "iuf" or array.size < 2:
        return None
    varying = [axis for axis in range(array.ndim) if np.ptp(array, axis=axis).any()]
    if len(varying) != 1:
        return None
    return np.moveaxis(array, varying[0], 0).reshape(array.shape[varying[0]], -1)[:, 0] * 1.0


def _within(run: FieldRun, request: Request) -> FieldRun:
    try:
        since, until = (
            default if moment is None else float(moment)
            for moment, default in ((request.since, -np.inf), (request.until, np.inf))
        )
    except ValueError:
        raise ValueError("For fields, give since= and until= as numbers.") from None
    slack = 4 * np.spacing(np.abs(run.times))
    if not (kept := (since <= run.times + slack) & (run.times - slack <= until)).any():
        raise ValueError(
            f"No time is in that range. They are {run.times[0]:g} to {run.times[-1]:g}."
        )
    return run._replace(times=run.times[kept], values=run.values[kept])
