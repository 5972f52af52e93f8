"""Data and residuals against time."""

from collections.abc import Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes

from symanntex_keras.plots import style
from symanntex_keras.plots.comparison import (
    Comparison,
    compare,
    hidden_states,
)
from symanntex_keras.symbolic.equations import Equations

# More inputs than this would crowd out the states.
MAX_INPUTS = 3
# An input's panel has this share of a state's height.
INPUT_HEIGHT = 0.5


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
        axes: One axes for each column of `x`. By default, those of a new figure, which also has
            the inputs.

    Example:
        >>> t = np.linspace(0, 6, 25)
        >>> x = np.column_stack([np.cos(t), -np.sin(t)])
        >>> spring = sx.Equations(["v", "-x"], ["x", "v"])
        >>> [ax.get_ylabel() for ax in sx.plots.simulation(spring, x, t)]
        ['x', 'v']
    """
    runs = compare(equations, x, t, u, starts)
    count, time = runs.measured, time_name(runs.equations)
    own, below = panels(axes, count, len(runs.driving), f"x has {count} columns")
    draw_simulation(own, runs, range(count), "" if below else time)
    draw_inputs(below, runs, time)
    return own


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
        drawn = draw_column(ax, runs, state)
        scale_column(ax, runs, state)
        name = state_name(runs.equations, state, runs.measured, runs.observed)
        style.label(ax, time if ax is axes[-1] else "", name)
        if state == runs.shown[0]:
            style.legend(ax, list(drawn.values()), list(drawn))


def draw_column(ax: Axes, runs: Comparison, column: int) -> dict[str, Any]:
    """Draw the data and the simulation, and return what a legend needs."""
    data, curve = runs.x[:, column], runs.curve[:, column]
    handles = draw_state(ax, runs.t, data, runs.curve_t, curve, runs.band[..., column])
    if runs.equations.discrete:
        handles[1].set_linewidth(0.7)
    below = draw_measurement(ax, runs.t, data, runs.sigma[:, column], runs.limits[:, column])
    drawn = dict(zip(["data", "simulation", "95% band"], handles, strict=False))
    return drawn | dict(zip(["below a limit"], below, strict=False))


def scale_column(ax: Axes, runs: Comparison, column: int) -> None:
    known = np.fmax(runs.x, runs.limits) if column in runs.with_data else runs.states
    model = np.append(runs.curve[:, column], runs.band[..., column])
    style.scale(ax, known[:, column], model, runs.names[column] in runs.relative)


def draw_inputs(axes: list[Axes], runs: Comparison, time: str) -> None:
    for place, ax in zip(runs.driving, axes, strict=False):
        draw_input(ax, runs.equations, place, runs.t, runs.u[:, place])
        ax.set_xlabel(time if ax is axes[-1] else "", parse_math=False)


def draw_input(ax: Axes, equations: Equations, place: int, t: np.ndarray, u: np.ndarray) -> None:
    name = equations.inputs[place]
    draw_drive(style.new_axes(ax), t, u, equations.input_kinds[name])
    ax.set_ylabel(style.with_unit(name, equations.units.get(name)), parse_math=False)
    ax.locator_params(axis="x", steps=[1, 2, 5, 10])


def draw_drive(ax: Axes, t: np.ndarray, u: np.ndarray, kind: str, **look: Any) -> None:
    """An input as it acts between the rows."""
    if kind == "impulse":
        given = np.nan_to_num(u) != 0
        ax.vlines(t[given], 0, u[given], color=style.INPUT, lw=1.8, **look)
    else:
        steps = "steps-post" if kind == "held" else "default"
        ax.plot(t, u, color=style.INPUT, lw=1.2, drawstyle=steps, **look)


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


def panels(
    axes: Sequence[Axes] | Axes | None, count: int, inputs: int, reason: str
) -> tuple[list[Axes], list[Axes]]:
    """`count` axes for the states, and, on a new figure, further axes for the inputs."""
    if axes is None:
        heights = [1.0] * count + [INPUT_HEIGHT] * min(inputs, MAX_INPUTS)
        figure = plt.figure(figsize=(7, 1.5 + 1.4 * sum(heights)), layout="constrained")
        grid = figure.subplots(len(heights), sharex=True, squeeze=False, height_ratios=heights)
        return list(grid[:count, 0]), list(grid[count:, 0])
    given = [axes] if isinstance(axes, Axes) else list(axes)
    if len(given) != count:
        raise ValueError(f"{reason}, so pass as many axes, not {len(given)}.")
    return given, []


def draw_state(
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
    relative = set(names) <= runs.relative
    scatter_residuals(ax, runs.t[:, None], runs.x[:, columns], model[:, columns], names, relative)
    ax.locator_params(axis="x", steps=[1, 2, 5, 10])
    ax.set_xlabel(time, parse_math=False)


def scatter_residuals(
    ax: Axes,
    along: np.ndarray,
    data: np.ndarray,
    model: np.ndarray,
    names: Sequence[str],
    relative: bool,
) -> None:
    """Draw each column's residuals against `along`, which has one column or one for each."""
    relative = relative and not np.any(data <= 0)
    spread = np.fmax(data, model) if relative else np.nanstd(data, axis=0)
    shares = 100 * (data - model) / np.where(spread > 0, spread, 1.0)
    ax.axhline(0, color=style.FAINT, lw=0.8)
    pairs = zip(np.broadcast_to(along, shares.shape).T, shares.T, strict=True)
    colours = style.COLOURS
    handles = [style.dots(ax, *pair, colours[i % len(colours)]) for i, pair in enumerate(pairs)]
    ax.set_ylabel(f"residual (% of {'value' if relative else 'spread'})")
    if 1 < len(handles) <= len(colours):
        style.legend(ax, handles, list(names[: len(handles)]))
