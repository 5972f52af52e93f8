"""A fit as one HTML page that needs no network. Everything that a user named stays text."""

import base64
import io
import re
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from html import escape
from importlib.resources import files
from itertools import groupby
from textwrap import dedent
from typing import Any

import sympy as sp
from matplotlib.figure import Figure
from sklearn.utils.validation import check_is_fitted

from symanntex_keras.plots import phase, series, style
from symanntex_keras.plots.comparison import compare_fit, hidden_states
from symanntex_keras.plots.figure import draw_targets
from symanntex_keras.symbolic.equations import Equations
from symanntex_keras.symbolic.mathml import MathMLPrinter

# A picture in inches. Its lettering is legible on a phone, and two fit side by side on a desktop.
PICTURE = (4.8, 2.9)
DOTS_PER_INCH = 170
RIVALS = 3
# On a phone, a name longer than this puts the right-hand side on a line of its own.
SHORT_NAME = 6

_CONSTANTS = "Constants, with standard errors:"
_RIVALRY = ("Rivals", "Runners-up", "The closest fit")
_MEANINGS = {
    "determined": "The evidence supports these equations.",
    "ambiguous": "These equations fit, but the data do not single them out.",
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
    """Return a self-contained HTML page: equations, verdict, pictures, constants and rivals.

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
    check_is_fitted(estimator)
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
    equations, verdict = estimator.equations_, estimator.verdict_
    _, reason, *paragraphs = wording(estimator.report()).split("\n\n")
    table_at = next((n for n, text in enumerate(paragraphs) if text.startswith(_CONSTANTS)), -1)
    meaning, evidence = paragraphs[: max(table_at, 0)], paragraphs[table_at + 1 :]
    yield _typeset(equations, range(len(equations.sympy())))
    yield (
        f'<div class="verdict {verdict}"><p><strong>Verdict: {verdict}.</strong> '
        f"{_MEANINGS[verdict]}</p>{_tag('p', reason.partition('. ')[2])}</div>"
    )
    yield from (part for text in meaning for part in _lines(text))
    if data is not None:
        yield _tag("h2", "The data and the model")
        yield f'<div class="pictures">{"".join(_pictures(estimator, table, *data))}</div>'
    if estimator.constants_:
        yield _tag("h2", "Constants")
        yield _constants(estimator.constants_, paragraphs[table_at])
    yield _tag("h2", "Evidence")
    rivalry = [text for text in evidence if text.startswith(_RIVALRY)]
    yield from (part for text in evidence if text not in rivalry for part in _lines(text))
    yield from _rivals(estimator.candidates_)
    advice = (line for text in rivalry for line in text.splitlines() if line.startswith("To "))
    yield from (_tag("p", line) for line in advice)
    yield from _columns(equations, table, wording)
    yield _tag("h2", "To repeat this fit")
    yield _tag("pre", command or f"sx.{estimator!r}")


def _lines(text: str) -> Iterator[str]:
    """A part of the report, in which an indented block is aligned and the rest is sentences."""
    for indented, lines in groupby(text.splitlines(), lambda line: line.startswith(" ")):
        joined = "\n".join(lines)
        sentences = re.split(r"\n(?=[A-Z]|[^\n]*?: )", joined)
        yield from [_tag("pre", dedent(joined))] if indented else map(partial(_tag, "p"), sentences)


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


def _pictures(estimator: Any, table: Any, x: Any, y: Any, t: Any, u: Any) -> list[str]:
    equations = estimator.equations_
    panels: dict[str, Any] = {}

    def panel(caption: str) -> Any:
        panels[caption] = Figure(PICTURE, layout="constrained").add_subplot()
        return style.new_axes(panels[caption])

    if y is not None:
        names = equations.targets or equations.names
        each = [panel(f"Measured against predicted, for {name}") for name in names]
        draw_targets(each, panel("Residuals"), estimator, x, y, t, u)
    else:
        runs, time = compare_fit(estimator, x, t, u), series.time_name(equations)
        if table is not None and table.time:
            time = style.with_unit(table.time, table.units.get(table.time))
        for state in [*range(runs.measured), *hidden_states(equations.names, runs.measured)]:
            ax = panel(f"Data and simulation of {equations.names[state]}")
            series.draw_simulation([ax], runs, [state], time)
        phase.draw_phase(panel("Phase portrait"), runs)
        series.draw_residuals(panel("Residuals"), runs, time)
    return [_image(ax.figure, caption) for caption, ax in panels.items()]


def _image(figure: Figure, caption: str) -> str:
    file = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")  # The caption still has the name.
        figure.savefig(file, format="png", dpi=DOTS_PER_INCH, metadata={"Software": None})
    encoded = base64.b64encode(file.getvalue()).decode()
    return f'<img alt="{escape(caption)}" src="data:image/png;base64,{encoded}">'


def _constants(constants: Sequence[Any], listed: str) -> str:
    """The estimates are taken from the report, which prints them as the equations have them."""
    rows = []
    for each, line in zip(constants, listed.splitlines()[1:], strict=False):
        unit = each.unit or ""
        estimate = line[line.rindex(" ", 0, line.rindex(" ± ")) :].replace(
            f" {unit}", "", bool(unit)
        )
        rows.append((each.equation, each.term, estimate.strip().replace("± ", "±\u00a0"), unit))
    return _table(("Equation", "Term", "Value ± standard error", "Unit"), rows)


def _rivals(candidates: Sequence[Any]) -> Iterator[str]:
    choice, *others = candidates
    rivals = [(other, _changed(other.equations, choice.equations)) for other in others]
    rivals = [(other, changed) for other, changed in rivals if changed][:RIVALS]
    yield _tag("h2", "Rivals")
    if not rivals:
        yield _tag("p", "No other form was kept for comparison.")
        return
    yield _tag(
        "p",
        "The next best forms, where they differ. The higher its score, the less the data favour a "
        f"form. The choice has {_size(choice)}.",
        "aside",
    )
    for other, changed in rivals:
        yield _tag("p", f"Score {other.score:+.1f}, with {_size(other)}:")
        yield _typeset(other.equations, changed)


def _size(candidate: Any) -> str:
    terms = f"{candidate.size} term{'s' * (candidate.size != 1)}"
    return f"{terms} and an error of {100 * candidate.error:.3g}%"


def _changed(other: Equations, choice: Equations) -> list[int]:
    """The equations that differ in more than their constants, which every refit moves."""
    anything = sp.Dummy()

    def form(expr: sp.Expr) -> set[sp.Expr]:
        terms = (term.as_coeff_Mul()[1] for term in sp.Add.make_args(expr))
        return {term.xreplace(dict.fromkeys(term.atoms(sp.Float), anything)) for term in terms}

    chosen = list(map(form, choice.sympy()))
    return [n for n, expr in enumerate(other.sympy()) if [form(expr)] != chosen[n : n + 1]]


def _columns(equations: Equations, table: Any, wording: Callable) -> Iterator[str]:
    roles = dict.fromkeys(equations.names, "state") | dict.fromkeys(equations.inputs, "input")
    roles |= dict.fromkeys(equations.targets or (), "target")
    roles, units = (roles, equations.units) if table is None else (table.roles, table.units)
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
