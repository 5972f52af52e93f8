"""Data and residuals against time."""

from collections.abc import Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes

from symanntex_keras.plots import style
from symanntex_keras.plots.comparison import Comparison, compare
from symanntex_keras.symbolic.equations import Equations


def simulation(
    equations: Equations,
    x: Any,
    t: Any = None,
    u: Any = None,
    *,
    starts: Any = None,
    axes: Sequence[Axes] | Axes | None = None,
) -> list[Axes]:
    """Draw the data against the simulated run, on one axes for each column of `x`.

    Args:
        equations: Differential equations or a map.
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
    if axes is None:
        figure = plt.figure(figsize=(7, 1.5 + 1.4 * runs.measured), layout="constrained")
        axes = list(figure.subplots(runs.measured, sharex=True, squeeze=False)[:, 0])
    panels = [axes] if isinstance(axes, Axes) else list(axes)
    if len(panels) != runs.measured:
        raise ValueError(f"x has {runs.measured} columns, so pass as many axes, not {len(panels)}.")
    draw_simulation(panels, equations, runs, time_name(equations))
    return panels


def residuals(
    equations: Equations,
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
    draw_residuals(ax, equations, runs, time_name(equations))
    return ax


def time_name(equations: Equations) -> str:
    return equations.time or ("k" if equations.discrete else "t")


def draw_simulation(axes: list[Axes], equations: Equations, runs: Comparison, time: str) -> None:
    for state, ax in enumerate(map(style.new_axes, axes)):
        data = style.dots(ax, runs.t, runs.x[:, state])
        width = 0.7 if equations.discrete else 1.4
        (model,) = ax.plot(runs.curve_t, runs.curve[:, state], color=style.MODEL, lw=width)
        ax.set_ylim(style.limits(runs.x[:, state], runs.curve[:, state]))
        ax.locator_params(axis="x", steps=[1, 2, 5, 10])
        style.label(ax, time if ax is axes[-1] else "", equations.names[state])
        if state == 0:
            style.legend(ax, [data, model], ["data", "simulation"])


def draw_residuals(ax: Axes, equations: Equations, runs: Comparison, time: str) -> None:
    fitted = runs.fitted
    if equations.discrete:
        # A chaotic map forgets its start within tens of steps, however right it is.
        fitted = np.roll(right_sides(equations, runs.x, runs), 1, axis=0)
    columns = slice(runs.measured)
    scatter_residuals(ax, runs.t[:, None], runs.x[:, columns], fitted[:, columns], equations.names)
    ax.locator_params(axis="x", steps=[1, 2, 5, 10])
    ax.set_xlabel(time, parse_math=False)


def scatter_residuals(
    ax: Axes, along: np.ndarray, data: np.ndarray, fitted: np.ndarray, names: Sequence[str]
) -> None:
    """Draw each column's residuals against `along`, which has one column or one for each."""
    spread = np.nanstd(data, axis=0)
    shares = 100 * (data - fitted) / np.where(spread > 0, spread, 1.0)
    ax.axhline(0, color=style.FAINT, lw=0.8)
    pairs = zip(np.broadcast_to(along, shares.shape).T, shares.T, strict=True)
    colours = style.COLOURS
    handles = [style.dots(ax, *pair, colours[i % len(colours)]) for i, pair in enumerate(pairs)]
    ax.set_ylabel("residual (% of spread)")
    if 1 < len(handles) <= len(colours):
        style.legend(ax, handles, list(names[: len(handles)]))


def right_sides(equations: Equations, states: np.ndarray, runs: Comparison) -> np.ndarray:
    """The equations at one state for each row of the runs, with that row's inputs and time."""
    values = np.full(states.shape, np.nan)
    rows = np.isfinite(states).all(axis=1)
    if rows.any():
        values[rows] = equations(states[rows], runs.u[rows] if runs.u.size else None, runs.t[rows])
    return values
