"""The look that the pictures share. It is set on each axes, never on Matplotlib itself."""

import re
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter

# Okabe and Ito's colours, which stay apart for readers who are colour-blind.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
DATA, MODEL, FAINT, INPUT = "#333333", COLOURS[0], "#BBBBBB", COLOURS[4]
# More dots than this only overprint each other, and make a PDF huge.
MAX_DOTS = 5_000
# More error bars than this hide the dots, and more dots hide a curve.
MAX_BARS = 300
# A legend with fewer letters than this has one line.
LEGEND_LETTERS = 40
# The model may leave the data's range by this many times its width before it is cut off.
OVERSHOOT = 0.5


def new_axes(ax: Axes | None) -> Axes:
    """The given axes, or those of a new figure."""
    if ax is None:
        ax = plt.figure(figsize=(5.5, 4), layout="constrained").add_subplot()
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def label(ax: Axes, x: str, y: str) -> None:
    """Label the axes with names, in which a dollar sign is only a dollar sign."""
    ax.set_xlabel(x, parse_math=False)
    ax.set_ylabel(y, parse_math=False)


def with_unit(name: str, unit: str | None) -> str:
    """A name with its unit, unless it holds that already, as `angle (rad)` does."""
    if not unit or re.search(rf"[\W_]{re.escape(unit)}[)\]]?$", name):
        return name
    return f"{name} ({unit})"


def dots(ax: Axes, x: np.ndarray, y: np.ndarray, colour: str = DATA, **options: Any) -> Any:
    """Draw measurements, the smaller the more there are."""
    present = np.flatnonzero(np.isfinite(x + y))
    size = float(np.clip(40 / np.sqrt(len(present) + 1), 1.8, 4.5))
    # A regular stride would alias a periodic signal.
    shown = np.sort(np.random.default_rng(0).permutation(present)[:MAX_DOTS])
    # A few dots go in front of the curves, and many behind, so that neither hides the other.
    look: dict[str, Any] = {
        "ms": size,
        "mew": 0,
        "alpha": 0.75,
        "zorder": 3 if len(shown) < MAX_BARS else 2,
    }
    return ax.plot(x[shown], y[shown], "o", color=colour, **look | options)[0]


def limits(data: np.ndarray, model: np.ndarray) -> tuple[float, float]:
    """A range that shows all the data, and the model unless it runs away."""
    data, model = data[np.isfinite(data)], model[np.isfinite(model)]
    both = np.append(data, model) if data.size + model.size else np.zeros(1)
    low, high = both.min(), both.max()
    if data.size and np.ptp(data):
        slack = OVERSHOOT * np.ptp(data)
        low, high = max(low, data.min() - slack), min(high, data.max() + slack)
    margin = 0.06 * ((high - low) or abs(high) or 1.0)
    return low - margin, high + margin


def scale(ax: Axes, data: np.ndarray, model: np.ndarray, relative: bool, kept: Any = ()) -> None:
    """Set the y axis to show the data, `kept` and the model; logarithmic if noise is relative."""
    data = data[np.isfinite(data)]
    if not (relative and data.size and data.min() > 0):
        ax.set_ylim(limits(np.append(data, kept), model))
        return
    # A decay towards zero must not stretch the logarithmic axis.
    shown = np.append(data, np.maximum(kept, data.min() / 100))
    low, high = np.exp(limits(np.log(shown), np.log(model[model > data.min() / 10])))
    ax.set(yscale="log", ylim=(low, high))
    if high < 100 * low:
        ax.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)) if high > 5 * low else MaxNLocator(4))
    ax.yaxis.set_major_formatter("{x:g}")
    ax.yaxis.set_minor_formatter(NullFormatter())


def dashed(ax: Axes, along: np.ndarray, curves: list[np.ndarray]) -> list:
    """Draw the rivals of a model, each in its own colour."""
    colours = zip(curves, COLOURS[1:], strict=False)
    return [ax.plot(along, curve, "--", color=colour, lw=1.1)[0] for curve, colour in colours]


def legend(ax: Axes, handles: list, names: list[str]) -> None:
    """A legend above the axes, where it hides nothing."""
    box = ax.legend(
        handles,
        names,
        loc="lower right",
        bbox_to_anchor=(1, 1),
        ncols=len(names) if len(names) <= 3 or len("".join(names)) < LEGEND_LETTERS else 2,
        frameon=False,
        fontsize="small",
        borderaxespad=0,
        handletextpad=0.4,
        columnspacing=1,
    )
    for handle in box.get_lines():
        handle.set_markersize(max(handle.get_markersize(), 4.5))
    for text in box.get_texts():
        text.set_parse_math(False)
