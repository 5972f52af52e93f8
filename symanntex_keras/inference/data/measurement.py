"""Check what the user says of how the data were measured."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from symanntex_keras.checks import as_floats, by_name

NOISE_KINDS = ("constant", "proportional", "lognormal", "counts")


def error_bars(
    sigma: Any, cells: list[np.ndarray], columns: Sequence[str], several: bool
) -> list[np.ndarray]:
    """For each run, an array shaped as its cells, or (rows, 0) without error bars."""
    tables = _shaped(sigma, "sigma", cells, columns, several)
    for table, values in zip(tables, cells, strict=True) if sigma is not None else ():
        if np.any(((table <= 0) | np.isinf(table)) & ~np.isnan(values)):
            raise ValueError(
                "sigma must be above 0 and finite. Put NaN where a value has no error bar."
            )
    return tables


def limits(
    censored: Any, cells: list[np.ndarray], columns: Sequence[str], several: bool
) -> list[np.ndarray]:
    """For each run, which cells are upper limits, or (rows, 0) if none is."""
    tables = _shaped(censored, "censored", cells, columns, several)
    for table, values in zip(tables, cells, strict=True) if censored is not None else ():
        if not np.isin(table, (0, 1)).all():
            raise ValueError(
                "censored must be True where a cell is an upper limit, and else False."
            )
        if np.isnan(values[table == 1]).any():
            raise ValueError("A censored cell must hold its limit, but one is NaN.")
    some = any(table.any() for table in tables)
    return [(table if some else table[:, :0]).astype(bool) for table in tables]


def noise_kinds(
    noise: Any, cells: list[np.ndarray], censored: list[np.ndarray], columns: Sequence[str]
) -> tuple[str, ...]:
    """The kind of each column's noise, or "" where the data are to choose."""
    given = dict.fromkeys(columns, noise) if not isinstance(noise, Mapping) else noise
    for name in given.keys() - set(columns):
        raise ValueError(f"`noise` names {name!r}, but what is measured is {', '.join(columns)}.")
    kinds = tuple(given.get(name) or "" for name in columns)
    for index, (name, kind) in enumerate(zip(columns, kinds, strict=True)):
        if not isinstance(kind, str) or kind not in ("", *NOISE_KINDS):
            raise ValueError(f"`noise` must be one of {', '.join(NOISE_KINDS)}, not {kind!r:.60}.")
        values = np.concatenate([run[:, index] for run in cells])
        if kind == "lognormal" and np.any(values <= 0):
            raise ValueError(
                f"Lognormal noise needs values above 0, but {name!r} has {np.nanmin(values):g}. "
                "Mark such cells as censored at the limit of detection, make them NaN, or use "
                'noise="proportional".'
            )
        exact = np.concatenate(
            [np.full(len(m), True) if not m.size else ~m[:, index] for m in censored]
        )
        if kind == "counts" and len(odd := values[exact & ((values < 0) | (values % 1 > 0))]):
            raise ValueError(
                f"Counts must be whole numbers from 0 up, but {name!r} has {odd[0]:g}. "
                'Give the raw counts, or use noise="proportional".'
            )
    return kinds


def derived_columns(observed: Any, columns: Sequence[str], allowed: bool) -> tuple[int, ...]:
    """The places of the columns that `observed` gives as functions of the states."""
    if not isinstance(observed, Mapping | None):
        raise ValueError(f"`observed` must be a dict such as {{'y': 'a + b'}}, not {observed!r}.")
    if observed and not allowed:
        raise ValueError(
            "`observed` works from a series in time, without y, discrete or order=2. In a formula, "
            "write the function into `known`. For a second order, list the velocity in `hidden`."
        )
    for name in (observed or {}).keys() - set(columns):
        raise ValueError(f"`observed` names {name!r}, but the columns are {', '.join(columns)}.")
    return tuple(index for index, name in enumerate(columns) if name in (observed or ()))


def _shaped(
    values: Any, what: str, cells: list[np.ndarray], columns: Sequence[str], several: bool
) -> list[np.ndarray]:
    """A table for each run. One number stands for all cells, and one row for all rows."""
    if values is None:
        return [run[:, :0] for run in cells]
    listed = isinstance(values, list | tuple) and len(values) == len(cells)
    # As many numbers as there are columns are one row, even if there are as many runs.
    listed = listed and (np.ndim(values[0]) > 0 or len(values) != len(columns))
    if several and not listed and np.shape(np.asarray(values, object)) not in ((), (len(columns),)):
        raise ValueError(f"x has {len(cells)} runs, so {what} must be a list with one for each.")
    tables = []
    for run, own in zip(
        cells, values if several and listed else [values] * len(cells), strict=True
    ):
        table = as_floats(by_name(own, columns, what), what)
        table = table[:, None] if table.shape == run.shape[:1] and run.shape[1] == 1 else table
        if table.shape not in (run.shape, run.shape[1:], ()):
            raise ValueError(
                f"{what} must be shaped as what is measured, {run.shape}, but is {table.shape}."
            )
        tables.append(np.broadcast_to(table, run.shape).copy())
    return tables
