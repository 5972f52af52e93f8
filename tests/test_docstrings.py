"""The examples in the docstrings run, and print what they show."""

import doctest
import importlib
from pathlib import Path

import keras
import matplotlib.pyplot as plt
import numpy as np
import pytest
import sympy as sp

import symanntex_keras as sx
from symanntex_keras import operators

ROOT = Path(sx.__file__).parents[1]
MODULES = [
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")
    for path in sorted(ROOT.glob("symanntex_*/**/*.py"))
    if ">>>" in path.read_text("utf-8")
]


@pytest.fixture(autouse=True)
def leave_no_trace(tmp_path, monkeypatch):
    """Examples write files, open figures and register operators."""
    monkeypatch.chdir(tmp_path)
    registered = dict(operators.OPERATORS)
    yield
    operators.OPERATORS.clear()
    operators.OPERATORS.update(registered)
    plt.close("all")


@pytest.mark.parametrize("module", MODULES)
def test_the_examples_of_a_module_print_what_they_show(module):
    results = doctest.testmod(
        importlib.import_module(module),
        extraglobs={"np": np, "sp": sp, "sx": sx, "keras": keras},
        optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE,
        verbose=False,
    )
    assert results.attempted and not results.failed
