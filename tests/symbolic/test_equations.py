import copy
import pickle

import numpy as np
import pandas as pd
import pytest
import sympy as sp

from symanntex_keras import Equations
from symanntex_keras.symbolic.printing import format_expression

x, y, z, t = sp.symbols("x y z t")
LORENZ = Equations([10.0 * (y - x), x * 28 - y - x * z, x * y - sp.Rational(8, 3) * z], [*"xyz"])


def test_equations_print_one_a_line_with_the_simplest_terms_first():
    assert str(LORENZ).splitlines() == [
        "dx/dt = -10 x + 10 y",
        "dy/dt = 28 x - y - x z",
        "dz/dt = -8/3 z + x y",
    ]


@pytest.mark.parametrize(
    ("expr", "text"),
    [
        (1e-5 * x - 1e-9 * x**2, "1e-5 x - 1e-9 x^2"),
        ((0.1 + 0.2) * x, "0.30000000000000004 x"),
        (sp.Float(0.1, 3) * x, "0.1 x"),
        (1.7e9 * x, "1.7e9 x"),
        (y**2 + x * y + x**2 + 1, "1 + x^2 + x y + y^2"),
        (x / (3 * y), "x/(3 y)"),
        (sp.pi * x * (1 - x) / (1 + 1 / (y - 2)), "pi x (1 - x)/(1 + 1/(y - 2))"),
        (sp.sign(x) * abs(x) ** 1.5, "abs(x)^1.5 sign(x)"),
        (x ** sp.Rational(1, 3) * 2**y * 3, "3 x^(1/3) (2^y)"),
        (sp.S.Zero, "0"),
    ],
)
def test_printing_neither_rounds_nor_rearranges(expr, text):
    assert format_expression(expr) == text


def test_maps_targets_and_awkward_names_print_as_what_they_are():
    assert str(Equations("3.7 x (1 - x)", "x", discrete=True)) == "x[k+1] = 3.7 x[k] (1 - x[k])"
    assert str(Equations("a b", ["a", "b"], targets="area")) == "area = a b"
    assert str(Equations("-θ (rad)^2", "θ (rad)")) == "d[θ (rad)]/dt = -[θ (rad)]^2"


def test_a_shifted_time_is_never_multiplied_out(tmp_path):
    shifted = sp.exp(sp.Mul(-0.7, t - 1900.5, evaluate=False))
    equations = Equations([sp.Mul(x, shifted, evaluate=False)], ["x"], time="t")
    equations.save(tmp_path / "e.json")
    copies = [pickle.loads(pickle.dumps(equations)), copy.deepcopy(equations)]
    for same in [equations, Equations.load(tmp_path / "e.json"), *copies]:
        assert str(same) == "dx/dt = x exp(-0.7 (t - 1900.5))"
        assert same([2.0], t=1901.5) == pytest.approx(2 * np.exp(-0.7))


def test_evaluation_agrees_with_sympy():
    equations = Equations(["2", "sin(t) u/x + abs(y)^0.3"], ["x", "y"], inputs="u", time="t")
    data = np.random.default_rng(0).normal(size=(4, 20))
    reference = sp.lambdify(sp.symbols("x y u t", real=True), equations.sympy()[1])(*data)
    values = equations(data[:2].T, u=data[2], t=data[3])
    np.testing.assert_allclose(values, np.column_stack([np.full(20, 2), reference]), rtol=1e-14)


def test_a_frame_is_read_by_its_names_and_a_lone_state_as_a_row():
    frame = pd.DataFrame({"z": [3.0], "y": [2.0], "x": [1.0]})
    np.testing.assert_array_equal(LORENZ(frame), [[10, 23, -6]])
    np.testing.assert_array_equal(LORENZ([1, 2, 3]), [[10, 23, -6]])


def test_equality_is_that_of_the_model():
    assert Equations([2.0 * x], "x") == Equations("2*x", "x")
    assert len({Equations("2 x", "x"), Equations([2 * x], "x")}) == 1
    assert Equations("2 x", "x") != Equations("2 x", "x", discrete=True)
    assert Equations("0.3 x", "x") != Equations([(0.1 + 0.2) * x], "x")


def test_a_variable_called_pi_is_not_the_constant():
    equations = Equations([sp.pi * sp.Symbol("pi")], ["pi"])
    assert str(equations) == "dpi/dt = 3.141592653589793 pi"


DRIVEN = Equations("u - t x", "x", inputs="u", time="t")


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: Equations("k*x", "x"), "uses 'k'"),
        (lambda: Equations(["x"], ["x", "y"]), "one expression for each"),
        (lambda: Equations("x", "x", inputs="x"), "Duplicate name"),
        (lambda: Equations([sp.I * x], "x"), "real and finite"),
        (lambda: Equations([sp.oo * x], "x"), "not finite"),
        (lambda: Equations([None], "x"), "text or SymPy"),
        (lambda: LORENZ(np.ones((5, 2))), "x must have 3 columns"),
        (lambda: LORENZ([1, 2, 3], u=[1]), "no inputs"),
        (lambda: LORENZ.simulate([1, 2], [0, 1]), "one value for each of x, y, z"),
        (lambda: LORENZ.simulate([1, 2, 3], [1, 0]), "backwards"),
        (lambda: DRIVEN([1], t=0), "Pass u"),
        (lambda: DRIVEN([1], u=[1]), "Pass t"),
        (lambda: DRIVEN.simulate([1], [0, 1, 2], u=[1, 2]), "u must have one row for each"),
        (lambda: Equations("x", "x", targets="y").simulate([1], [0, 1]), "nothing to simulate"),
    ],
)
def test_a_mistake_is_named(mistake, message):
    with pytest.raises(ValueError, match=message):
        mistake()


def test_a_labelled_state_is_read_by_name():
    spring = Equations(["v", "-4*x"], ["x", "v"])
    start = pd.Series({"t": 9.0, "v": 0.0, "x": 1.0})
    assert spring(start).tolist() == [[0, -4]]
    assert spring.simulate(start, [0, 1])[0].tolist() == [1, 0]


def test_a_concentration_keeps_its_one_pair_of_brackets():
    decay = Equations(["-2 [A] A", "[A]"], ["[A]", "A"])
    assert str(decay) == "d[A]/dt = -2 [A] A\ndA/dt = [A]"
    assert r"\left[" not in decay.latex()
