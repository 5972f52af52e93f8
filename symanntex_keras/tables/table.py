"""`read_table`: from files to the arrays that a fit takes."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

import numpy as np

from symanntex_keras.tables.parts import Parts, find_parts
from symanntex_keras.tables.request import Limit, Names, Request
from symanntex_keras.tables.runs import Runs, blaming, find_runs
from symanntex_keras.tables.sheet import read_sheets
from symanntex_keras.tables.space import Space, read_space, sensor_notes


@dataclass(frozen=True, eq=False)
class Table:
    """Measurements as `read_table` found them. Each list has one array for each run.

    Attributes:
        x: The states (rows, states), NaN where a cell is missing.
        t: The times (rows,), or None if there is no time column and no step.
        u: The inputs (rows, inputs), or None.
        y: The targets (rows, targets), or None.
        states: The names of the columns of `x`; `inputs` and `targets` likewise.
        time: The name of the time column, or None.
        time_unit: "seconds" or "days" where dates or clock times were converted, else None.
        notes: What was used, ignored, skipped or converted, one sentence each.
        covariates: Those of the inputs that are constant within every run.
        runs: The label of each run.
        units: The unit that a heading or a row of units gives a column, as written.
        roles: What was made of each column, such as "state" or "ignored (text)".
        sigma: The error bars of `y`, or else of `x`, in its shape and NaN where a cell has none.
            None if the file has none.
        censored: In the same shape, True where a cell holds an upper limit. None if none does.
        input_kinds: What the file itself says of its inputs: "impulse" for doses, and "held" for
            the rate of an infusion.
        space: For fields, the places by axis, and else None. `x` is then (times, nx[, ny], states).
    """

    x: list[np.ndarray]
    t: list[np.ndarray] | None
    u: list[np.ndarray] | None
    y: list[np.ndarray] | None
    states: tuple[str, ...]
    inputs: tuple[str, ...]
    targets: tuple[str, ...]
    time: str | None
    time_unit: str | None
    notes: tuple[str, ...]
    covariates: tuple[str, ...] = ()
    runs: tuple[str, ...] = ()
    units: dict[str, str] = field(default_factory=dict)
    roles: dict[str, str] = field(default_factory=dict)
    sigma: list[np.ndarray] | None = None
    censored: list[np.ndarray] | None = None
    input_kinds: dict[str, str] = field(default_factory=dict)
    space: list[dict[str, np.ndarray]] | None = None

    @property
    def names(self) -> tuple[str, ...]:
        """The states and then the inputs, as `SymANNTEx.fit` takes them."""
        return self.states + self.inputs


def read_table(
    paths: str | os.PathLike | Sequence[str | os.PathLike],
    *,
    time: str | None = None,
    step: float | None = None,
    states: Names = None,
    inputs: Names = None,
    targets: Names = None,
    space: Space | None = None,
    run: Names = None,
    long: str | None = None,
    replicates: Names = None,
    sigma: Mapping[str, str] | None = None,
    limit: Limit = None,
    where: Mapping[str, Any] | None = None,
    since: float | str | None = None,
    until: float | str | None = None,
    decimal: str | None = None,
    dates: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> Table:
    """Read measurements from text, .xlsx, .mat, .npy, .npz or Parquet files.

    An ordinary table needs no option. Columns are given by name, with or without the unit, or by
    position from 1.

    Args:
        paths: A file, or several with the same columns. Each holds one run or more.
        time: The time column. By default it is found, unless `step` or `targets` is given.
        step: The time between rows, in place of a time column.
        states: The states. By default, every other column of numbers that vary within a run.
        inputs: Columns that drive the system, and have no equation. By default these are the
            doses of a dosing table, and the covariates, which are constant within every run.
            "auto", alone or among names, also takes columns that sit at levels and jump.
        targets: Columns to be explained by the states, in place of their derivatives.
        space: Read fields. It names the columns or arrays that hold the places, or gives the place
            of each sensor's column. "auto" takes x and y, or else the numbers in the headings.
        run: The columns whose labels divide a file into runs. By default they are found.
        long: The column that names each row's state in a long table. By default it is found.
        replicates: Columns that stand side by side and are runs of one state, such as a plate's
            wells. By default they are found, and `[]` says that there are none.
        sigma: For each measured column, the one that has its error bars. By default they are
            found, and `{}` says that there are none.
        limit: The limit that cells such as `BLQ` are below, as one number or by column. Without
            it they are missing.
        where: Keep only the rows in which each column has this value, or one of a list.
        since: Keep only the rows from this time on: a number, or a date like the file's.
        until: Keep only the rows up to this time.
        decimal: "." or ",", where the numbers do not show it.
        dates: "dmy" or "mdy", where the dates do not show it.
        encoding: A code page, for text that is not Unicode.
        sheet: The sheet of a workbook, or an array of the wanted length in a .mat or .npz file.

    Example:
        >>> from pathlib import Path
        >>> path = Path("trees.csv")
        >>> _ = path.write_text("Tree,age,girth\\nA,1,3\\nA,2,5\\nB,1,2\\nB,2,6\\n")
        >>> table = sx.read_table(path)
        >>> table.time, table.states, table.runs
        ('age', ('girth',), ('A', 'B'))
    """
    files = [paths] if isinstance(paths, str | os.PathLike) else list(paths)
    _check_options(files, time, step, decimal, dates)
    if where is not None and not isinstance(where, Mapping):
        raise ValueError(f'where must map columns to values, as {{"dose": 0}} does, not {where!r}.')
    _check_measurement(sigma, limit)
    request = Request(
        time=time,
        step=step,
        states=states,
        inputs=inputs,
        targets=targets,
        run=run,
        long=long,
        replicates=replicates,
        sigma=sigma,
        limit=limit,
        where=where or {},
        since=since,
        until=until,
        dates=dates,
    )
    if space is not None:
        reading = {"decimal": decimal, "encoding": encoding, "title": sheet}
        return Table(**read_space(files, space, request, **reading))
    sheets = []
    for path in files:
        with blaming(path):
            sheets += read_sheets(path, decimal=decimal, encoding=encoding, title=sheet)
    runs = find_runs(sheets, request)
    return _assemble(runs, find_parts(runs, request), request)


def _assemble(runs: Runs, parts: Parts, request: Request) -> Table:
    first, several, step = runs.sheets[0], len(runs.sheets) > 1, request.step
    pieces = parts.values(runs, request.limit)
    sigma, censored = [piece.sigma for piece in pieces], [piece.censored for piece in pieces]
    notes = [
        f"{sheet.name}: {note}" if several else note
        for sheet in runs.sheets
        for note in sheet.notes
    ]
    notes += sensor_notes(parts.states, [piece.x for piece in pieces]) if first.time else ()
    used = [first.time, *parts.states, *parts.inputs, *parts.targets]
    units = first.units | ({first.time: first.time_unit} if first.time and first.time_unit else {})
    return Table(
        x=[piece.x for piece in pieces],
        t=[piece.t for piece in pieces] if first.time or step else None,
        u=[piece.u for piece in pieces] if parts.inputs else None,
        y=[piece.y for piece in pieces] if parts.targets else None,
        states=parts.states,
        inputs=parts.inputs,
        targets=parts.targets,
        time=first.time,
        time_unit=first.time_unit,
        notes=(*parts.describe(runs, pieces, step), *notes),
        covariates=parts.covariates,
        runs=tuple(piece.label for piece in pieces),
        units={name: unit for name, unit in units.items() if name in used},
        roles=parts.roles(runs),
        sigma=None if all(np.isnan(run).all() for run in sigma) else sigma,
        censored=censored if any(run.any() for run in censored) else None,
        input_kinds={n: kind for n, kind in first.input_kinds.items() if n in parts.inputs},
    )


def _check_measurement(sigma: Any, limit: Any) -> None:
    if sigma is not None and not isinstance(sigma, Mapping):
        raise ValueError(
            f'sigma must map columns to their error bars, as {{"x": "dx"}} does, not {sigma!r:.60}.'
        )
    for each in limit.values() if isinstance(limit, Mapping) else [limit] * (limit is not None):
        if not isinstance(each, Real) or not np.isfinite(float(each)):
            raise ValueError(f"A limit must be a number, such as 0.5, not {each!r:.60}.")


def _check_options(
    files: list, time: str | None, step: float | None, decimal: str | None, dates: str | None
) -> None:
    if not files:
        raise ValueError("Give at least one file to read.")
    if time is not None and step is not None:
        raise ValueError("Give time= or step=, not both.")
    if step is not None and not 0 < step < np.inf:
        raise ValueError(f"The step must be a positive number, not {step}.")
    if decimal not in (None, ".", ","):
        raise ValueError(f"The decimal mark must be '.' or ',', not {decimal!r}.")
    if dates not in (None, "dmy", "mdy"):
        raise ValueError(f"The order of dates must be 'dmy' or 'mdy', not {dates!r}.")
