"""The code in the README, the docs and the examples runs, and prints what it promises."""

import re
import runpy
import shlex
import shutil
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest

import symanntex_keras as sx
from symanntex_cli import main
from symanntex_cli.arguments import build_parser

ROOT = Path(__file__).parents[1]
DOCS = sorted(ROOT.glob("docs/**/*.md"))
RUNNABLE = re.compile(r"```python\n(.*?)```|```sh\n(symanntex .*?)```", re.DOTALL)
PAGES = [path for path in DOCS if RUNNABLE.search(path.read_text("utf-8"))]
# The equations and verdicts that the tutorial and the guides show as output.
QUOTED = re.compile(r"^(?:d\w+/dt = .*|Verdict: \w+)", re.MULTILINE)
EXAMPLES = {
    "burgers": ([], r"du/dt = 0.2 u_xx - u u_x\n.*: 0.000"),
    "composed_model": ([], r"dx/dt = v\ndv/dt = -2 x \+ x v"),
    "from_series": ([], r"dx/dt = y\ndy/dt = -4.9\d* sin\(x\)"),
    "known_physics": ([], r"drag = -0.(3|29\d*|30\d*) v\^3"),
    "latent_space": ([], r"frequency: (2\.0|1\.9)"),
    "lorenz": ([], r"dy/dt = 28 x - y - x z"),
    "measured_file": (["pelts.csv"], r"simulated from its start: (0\.99|1\.00)"),
    "paper_method": (["200"], r"dz/dt = .*x y"),
    "saved_model": ([], r"SavedModel: (.*)\nEquations:  \1"),
}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    """A working folder that holds the table which the manual speaks of."""
    monkeypatch.chdir(tmp_path)
    shutil.copytree(ROOT / "examples", "examples")
    years = np.arange(60)
    table = np.column_stack([1900 + years, 30 + 9 * np.cos(years / 2), 20 + 7 * np.sin(years / 2)])
    np.savetxt("pelts.csv", table, "%.2f", ",", header="Year,Hare,Lynx", comments="")
    yield
    plt.close("all")


def without_numbers(text):
    return re.sub(r"[0-9][0-9./]* ?", "", text)


def run_page(path):
    """Run a page's commands and Python in order, as a reader would, and return its variables."""
    blocks = RUNNABLE.findall(path.read_text("utf-8"))
    for command in "".join(commands for _, commands in blocks).replace("\\\n", "").splitlines():
        assert main(shlex.split(command, comments=True)[1:]) == 0, command
    Path("page.py").write_text("\n".join(python for python, _ in blocks), "utf-8")
    return runpy.run_path("page.py")


def test_the_readme_finds_its_laws():
    variables = run_page(ROOT / "README.md")
    assert variables["estimator"].verdict_ == "determined"
    assert "4 sin(x)" in str(variables["estimator"].equations_)
    np.testing.assert_allclose(variables["model"](np.ones((1, 3))), [[0, 26, -5 / 3]], atol=0.05)
    rates = sx.Equations.load("pond.json")([[30, 10], [60, 30]])
    np.testing.assert_allclose(rates, [[9, -1], [-18, 6]], rtol=0.05)
    assert all(Path(name).stat().st_size for name in ("fit.png", "pond.html", "run.csv"))


@pytest.mark.parametrize("page", PAGES, ids=lambda path: path.stem)
def test_a_page_runs_without_a_misfit(page, recwarn, capsys):
    run_page(page)
    printed = capsys.readouterr()
    assert "misfit" not in printed.err + "".join(str(warning.message) for warning in recwarn)
    teaches = page.stem == "tutorial" or page.parent.name == "guides"
    for line in QUOTED.findall(page.read_text("utf-8")) if teaches else ():
        assert without_numbers(line) in without_numbers(printed.out)


@pytest.mark.parametrize("example", sorted(ROOT.glob("examples/*.py")), ids=lambda path: path.stem)
def test_an_example_prints_its_result(example, monkeypatch, capsys):
    arguments, expected = EXAMPLES[example.stem]
    monkeypatch.setattr(sys, "argv", [str(example), *arguments])
    runpy.run_path(str(example), run_name="__main__")
    assert re.search(expected, capsys.readouterr().out)


def test_links_between_pages_lead_somewhere():
    for page in [ROOT / "README.md", *DOCS]:
        for link in re.findall(r"\]\((?!http)([^)#]+)", page.read_text("utf-8")):
            assert (page.parent / link).exists(), f"{page.name} links to {link}"


def test_the_reference_has_every_public_name():
    listed = re.findall(
        r"^::: symanntex_keras\.(\w+)", (ROOT / "docs/reference.md").read_text(), re.M
    )
    assert set(listed) == set(sx.__all__)


def test_every_option_of_the_command_is_in_its_page():
    commands = build_parser()._subparsers._group_actions[0].choices.values()
    options = {
        flag for parser in commands for flag in re.findall(r"--[a-z-]+", parser.format_usage())
    }
    assert options <= set(re.findall(r"--[a-z-]+", (ROOT / "docs/command.md").read_text("utf-8")))
