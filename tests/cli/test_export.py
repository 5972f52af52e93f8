import os
import subprocess
import sys
from pathlib import Path

import keras
import numpy as np
import pytest

from symanntex_keras import Equations

PENDULUM = Equations(
    ["lambda", "-8/3 sin(θ (rad)) - 0.1 abs(lambda)^1.5 sign(lambda) + 0.7 a$b_%"],
    ["θ (rad)", "lambda"],
    inputs=["a$b_%"],
)
ROWS = np.vstack([np.zeros(3), np.random.default_rng(0).normal(size=(20, 3))])
EXPECTED = PENDULUM(ROWS[:, :2], ROWS[:, 2])


@pytest.fixture(autouse=True)
def saved(symanntex):
    PENDULUM.save("e.json")
    np.save("rows.npy", ROWS)


def in_a_fresh_process(code, without=()):
    script = f"""
import sys, numpy
sys.path.insert(0, ".")
rows = numpy.load("rows.npy")
{code}
numpy.save("result.npy", result)
assert not sys.modules.keys() & {without!r}
"""
    outcome = subprocess.run([sys.executable, "-c", script], capture_output=True, encoding="utf-8")
    assert outcome.returncode == 0, outcome.stderr
    return np.load("result.npy"), outcome


def test_the_saved_file_agrees_in_a_fresh_process_that_starts_in_silence():
    code = """
import symanntex_cli
sys.stdout.reconfigure(encoding="cp1252")
symanntex_cli.main(["export", "e.json", "--to", "text"])
from symanntex_keras import Equations
result = Equations.load("e.json")(rows[:, :2], rows[:, 2])
"""
    result, outcome = in_a_fresh_process(code)
    np.testing.assert_array_equal(result, EXPECTED)
    assert outcome.stdout.startswith("d[θ (rad)]/dt = lambda") and not outcome.stderr


def test_simulating_and_exporting_text_load_no_tensorflow():
    code = """
from symanntex_cli import main
for form in ("text", "latex", "python", "c", "matlab", "sbml"):
    assert main(["export", "e.json", "--to", form]) == 0
result = main("simulate e.json --start 1 0 --until 1 --set 1=0".split())
"""
    assert in_a_fresh_process(code, without={"tensorflow", "keras"})[0] == 0


def test_tensorflow_starts_in_silence():
    code = "import symanntex_cli as c; result = c.main('export e.json --to keras e.keras'.split())"
    assert in_a_fresh_process(code)[1].stderr.count("\n") == 1


def test_a_form_that_cannot_hold_a_delay_says_which_can(symanntex):
    Equations("-x(t - 1)", "x", delays=True).save("late.json")
    assert "--to python" in symanntex("export", "late.json", "--to", "keras", "e.keras").err
    assert symanntex("export", "late.json", "--to", "text").out == "dx/dt = -x(t - 1)\n"


def test_the_python_export_agrees_with_numpy_alone(symanntex):
    assert symanntex("export", "e.json", "--to", "python", "law.py").status == 0
    code = "import law; result = law.equations(rows[:, :2], rows[:, 2])"
    result, _ = in_a_fresh_process(code, without={"symanntex_keras", "sympy", "scipy"})
    np.testing.assert_allclose(result, EXPECTED, rtol=1e-13)


def test_the_savedmodel_agrees_without_this_package_and_replaces_an_older_one(symanntex):
    Equations("x", "x").save("older.json")
    for source in ("older.json", "e.json"):
        outcome = symanntex("export", source, "--to", "savedmodel", "served/")
    assert outcome.status == 0 and "float64 rows of θ (rad), lambda, a$b_%" in outcome.err
    assert sorted(os.listdir()) == ["e.json", "older.json", "rows.npy", "served"]
    code = (
        "import tensorflow as tf; model = tf.saved_model.load('served'); result = model.serve(rows)"
    )
    result, _ = in_a_fresh_process(code, without={"symanntex_keras"})
    np.testing.assert_allclose(result, EXPECTED, rtol=1e-13)


def test_the_keras_file_reloads(symanntex):
    symanntex("export", "e.json", "--to", "keras", "law.keras")
    np.testing.assert_allclose(keras.saving.load_model("law.keras")(ROWS), EXPECTED, rtol=1e-13)


def test_latex_goes_to_standard_output(symanntex):
    assert symanntex("export", "e.json", "--to", "latex") == (0, PENDULUM.latex() + "\n", "")


@pytest.mark.parametrize(
    ("to", "expected"),
    [
        ("c my-law.c", PENDULUM.to_c(name="my_law")),
        ("matlab swing.m", PENDULUM.to_matlab(name="swing")),
        ("sbml swing.xml --start 1 -2", PENDULUM.to_sbml(x0=[1, -2])),
    ],
    ids=["c", "matlab", "sbml"],
)
def test_other_tools_get_a_file_whose_function_has_its_name(symanntex, to, expected):
    assert symanntex("export", "e.json", "--to", *to.split()) == (0, "", "")
    assert Path(to.split()[1]).read_text() == expected


def test_sbml_takes_its_inputs_from_a_table(symanntex):
    Path("u.csv").write_text("t,a$b_%\n0,1\n2,5\n")
    outcome = symanntex("export", "e.json", "--to", "sbml", "--inputs", "u.csv")
    assert outcome.out == PENDULUM.to_sbml(t=[0, 2], u=[1, 5]) and "start at 0" in outcome.err


@pytest.mark.parametrize(
    ("to", "message"),
    [
        ("savedmodel thesis", "not just a SavedModel"),
        ("savedmodel thesis/draft.tex", "not just a SavedModel"),
        ("savedmodel", "needs a folder"),
        ("keras law.h5", "ends in .keras"),
        ("matlab my-law.m", "Name it my_law.m"),
        ("c --start 1 0", "Only --to sbml"),
        ("sbml --start 1", "--start needs one value for each"),
        ("fortran", "one of text, latex"),
        ("python e.json", "would overwrite"),
    ],
)
def test_a_mistake_is_named_and_costs_no_file(symanntex, to, message):
    Path("thesis").mkdir()
    Path("thesis/draft.tex").write_text("years of work")
    outcome = symanntex("export", "e.json", "--to", *to.split())
    assert outcome.status and message in outcome.err
    assert Path("thesis/draft.tex").read_text() == "years of work"
    assert Equations.load("e.json") == PENDULUM
