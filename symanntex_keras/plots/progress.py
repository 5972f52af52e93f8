"""How the answer was reached: the candidates, and the course of training."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter

from symanntex_keras.inference.results.report import percent, unlisted
from symanntex_keras.plots import style

# The most bars in a panel.
MAX_BARS = 5
# The most letters in the label above a bar.
MAX_LABEL_LENGTH = 36


def probabilities(candidates: Sequence[Any], *, chosen: int = 0, ax: Axes | None = None) -> Axes:
    """Draw the probabilities of the likeliest laws as bars, numbered as in the report.

    Args:
        candidates: `SymANNTEx.candidates_`.
        chosen: The index of the one to highlight.
        ax: The axes to draw on. By default, those of a new figure.

    Example:
        >>> t = np.linspace(0, 4, 40)
        >>> x = np.exp(-t)
        >>> estimator = sx.SymANNTEx(known={"x": "-k*x"}, verbose=0).fit(x, t=t, names=["x"])
        >>> sx.plots.probabilities(estimator.candidates_).get_xlabel()
        'probability (%)'
    """
    if not len(candidates) or getattr(candidates[0], "probability", None) is None:
        raise ValueError("Pass the candidates_ of a fit. Those from before 0.3.0 must be refitted.")
    places = sorted({*range(min(len(candidates), MAX_BARS - 1)), chosen})
    bars = []
    for place in places:
        each = candidates[place]
        label = f"{place + 1}. {each.name or _plainly(each)}"
        label = "the only form tried" if len(candidates) == each.probability == 1 else label
        bars.append((label, each.probability, style.COLOURS[1] if place == chosen else style.MODEL))
    if rest := unlisted(candidates, places):
        bars.append(("any other law", rest, style.FAINT))
    ax = style.new_axes(ax)
    for row, (label, share, colour) in enumerate(bars):
        ax.barh(row, 100 * share, height=0.32, color=colour)
        short = label if len(label) <= MAX_LABEL_LENGTH else f"{label[: MAX_LABEL_LENGTH - 1]}…"
        ax.text(1, row - 0.2, short, va="bottom", fontsize="small", parse_math=False, clip_on=True)
        ax.text(100 * share + 1.5, row, percent(share), va="center", fontsize="small")
    ax.set(xlim=(0, 118), ylim=(max(len(bars), 3) - 0.6, -0.8), xticks=range(0, 101, 25), yticks=[])
    ax.spines["bottom"].set_bounds(0, 100)
    ax.set_xlabel("probability (%)")
    return ax


def _plainly(candidate: Any) -> str:
    """A law without a name: its right-hand side if it has only one, and else its size."""
    first, *others = str(candidate.equations).splitlines()
    return f"no name, {candidate.size} terms" if others else first.rpartition(" = ")[2]


def candidates(candidates: Sequence[Any], *, chosen: int = 0, ax: Axes | None = None) -> Axes:
    """Draw each candidate's error against its size, and mark the choice.

    Args:
        candidates: `SymANNTEx.candidates_` or `AICSelection.candidates`.
        chosen: The rank of the one to mark, from 0.
        ax: The axes to draw on. By default, those of a new figure.

    Example:
        >>> t = np.linspace(0, 4, 40)
        >>> x = np.exp(-t)
        >>> estimator = sx.SymANNTEx(known={"x": "-k*x"}, verbose=0).fit(x, t=t, names=["x"])
        >>> sx.plots.candidates(estimator.candidates_).get_xlabel()
        'terms'
    """
    if not len(candidates):
        raise ValueError("There are no candidates to draw. Pass estimator.candidates_.")
    ax = style.new_axes(ax)
    if hasattr(candidates[0], "aic"):
        ranked = sorted(candidates, key=lambda each: each.aic)
        sizes, errors = np.array([[each.parameters, each.mse] for each in ranked]).T
        style.label(ax, "parameters", "mean squared error")
    else:
        sizes, errors = np.array([[each.size, 100 * each.error] for each in candidates]).T
        style.label(ax, "terms", "error (% of spread)")
    rest = np.arange(len(sizes)) != chosen
    others = style.dots(ax, sizes[rest], errors[rest]) if rest.any() else None
    (choice,) = ax.plot(sizes[chosen], errors[chosen], "*", color=style.COLOURS[1], ms=13, mew=0)
    ax.margins(y=0.1)
    _scale(ax, errors)
    ax.set_xlim(sizes.min() - 0.7, sizes.max() + 0.7)
    ax.xaxis.set_major_locator(MaxNLocator(nbins=6, integer=True, min_n_ticks=1))
    shown = [choice, others] if others else [choice]
    style.legend(ax, shown, ["choice", "others"][: len(shown)])
    return ax


def history(history: Any, *, ax: Axes | None = None) -> Axes:
    """Draw the losses by epoch, from the `History` that `model.fit` returns, or its dictionary.

    Example:
        >>> ax = sx.plots.history({"loss": [8, 4, 2, 1], "val_loss": [9, 5, 4, 3]})
        >>> len(ax.lines)
        2
    """
    logs = getattr(history, "history", history)
    names = [name for name in logs if name.endswith("loss")] if isinstance(logs, Mapping) else []
    if not names:
        raise ValueError("There is no loss to draw. Pass the History that model.fit returned.")
    ax, lines = style.new_axes(ax), []
    epochs = np.array(getattr(history, "epoch", range(len(logs[names[0]])))) + 1
    for index, name in enumerate(names):
        # With validation_freq, a validation loss is logged only at every so many epochs.
        stride = max(len(epochs) // max(len(logs[name]), 1), 1)
        when = epochs[stride - 1 :: stride][: len(logs[name])]
        lines += ax.plot(when, logs[name], color=style.COLOURS[index % len(style.COLOURS)], lw=1.2)
    _scale(ax, np.concatenate([logs[name] for name in names]))
    style.label(ax, "epoch", "loss")
    style.legend(ax, lines, names)
    return ax


def _scale(ax: Axes, values: np.ndarray) -> None:
    """A logarithmic axis if values span decades. Otherwise one from 0, so that ties look tied."""
    values = values[np.isfinite(values)]
    if values.size and 0 < 10 * values.min() < values.max():
        ax.set_yscale("log")
        ax.yaxis.set_major_formatter("{x:g}")
        ax.yaxis.set_minor_formatter(NullFormatter())
        if values.max() < 1000 * values.min():
            ax.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    elif values.size and values.min() >= 0 and values.max() > 0:
        ax.set_ylim(-0.03 * values.max(), 1.15 * values.max())
