"""A fit as one HTML page that needs no network. Everything that a user named stays text."""

import base64
import io
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from html import escape
from importlib.resources import files
from itertools import groupby, product, zip_longest
from textwrap import dedent
from typing import Any

import sympy as sp
from matplotlib.figure import Figure

from symanntex_keras.inference.findings import Findings
from symanntex_keras.inference.results import report
from symanntex_keras.plots import fitted, images, outlook, phase, series, style, subjects
from symanntex_keras.plots.comparison import Comparison, compare_fit
from symanntex_keras.plots.targets import draw_targets
from symanntex_keras.symbolic.equations import Equations
from symanntex_keras.symbolic.mathml import MathMLPrinter

# A picture's size in inches. It is legible on a phone, and two fit side by side on a desktop.
PICTURE_SIZE = (4.8, 2.9)
DOTS_PER_INCH = 170
# The rows and columns of the grid of runs in one picture.
RUN_GRID = (2, 3)
# On a phone, a name longer than this puts the right-hand side on a line of its own.
SHORT_NAME = 6

_MEANINGS = {
    "determined": "The evidence supports these equations.",
    "ambiguous": "The data do not establish these equations.",
    "misfit": "Do not rely on these equations: they do not explain the data.",
}
_HEAD = """<!doctype html>
<html lang="en"><head><meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy"
 content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<link rel="icon" href="data:,">"""


def page(
    estimator: Any,
    x: Any,
    y: Any = None,
    *,
    t: Any = None,
    u: Any = None,
    table: Any = None,
    title: str = "Equations found",
    command: str | None = None,
    wording: Callable[[str], str] = str,
) -> str:
    """Return a self-contained HTML page: equations, verdict, likeliest laws, pictures, constants.

    Args:
        estimator: A fitted `SymANNTEx`.
        x: The data as it was given to `fit`; `y`, `t` and `u` likewise.
        table: The `Table` that the data came from, to say what was made of each column.
        title: The page's heading.
        command: What repeats the fit. By default, the estimator as Python.
        wording: Rewrites the report's sentences, as the command does to name its own options.

    Example:
        >>> t = np.linspace(0, 4, 40)
        >>> x = np.exp(-t)
        >>> estimator = sx.SymANNTEx(known={"x": "-k*x"}, verbose=0).fit(x, t=t, names=["x"])
        >>> with open("fit.html", "w", encoding="utf-8") as file:
        ...     _ = file.write(sx.plots.page(estimator, x, t=t))
    """
    estimator._check_fitted()
    sections = _sections(estimator, (x, y, t, u), table, command, wording)
    body = _article([_tag("h1", title), *sections])
    return f"{_HEAD}\n{_tag('title', title)}</head>\n<body style='margin: 0'>{body}</body></html>\n"


def notebook_html(estimator: Any, data: tuple | None) -> str:
    """The page's contents for a notebook. `data` is what `fit` took: x, y, t and u."""
    return _article(_sections(estimator, data, None, None, str))


def _article(parts: Iterable[str]) -> str:
    css = files(__package__).joinpath("page.css").read_text("utf-8")
    # The second class keeps a notebook's MathJax away from dollar signs in names.
    opening = f'<style>{css}</style><div class="symanntex tex2jax_ignore mathjax_ignore">'
    return "\n".join([opening, *parts, "</div>"])


def _sections(
    estimator: Any, data: tuple | None, table: Any, command: str | None, wording: Callable
) -> Iterator[str]:
    equations, findings = estimator.equations_, estimator._explained()
    yield _typeset(equations, range(len(equations.sympy())))
    yield from (_tag("p", f"Observed: {line}") for line in findings.observed)
    yield (
        f'<div class="verdict {findings.verdict}"><p><strong>Verdict: {findings.verdict}.</strong> '
        f"{_MEANINGS[findings.verdict]}</p>{_tag('p', wording(findings.reason))}</div>"
    )
    yield from _lines(findings.meaning)
    yield _tag("h2", "The likeliest laws")
    yield from _short_list(findings, estimator.laws)
    yield from _lines(map(wording, findings.agreement))
    if data is not None:
        yield _tag("h2", "The data and the model")
        yield from _on_data(estimator, table, *data)
    if findings.constants:
        yield _tag("h2", "Constants")
        yield _constants(findings)
    yield _tag("h2", "Evidence")
    yield from _lines([*report.evidence(findings), *map(wording, findings.notes)])
    yield from _columns(estimator, table, wording)
    yield _tag("h2", "To repeat this fit")
    yield _tag("pre", command or f"sx.{estimator!r}")


def _lines(lines: Iterable[str]) -> Iterator[str]:
    """Lines of the report, of which an indented block is aligned and the rest are sentences."""
    for indented, group in groupby(lines, lambda line: line.startswith(" ")):
        if indented:
            yield _tag("pre", dedent("\n".join(group)))
        else:
            yield from (_tag("p", line) for line in group)


def _typeset(equations: Equations, chosen: Iterable[int]) -> str:
    """Each term is a formula of its own, so that a long equation wraps between terms."""
    lines, cells = MathMLPrinter.lines(equations), []
    for left, (first, *rest) in (lines[place] for place in chosen):
        terms = [f'<mo form="infix">=</mo><mrow>{first}</mrow>', *rest]
        right = "".join(map(_formula, terms))
        cells.append(f'<div class="left">{_formula(left)}</div><div class="right">{right}</div>')
    wordy = max(map(len, equations.targets or equations.names)) > SHORT_NAME
    return f'<div class="equations{" wordy" * wordy}">{"".join(cells)}</div>'


def _formula(mathml: str) -> str:
    return f'<math displaystyle="true"><mrow></mrow>{mathml}</math>'


def _on_data(estimator: Any, table: Any, x: Any, y: Any, t: Any, u: Any) -> Iterator[str]:
    equations, gallery = estimator.equations_, _Gallery()
    if equations.space:
        time = table.time if table is not None and table.time else "t"
        time = style.with_unit(time, equations.units.get("t"))
        for image in images.images_of(estimator, x, t, table and table.space, time):
            image.draw(gallery.figure(image.caption).add_subplot())
        yield gallery.html()
        return
    if y is not None:
        names = equations.targets or equations.names
        each = [gallery.panel(f"Measured and predicted {name}") for name in names]
        draw_targets(each, gallery.panel("Residuals"), estimator, x, y, t, u)
        yield gallery.html()
        return
    runs, time = compare_fit(estimator, x, t, u), series.time_name(equations)
    if table is not None and table.time:
        time = style.with_unit(table.time, table.units.get(table.time))
    for state in runs.shown:
        # The inputs stand right below what they drive, so that a dead time shows.
        inputs = min(len(runs.driving), series.MAX_INPUTS) * (state in runs.with_data)
        figure = gallery.figure(f"Data and simulation of {runs.names[state]}", 1 + inputs / 5)
        heights = [1] + [series.INPUT_HEIGHT / 1.5] * inputs
        ax, *below = figure.subplots(
            1 + inputs, sharex=True, squeeze=False, height_ratios=heights
        ).flat
        series.draw_simulation([ax], runs, [state], "" if below else time)
        series.draw_inputs(below, runs, time)
    phase.draw_phase(gallery.panel("Phase portrait"), runs)
    series.draw_residuals(gallery.panel("Residuals"), runs, time)
    if forecasts := outlook.of_rivals(estimator, runs):
        for column in forecasts.with_data:
            ax = gallery.figure(
                f"The rivals' forecasts of {runs.names[column]}", 1.15
            ).add_subplot()
            forecasts.draw(ax, column, time)
    yield gallery.html()
    if len(runs.parts) > 1:
        yield from _each_run(estimator, runs, subjects.labels_of(runs, table and table.runs), time)


def _each_run(estimator: Any, runs: Comparison, labels: list[str], time: str) -> Iterator[str]:
    gallery, count, (rows, across) = _Gallery(), subjects.shown(runs), RUN_GRID
    for column, first in product(runs.with_data, range(0, count, rows * across)):
        own = dict(list(enumerate(labels[:count]))[first : first + rows * across])
        figure = gallery.figure(f"{runs.names[column]} in the runs from {labels[first]}")
        shape = -(-len(own) // across), min(len(own), across)
        grid = figure.subplots(*shape, sharex=True, sharey=True, squeeze=False)
        subjects.draw_subjects(grid, runs, column, own, time)
    yield _tag("h2", "Each run")
    yield gallery.html()
    if count < len(labels):
        yield _tag("p", f"{count} of the {len(labels)} runs are drawn.", "aside")
    yield _table(*subjects.table(estimator, runs, labels))


class _Gallery(dict[str, Figure]):
    """Pictures by their captions."""

    def figure(self, caption: str, taller: float = 1.0) -> Figure:
        self[caption] = Figure((PICTURE_SIZE[0], taller * PICTURE_SIZE[1]), layout="constrained")
        return self[caption]

    def panel(self, caption: str) -> Any:
        return style.new_axes(self.figure(caption).add_subplot())

    def html(self) -> str:
        images = "".join(_image(figure, caption) for caption, figure in self.items())
        return f'<div class="pictures">{images}</div>'


def _image(figure: Figure, caption: str) -> str:
    file = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")  # The caption still has the name.
        figure.savefig(file, format="png", dpi=DOTS_PER_INCH, metadata={"Software": None})
    encoded = base64.b64encode(file.getvalue()).decode()
    return f'<img alt="{escape(caption)}" src="data:image/png;base64,{encoded}">'


def _constants(findings: Findings) -> str:
    rows = [
        (
            each.equation,
            each.term,
            report.estimate(each, printed, with_unit=False).replace("± ", "±\u00a0"),
            each.unit,
        )
        for each, printed in zip_longest(findings.constants, findings.printed)
    ]
    return _table(("Equation", "Term", "Value ± standard error", "Unit"), rows)


def _short_list(findings: Findings, laws: object) -> Iterator[str]:
    candidates, choice = findings.candidates, findings.candidates[findings.chosen]
    if len(candidates) == 1 and choice.probability in (None, 1):
        yield _tag("p", "No other form was compared with this one.")
        return
    yield _tag(
        "p",
        "Each has its chance of being the best short law for the data, and the equations in which "
        "it differs from the choice. An error is a share of the data's spread.",
        "aside",
    )
    for place in (places := report.listed(findings, laws)):
        each = candidates[place]
        label = f"{place + 1}. {report.label(each, each is choice)}"
        changed = _changed(each.equations, choice.equations) or range(len(each.equations.sympy()))
        formulas = "" if each is choice else _typeset(each.equations, changed)
        yield _law(report.odds(each), each.probability or 0, _tag("p", label) + formulas)
    if rest := report.unlisted(candidates, places):
        yield _law(report.percent(rest), rest, _tag("p", "Any other law"))


def _law(odds: str, share: float, body: str) -> str:
    bar = f'<div class="bar"><div style="width: {100 * share:.1f}%"></div></div>'
    return f'<div class="law"><div>{_tag("p", odds, "odds")}{bar}</div><div>{body}</div></div>'


def _changed(other: Equations, choice: Equations) -> list[int]:
    """The equations that differ in more than their constants, which every refit moves."""
    anything = sp.Dummy()

    def form(expr: sp.Expr) -> set[sp.Expr]:
        terms = (term.as_coeff_Mul()[1] for term in sp.Add.make_args(expr))
        return {term.xreplace(dict.fromkeys(term.atoms(sp.Float), anything)) for term in terms}

    chosen = list(map(form, choice.sympy()))
    return [n for n, expr in enumerate(other.sympy()) if [form(expr)] != chosen[n : n + 1]]


def _columns(estimator: Any, table: Any, wording: Callable) -> Iterator[str]:
    equations, observed = estimator.equations_, fitted.column_names(estimator)[1]
    roles = dict.fromkeys(equations.names, "state") | dict.fromkeys(equations.inputs, "input")
    roles |= dict.fromkeys(equations.targets or (), "target")
    roles, units = (roles, equations.units) if table is None else (table.roles, table.units)
    roles = roles | dict.fromkeys(observed, "function of the states")
    kinds = {} if equations.targets else equations.input_kinds
    roles = roles | {n: f"{kinds[n]} {roles[n]}" for n in kinds if roles[n].startswith("input")}
    rows = [(name, role, units.get(name)) for name, role in roles.items()]
    yield _tag("h2", "Columns")
    yield _table(("Column", "Taken as", "Unit"), rows)
    if table is not None:
        said = (
            "Time:",
            "States:",
            "To change",
            "Inputs:",
            "Covariates,",
            "Targets:",
            "Ignored:",
            "Units:",
        )
        notes = [wording(note) for note in table.notes if not note.startswith(said)]
        yield _tag("p", " ".join(notes), "aside")


def _table(header: Sequence[str], rows: Sequence[Sequence[str | None]]) -> str:
    """Columns that are empty throughout are left out."""
    filled = [place for place in range(len(header)) if any(row[place] for row in rows)]
    lines = [
        "<tr>" + "".join(_tag(kind, row[place] or "") for place in filled) + "</tr>"
        for kind, row in [("th", header), *(("td", row) for row in rows)]
    ]
    return f'<div class="scrolls"><table>{"".join(lines)}</table></div>'


def _tag(name: str, text: str, kind: str = "") -> str:
    """The one way in which text reaches the page."""
    opening = f'{name} class="{kind}"' if kind else name
    return f"<{opening}>{escape(text)}</{name}>"
