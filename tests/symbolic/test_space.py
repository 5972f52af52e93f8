"""Equations in space as text, as files and as functions of a field."""

import json
import pickle

import numpy as np
import pytest
import sympy as sp
from hypothesis import given, settings
from hypothesis import strategies as st

from symanntex_keras import Equations
from symanntex_keras.symbolic.mathml import MathMLPrinter
from symanntex_keras.symbolic.spatial.stencils import OPEN, derivative_matrix

BURGERS = Equations(["0.1*u_xx - u*u_x"], ["u"], space=["x"])
PLATE = Equations(
    ["u_dot", "(1 + x) u_yx - u_yyyy + q t u_dot_x y"],
    ["u", "u_dot"],
    inputs="q",
    time="t",
    space=["x", "y"],
    units={"x": "m"},
)
ODD = Equations(["[T (K)_depth (m)depth (m)] - [depth (m)]"], ["T (K)"], space="depth (m)")
X, Y = np.linspace(0, 1, 9) ** 1.5, np.linspace(1, 2, 8)


def test_derivatives_are_plain_symbols_and_print_as_they_were_written():
    assert str(BURGERS) == "du/dt = 0.1 u_xx - u u_x" and BURGERS.space == ("x",)
    u, u_x, u_xx = sp.symbols("u u_x u_xx")
    assert Equations([0.1 * u_xx - u * u_x], "u", space="x") == BURGERS
    assert "(1 + x) u_xy" in str(PLATE) and sp.Symbol("u_xy", real=True) in PLATE.sympy()[1].atoms()
    assert Equations("u", "u", space="x") != Equations("u", "u")


def test_they_are_typeset_as_partial_derivatives():
    assert r"\frac{\partial u}{\partial t} &= 0.1\,u_{xx} - u\,u_{x}" in BURGERS.latex()
    assert (
        r"\frac{\partial \dot{u}}{\partial t}" in PLATE.latex() and r"\dot{u}_{x}" in PLATE.latex()
    )
    assert "&= {c_{1}}_{x}" in Equations("c1_x", "c1", space="x").latex()
    ((left, (first, _)),) = MathMLPrinter.lines(BURGERS)
    assert left.count("∂") == 2 and "<msub><mi>u</mi><mrow><mi>x</mi><mi>x</mi></mrow>" in first


@pytest.mark.parametrize("equations", [BURGERS, PLATE, ODD], ids=["Burgers", "plate", "odd names"])
def test_they_survive_saving_pickling_and_their_repr(tmp_path, equations):
    equations.save(tmp_path / "e.json")
    assert Equations.load(tmp_path / "e.json") == equations == pickle.loads(pickle.dumps(equations))
    assert eval(repr(equations)) == equations == equations.with_units(equations.units)
    assert json.loads((tmp_path / "e.json").read_bytes())["version"] == 3


def test_a_file_without_space_is_one_that_the_second_release_wrote(tmp_path, request):
    stored = request.path.parents[1] / "fixtures" / "0.2.0" / "equations.json"
    Equations.load(stored).save(tmp_path / "e.json")
    assert (tmp_path / "e.json").read_bytes() == stored.read_bytes()


@settings(derandomize=True, deadline=None, max_examples=40, database=None)
@given(st.lists(st.floats(0.2, 1), min_size=8, max_size=12), st.integers(0, 4), st.booleans())
def test_differences_are_exact_for_polynomials_on_any_places(gaps, order, wide):
    places, accuracy = np.cumsum(gaps) / sum(gaps), 4 if wide else 2
    polynomial = np.polynomial.Polynomial(np.ones(order + accuracy - 1 + order % 2))
    found = derivative_matrix(places, order, OPEN, accuracy) @ polynomial(places)
    np.testing.assert_allclose(found, polynomial.deriv(order)(places), rtol=1e-6)


def test_the_equations_and_their_python_export_evaluate_fields():
    x, y = np.meshgrid(X, Y, indexing="ij")
    fields = np.stack([np.stack([x**2 * y**2, x**2], axis=-1)] * 2)
    q, t = np.array([1.0, 2.0]), np.array([3.0, 5.0])
    second = (1 + x) * 4 * x * y + (q * t)[:, None, None] * 2 * x * y
    expected = np.stack([fields[..., 1], second], axis=-1)
    module, space = {}, {"x": X, "y": Y}
    exec(PLATE.to_python(), module)
    for function in (PLATE, module["equations"]):
        np.testing.assert_allclose(function(fields, q, t, space=space), expected, atol=1e-8)
        np.testing.assert_allclose(function(fields[0], 1, 3, space=space), expected[0], atol=1e-8)


def test_the_python_export_closes_a_periodic_axis_as_the_equations_do():
    module, field = {}, np.random.default_rng(0).normal(size=(len(X), 1))
    exec(BURGERS.to_python(), module)
    np.testing.assert_allclose(
        module["equations"](field, space={"x": X}, periodic=True),
        BURGERS(field, space={"x": X}, boundary="periodic"),
    )


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: Equations("u_xx", "u"), "name the axes in `space`"),
        (lambda: Equations("u_xxxxx", "u", space="x"), "go from u_x to u_xxxx,"),
        (lambda: Equations("(u u_x)_x", "u", space="x"), "written out"),
        (lambda: Equations("u", "u", space=["x", "y", "z"]), "one or two axes"),
        (lambda: Equations("x", "x", space="x"), "Duplicate name"),
        (lambda: Equations(["u", "u"], ["u", "u_x"], space="x"), "'u_x' would be a derivative"),
        (lambda: Equations("u", "u", space="x", discrete=True), "cannot have `discrete`"),
        (lambda: Equations("u(t - 1)", "u", space="x", delays=True), "cannot have `delays`"),
        (BURGERS.to_c, r"C is for ordinary .* in space \(x\)"),
        (BURGERS.to_matlab, "MATLAB is for ordinary"),
        (BURGERS.to_sbml, "SBML is for ordinary"),
        (BURGERS.to_keras, "Keras is for ordinary"),
        (lambda: BURGERS.equilibria(0, 1), "for ordinary"),
        (lambda: BURGERS.linearize([0]), "for ordinary"),
        (lambda: BURGERS(X), "space={'x': places}"),
        (lambda: Equations("u", "u")(X, space={"x": X}), "not in space"),
    ],
)
def test_a_mistake_is_named(mistake, message):
    with pytest.raises(ValueError, match=message):
        mistake()
