"""Runs of measurements, cut into segments to learn from."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.interpolate import CubicSpline

from symanntex_keras.checks import as_floats, check_array, check_times
from symanntex_keras.training.polish import MAX_ROWS, Evidence

# A segment lasts until some column has moved by this share of its spread: far above the noise, yet
# short enough for one Runge-Kutta step.
SEGMENT_CHANGE = 0.2
# Polishing integrates over windows of this many segments.
WINDOW_SEGMENTS = 5
# The fewest rows of such a window.
WINDOW_ROWS = 10
# Finer sampling is averaged down to this many rows in a segment.
MAX_STRIDE = 10
# Missing cells are interpolated across up to this many times their column's usual step in rows.
MAX_GAP = 4
# A spline overshoots between rows that are close in time. It is used only where its quadrature
# weights magnify noise by at most this factor. On even times the factor is 1.5.
MAX_GAIN = 2.0


class Run(NamedTuple):
    """Increasing times (rows,), and a table (rows, columns) whose first columns are the states."""

    t: np.ndarray
    x: np.ndarray


class Ends(NamedTuple):
    """The first and last rows (segments, columns) of each segment, and its length (segments, 1)."""

    first: np.ndarray
    last: np.ndarray
    length: np.ndarray


def as_tables(values: Any, what: str, flat_runs: bool, allow_nan: bool = False) -> list[np.ndarray]:
    """One run (rows, columns), or a list or an array of runs, as a list of checked tables.

    With `flat_runs`, a list of arrays (rows,) holds runs of one column, and otherwise rows.
    """
    if isinstance(values, list | tuple) and values:
        several = np.ndim(values[0]) > (0 if flat_runs and hasattr(values[0], "shape") else 1)
    else:
        several = as_floats(values, what).ndim == 3
    if not several:
        return [check_array(values, what, allow_nan=allow_nan)]
    tables = [
        check_array(run, f"{what} of run {index}", allow_nan=allow_nan)
        for index, run in enumerate(values)
    ]
    if len(widths := {table.shape[1] for table in tables}) > 1:
        raise ValueError(f"Every run of {what} must have the same columns, not {sorted(widths)}.")
    return tables


def as_times(t: Any, lengths: list[int]) -> list[np.ndarray]:
    """The times of each run, from a step, from times that they share, or from a list."""
    if not np.iterable(t):
        if not (step := check_array([t], "t")[0, 0]) > 0:
            raise ValueError(f"The step t must be above 0, not {t!r}.")
        return [step * np.arange(length) for length in lengths]
    several = np.ndim(next(iter(t), 0)) > 0 and len(list(t)) == len(lengths)
    given = list(t) if several else [t] * len(lengths)
    times = [check_times(own, index) for index, own in enumerate(given)]
    for index, (own, length) in enumerate(zip(times, lengths, strict=True)):
        if len(own) != length:
            raise ValueError(f"Run {index} has {length} rows, but {len(own)} times.")
    return times


class Series:
    """Runs with times, of which the first `states` columns are to be explained."""

    def __init__(self, runs: list[Run], states: int) -> None:
        self.states = states
        runs = [_averaged(run, np.unique(run.t, return_inverse=True)[1]) for run in runs]
        if all(len(run.t) < 2 for run in runs):
            raise ValueError("No run has two different times. Give each run its rows in order.")
        if not (runs := [part for run in runs for part in _complete_parts(run)]):
            raise ValueError(
                "No two rows in a run have a value in every column, or one close by. For a state "
                "that was never measured, use `SymANNTEx` with `hidden`."
            )
        stride = _stride(runs)
        block = -(-stride // MAX_STRIDE)
        self.stride = max(1, stride // block)
        self.runs = [_averaged(run, np.arange(len(run.t)) // block) for run in runs]

    def ends(self) -> Ends:
        """Of one segment from each row that is followed by a whole stride."""
        parts = []
        for t, x in self.runs:
            if stride := min(self.stride, len(t) - 1):
                parts.append((x[:-stride], x[stride:], (t[stride:] - t[:-stride])[:, None]))
        return Ends(*map(np.vstack, zip(*parts, strict=True)))

    def evidence(self) -> Evidence:
        """The data in integral form, which needs no derivative of noisy values.

        In each window, the states less the integral of the right-hand side are constant, up to the
        noise.
        """
        windows = list(self._windows())
        share = MAX_ROWS / sum(len(window.t) for window in windows)
        picks = np.unique(
            np.linspace(0, len(windows) - 1, int(len(windows) * share) + 1, dtype=int)
        )
        tables, slopes, blocks = [], [], []
        for t, x in (windows[pick] for pick in picks):
            integrals = _quadrature(t - t[0])
            blocks.append(integrals - integrals.mean(axis=0))
            tables.append(x)
            # Any slopes will do whose integrals are the states, as only the integrals are compared.
            slopes.append(
                np.linalg.lstsq(blocks[-1], (x - x.mean(axis=0))[:, : self.states], 1e-12)[0]
            )
        return Evidence(
            np.vstack(tables), np.vstack(slopes), sparse.csr_array(sparse.block_diag(blocks))
        )

    def _windows(self) -> Iterator[Run]:
        rows = max(WINDOW_ROWS, WINDOW_SEGMENTS * self.stride)
        for t, x in self.runs:
            parts = np.array_split(np.arange(len(t)), max(1, round(len(t) / rows)))
            yield from (Run(t[part], x[part]) for part in parts if len(part) > 1)


def _quadrature(t: np.ndarray) -> np.ndarray:
    """The matrix (rows, rows) from a function's values to its integrals since the first row."""
    lengths, powers = np.diff(t), np.arange(4)
    weights = np.diff(CubicSpline(t, np.eye(len(t))).antiderivative()(t), axis=0)
    for step, length in enumerate(lengths):
        # Where the spline overshoots, a cubic is fitted to ever more rows around the step.
        for side in range(2, len(t)):
            if np.abs(weights[step]).sum() <= MAX_GAIN * length:
                break
            near = slice(max(0, step + 1 - side), step + 1 + side)
            table = ((t[near] - t[step]) / length) ** powers[:, None]
            weights[step] = 0
            weights[step, near] = length * np.linalg.lstsq(table, 1 / (powers + 1))[0]
    return np.cumsum([0 * t, *weights], axis=0)


def _complete_parts(run: Run) -> list[Run]:
    """The run with its short gaps filled, and cut at the long ones."""
    x = run.x.copy()
    for column in x.T:
        known, missing = np.flatnonzero(~np.isnan(column)), np.flatnonzero(np.isnan(column))
        if len(known) > 1 and len(missing):
            gaps = np.diff(known, prepend=-np.inf, append=np.inf)
            near = missing[gaps[np.searchsorted(known, missing)] <= MAX_GAP * np.median(gaps[1:-1])]
            column[near] = CubicSpline(run.t[known], column[known])(run.t[near])
    rows = np.flatnonzero(~np.isnan(x).any(axis=1))
    parts = np.split(rows, np.flatnonzero(np.diff(rows) > 1) + 1)
    return [Run(run.t[part], x[part]) for part in parts if len(part) > 1]


@np.errstate(invalid="ignore")
def _averaged(run: Run, groups: np.ndarray) -> Run:
    """The mean of each group of rows, over the cells that are not missing."""
    starts, counts = np.unique(groups, return_index=True, return_counts=True)[1:]
    sums, cells = (
        np.add.reduceat(a, starts) for a in (np.nan_to_num(run.x), 1.0 - np.isnan(run.x))
    )
    return Run(np.add.reduceat(run.t, starts) / counts, sums / cells)


def _stride(runs: list[Run]) -> int:
    """The rows over which the fastest column moves by `SEGMENT_CHANGE`, within a third of a run."""
    spread = np.vstack([run.x for run in runs]).std(axis=0)
    longest, stride = max(len(run.t) for run in runs) // 3, 1
    while (longer := stride + 1 + stride // 4) <= longest:
        changes = np.vstack([run.x[stride:] - run.x[:-stride] for run in runs])
        if (np.sqrt(np.mean(changes**2, axis=0)) > SEGMENT_CHANGE * spread).any():
            break
        stride = longer
    return stride
