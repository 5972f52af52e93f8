"""Measured runs beside what the equations make of them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from symanntex_keras.checks import as_elapsed, by_name, check_array, check_times
from symanntex_keras.inference.data.intake import is_list_of_runs
from symanntex_keras.plots import fitted
from symanntex_keras.symbolic.equations import Equations
from symanntex_keras.symbolic.inputs import interpolate_inputs

# The simulation is drawn through at least this many times, so that eight rows give a curve.
CURVE_POINTS = 600
# The most runs that get a band. Each costs a fit, and more would hide each other.
MAX_BANDS = 6
MAX_BAND_ROWS = 5_000


@dataclass(frozen=True)
class Comparison:
    """All runs end to end, with a row of NaN after each, where lines break.

    Its *columns* are the states, and then any measurements that are functions of them.
    """

    equations: Equations  # what the runs have in common
    differ: bool  # whether each run has equations of its own
    measured: int  # how many states have a column of data
    observed: tuple[str, ...]  # the columns that are no states
    relative: set[str]  # the columns whose noise grows in proportion to them
    start: np.ndarray  # (states,), that of the first run
    t: np.ndarray  # (rows,)
    u: np.ndarray  # (rows, inputs)
    x: np.ndarray  # (rows, columns), NaN where not measured
    sigma: np.ndarray  # (rows, columns), the error bars, or NaN
    limits: np.ndarray  # (rows, columns), the limits that values are below, or NaN
    states: np.ndarray  # (rows, states), x with estimates where it is NaN
    slopes: np.ndarray  # (rows, states), the run's own right-hand sides at those states
    dosed: np.ndarray  # (rows,), above 0 where an impulse arrives
    fitted: np.ndarray  # (rows, columns), the simulation at t
    curve_t: np.ndarray  # (points,)
    curve: np.ndarray  # (points, columns), the simulation at curve_t
    band: np.ndarray  # (points, 2, columns), its lower and upper edge, or NaN
    parts: Sequence["Comparison"] = ()  # each run alone

    @property
    def names(self) -> tuple[str, ...]:
        return (*self.equations.names, *self.observed)

    @property
    def with_data(self) -> list[int]:
        return [*range(self.measured), *range(len(self.equations.names), len(self.names))]

    @cached_property
    def driving(self) -> list[int]:
        """The inputs that change within a run. The others are covariates."""
        changes = [np.ptp(run.u, axis=0) > 0 for run in self.parts]
        return np.flatnonzero(np.any(changes, axis=0)).tolist()

    @property
    def shown(self) -> list[int]:
        """The columns that get a picture: all but the velocities."""
        return [*self.with_data, *hidden_states(self.equations.names, self.measured)]


@dataclass(frozen=True)
class _Run:
    equations: Equations
    x: np.ndarray  # (rows, the user's columns)
    t: np.ndarray
    u: np.ndarray | None
    start: np.ndarray | None
    cells: fitted.Cells | None = None
    readout: fitted.Readout | None = None
    denoised: np.ndarray | None = None
    band: np.ndarray | None = None  # (rows, 2, columns)


def compare(
    equations: Equations | Sequence[Equations], x: Any, t: Any, u: Any, starts: Any
) -> Comparison:
    """Simulate each run from its row of `starts`, or else from its first measurement."""
    runs = _split(equations, x, t, u, starts)
    return _join(runs[0].equations, runs, runs[0].equations.names, (), set())


def compare_fit(estimator: Any, x: Any, t: Any, u: Any, censored: Any = None) -> Comparison:
    """Simulate the runs of a fit with all that it knows of each, or new ones as `validate` does."""
    (names, observed), t = fitted.column_names(estimator), elapsed(estimator, t)
    x = fitted.own_columns(estimator, x)
    runs = _split(estimator.equations_, x, t, u, None, names)
    if fitted.is_fitted_to(estimator, [run.x for run in runs]):
        runs = _as_fitted(
            estimator, _split(own_equations(estimator), x, t, u, estimator.starts_, names)
        )
    else:
        each = (
            censored if censored is not None and is_list_of_runs(x, t) else [censored] * len(runs)
        )
        runs = [_as_new(estimator, *pair, names) for pair in zip(runs, each, strict=True)]
    return _join(estimator.equations_, runs, names, observed, fitted.relative_columns(estimator))


def _as_fitted(estimator: Any, runs: list[_Run]) -> list[_Run]:
    runs = [
        replace(run, cells=cells, readout=fitted.readout_of(estimator, number))
        for number, (run, cells) in enumerate(
            zip(runs, fitted.cells_of(estimator, [run.x for run in runs]), strict=True)
        )
    ]
    states = getattr(estimator, "states_", None)  # An estimator stored by 0.1.0 has none.
    if states is not None and [len(each) for each in states] == [len(run.x) for run in runs]:
        runs = [replace(run, denoised=own) for run, own in zip(runs, states, strict=True)]
        few = len(runs) <= MAX_BANDS and sum(map(len, states)) <= MAX_BAND_ROWS
        if few and not estimator.equations_.discrete:
            runs = [replace(run, band=_band(estimator, run)) for run in runs]
    return runs


def _as_new(estimator: Any, run: _Run, censored: Any, names: Sequence[str]) -> _Run:
    cells = fitted.Cells(np.full(run.x.shape, np.nan), fitted.limits_of(censored, run.x, names))
    start = fitted.new_start(estimator, run.x, run.t, run.u, cells.censored)
    return replace(run, start=start, cells=cells, readout=fitted.readout_of(estimator, None))


def elapsed(estimator: Any, t: Any) -> Any:
    """Dates as the numbers that the fit made of them."""
    return as_elapsed(t, estimator.equations_.units.get("t"), fitted.date_origin(estimator))


def own_equations(estimator: Any) -> Equations | Sequence[Equations]:
    """The equations of each run if they differ, and else those that all share."""
    each = getattr(estimator, "run_equations_", None) or ()
    return each if len(set(each)) > 1 else estimator.equations_


def for_each_run(equations: Equations | Sequence[Equations], count: int) -> list[Equations]:
    each = [equations] * count if isinstance(equations, Equations) else list(equations)
    if len(each) != count:
        raise ValueError(f"x has {count} runs, but there are equations for {len(each)}.")
    return each


def hidden_states(names: Sequence[str], measured: int) -> list[int]:
    """The places of the states that are neither measured nor the velocity of one that is."""
    velocities = {f"{name}_dot" for name in names[:measured]}
    return [place for place in range(measured, len(names)) if names[place] not in velocities]


def measured_columns(x: Any, names: Sequence[str]) -> np.ndarray:
    """One run (rows, columns), in the order of `names`. What is not measured comes last there."""
    width = check_array(x, "x", allow_nan=True).shape[1]
    return check_array(by_name(x, names[:width], "x"), "x", allow_nan=True)


def spread_out(table: np.ndarray, names: Sequence[str], wanted: Sequence[str]) -> np.ndarray:
    """A table whose columns are the first of `names`, as (rows, wanted) with NaN for the rest."""
    columns = dict(zip(names, table.T, strict=False))
    return np.column_stack([columns.get(name, np.full(len(table), np.nan)) for name in wanted])


def times_of(runs: list, t: Any, several: bool, unit: str | None) -> list[np.ndarray]:
    """The times of each run, from a step or times, given once or for each run."""
    each = t if several and isinstance(t, list | tuple) and len(t) == len(runs) else [t] * len(runs)
    return [
        check_times(
            own if np.ndim(own) else np.arange(len(run)) * (1.0 if own is None else own), unit=unit
        )
        for run, own in zip(runs, each, strict=True)
    ]


def _split(
    equations: Any, x: Any, t: Any, u: Any, starts: Any, names: Sequence[str] = ()
) -> list[_Run]:
    several = is_list_of_runs(x, t)
    laws = for_each_run(equations, len(x) if several else 1)
    fitted.refuse_fields(laws[0])
    names = names or laws[0].names
    runs = [measured_columns(run, names) for run in (x if several else [x])]
    u = by_name(u, laws[0].inputs, "u")
    measured = runs[0].shape[1]
    if any(run.shape[1] != measured for run in runs) or measured > len(names):
        raise ValueError(f"x must have one column for each of {', '.join(names)}.")
    if t is None and not laws[0].discrete:
        raise ValueError("Pass the times of the rows, or the step between them, as t.")
    if starts is not None:
        starts = check_array(np.atleast_2d(starts), "starts", columns=len(laws[0].names))
    each_u = u if several and u is not None else [u] * len(runs)
    each_u = [
        None if own is None else check_array(own, "u", columns=len(laws[0].inputs) or None)
        for own in each_u
    ]
    each_start = [None] * len(runs) if starts is None else starts
    if not len(runs) == len(each_u) == len(each_start):
        raise ValueError(f"x has {len(runs)} runs, so u and starts must have one for each.")
    times = times_of(runs, t, several, laws[0].units.get("t"))
    parts = zip(laws, runs, times, each_u, each_start, strict=True)
    result = [_Run(*part) for part in parts]
    for run in result:
        if len(run.t) != len(run.x) or (run.u is not None and len(run.u) != len(run.x)):
            raise ValueError(f"x has {len(run.x)} rows in a run, so t and u must have as many.")
    return result


def _band(estimator: Any, run: _Run) -> np.ndarray | None:
    assert run.cells
    sigma = None if np.isnan(run.cells.sigma).all() else run.cells.sigma
    censored = run.cells.censored & ~np.isnan(run.x)
    try:
        forecast = estimator.forecast(run.x, t=run.t, u=run.u, sigma=sigma, censored=censored)
    except ValueError:  # A poor fit must still be drawn, even without a band.
        return None
    return np.stack([forecast.low, forecast.high], axis=1)


def _join(
    equations: Equations,
    runs: list[_Run],
    names: Sequence[str],
    observed: tuple[str, ...],
    relative: set[str],
) -> Comparison:
    def with_gap(array: np.ndarray) -> np.ndarray:
        return np.concatenate([array, np.full((1, *array.shape[1:]), np.nan)])

    spread = partial(spread_out, names=names, wanted=(*equations.names, *observed))
    parts: list[dict[str, Any]] = [_simulate(run, spread) for run in runs]
    joined: dict[str, Any] = {
        key: np.concatenate([with_gap(part[key]) for part in parts]) for key in parts[0]
    }
    differ, measured = len({run.equations for run in runs}) > 1, runs[0].x.shape[1] - len(observed)
    shared = partial(Comparison, equations, differ, measured, observed, relative)
    firsts = zip(runs, parts, strict=True)
    each = [
        shared(part["curve"][0] if run.start is None else run.start, **part) for run, part in firsts
    ]
    return shared(each[0].start, **joined, parts=each)


def _simulate(run: _Run, spread: Callable[[np.ndarray], np.ndarray]) -> dict[str, np.ndarray]:
    """One run's part of each array of a `Comparison`."""
    equations, t, count = run.equations, run.t, len(run.equations.names)
    sigma, censored = run.cells or (np.full(run.x.shape, np.nan), False)
    x, limits = (spread(np.where(drop, np.nan, run.x)) for drop in (censored, censored == 0))
    if run.denoised is not None:
        x[:, :count] = _unwrap(x[:, :count], run.denoised)
    if run.start is None and np.isnan(x[0]).any():
        unknown = equations.names[np.isnan(x[0]).argmax()]
        raise ValueError(f"The first row has no {unknown!r}. Pass starts=estimator.starts_.")
    if (run.u is None) == bool(equations.inputs):
        raise ValueError(f"u must have one column for each of the inputs {list(equations.inputs)}.")
    u = np.empty((len(t), 0)) if run.u is None else run.u
    impulses = np.array([kind == "impulse" for kind in equations.input_kinds.values()], dtype=bool)
    impulses &= not equations.discrete
    dosed = (u[:, impulses] != 0).any(axis=1)

    curve_t, curve_u, rows = with_more_times(equations, t, u, dosed)
    if run.start is None:
        curve_u[: rows[0] + 1, impulses] = 0  # The first row was read after its dose.
    curve = equations.simulate(x[0] if run.start is None else run.start, curve_t, curve_u)
    if run.readout:
        curve = np.hstack([curve, run.readout(curve, curve_u, curve_t)])
    simulated = curve[rows]
    band = np.full((len(curve), 2, x.shape[1]), np.nan)
    if run.band is not None:
        # Between rows, each edge keeps its distance from the curve.
        margins = run.band - simulated[:, None]
        band = curve[:, None] + np.apply_along_axis(lambda m: np.interp(curve_t, t, m), 0, margins)

    estimates = simulated[:, :count] if run.denoised is None else run.denoised
    states = np.where(np.isnan(x[:, :count]), estimates, x[:, :count])
    slopes = equations(np.where(np.isfinite(states), states, np.nan), np.where(impulses, 0, u), t)
    data = {"t": t, "u": u, "x": x, "sigma": spread(sigma), "limits": limits, "dosed": dosed}
    at_rows = {"states": states, "slopes": slopes, "fitted": simulated}
    return data | at_rows | {"curve_t": curve_t, "curve": curve, "band": band}


def with_more_times(
    equations: Equations, t: np.ndarray, u: np.ndarray, dosed: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """More times, the inputs at them, and the places of the original rows among them."""
    if equations.discrete or len(t) >= CURVE_POINTS:
        return t, u.copy(), np.arange(len(t))
    # A second row just before each dose makes its jump vertical.
    added = np.append(np.setdiff1d(np.linspace(t[0], t[-1], CURVE_POINTS), t), t[dosed])
    times = np.append(added, t)
    inputs = np.vstack([interpolate_inputs(t, u, equations.input_kinds)(added), u])
    order = np.argsort(times, kind="stable")
    return times[order], inputs[order], np.flatnonzero(order >= len(added))


def _unwrap(x: np.ndarray, denoised: np.ndarray) -> np.ndarray:
    """Add whole turns to the columns that the fit has unwrapped."""
    for turn in (2 * np.pi, 360):
        gaps = np.nan_to_num(denoised - x)
        turns = turn * np.round(gaps / turn)
        within_a_turn = np.fmax.reduce(x) - np.fmin.reduce(x) < 1.1 * turn
        explained = np.linalg.norm(gaps - turns, axis=0) < 0.2 * np.linalg.norm(gaps, axis=0)
        x = np.where(within_a_turn & explained, x + turns, x)
    return x
