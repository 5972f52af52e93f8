"""A user's data, as pairs to train on and as evidence to polish on."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import sympy as sp

from symanntex_keras.checks import as_frame, as_names, by_name, check_array, outputs_by_name
from symanntex_keras.network.builder import column_scales
from symanntex_keras.network.losses import SummedAbsoluteError
from symanntex_keras.network.signature import Columns
from symanntex_keras.training.polish import Evidence
from symanntex_keras.training.segments import Ends, Run, Series, as_tables, as_times

# The corrected AIC of even one parameter needs four rows.
MIN_ROWS = 4
# A segment whose scaled error is above this has blown up, and its gradient would overflow.
MAX_SCALED_ERROR = 30.0


class Task(NamedTuple):
    """What a network is to learn.

    Attributes:
        columns: The names of the columns of x.
        x: (rows, columns). For a series, the middle of each segment.
        y: (rows, outputs). For a series, the mean slope over each segment.
        evidence: The same data for polishing.
        ends: For a series, the segments.
    """

    columns: Columns
    x: np.ndarray
    y: np.ndarray
    evidence: Evidence
    ends: Ends | None = None


class Segments:
    """Measured series, cut into the short segments on which a `Flow` trains well.

    Over a long stretch an untrained field blows up, and between neighbouring rows there is little
    but noise. So each row starts a segment that lasts until some column has moved by a fifth of its
    standard deviation. Missing cells, given as NaN, are interpolated across short gaps, and no
    segment crosses a long one.

    Args:
        x: The states (rows, states), or a list of such runs.
        t: The times (rows,), a list of them for each run, or one step.
        u: Sampled inputs (rows, inputs), or a list of them, taken to be smooth.
        names: One name for each column of x.
        inputs: The names of the columns of u, or of those columns of x that are inputs.
        time: The name of time, if the field has a column for it.

    Attributes:
        x: What `Flow` takes: the starts (segments, states), the times (segments, 2) and any inputs
            (segments, 2, inputs). Unless `time` is given, each segment's clock starts at 0.
        y: What it should give, (segments, 2, states).
        loss: The paper's loss, on the scale of each state's change over a segment. A segment on
            which the field blows up has no gradient.
        slopes: The field's columns in the middle of each segment, and the states' mean slopes.
            This is the pair for `adapt` in `build_model`.

    Example:
        >>> t = np.linspace(0, 3, 60)
        >>> segments = sx.Segments(500 * np.exp(-2 * t), t, names=["n"])
        >>> field = sx.build_model(1, layers=2, adapt=segments.slopes, seed=0)
        >>> inputs = [keras.Input((1,)), keras.Input((None,))]
        >>> tuple(sx.FastModel(inputs, sx.Flow(field)(inputs))(segments.x).shape[1:])
        (2, 1)
    """

    def __init__(
        self,
        x: Any,
        t: Any,
        u: Any = None,
        names: Iterable[str] | None = None,
        *,
        inputs: Iterable[str] = (),
        time: str | None = None,
    ) -> None:
        if t is None:
            raise ValueError("t is missing. Give the times of the rows, or the step between them.")
        kind = {"inputs": inputs, "time": time, "discrete": False, "targets": None}
        self._task = task = make_task(x, None, t, u, names, kind, MIN_ROWS)
        assert task.ends is not None
        states, timed = task.y.shape[1], time is not None
        both, length = np.stack([task.ends.first, task.ends.last], axis=1), task.ends.length
        times = both[..., -1] if timed else np.hstack([0 * length, length])
        drives = both[..., states : both.shape[-1] - timed]
        self.x = [both[:, 0, :states], times, *[drives] * bool(drives.size)]
        self.y, self.slopes = both[..., :states], (task.x, task.y)
        # The loss averages over both ends of a segment, and the first has no error.
        self.loss = SummedAbsoluteError(
            scales=column_scales(task.y * length) / 2, limit=MAX_SCALED_ERROR
        )


def make_task(
    x: Any, y: Any, t: Any, u: Any, names: Iterable[str] | None, kind: dict, min_rows: int
) -> Task:
    """Check the arguments of `fit_kfold`. `kind` holds those that it shares with `to_equations`."""
    if y is None and (kind["targets"] is not None or (t is None and not kind["discrete"])):
        raise ValueError("y is missing. Give the derivatives or targets as y, or the times as t.")
    names = None if names is None else as_names(names)
    kind = kind | {"inputs": as_names(kind["inputs"])}
    clock = () if kind["time"] is None else (str(kind["time"]),)
    x = _in_order(x, "x", names or (), last=(*kind["inputs"], *clock) if u is None else clock)
    u = _in_order(u, "u", kind["inputs"] or names or ())
    runs = as_tables(x, "x", flat_runs=y is None, allow_nan=y is None)
    times = [] if t is None else as_times(t, list(map(len, runs)))
    if u is not None:
        drives = as_tables(u, "u", flat_runs=len(runs) > 1, allow_nan=y is None)
        # As for the estimator, `names` may go on to name the inputs.
        spare = [name for name in (names or ())[runs[0].shape[1] :] if name != kind["time"]]
        runs, kind["inputs"] = _with_inputs(runs, drives, kind["inputs"] or tuple(spare))
    if kind["time"] is not None and times:
        runs = [np.column_stack(pair) for pair in zip(runs, times, strict=True)]
    columns = Columns.given(runs[0].shape[1], names, **kind)
    states = [columns.names.index(name) for name in columns.states]

    if y is not None:
        labels = [headings(x)[index] for index in states] if headings(x) else columns.states
        y = outputs_by_name(_in_order(y, "y", ()), labels, columns.options["targets"])
        several = isinstance(y, list | tuple | np.ndarray) and len(runs) > 1 and len(y) == len(runs)
        x, y = np.vstack(runs), np.vstack(as_tables(list(y), "y", flat_runs=True)) if several else y
    elif kind["discrete"]:
        x, y = np.vstack([run[:-1] for run in runs]), np.vstack([run[1:, states] for run in runs])
        complete = ~np.isnan(np.hstack([x, y])).any(axis=1)
        x, y = x[complete], y[complete]
    else:
        # `Flow` takes the states, then the inputs, and then time.
        ordered_names = (*columns.states, *kind["inputs"], *clock)
        order = list(map(columns.names.index, ordered_names))
        ordered = [Run(own, run[:, order]) for own, run in zip(times, runs, strict=True)]
        columns = Columns(ordered_names, columns.options)
        return _from_series(Series(ordered, len(states)), columns, min_rows)
    x, y = check_pairs(x, y, min_rows)
    columns.equations([sp.S.Zero] * y.shape[1])
    return Task(columns, x, y, Evidence(x, y))


def check_pairs(x: Any, y: Any, min_rows: int = MIN_ROWS) -> tuple[np.ndarray, np.ndarray]:
    """Return finite inputs and targets with the same, sufficient number of rows."""
    x, y = check_array(x, "x"), check_array(y, "y")
    if len(x) != len(y):
        raise ValueError(
            f"x has {len(x)} rows, but y has {len(y)}. Give one row of each for every sample."
        )
    if len(x) < min_rows:
        raise ValueError(f"Too few rows: x has {len(x)}, and at least {min_rows} are needed.")
    return x, y


def headings(values: Any) -> list:
    """The column names of a frame, or of the first among some runs. Arrays have none."""
    frames = as_frame(values)
    runs = frames if isinstance(frames, list | tuple) else [frames]
    return next((list(run.columns) for run in runs if hasattr(run, "columns")), [])


def _in_order(values: Any, what: str, names: Sequence[str], last: Sequence[str] = ()) -> Any:
    """Frames with their columns in one order: that of `names` and then `last`, if these cover
    them, and otherwise that of the first frame, with the columns in `last` at the end."""
    own = headings(values)
    known = names if set(own) <= {*names, *last} else [name for name in own if name not in last]
    return by_name(values, [name for name in dict.fromkeys([*known, *last]) if name in own], what)


def _from_series(series: Series, columns: Columns, min_rows: int) -> Task:
    first, last, length = ends = series.ends()
    x, y = check_pairs((first + last) / 2, (last - first)[:, : series.states] / length, min_rows)
    return Task(columns, x, y, series.evidence(), ends)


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
