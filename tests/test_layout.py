"""Imports point one way, and importing the package disturbs nothing."""

import ast
import graphlib
import subprocess
import sys
from collections import Counter
from pathlib import Path

import symanntex_keras

ROOT = Path(symanntex_keras.__file__).parent
TIERS = [
    {"registration", "operators", "checks", "units"},
    {"symbolic"},
    {"network"},
    {"training"},
    {"inference"},
    {"tables", "plots", "datasets", "discovery"},
]
# Parts of the estimator on one line do not know each other.
PARTS = [
    {"clock", "history", "numerics"},
    {"observations"},
    {"findings", "data"},
    {"terms"},
    {"model"},
    {"search", "refit", "library"},
    {"networks", "multistart", "scoring"},
    {"pipeline"},
    {"results", "progress_bar"},
    {"fields"},
    {"record"},
    {"serialization", "queries"},
    {"finder"},
    {"estimator"},
]
# `Equations.to_keras` must build a model, and a fitted estimator must draw itself in a notebook.
# Each does so by an import inside the method.
ALLOWED = {("symbolic.equations", "network.formula"), ("inference.estimator", "plots.document")}


def imports():
    """Each module of the package, with those of the package that it imports when it runs."""
    paths = [path for path in ROOT.rglob("*.py") if path.name != "__init__.py"]
    modules = {".".join(p.relative_to(ROOT).with_suffix("").parts): p for p in paths}
    for module, path in modules.items():
        names = set()
        source = ast.parse(path.read_text(encoding="utf-8"))
        source.body = [s for s in source.body if not ast.unparse(s).startswith("if TYPE_CHECKING")]
        for node in ast.walk(source):
            if isinstance(node, ast.ImportFrom):
                assert node.level == 0, f"{module} has a relative import"
                names |= {node.module, *(f"{node.module}.{alias.name}" for alias in node.names)}
            elif isinstance(node, ast.Import):
                names |= {alias.name for alias in node.names}
        own = {
            name.removeprefix("symanntex_keras.") for name in names if "symanntex_keras." in name
        }
        yield module, {name for name in own & set(modules) if (module, name) not in ALLOWED}


def tier(module):
    return next(index for index, names in enumerate(TIERS) if module.split(".")[0] in names)


def test_imports_point_down_the_tiers():
    upward = [(m, other) for m, others in imports() for other in others if tier(other) > tier(m)]
    assert not upward


def test_the_estimators_imports_point_down_its_parts():
    def part(module):
        return next(i for i, names in enumerate(PARTS) if module.split(".")[1] in names)

    wrong = [
        (module, other)
        for module, others in imports()
        for other in others
        if module.startswith("inference.") and other.startswith("inference.")
        if module.split(".")[1] != other.split(".")[1] and part(other) >= part(module)
    ]
    assert not wrong


def test_no_two_modules_share_a_name():
    names = Counter(module.split(".")[-1] for module, _ in imports())
    assert [name for name, uses in names.items() if uses > 1] == []


def test_no_modules_import_each_other():
    order = list(graphlib.TopologicalSorter(dict(imports())).static_order())
    assert order.index("inference.terms.forms") < order.index("inference.estimator")


def test_importing_changes_no_global_setting_and_prints_nothing():
    script = """
import os, keras, matplotlib, numpy, tensorflow
def settings():
    style = dict(dict.items(matplotlib.rcParams))
    return dict(os.environ), keras.config.floatx(), numpy.geterr(), style
before = settings()
import symanntex_keras
after = settings()
# scikit-learn sets two KMP_ variables of its own.
changed = {name for name in after[0] if after[0][name] != before[0].get(name)}
assert after[1:] == before[1:] and all(name.startswith("KMP_") for name in changed), changed
"""
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    assert result.stdout == ""
