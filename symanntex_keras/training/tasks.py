"""The data of `fit_kfold`, as pairs to train on and as evidence to polish on."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import sympy as sp

from symanntex_keras.checks import as_names
from symanntex_keras.network.signature import Columns
from symanntex_keras.training.polish import Evidence
from symanntex_keras.training.segments import Run, Series, as_tables, as_times
from symanntex_keras.training.selection import check_pairs


class Task(NamedTuple):
    """What a network is to learn.

    Attributes:
        columns: The names of the columns of x.
        x: (rows, columns). For a series, the middle of each segment.
        y: (rows, outputs). For a series, the mean slope over each segment.
        evidence: The same data for polishing.
        segments: For a series, each segment's first row, the change in the columns that are not
            states, and its length, side by side.
    """

    columns: Columns
    x: np.ndarray
    y: np.ndarray
    evidence: Evidence
    segments: np.ndarray | None = None


def make_task(
    x: Any, y: Any, t: Any, u: Any, names: Iterable[str] | None, kind: dict, min_rows: int
) -> Task:
    """Check the arguments of `fit_kfold`. `kind` holds those that it shares with `to_equations`."""
    if y is None and (kind["targets"] is not None or (t is None and not kind["discrete"])):
        raise ValueError("y is missing. Give the derivatives or targets as y, or the times as t.")
    runs = as_tables(x, "x", flat_runs=y is None)
    times = [] if t is None else as_times(t, list(map(len, runs)))
    kind = kind | {"inputs": as_names(kind["inputs"])}
    if u is not None:
        drives = as_tables(u, "u", flat_runs=len(runs) > 1)
        # As for the estimator, `names` may go on to name the inputs.
        names = None if names is None else as_names(names)
        spare = [name for name in (names or ())[runs[0].shape[1] :] if name != kind["time"]]
        runs, kind["inputs"] = _with_inputs(runs, drives, kind["inputs"] or tuple(spare))
    if kind["time"] is not None and times:
        runs = [np.column_stack(pair) for pair in zip(runs, times, strict=True)]
    columns = Columns.given(runs[0].shape[1], names, **kind)
    states = [columns.names.index(name) for name in columns.states]

    if y is not None:
        several = isinstance(y, list | tuple | np.ndarray) and len(runs) > 1 and len(y) == len(runs)
        x, y = np.vstack(runs), np.vstack(as_tables(list(y), "y", flat_runs=True)) if several else y
    elif kind["discrete"]:
        x, y = np.vstack([run[:-1] for run in runs]), np.vstack([run[1:, states] for run in runs])
    else:
        order = states + [index for index in range(len(columns.names)) if index not in states]
        columns = Columns(tuple(columns.names[index] for index in order), columns.options)
        ordered = [Run(own, run[:, order]) for own, run in zip(times, runs, strict=True)]
        return _from_series(Series(ordered, len(states)), columns, min_rows)
    x, y = check_pairs(x, y, min_rows)
    columns.equations([sp.S.Zero] * y.shape[1])
    return Task(columns, x, y, Evidence(x, y))


def _from_series(series: Series, columns: Columns, min_rows: int) -> Task:
    first, last, length = series.segments()
    change, states = last - first, series.states
    x, y = check_pairs((first + last) / 2, change[:, :states] / length, min_rows)
    return Task(columns, x, y, series.evidence(), np.hstack([first, change[:, states:], length]))


def _with_inputs(
    runs: list[np.ndarray], inputs: list[np.ndarray], names: tuple[str, ...]
) -> tuple[list[np.ndarray], tuple[str, ...]]:
    """The runs with the inputs as further columns, and the inputs' names."""
    lengths, given = list(map(len, runs)), list(map(len, inputs))
    if lengths != given:
        raise ValueError(f"u must have the rows of x in each run, {lengths}, but has {given}.")
    count = inputs[0].shape[1]
    names = names or (("u",) if count == 1 else tuple(f"u{index}" for index in range(count)))
    if len(names) != count:
        raise ValueError(f"u has {count} columns, but inputs names {len(names)}: {list(names)}.")
    return list(map(np.hstack, zip(runs, inputs, strict=True))), names
