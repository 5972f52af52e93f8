"""Data and residuals against time."""

from collections.abc import Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes

from symanntex_keras.plots import fitted, style
from symanntex_keras.plots.comparison import (
    Comparison,
    compare,
    elapsed,
    hidden_states,
    measured_columns,
    spread_out,
    times_of,
)
from symanntex_keras.symbolic.equations import Equations


def simulation(
    equations: Equations | Sequence[Equations],
    x: Any,
    t: Any = None,
    u: Any = None,
    *,
    starts: Any = None,
    axes: Sequence[Axes] | Axes | None = None,
) -> list[Axes]:
    """Draw the data against the simulated run, on one axes for each column of `x`.

    Args:
        equations: Differential equations or a map, or a list with those of each run.
        x: The states (rows, states), or a list of such runs.
        t: The times or the step, or a list with one for each run.
        u: The inputs (rows, inputs), or a list with one for each run.
        starts: The first state of each run (runs, states). By default, the first row of `x`.
        axes: One axes for each column of `x`. By default, those of a new figure.

    Example:
        >>> t = np.linspace(0, 6, 25)
        >>> x = np.column_stack([np.cos(t), -np.sin(t)])
        >>> spring = sx.Equations(["v", "-x"], ["x", "v"])
        >>> [ax.get_ylabel() for ax in sx.plots.simulation(spring, x, t)]
        ['x', 'v']
    """
    runs = compare(equations, x, t, u, starts)
    panels = _panels(axes, runs.measured, f"x has {runs.measured} columns")
    draw_simulation(panels, runs, range(runs.measured), time_name(runs.equations))
    return panels


def forecast(
    estimator: Any,
    x: Any,
    *,
    t: Any = None,
    u: Any = None,
    level: float = 0.95,
    axes: Sequence[Axes] | Axes | None = None,
) -> list[Axes]:
    """Draw the forecast of one run with its band, on one axes for each column and hidden state.

    Args:
        estimator: A fitted `SymANNTEx`.
        x: One run (rows, measured), whose first rows are numbers and the rest NaN.
        t: The times of all the rows, or the step.
        u: The inputs (rows, inputs).
        level: The probability that the band holds the true state.
        axes: One axes for each state that is drawn. By default, those of a new figure.

    Example:
        >>> t = np.linspace(0, 4, 40)
        >>> estimator = sx.SymANNTEx(known={"x": "-k*x"}, verbose=0)
        >>> estimator = estimator.fit(np.exp(-t).round(2), t=t, names=["x"])
        >>> (ax,) = sx.plots.forecast(estimator, np.where(t < 1, 2 * np.exp(-t), np.nan), t=t)
    """
    result, equations = estimator.forecast(x, t=t, u=u, level=level), estimator.equations_
    names, observed = fitted.column_names(estimator)
    x, columns = measured_columns(x, names), (*equations.names, *observed)
    (times,) = times_of([x], elapsed(estimator, t), False, None)
    measured = x.shape[1] - len(observed)
    shown = [*range(measured), *range(len(equations.names), len(columns))]
    shown += hidden_states(equations.names, measured)
    panels = _panels(axes, len(shown), f"{len(shown)} states are measured or hidden")
    x = spread_out(x, names, columns)
    for column, ax in zip(shown, map(style.new_axes, panels), strict=True):
        data, mean = x[:, column], result.mean[:, column]
        edges = np.column_stack([result.low[:, column], result.high[:, column]])
        handles = _draw_state(ax, times, data, times, mean, edges)
        ax.set_ylim(style.limits(np.append(data, mean), edges))
        time = time_name(equations) if ax is panels[-1] else ""
        style.label(ax, time, state_name(equations, column, measured, observed))
        if column == shown[0]:
            style.legend(
                ax, handles, ["data", "forecast", f"{100 * level:g}% band"][: len(handles)]
            )
    return panels


def residuals(
    equations: Equations | Sequence[Equations],
    x: Any,
    t: Any = None,
    u: Any = None,
    *,
    starts: Any = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the data less the simulation, as a share of each state's standard deviation.

    A map is judged one step ahead. The arguments are those of `simulation`.

    Example:
        >>> t = np.linspace(0, 6, 25)
        >>> x = np.column_stack([np.cos(t), -np.sin(t)])
        >>> spring = sx.Equations(["v", "-x"], ["x", "v"])
        >>> sx.plots.residuals(spring, x, t, starts=[[1, 0]]).get_ylabel()
        'residual (% of spread)'
    """
    runs, ax = compare(equations, x, t, u, starts), style.new_axes(ax)
    draw_residuals(ax, runs, time_name(runs.equations))
    return ax


def time_name(equations: Equations) -> str:
    if equations.time is None and equations.discrete:
        return "k"
    name = equations.time or "t"
    return style.with_unit(name, equations.units.get(name) or equations.units.get("t"))


def state_name(equations: Equations, state: int, measured: int, observed: Sequence = ()) -> str:
    name = (*equations.names, *observed)[state]
    hidden = state in hidden_states(equations.names, measured)
    return style.with_unit(name, equations.units.get(name)) + " (hidden)" * hidden


def draw_simulation(axes: list[Axes], runs: Comparison, states: Sequence[int], time: str) -> None:
    for state, ax in zip(states, map(style.new_axes, axes), strict=True):
        data, curve = runs.x[:, state], runs.curve[:, state]
        handles = _draw_state(ax, runs.t, data, runs.curve_t, curve, runs.band[..., state])
        if runs.equations.discrete:
            handles[1].set_linewidth(0.7)
        names = ["data", "simulation", "95% band"][: len(handles)]
        below = draw_measurement(ax, runs.t, data, runs.sigma[:, state], runs.limits[:, state])
        known = (
            np.fmax(data, runs.limits[:, state])
            if state in runs.with_data
            else runs.states[:, state]
        )
        ax.set_ylim(style.limits(known, np.append(curve, runs.band[..., state])))
        name = state_name(runs.equations, state, runs.measured, runs.observed)
        style.label(ax, time if ax is axes[-1] else "", name)
        if state == runs.shown[0]:
            style.legend(ax, handles + below, names + ["below a limit"] * len(below))


def draw_measurement(
    ax: Axes, along: np.ndarray, data: np.ndarray, sigma: np.ndarray, limits: np.ndarray
) -> list:
    """Draw any error bars, and any limits as hollow triangles, which are returned."""
    if 0 < (barred := np.isfinite(data + sigma)).sum() <= style.MAX_BARS:
        ends = (data - sigma)[barred], (data + sigma)[barred]
        ax.vlines(along[barred], *ends, color=style.DATA, lw=0.7, alpha=0.5)
    if np.isnan(limits).all():
        return []
    return ax.plot(along, limits, "v", mec=style.DATA, mfc="none", mew=0.8, ms=5)


def _panels(axes: Sequence[Axes] | Axes | None, count: int, reason: str) -> list[Axes]:
    if axes is None:
        figure = plt.figure(figsize=(7, 1.5 + 1.4 * count), layout="constrained")
        return list(figure.subplots(count, sharex=True, squeeze=False)[:, 0])
    panels = [axes] if isinstance(axes, Axes) else list(axes)
    if len(panels) != count:
        raise ValueError(f"{reason}, so pass as many axes, not {len(panels)}.")
    return panels


def _draw_state(
    ax: Axes,
    t: np.ndarray,
    data: np.ndarray,
    along: np.ndarray,
    curve: np.ndarray,
    band: np.ndarray,
) -> list:
    """Draw the dots, the curve and any band (points, 2), and return them in that order."""
    handles = [style.dots(ax, t, data), *ax.plot(along, curve, color=style.MODEL, lw=1.4)]
    if np.isfinite(band).any():
        handles.append(ax.fill_between(along, *band.T, color=style.MODEL, alpha=0.22, lw=0))
    ax.locator_params(axis="x", steps=[1, 2, 5, 10])
    return handles


def draw_residuals(ax: Axes, runs: Comparison, time: str) -> None:
    model, columns = runs.fitted, runs.with_data
    if runs.equations.discrete:
        # A chaotic map forgets its start within tens of steps, however right it is.
        complete = np.isfinite(runs.x[:, columns]).all(axis=1, keepdims=True)
        model = np.roll(np.where(complete, runs.slopes, np.nan), 1, axis=0)
    names = [runs.names[column] for column in columns]
    scatter_residuals(ax, runs.t[:, None], runs.x[:, columns], model[:, columns], names)
    ax.locator_params(axis="x", steps=[1, 2, 5, 10])
    ax.set_xlabel(time, parse_math=False)


def scatter_residuals(
    ax: Axes, along: np.ndarray, data: np.ndarray, model: np.ndarray, names: Sequence[str]
) -> None:
    """Draw each column's residuals against `along`, which has one column or one for each."""
    spread = np.nanstd(data, axis=0)
    shares = 100 * (data - model) / np.where(spread > 0, spread, 1.0)
    ax.axhline(0, color=style.FAINT, lw=0.8)
    pairs = zip(np.broadcast_to(along, shares.shape).T, shares.T, strict=True)
    colours = style.COLOURS
    handles = [style.dots(ax, *pair, colours[i % len(colours)]) for i, pair in enumerate(pairs)]
    ax.set_ylabel("residual (% of spread)")
    if 1 < len(handles) <= len(colours):
        style.legend(ax, handles, list(names[: len(handles)]))
