"""The equations as mathematics on a figure, with no LaTeX installed."""

from collections.abc import Iterator

from matplotlib.axes import Axes
from matplotlib.font_manager import FontProperties
from matplotlib.textpath import text_to_path

from symanntex_keras.plots import style
from symanntex_keras.symbolic.equations import Equations
from symanntex_keras.symbolic.latex import LatexPrinter
from symanntex_keras.symbolic.printing import Printer

FONT = FontProperties(size=12, math_fontfamily="stix")
POINTS_PER_INCH = 72
# The height of a line that holds a fraction, in inches.
LINE_HEIGHT = 0.46


def formulas(equations: Equations, *, ax: Axes | None = None) -> Axes:
    """Typeset the equations on empty axes, breaking long ones between terms.

    Example:
        >>> ax = sx.plots.formulas(sx.Equations(["v", "-4 sin(x)"], ["x", "v"]))
        >>> ax.figure.savefig("equations.png")
    """
    ax = style.new_axes(ax)
    draw_lines(ax, break_lines(equations, ax.bbox.width / ax.figure.dpi))
    return ax


def break_lines(equations: Equations, inches: float) -> list[tuple[str, str]]:
    """Each line's left side, which is empty where an equation continues, and its right side."""
    try:
        return list(_lines(LatexPrinter, equations, inches))
    except (ValueError, RecursionError):  # Matplotlib knows only a part of LaTeX.
        return list(_lines(Printer, equations, inches))


def draw_lines(ax: Axes, lines: list[tuple[str, str]]) -> None:
    ax.set_axis_off()
    # The equals signs stand in a column, placed so that the block is centred.
    indent = (max(_width(left) for left, _ in lines) - max(_width(right) for _, right in lines)) / 2
    for row, (left, right) in enumerate(lines):
        for text, offset, side in ((left, indent - 4, "right"), (right, indent, "left")):
            ax.annotate(
                text,
                (0.5, 1 - (row + 0.6) / len(lines)),
                (offset, 0),
                xycoords="axes fraction",
                textcoords="offset points",
                ha=side,
                fontproperties=FONT,
                in_layout=False,
            )


def _lines(printer: type[Printer], equations: Equations, inches: float) -> Iterator[tuple]:
    def finish(text: str) -> str:
        if printer is Printer:
            return text.replace("$", r"\$")
        return "$" + text.replace(r"\frac", r"\dfrac").replace(r"\&", r"\text{&}") + "$"

    sides = printer.lines(equations)
    room = inches * POINTS_PER_INCH - max(_width(finish(left)) for left, _ in sides)
    for left, (first, *rest) in sides:
        left, line = finish(left), f"= {first}"
        used = _width(finish(line))
        for term in rest:
            width = _width(finish("{}" + term if printer is LatexPrinter else term)) + 4
            if used + width > room:
                yield left, finish(line)
                left, line, used = "", r"\quad" if printer is LatexPrinter else "  ", 12
            line, used = f"{line} {term}", used + width
        yield left, finish(line)


def _width(text: str) -> float:
    """In points."""
    return text_to_path.get_text_width_height_descent(text, FONT, text.startswith("$"))[0]
