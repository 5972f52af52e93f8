"""Check what the user passed to `fit`, and put it in one shape."""

import os
import warnings
from collections.abc import Mapping, Sequence
from functools import partial
from itertools import compress, count
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np

from symanntex_keras.checks import (
    as_elapsed,
    as_frame,
    as_names,
    by_name,
    check_names,
    first_date,
    outputs_by_name,
)
from symanntex_keras.inference.data.intake import (
    as_tables,
    is_list_of_runs,
    tables_beside,
    times_of_runs,
)
from symanntex_keras.inference.data.measurement import (
    derived_columns,
    error_bars,
    limits,
    noise_kinds,
)
from symanntex_keras.inference.data.readings import as_recorded
from symanntex_keras.inference.observations import Kind, Observations, Run, stacked

# The fewest values that a fit needs: two for its constants, and two to estimate the error.
FEWEST_VALUES = 4


class Layout(NamedTuple):
    """The estimator's options that say what the data are."""

    order: int = 1
    discrete: bool = False
    time_dependent: bool = False
    input_kinds: Mapping[str, str] | None = None
    hidden: int | Sequence[str] | None = None
    delays: bool = False
    observed: Mapping[str, str] | None = None
    noise: str | Mapping[str, str] | None = None
    units: Mapping[str, str] | None = None


def observe(
    x: Any,
    y: Any = None,
    *,
    t: Any = None,
    u: Any = None,
    sigma: Any = None,
    censored: Any = None,
    names: Sequence[str] | None = None,
    targets: Sequence[str] | None = None,
    layout: Layout,
) -> Observations:
    """Raise a ValueError that names the cause, or return the data as `Observations`."""
    kind = Kind.PAIRS if y is not None else Kind.MAP if layout.discrete else Kind.FLOW
    if isinstance(x, str | os.PathLike):
        raise ValueError("x must hold the states, not a path. Read a file with sx.read_table.")
    _check_layout(kind, t, layout)
    x, u, date = as_frame(x), as_frame(u), first_date(t) if layout.time_dependent else None
    t = as_elapsed(t, time_unit(layout.units), date)
    several = is_list_of_runs(x, t)
    states = as_tables(list(x) if several else [x], "x", several, allow_nan=kind is not Kind.PAIRS)
    lengths, width = [len(run) for run in states], states[0].shape[1]
    times = times_of_runs(t, lengths, several, 1.0 if kind is not Kind.FLOW else None)
    inputs = tables_beside(u, "u", lengths, several)
    all_names = _names(names, x[0] if several else x, u, width, inputs[0].shape[1])
    state_names, input_names = all_names[:width], all_names[width:]
    if names is not None and hasattr(x[0] if several else x, "columns"):
        x = by_name(x, state_names, "x")
        states = as_tables(list(x) if several else [x], "x", several, kind is not Kind.PAIRS)
    inputs = tables_beside(by_name(u, input_names, "u"), "u", lengths, several)
    y = outputs_by_name(y, state_names, targets and as_names(targets))
    target_tables = tables_beside(y, "y", lengths, several)
    if (
        t is None
        and targets is None
        and _has_even_steps(target_tables[0])
        and not _has_even_steps(states[0])
    ):
        warnings.warn(
            "y rises in equal steps, as times do, but is taken for derivatives or targets. "
            "If it holds the times, call fit(x, t=times).",
            stacklevel=3,
        )
    targets = _target_names(targets, y, target_tables[0].shape[1], width)
    columns, cells = targets or state_names, states if y is None else target_tables
    bars = error_bars(sigma, cells, columns, several)
    below = limits(censored, cells, columns, several)
    if below[0].size and np.all(np.vstack(below) | np.isnan(np.vstack(cells))):
        raise ValueError(
            "Every value is censored, so nothing was measured. censored must be True only where a "
            "cell is an upper limit."
        )

    positions = width if layout.order == 2 else 0
    state_names += tuple(f"{name}_dot" for name in state_names[:positions])
    state_names += _hidden_names(layout.hidden)
    time = _unused("t", all_names) if layout.time_dependent else None
    variables = (*state_names, *input_names, *([time] if time else []))
    check_names(variables, len(variables))
    start, end = min(run[0] for run in times), max(run[-1] for run in times)
    origin = float(start) if time and abs(start) > end - start else 0.0
    run_of = partial(make_run, width=len(state_names), origin=origin if time else None)
    runs = _canonical_order(
        list(map(run_of, count(), times, states, inputs, target_tables, bars, below))
    )
    if kind is Kind.PAIRS:
        runs = [Run(*map(np.concatenate, zip(*runs, strict=True)))]
    observed = np.arange(len(state_names)) < width
    if kind is Kind.FLOW and not positions:
        observed[:width] = ~_has_only_starts(states)
    _check_enough(runs, kind, dict(compress(enumerate(state_names), observed)), layout.order)
    kinds = noise_kinds(layout.noise, cells, below, columns)
    observations = Observations(
        kind=kind,
        runs=runs,
        names=state_names,
        columns=width,
        observed=observed,
        derived=derived_columns(
            layout.observed, state_names[:width], kind is Kind.FLOW and not positions
        ),
        positions=positions,
        inputs=input_names,
        input_kinds=("smooth",) * len(input_names),
        time=time,
        targets=targets,
        discrete=layout.discrete,
        time_origin=origin,
        usable=_usable(runs, variables, observed, positions),
        linear=[],
        noise_kinds=kinds + ("",) * (len(state_names) - width),
        resolutions=np.zeros(len(state_names)),
        turns={},
        run_count=len(states),
        first_times=np.array([run[0] for run in times]),
        first_date=date,
    )
    return as_recorded(observations, layout.input_kinds)


def make_run(
    number: int,
    times: np.ndarray,
    states: np.ndarray,
    inputs: np.ndarray,
    targets: np.ndarray,
    sigma: np.ndarray,
    censored: np.ndarray,
    width: int,
    origin: float | None,
) -> Run:
    """A `Run` padded to `width` states. Unless `origin` is None, time - origin is a drive too."""
    rows, more = len(times), [(0, 0), (0, width - states.shape[1])]
    return Run(
        times - times[0],
        np.pad(states, more, constant_values=np.nan),
        inputs if origin is None else np.column_stack([inputs, times - origin]),
        targets,
        np.full(rows, number),
        np.arange(rows),
        np.pad(sigma, more, constant_values=np.nan) if sigma.size else sigma,
        np.pad(censored, more) if censored.size else censored,
    )


def time_unit(units: Any) -> str | None:
    """The unit in which dates and durations are counted."""
    return units.get("t") if isinstance(units, Mapping) else None


def _canonical_order(runs: list[Run]) -> list[Run]:
    """Sort runs by length and then by a scale-free checksum, so the user's order has no effect."""
    if len(runs) == 1:
        return runs
    tables = [np.nan_to_num(np.hstack([run.states, run.drives, run.targets])) for run in runs]
    sizes = np.max([np.abs(table).max(axis=0) for table in tables], axis=0) + 1e-300
    keys = [(len(table), round(np.sum((table / sizes) ** 2), 9)) for table in tables]
    return [runs[index] for index in sorted(range(len(runs)), key=keys.__getitem__)]


def _has_even_steps(table: np.ndarray) -> bool:
    """Whether some column changes in equal steps, as times do."""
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
    """(columns,): which are measured only in the first row. None is, if that holds for all."""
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
    """The indices of the variables that terms may use. Warns of constant and duplicated ones."""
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
