"""The phase portrait: the data and the simulation in the equations' own field."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from symanntex_keras.plots import style
from symanntex_keras.plots.comparison import Comparison, compare, hidden_states
from symanntex_keras.plots.series import state_name
from symanntex_keras.symbolic.equations import Equations

# Points along each side of the grid on which the field is evaluated.
GRID = 60
# Where there is no field in the plane, arrows follow the run, up to this many across.
ARROWS = 8


def phase_portrait(
    equations: Equations | Sequence[Equations],
    x: Any,
    t: Any = None,
    u: Any = None,
    *,
    starts: Any = None,
    states: Sequence[str] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw two states against each other, with the vector field.

    Two states alone have streamlines. With more states, inputs, delays or time, the field is
    not a function of the plane, so arrows show it along the run. One state is drawn against
    its derivative, or its next value. `states` names the pair; the rest is as in `simulation`.

    Example:
        >>> t = np.linspace(0, 6, 25)
        >>> x = np.column_stack([np.cos(t), -np.sin(t)])
        >>> spring = sx.Equations(["v", "-x"], ["x", "v"])
        >>> sx.plots.phase_portrait(spring, x, t, states=["v", "x"]).get_xlabel()
        'v'
    """
    runs = compare(equations, x, t, u, starts)
    names = runs.equations.names
    if states is not None and (len(set(states)) != 2 or not set(states) <= set(names)):
        raise ValueError(f"states must be two of {list(names)}, not {states!r}.")
    ax = style.new_axes(ax)
    draw_phase(ax, runs, states)
    return ax


def draw_phase(ax: Axes, runs: Comparison, states: Sequence[str] | None = None) -> None:
    equations, names = runs.equations, runs.equations.names
    if len(names) == 1:
        return _draw_line(ax, equations, runs)
    # A second-order system pairs its first position with that position's velocity.
    velocities = len(names) - runs.measured - len(hidden_states(names, runs.measured))
    second = runs.measured if velocities else 1
    pair = [names.index(name) for name in states] if states else [0, second]
    data, curve = runs.x[:, pair].T, runs.curve[:, pair].T
    box = np.array([style.limits(*side) for side in zip(data, curve, strict=True)])
    style.dots(ax, *data)
    if equations.discrete:
        style.dots(ax, curve[0], curve[1], style.MODEL)
    else:
        ax.plot(*curve, color=style.MODEL, lw=1.0)
        if len(names) == 2 and _is_autonomous(equations) and not runs.differ:
            _draw_streamlines(ax, equations, pair, box)
        else:
            _draw_arrows(ax, runs, pair, box)
    ax.set(xlim=box[0], ylim=box[1])
    style.label(ax, *(state_name(equations, state, runs.measured) for state in pair))


def _is_autonomous(equations: Equations) -> bool:
    """Whether the present state alone sets the right-hand sides."""
    return not (equations.inputs or equations.time or equations.delays)


def _draw_streamlines(ax: Axes, equations: Equations, pair: list[int], box: np.ndarray) -> None:
    across, up = (np.linspace(low, high, GRID) for low, high in box)
    points = np.stack(np.meshgrid(across, up), axis=-1).reshape(-1, 2)
    right, rise = np.ma.masked_invalid(equations(points[:, pair])[:, pair].T.reshape(2, GRID, GRID))
    ax.streamplot(across, up, right, rise, color=style.FAINT, linewidth=0.6, density=0.9, zorder=0)


def _draw_arrows(ax: Axes, runs: Comparison, pair: list[int], box: np.ndarray) -> None:
    states, slopes = runs.states, runs.slopes[:, pair]
    speeds = np.hypot(*(slopes / np.ptp(box, axis=1)).T)
    rows = np.flatnonzero(np.isfinite(speeds) & (speeds > 0))
    # One arrow in each cell of a coarse grid, so that they do not crowd where the run is slow.
    cells = np.floor(ARROWS * (states[rows][:, pair] - box[:, 0]) / np.ptp(box, axis=1))
    rows = rows[np.unique(cells, axis=0, return_index=True)[1]]
    arrows = 0.7 / ARROWS * slopes[rows] / speeds[rows, None]
    look: dict[str, Any] = {"color": style.COLOURS[1], "width": 0.007, "zorder": 3}
    units: dict[str, Any] = {"angles": "xy", "scale_units": "xy", "scale": 1}
    ax.quiver(*states[rows][:, pair].T, *arrows.T, **look, **units)


def _draw_line(ax: Axes, equations: Equations, runs: Comparison) -> None:
    """One state against its rate or its next value, beside what successive rows give."""
    (name,), x = equations.names, (runs.x if runs.measured else runs.states)[:, 0]
    drawn, slopes = {}, runs.slopes[:, 0]
    if equations.discrete:
        drawn["data"] = style.dots(ax, x[:-1], x[1:])
        style.label(ax, f"{name}[k]", f"{name}[k+1]")
    else:
        steps = np.where(runs.dosed[1:] > 0, 0, np.diff(runs.t))  # A jump is not a rate.
        rates = np.diff(runs.x[:, 0]) / np.where(steps > 0, steps, np.nan)
        # Differences magnify the noise, and a cloud that is mostly noise says nothing of the law.
        misses = (rates - (slopes[:-1] + slopes[1:]) / 2)[np.isfinite(rates)]
        if misses.size and not np.nanstd(misses) > np.nanstd(slopes):
            drawn["slope between rows"] = style.dots(ax, (x[:-1] + x[1:]) / 2, rates)
        ax.axhline(0, color=style.FAINT, lw=0.8)
        style.label(ax, state_name(equations, 0, runs.measured), f"d{name}/dt")
    if runs.differ and _is_autonomous(equations) and not equations.discrete:
        curve, steps = runs.curve[:, 0], np.diff(runs.curve_t)
        rates = np.diff(curve) / np.where(steps > 0, steps, np.nan)
        (drawn["equation"],) = ax.plot((curve[:-1] + curve[1:]) / 2, rates, color=style.MODEL, lw=1)
    elif runs.differ or not _is_autonomous(equations):
        drawn["equation"] = style.dots(ax, x, slopes, style.MODEL)
    else:
        grid = np.linspace(np.nanmin(x), np.nanmax(x), GRID**2)
        (drawn["equation"],) = ax.plot(grid, equations(grid)[:, 0], color=style.MODEL, lw=1.4)
    style.legend(ax, list(drawn.values()), list(drawn))
