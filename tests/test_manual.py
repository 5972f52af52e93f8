"""The code in the README, the docs and the examples runs, and prints what it promises."""

import re
import runpy
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest

ROOT = Path(__file__).parents[1]
PAGES = [path for path in sorted(ROOT.glob("docs/*.md")) if "```python" in path.read_text("utf-8")]
EXAMPLES = {
    "composed_model": ([], r"dx/dt = v\ndv/dt = -2 x \+ x v"),
    "from_series": ([], r"dx/dt = y\ndy/dt = -4.9\d* sin\(x\)"),
    "known_physics": ([], r"drag = -0.(3|29\d*|30\d*) v\^3"),
    "latent_space": ([], r"frequency: (2\.0|1\.9)"),
    "lorenz": ([], r"dy/dt = 28 x - y - x z"),
    "measured_file": (["pelts.csv"], r"simulated from its start: (0\.99|1\.00)"),
    "paper_method": (["3200"], r"dz/dt = .*x y"),
    "saved_model": ([], r"SavedModel: (.*)\nEquations:  \1"),
}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    """A working folder that holds the table which the manual speaks of."""
    monkeypatch.chdir(tmp_path)
    years = np.arange(60)
    table = np.column_stack([1900 + years, 30 + 9 * np.cos(years / 2), 20 + 7 * np.sin(years / 2)])
    np.savetxt("pelts.csv", table, "%.2f", ",", header="Year,Hare,Lynx", comments="")
    yield
    plt.close("all")


def run_page(path):
    """Run a page's Python blocks in order, as a reader would, and return their variables."""
    blocks = re.findall(r"```python\n(.*?)```", path.read_text("utf-8"), re.DOTALL)
    Path("page.py").write_text("\n".join(blocks), "utf-8")
    return runpy.run_path("page.py")


def test_the_readme_finds_both_of_its_laws():
    variables = run_page(ROOT / "README.md")
    assert variables["estimator"].verdict_ == "determined"
    assert "4 sin(x)" in str(variables["estimator"].equations_)
    assert str(variables["aic"].equations) == "dx/dt = v\ndv/dt = -2 x + x v"
    assert Path("fit.png").stat().st_size


@pytest.mark.parametrize("page", PAGES, ids=lambda path: path.stem)
def test_a_page_runs_without_a_misfit(page, recwarn):
    run_page(page)
    assert not [warning for warning in recwarn if "misfit" in str(warning.message)]


@pytest.mark.parametrize("example", sorted(ROOT.glob("examples/*.py")), ids=lambda path: path.stem)
def test_an_example_prints_its_result(example, monkeypatch, capsys):
    arguments, expected = EXAMPLES[example.stem]
    monkeypatch.setattr(sys, "argv", [str(example), *arguments])
    runpy.run_path(str(example), run_name="__main__")
    assert re.search(expected, capsys.readouterr().out)


def test_links_between_pages_lead_somewhere():
    for page in [ROOT / "README.md", *ROOT.glob("docs/*.md")]:
        for link in re.findall(r"\]\((?!http)([^)#]+)", page.read_text("utf-8")):
            assert (page.parent / link).exists(), f"{page.name} links to {link}"
