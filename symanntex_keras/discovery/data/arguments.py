"""Check what the user passed to `fit`, and put it in one shape."""

import os
import warnings
from collections.abc import Mapping, Sequence
from itertools import compress
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np

from symanntex_keras.checks import as_names, check_array, check_names, check_times
from symanntex_keras.discovery.data.readings import as_recorded, unwrapped
from symanntex_keras.discovery.observations import Kind, Observations, Run, stacked

# Two constants and two values to judge them by.
FEWEST_VALUES = 4


class Layout(NamedTuple):
    """The estimator's options that say what the data are."""

    order: int = 1
    discrete: bool = False
    time_dependent: bool = False
    input_kinds: Mapping[str, str] | None = None
    hidden: int | Sequence[str] | None = None
    delays: bool = False


def observe(
    x: Any,
    y: Any = None,
    *,
    t: Any = None,
    u: Any = None,
    names: Sequence[str] | None = None,
    targets: Sequence[str] | None = None,
    layout: Layout,
) -> Observations:
    """Raise a ValueError that names the cause, or return the data as `Observations`."""
    kind = Kind.PAIRS if y is not None else Kind.MAP if layout.discrete else Kind.FLOW
    if isinstance(x, str | os.PathLike):
        raise ValueError("x must hold the states, not a path. Read a file with sx.read_table.")
    _check_layout(kind, t, layout)
    several = is_list_of_runs(x, t)
    given = list(x) if several else [x]
    states = _tables(given, "x", several, allow_nan=kind is not Kind.PAIRS)
    lengths, width = [len(run) for run in states], states[0].shape[1]
    times = _times(t, lengths, several, 1.0 if kind is not Kind.FLOW else None)
    inputs, goals = _beside(u, "u", lengths, several), _beside(y, "y", lengths, several)
    if t is None and targets is None and _counts(goals[0]) and not _counts(states[0]):
        warnings.warn(
            "y rises in equal steps, as times do, but is taken for derivatives or targets. "
            "If it holds the times, call fit(x, t=times).",
            stacklevel=3,
        )

    all_names = _names(names, given[0], u, width, inputs[0].shape[1])
    state_names, input_names = all_names[:width], all_names[width:]
    positions = width if layout.order == 2 else 0
    state_names += tuple(f"{name}_dot" for name in state_names[:positions])
    state_names += _hidden_names(layout.hidden)
    time = _unused("t", all_names) if layout.time_dependent else None
    variables = (*state_names, *input_names, *([time] if time else []))
    check_names(variables, len(variables))

    start, end = min(run[0] for run in times), max(run[-1] for run in times)
    origin = float(start) if time and abs(start) > end - start else 0.0
    runs = [
        Run(
            when - when[0],
            np.hstack([run, np.full((len(run), len(state_names) - width), np.nan)]),
            np.column_stack([drives, when - origin]) if time else drives,
            goal,
            np.full(len(run), number),
        )
        for number, (when, run, drives, goal) in enumerate(
            zip(times, states, inputs, goals, strict=True)
        )
    ]
    if kind is Kind.PAIRS:
        runs = [Run(*map(np.concatenate, zip(*runs, strict=True)))]
    observed = np.arange(len(state_names)) < width
    if kind is Kind.FLOW and not positions:
        observed[:width] = ~_has_only_starts(states)
    _check_enough(runs, kind, dict(compress(enumerate(state_names), observed)), layout.order)
    observations = Observations(
        kind=kind,
        runs=runs,
        names=state_names,
        columns=width,
        observed=observed,
        positions=positions,
        inputs=input_names,
        input_kinds=("smooth",) * len(input_names),
        time=time,
        targets=_target_names(targets, y, goals[0].shape[1], width),
        discrete=layout.discrete,
        time_origin=origin,
        usable=_usable(runs, variables, observed, positions),
        linear=[],
        resolutions=np.zeros(len(state_names)),
        turns={},
        run_count=len(given),
    )
    return as_recorded(observations, layout.input_kinds)


def observe_run(x: Any, t: Any, u: Any, fitted: Observations) -> tuple[Run, float]:
    """One new run with the columns of fitted observations, and the time of its first row."""
    if fitted.kind is Kind.PAIRS:
        raise ValueError("A forecast needs a fit to a series, without y. Use predict instead.")
    if t is None and fitted.kind is Kind.FLOW:
        raise ValueError("A forecast needs the time of each row, or their step. Pass t.")
    if (u is None) == bool(fitted.inputs):
        raise ValueError(f"u must be given if and only if there are inputs, here {fitted.inputs}.")
    states = check_array(
        _named(x, fitted.names[: fitted.columns]), "x", columns=fitted.columns, allow_nan=True
    )
    if np.isnan(states).all():
        raise ValueError("x has only NaN. Give numbers in its first rows, to set the run's start.")
    rows = len(states)
    (times,), (inputs,) = (
        _times(t, [rows], False, 1.0),
        _beside(_named(u, fitted.inputs), "u", [rows], False),
    )
    if inputs.shape[1] != len(fitted.inputs):
        raise ValueError(f"u must have a column for each of the inputs {fitted.inputs}.")
    time = [times - fitted.time_origin] if fitted.time else []
    run = Run(
        times - times[0],
        np.hstack([states, np.full((rows, len(fitted.names) - fitted.columns), np.nan)]),
        np.column_stack([inputs, *time, np.zeros((rows, len(fitted.lags)))]),
        np.empty((rows, 0)),
        np.zeros(rows, int),
    )
    return unwrapped(run, fitted.names, fitted.turns), float(times[0])


def _named(table: Any, names: Sequence[str]) -> Any:
    """A DataFrame's columns in the order of the names, if it has them all."""
    return (
        table[list(names)] if names and set(names) <= set(getattr(table, "columns", ())) else table
    )


def is_list_of_runs(x: Any, t: Any = None) -> bool:
    """Whether x is several runs, as opposed to a list of rows."""
    if not isinstance(x, list | tuple) or not x:
        return False
    if any(np.iterable(cell) for cell in _head(x[0])) or np.ndim(x[0]) == 2:
        return True
    if not all(np.ndim(run) == 1 for run in x):
        return False
    one_time_each = isinstance(t, list | tuple) and len(t) > 0 and np.ndim(t[0]) == 1
    long_arrays = hasattr(x[0], "shape") and len(x[0]) > len(x)
    return one_time_each or long_arrays or (t is not None and len(set(map(len, x))) > 1)


def _head(values: Any) -> Sequence:
    return values[:1] if isinstance(values, list | tuple) else ()


def _counts(table: np.ndarray) -> bool:
    """Whether some column goes in equal steps."""
    steps = np.diff(table, axis=0)
    even = np.ptp(steps, axis=0) < 1e-3 * np.abs(steps[0]) if len(steps) > 2 else False
    return bool(np.any(even))


def _check_layout(kind: Kind, t: Any, layout: Layout) -> None:
    order, discrete, time_dependent = layout.order, layout.discrete, layout.time_dependent
    if order not in (1, 2):
        raise ValueError(f"order must be 1 or 2, not {order!r}.")
    for name in ("discrete", "time_dependent", "delays"):
        if (value := getattr(layout, name)) not in (True, False):
            raise ValueError(f"{name} must be True or False, not {value!r}.")
    if isinstance(t, str):
        raise ValueError(f"t must hold the times, not a name. Pass the column, as in table[{t!r}].")
    if kind is Kind.FLOW and t is None:
        raise ValueError(
            "Without times, the fit requires y to be passed, but the target y is None. "
            "Pass derivatives or targets as y, times or a step as t, or set discrete=True."
        )
    if order == 2 and kind is not Kind.FLOW:
        raise ValueError("order=2 works from positions and times. Pass t, without y or discrete.")
    for name in ("hidden", "delays"):
        if kind is not Kind.FLOW and getattr(layout, name):
            raise ValueError(f"{name} works from a series in time. Pass t, without y or discrete.")
    if time_dependent and t is None and not discrete:
        raise ValueError("time_dependent=True needs the time of each row. Pass t.")


def _tables(runs: list, what: str, several: bool, allow_nan: bool = False) -> list[np.ndarray]:
    tables: list[np.ndarray] = []
    headings = getattr(runs[0], "columns", None)
    for index, run in enumerate(runs):
        if headings is not None and set(getattr(run, "columns", ())) == set(headings):
            run = run[list(headings)] if index else run
        columns = tables[0].shape[1] if tables else None
        label = f"{what} of run {index}" if several else what
        tables.append(check_array(run, label, columns=columns, allow_nan=allow_nan))
    return tables


def _beside(values: Any, what: str, lengths: list[int], several: bool) -> list[np.ndarray]:
    """A table for each run, with one row for each of its rows."""
    if values is None:
        return [np.empty((length, 0)) for length in lengths]
    if several and not (isinstance(values, list | tuple) and len(values) == len(lengths)):
        raise ValueError(f"x has {len(lengths)} runs, so {what} must be a list with one for each.")
    tables = _tables(list(values) if several else [values], what, several)
    _check_lengths(tables, what, lengths, several)
    return tables


def _times(t: Any, lengths: list[int], several: bool, default: float | None) -> list[np.ndarray]:
    t = default if t is None else t
    each = several and isinstance(t, list | tuple) and len(t) == len(lengths)
    if several and not each and any(np.iterable(run) for run in _head(t)):
        raise ValueError(f"x has {len(lengths)} runs, but t has {len(t)}. Give times for each run.")
    times = []
    for index, length in enumerate(lengths):
        own = t[index] if each else t
        if np.ndim(own) == 0:
            step = check_array([own], "t")[0, 0]
            if step <= 0:
                raise ValueError(
                    f"A single t is the step between rows, so it must be above 0: {own}."
                )
            own = step * np.arange(length)
        times.append(check_times(own, index if several else None))
    _check_lengths(times, "t", lengths, several)
    return times


def _check_lengths(tables: list[np.ndarray], what: str, lengths: list[int], several: bool) -> None:
    for index, (table, length) in enumerate(zip(tables, lengths, strict=True)):
        if len(table) != length:
            where = f" in run {index}" if several else ""
            raise ValueError(
                f"{what} has {len(table)} rows{where}, but x has {length}. "
                f"Their lengths must match: give {what} one row for each row of x."
            )


def _names(names: Any, x: Any, u: Any, states: int, inputs: int) -> tuple[str, ...]:
    if names is None:
        names = _headings(x) or check_names(None, states)
        plain = ["u"] if inputs == 1 else [f"u{index}" for index in range(inputs)]
        names = (*names, *(_headings(u) or [_unused(name, names) for name in plain]))
    return check_names(names, states + inputs)


def _hidden_names(hidden: Any) -> tuple[str, ...]:
    if isinstance(hidden, Integral) and not isinstance(hidden, bool) and int(hidden) >= 0:
        return tuple(f"h{number + 1}" for number in range(int(hidden)))
    if hidden is not None and not np.iterable(hidden):
        raise ValueError(f"hidden must be a list of names or a count, not {hidden!r}.")
    return as_names(() if hidden is None else hidden)


def _has_only_starts(states: list[np.ndarray]) -> np.ndarray:
    """(columns,): which have a first value and no other, beside a column that has more."""
    later = np.any([~np.isnan(run[1:]).all(axis=0) for run in states], axis=0)
    return np.any([~np.isnan(run[0]) for run in states], axis=0) & ~later & later.any()


def _target_names(targets: Any, y: Any, outputs: int, states: int) -> tuple[str, ...] | None:
    if targets is not None and y is None:
        raise ValueError("targets names the columns of y. Pass y too, or leave targets out.")
    if targets is not None:
        return check_names(targets, outputs)
    if y is None or outputs == states:
        return None
    plain = ["y"] if outputs == 1 else [f"y{index}" for index in range(outputs)]
    return check_names(_headings(y) or plain, outputs)


def _headings(table: Any) -> tuple[str, ...]:
    """The names that a DataFrame or a Series carries, if they are text."""
    if isinstance(table, list | tuple) and table:
        table = table[0]
    headings = list(getattr(table, "columns", [getattr(table, "name", None)]))
    return as_names(headings) if all(isinstance(name, str) for name in headings) else ()


def _unused(name: str, taken: Sequence[str]) -> str:
    return _unused(f"{name}_", taken) if name in taken else name


def _check_enough(runs: list[Run], kind: Kind, names: dict[int, str], order: int) -> None:
    rows = sum(len(run.times) for run in runs)
    if kind is Kind.PAIRS:
        if rows < FEWEST_VALUES:
            raise ValueError(f"Too few rows: {rows} sample(s), where a fit needs {FEWEST_VALUES}.")
        return
    for index, run in enumerate(runs):
        if len(run.times) < 2 or (kind is Kind.FLOW and run.times[-1] == 0):
            raise ValueError(
                f"Too few rows: run {index} has only one time. Give it more, or leave it out."
            )
    for state, name in names.items():
        seen = [run.times[~np.isnan(run.states[:, state])] for run in runs]
        changes = sum(max(len(np.unique(times)) - order, 0) for times in seen)
        if changes < FEWEST_VALUES:
            raise ValueError(
                f"Too few rows: {name!r} is measured in {sum(map(len, seen))} of {rows}, where a "
                f"fit needs it at {FEWEST_VALUES + order} different times of a run."
            )
    complete = [~np.isnan(run.states).any(axis=1) for run in runs]
    if kind is Kind.MAP and sum(np.sum(c[1:] & c[:-1]) for c in complete) < FEWEST_VALUES:
        raise ValueError(f"Too few rows: a map needs {FEWEST_VALUES} complete pairs of rows.")


def _usable(
    runs: list[Run], variables: Sequence[str], observed: np.ndarray, positions: int
) -> list[int]:
    """Warn of constant and duplicated columns, and list the others."""
    columns = stacked(runs).T
    usable: list[int] = []
    for index, (name, column) in enumerate(zip(variables, columns, strict=True)):
        if index < len(observed) and not observed[index]:
            velocity = positions <= index < 2 * positions
            usable += [] if velocity and index - positions not in usable else [index]
            continue
        twins = [other for other in usable if np.array_equal(columns[other], column, True)]
        if np.nanmin(column) == np.nanmax(column):
            problem = "is constant"
        elif twins:
            problem = f"duplicates {variables[twins[0]]!r}"
        else:
            usable.append(index)
            continue
        warnings.warn(f"Column {name!r} {problem}, so no term will use it.", stacklevel=4)
    return usable
