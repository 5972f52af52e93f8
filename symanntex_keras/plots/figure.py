"""One figure that sums up a fit."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import matplotlib.pyplot as plt
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure

from symanntex_keras.plots import (
    fitted,
    images,
    outlook,
    phase,
    progress,
    series,
    style,
    subjects,
    typeset,
)
from symanntex_keras.plots.comparison import (
    Comparison,
    compare_fit,
)
from symanntex_keras.plots.targets import draw_targets

# In inches: a full page's width, and the height of a row of panels.
WIDTH = 9.0
SERIES_HEIGHT = 1.5
PANEL_HEIGHT = 2.9
SUBJECT_HEIGHT = 1.3
# Up to this many states, each has the full width.
MAX_STACKED = 3
# The most runs whose panels stand side by side.
MAX_ACROSS = 6


class Band(NamedTuple):
    """A strip across the figure."""

    height: float
    draw: Callable[[SubFigure], None]


def summary(
    estimator: Any,
    x: Any,
    y: Any = None,
    *,
    t: Any = None,
    u: Any = None,
    space: Any = None,
    censored: Any = None,
    time_label: str | None = None,
    run_labels: Sequence[str] | None = None,
) -> Figure:
    """Draw the equations, the data against the model, the residuals and the candidates.

    Each run is simulated with its own constants, within its 95% band, hidden states included.
    Several runs also get a small panel each. Other data than the fit's are simulated as `validate`
    does it.

    Args:
        estimator: A fitted `SymANNTEx`.
        x: The data as it was given to `fit`; `y`, `t` and `u` likewise.
        space: For fields, which are drawn as images, the places if they are not the fit's.
        censored: In a new series, which cells are upper limits.
        time_label: The label of the time axis.
        run_labels: The name of each run.

    Example:
        >>> t = np.linspace(0, 4, 40)
        >>> x = np.exp(-t)
        >>> estimator = sx.SymANNTEx(known={"x": "-k*x"}, verbose=0).fit(x, t=t, names=["x"])
        >>> sx.plots.summary(estimator, x, t=t).savefig("fit.pdf")
    """
    estimator._check_fitted()
    equations = estimator.equations_
    if equations.space:
        pictures = list(images.images_of(estimator, x, t, space, time_label))
        return images.field_summary(estimator, pictures, _headline(estimator))
    runs = compare_fit(estimator, x, t, u, censored) if y is None else None
    time = time_label or series.time_name(equations)
    lines = typeset.break_lines(equations, WIDTH - 1.2)
    outputs = len(equations.sympy())
    bands = _bands(estimator, runs, time, run_labels) if runs else []
    heights = [band.height for band in bands] or [PANEL_HEIGHT * math.ceil(outputs / MAX_STACKED)]
    heights = [typeset.LINE_HEIGHT * len(lines) + 0.4, *heights, PANEL_HEIGHT]
    figure = plt.figure(figsize=(WIDTH, sum(heights)), layout="constrained")
    grid = figure.add_gridspec(len(heights), height_ratios=heights)
    top, *middle, bottom = (figure.add_subfigure(grid[row]) for row in range(len(heights)))

    heading = top.add_subplot()
    heading.set_title(_headline(estimator), parse_math=False, loc="right", fontsize="medium")
    typeset.draw_lines(heading, lines)
    if runs:
        for band, part in zip(bands, middle, strict=True):
            band.draw(part)
        details = list(map(style.new_axes, bottom.subplots(1, 3)))
        phase.draw_phase(details[0], runs)
        series.draw_residuals(details[1], runs, time)
    else:
        panels = _grid(middle[0], outputs, min(outputs, MAX_STACKED))
        details = list(map(style.new_axes, bottom.subplots(1, 2)))
        draw_targets(panels, details[0], estimator, x, y, t, u)
    weighed = getattr(estimator.candidates_[0], "probability", None) is not None
    draw = progress.probabilities if weighed else progress.candidates
    draw(estimator.candidates_, chosen=fitted.chosen_place(estimator), ax=details[-1])
    return figure


def _bands(estimator: Any, runs: Comparison, time: str, given: Sequence[str] | None) -> list[Band]:
    """All runs together with their inputs, then each run alone, and then the rivals' forecasts."""
    inputs, states = min(len(runs.driving), series.MAX_INPUTS), len(runs.shown)
    columns = 1 if states <= MAX_STACKED else 2
    heights = [1.0] * math.ceil((states + inputs) / columns)
    heights[states:] = [series.INPUT_HEIGHT] * len(heights[states:])

    def together(part: SubFigure) -> None:
        panels = _grid(part, states + inputs, columns, sharex=True, height_ratios=heights)
        series.draw_simulation(panels[:states], runs, runs.shown, "")
        series.draw_inputs(panels[states:], runs, "")
        for ax in panels[-columns:]:
            ax.set_xlabel(time, parse_math=False)
            ax.tick_params(labelbottom=True)
        part.align_ylabels(panels)

    bands = [Band(SERIES_HEIGHT * sum(heights) + 0.7, together)]
    labels = dict(enumerate(subjects.labels_of(runs, given)[: subjects.shown(runs)]))
    rows = math.ceil(len(labels) / MAX_ACROSS)

    def alone(column: int, part: SubFigure) -> None:
        shape = rows, math.ceil(len(labels) / rows)
        grid = part.subplots(*shape, sharex=True, sharey=True, squeeze=False)
        subjects.draw_subjects(grid, runs, column, labels, time)

    for column in runs.with_data if labels else ():
        bands.append(Band(SUBJECT_HEIGHT * rows + 0.5, partial(alone, column)))
    if forecasts := outlook.of_rivals(estimator, runs):
        first = forecasts.shown[0]
        bands.append(
            Band(PANEL_HEIGHT, lambda part: forecasts.draw(part.add_subplot(), first, time))
        )
    return bands


def _grid(part: SubFigure, count: int, columns: int, **layout: Any) -> list[Axes]:
    grid = part.subplots(math.ceil(count / columns), columns, squeeze=False, **layout).ravel()
    for spare in grid[count:]:
        spare.remove()
    return list(grid[:count])


def _headline(estimator: Any) -> str:
    name = getattr(estimator.candidates_[fitted.chosen_place(estimator)], "name", None)
    return f"Law: {name}. " * bool(name) + f"Verdict: {estimator.verdict_}"
