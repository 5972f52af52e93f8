"""Measured runs beside what the equations make of them."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from symanntex_keras.checks import check_array, check_times
from symanntex_keras.discovery.data.arguments import is_list_of_runs
from symanntex_keras.symbolic.equations import Equations
from symanntex_keras.symbolic.inputs import interpolate_inputs

# The simulation is drawn through at least this many times, so that eight rows give a curve.
SMOOTH = 600


@dataclass(frozen=True)
class Comparison:
    """All runs end to end, with a row of NaN after each, where lines break."""

    t: np.ndarray  # (rows,)
    x: np.ndarray  # (rows, states), NaN where not measured
    u: np.ndarray  # (rows, inputs)
    fitted: np.ndarray  # (rows, states), the simulation at t
    curve_t: np.ndarray  # (points,)
    curve: np.ndarray  # (points, states), the simulation at curve_t
    measured: int  # how many states have a column of data


def compare(equations: Equations, x: Any, t: Any, u: Any, starts: Any) -> Comparison:
    """Simulate each run from its row of `starts`, or else from its first measurement."""
    several = is_list_of_runs(x, t)
    runs = [check_array(run, "x", allow_nan=True) for run in (x if several else [x])]
    states, measured = len(equations.names), runs[0].shape[1]
    if any(run.shape[1] != measured for run in runs) or measured > states:
        raise ValueError(f"x must have one column for each of {', '.join(equations.names)}.")
    if t is None and not equations.discrete:
        raise ValueError("Pass the times of the rows, or the step between them, as t.")
    if starts is not None:
        starts = check_array(np.atleast_2d(starts), "starts", columns=states)
    each_t = times_of(runs, t, several)
    each_u = u if several and u is not None else [u] * len(runs)
    each_start = [None] * len(runs) if starts is None else starts
    if not len(runs) == len(each_u) == len(each_start):
        raise ValueError(f"x has {len(runs)} runs, so u and starts must have one for each.")
    parts = [_run(equations, *run) for run in zip(runs, each_t, each_u, each_start, strict=True)]
    joined = {key: _join([part[key] for part in parts]) for key in parts[0]}
    return Comparison(**joined, measured=measured)


def times_of(runs: list, t: Any, several: bool) -> list[np.ndarray]:
    """The times of each run, from a step or times, given once or for each run."""
    each = t if several and isinstance(t, list | tuple) and len(t) == len(runs) else [t] * len(runs)
    return [
        check_times(own if np.ndim(own) else np.arange(len(run)) * (1.0 if own is None else own))
        for run, own in zip(runs, each, strict=True)
    ]


def stack(values: Any, what: str, several: bool) -> np.ndarray:
    """The rows of one run or of several, as one array."""
    return np.vstack([check_array(run, what) for run in (values if several else [values])])


def _run(equations: Equations, x: np.ndarray, t: Any, u: Any, start: Any) -> dict[str, np.ndarray]:
    u = np.empty((len(x), 0)) if u is None else check_array(u, "u")
    if not len(x) == len(t) == len(u):
        raise ValueError(f"x has {len(x)} rows in a run, so t and u must have as many.")
    x = np.pad(x, [(0, 0), (0, len(equations.names) - x.shape[1])], constant_values=np.nan)
    if start is None and np.isnan(x[0]).any():
        unknown = equations.names[np.isnan(x[0]).argmax()]
        raise ValueError(f"The first row has no {unknown!r}. Pass starts=estimator.starts_.")
    start = x[0] if start is None else start
    if equations.discrete or len(t) >= SMOOTH:
        curve_t, curve = t, equations.simulate(start, t, u if u.size else None)
        fitted = curve
    else:
        curve_t = np.union1d(t, np.linspace(t[0], t[-1], SMOOTH))
        inputs = interpolate_inputs(t, u)(curve_t) if u.size else None
        curve = equations.simulate(start, curve_t, inputs)
        fitted = curve[np.searchsorted(curve_t, t)]
    return {"t": t, "x": x, "u": u, "fitted": fitted, "curve_t": curve_t, "curve": curve}


def _join(arrays: list[np.ndarray]) -> np.ndarray:
    gap = np.full((1, *arrays[0].shape[1:]), np.nan)
    return np.concatenate([part for array in arrays for part in (array, gap)])
