"""Pictures of a formula: measured targets against their variable, or against predictions."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from symanntex_keras.checks import by_name, check_array, outputs_by_name
from symanntex_keras.inference.data.intake import is_list_of_runs
from symanntex_keras.plots import fitted, series, style
from symanntex_keras.plots.comparison import (
    CURVE_POINTS,
    elapsed,
    for_each_run,
    own_equations,
    times_of,
)
from symanntex_keras.symbolic.printing import Printer

# Rival curves are drawn beyond the data by this share of their range.
BEYOND = 0.25


def draw_targets(panels: list, below: Any, estimator: Any, x: Any, y: Any, t: Any, u: Any) -> None:
    several, equations = is_list_of_runs(x, t), estimator.equations_
    x, y = by_name(x, equations.names, "x"), outputs_by_name(y, equations.names, equations.targets)
    groups = [check_array(group, "x") for group in (x if several else [x])]
    values = [check_array(group, "y") for group in (y if several else [y])]
    inputs = u if several and u is not None else [u] * len(groups)
    known = fitted.is_fitted_to(estimator, values)
    laws = for_each_run(own_equations(estimator) if known else equations, len(groups))
    times = times_of(groups, elapsed(estimator, t), several, None)
    predicted = np.vstack(
        [law(*data) for law, *data in zip(laws, groups, inputs, times, strict=True)]
    )
    sigma, censored = map(np.vstack, zip(*fitted.cells_of(estimator, values), strict=True))
    measured, limits = (np.where(drop, np.nan, np.vstack(values)) for drop in (censored, ~censored))
    names = equations.targets or Printer().left_sides(equations)
    relative = [name in fitted.relative_columns(estimator) for name in names]
    names = [style.with_unit(name, equations.units.get(name)) for name in names]
    alone = len(equations.names) == len(set(laws)) == 1 and not (equations.inputs or equations.time)
    variable = style.with_unit(equations.names[0], equations.units.get(equations.names[0]))
    along = np.vstack(groups) if alone else np.arange(len(measured))[:, None]
    for column, (ax, name) in enumerate(zip(map(style.new_axes, panels), names, strict=True)):
        data, model = measured[:, column], predicted[:, column]
        if alone:
            _draw_curve(ax, estimator, column, along[:, 0], data, relative[column])
            style.label(ax, variable, name)
        else:
            _draw_diagonal(ax, data, model, relative[column])
            style.label(ax, f"predicted {name}", f"measured {name}")
        places = along[:, 0] if alone else model
        series.draw_measurement(ax, places, data, sigma[:, column], limits[:, column])
    series.scatter_residuals(below, along, measured, predicted, names, all(relative))
    below.set_xlabel(variable if alone else "row", parse_math=False)


def _draw_diagonal(ax: Axes, data: np.ndarray, model: np.ndarray, relative: bool) -> None:
    style.scale(ax, data, model, relative)
    ax.set_xscale(ax.get_yscale())
    ax.plot(ax.get_ylim(), ax.get_ylim(), color=style.MODEL, lw=1)
    style.dots(ax, model, data)


def _draw_curve(
    ax: Axes, estimator: Any, column: int, along: np.ndarray, data: np.ndarray, relative: bool
) -> None:
    rivals = fitted.rival_names(estimator)
    grid = np.linspace(
        along.min(), along.max() + BEYOND * np.ptp(along) * bool(rivals), CURVE_POINTS
    )
    grid = np.union1d(grid, along[:CURVE_POINTS])
    curve = estimator.equations_(grid[:, None])[:, column]
    others = [estimator.candidates_[place].equations(grid[:, None])[:, column] for place in rivals]
    handles = [style.dots(ax, along, data), *ax.plot(grid, curve, color=style.MODEL, lw=1.4)]
    handles += style.dashed(ax, grid, others)
    style.scale(ax, data, np.append(curve, others), relative)
    style.legend(ax, handles, ["data", "formula", *rivals.values()])
