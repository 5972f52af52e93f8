"""The page is whole, needs no network, and keeps names as text."""

import re
import shutil
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest

from symanntex_keras import Equations, SymANNTEx
from symanntex_keras.symbolic.mathml import MathMLPrinter

NAMES = ["<b>", '"><img src=x onerror=alert(1)>', "$a$ &amp; </style>", "θ", "x1", "long name"]
FLAGS = ["--disable-background-networking", "--disable-component-update", "--disable-quic"]


@pytest.fixture(scope="module")
def browser():
    path = next(filter(None, map(shutil.which, ["chromium", "chromium-browser", "chrome"])), None)
    if path is None:
        pytest.skip("There is no Chromium on the path.")
    with pytest.importorskip("playwright.sync_api").sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path, args=FLAGS)


def write_page(symanntex, count):
    """Fit decays whose form is given, which is quick."""
    t, names = np.linspace(0, 4, 30), NAMES[:count]
    x = np.exp(-np.outer(t, np.arange(2, count + 2) / 4))
    x += np.random.default_rng(0).normal(0, 0.005, x.shape)
    rows = pd.DataFrame(np.c_[t, x]).astype(str).to_numpy()
    table = pd.DataFrame([["h", *["<i>/L"] * count], *rows], columns=["time", *names])
    table.assign(**{"<script>": "text"}).to_csv("<u>.csv", index=False)
    known = [f"{name} = -k{place}*{name}" for place, name in enumerate(names)]
    outcome = symanntex("fit", "<u>.csv", "--report", "fit.html", "--known", *known)
    assert outcome.status == 0, outcome.err
    return Path("fit.html").resolve()


def test_the_page_has_every_part_and_refers_to_nothing_outside(symanntex):
    page = write_page(symanntex, 1).read_text("utf-8")
    for part in (
        "<math",
        "Verdict: ",
        "standard error",
        "No other form",
        "ignored (text)",
        "&lt;i&gt;/L",
    ):
        assert part in page
    assert "symanntex fit &#x27;&lt;u&gt;.csv&#x27; --report fit.html --known" in page
    assert not re.search(r"<(b|i|u|script)>|(src|href)=\"(?!data:)|url\(|@import", page)


@pytest.mark.parametrize("count", [1, 6])
def test_a_browser_shows_it_with_no_error_and_no_request(symanntex, browser, count):
    path, tab, events = write_page(symanntex, count), browser.new_page(), []
    for event in ("console", "pageerror", "dialog"):
        tab.on(event, lambda happening: events.append(happening))
    tab.on("request", lambda request: events.append(request.url))
    tab.goto(path.as_uri())
    assert events == [path.as_uri()]
    assert tab.locator("b, i, u, script, merror").count() == 0
    assert all(name in tab.inner_text("body") for name in NAMES[:count])
    widths = tab.evaluate("[...document.images].map(image => image.naturalWidth)")
    assert len(widths) == count + 2 and all(widths)
    for width in (1280, 360):
        tab.set_viewport_size({"width": width, "height": 800})
        assert tab.evaluate("document.documentElement.scrollWidth") <= width


@pytest.mark.parametrize("targets", [None, ["<b>"]])
def test_a_notebook_shows_the_same_once_the_estimator_is_fitted(targets):
    t = np.linspace(0, 4, 30)
    x = np.exp(-t).round(3)
    estimator = SymANNTEx(known={"<b>": "-k*x" if targets else "-k*<b>"}, verbose=0)
    assert "<math" not in estimator._repr_html_()
    estimator.fit(
        x,
        (-2 * x + 0.001 * np.sin(9 * t)) if targets else None,
        t=t,
        names="x" if targets else "<b>",
        targets=targets,
    )
    html = estimator._repr_html_()
    assert html == estimator._repr_mimebundle_()["text/html"]
    assert all(part in html for part in ("<math", "<img", "Verdict", "±")) and "<b>" not in html


@pytest.mark.parametrize(
    ("text", "shown", "element"),
    [
        ("-8/3 x + 2e-7 x^2", "−83x+2×10−7x2", "msup"),
        ("x/(1 + abs(x))", "x1+|x|", "mfrac"),
        ("sqrt(x) - sin(pi x(t - 1.5))", "x−sin(πx(t−1.5))", "msqrt"),
    ],
)
def test_mathml_is_well_formed_and_reads_as_the_equation(text, shown, element):
    ((_, terms),) = MathMLPrinter.lines(Equations(text, "x", delays=True))
    formula = ElementTree.fromstring(f"<math>{''.join(terms)}</math>")
    assert "".join(formula.itertext()).replace(" ", "") == shown
    assert formula.find(f".//{element}") is not None
