"""Pictures of fields: the data, the simulation and their difference, as images."""

import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from symanntex_keras.inference.fields.gridded import Field
from symanntex_keras.inference.fields.prediction import is_measured, simulated
from symanntex_keras.plots import progress, style, typeset

# The width of a full page, in inches.
WIDTH = 9.0
# The height of a row of images, in inches.
HEIGHT = 2.6
# More runs than this make a picture too long to take in.
MAX_RUNS = 3
# The colours leave out this share of the cells at each end, so that a spike cannot wash them out.
TAIL = 0.002


class Image(NamedTuple):
    """Values (rows, columns), with the labels and the places of the two axes."""

    title: str
    caption: str
    values: np.ndarray
    labels: list[str]
    places: tuple[np.ndarray, ...]
    colours: dict[str, Any]

    def draw(self, ax: Axes) -> None:
        cells = ax.pcolormesh(*self.places[::-1], self.values, rasterized=True, **self.colours)
        ax.get_figure().colorbar(cells, ax=ax, pad=0.02)  # type: ignore[union-attr]
        ax.set_title(self.title, parse_math=False, fontsize="medium")
        style.label(ax, *self.labels[::-1])


def images_of(estimator: Any, x: Any, t: Any, space: Any, time: str | None) -> Iterator[Image]:
    """Three for each field of each run. In a plane they show the last time that was measured."""
    equations = estimator.equations_
    runs = estimator._result.read(x, t, space, equations.units.get("t"))
    labels = [style.with_unit(name, equations.units.get(name)) for name in ("t", *equations.space)]
    labels[0] = time or labels[0]
    for number, run in enumerate(runs[:MAX_RUNS], 1):
        with warnings.catch_warnings(action="ignore"):
            model = Field(run.axes, simulated(equations, run))
        where = f", run {number}" * (len(runs) > 1)
        if len(equations.space) > 1:
            row = np.flatnonzero(is_measured(run))[-1]
            where += f", t = {run.axes[0][row]:g}"
            run, model = (
                Field(e.axes[:0:-1], e.values[:, row].swapaxes(1, 2)) for e in (run, model)
            )
        axes = labels if len(equations.space) == 1 else labels[:0:-1]
        for name, data, own in zip(equations.names, run.values, model.values, strict=False):
            name, misses = style.with_unit(name, equations.units.get(name)), data - own
            low, high = np.nanquantile(data, [TAIL, 1 - TAIL])
            reach = np.quantile(np.abs(np.nan_to_num(misses)), 1 - TAIL) or 1.0
            same = {"cmap": "viridis", "vmin": low, "vmax": high}
            signed = {"cmap": "RdBu_r", "vmin": -reach, "vmax": reach}
            for title, values, colours in (
                (f"Measured {name}", data, same),
                ("Simulated", own, same),
                ("Measured less simulated", misses, signed),
            ):
                yield Image(
                    title + where, f"{name}: {title}{where}", values, axes, run.axes, colours
                )


def field_summary(estimator: Any, images: list[Image], headline: str) -> Figure:
    """The equations, the images in rows of three, and the candidates."""
    lines = typeset.break_lines(estimator.equations_, WIDTH - 1.2)
    heights = [typeset.LINE_HEIGHT * len(lines) + 0.4, HEIGHT * len(images) / 3, HEIGHT]
    figure = plt.figure(figsize=(WIDTH, sum(heights)), layout="constrained")
    grid = figure.add_gridspec(3, height_ratios=heights)
    top, middle, bottom = (figure.add_subfigure(grid[row]) for row in range(3))
    heading = top.add_subplot()
    heading.set_title(headline, parse_math=False, loc="right", fontsize="medium")
    typeset.draw_lines(heading, lines)
    for image, ax in zip(images, middle.subplots(len(images) // 3, 3).ravel(), strict=True):
        image.draw(ax)
    chosen = estimator._result.findings.chosen
    progress.probabilities(estimator.candidates_, chosen=chosen, ax=bottom.add_subplot())
    return figure
