import itertools

import numpy as np
import pytest
import sympy as sp
from scipy.special import lambertw

from symanntex_keras import Equations, Operator, register_operator

LORENZ = Equations(["10 (y - x)", "28 x - y - x z", "x y - 8/3 z"], ["x", "y", "z"])
PENDULUM = Equations(["v", "-4 sin(x) - 0.5 v + 2 u"], ["x", "v"], inputs="u")


def states(found):
    return np.array([each.state for each in found])


def test_lorenz_has_three_unstable_equilibria():
    found, wing = LORENZ.equilibria(-50, 50), np.sqrt(72)
    np.testing.assert_allclose(states(found), [[-wing, -wing, 27], [0, 0, 0], [wing, wing, 27]])
    at_origin = [(np.sqrt(1201) - 11) / 2, -8 / 3, (-np.sqrt(1201) - 11) / 2]
    np.testing.assert_allclose(found[1].eigenvalues, at_origin)
    assert not any(each.stable for each in found) and all(each.isolated for each in found)
    assert len(LORENZ.equilibria([1, 1, 0], 50)) == 1 and LORENZ.equilibria(30, 50) == []


def test_an_input_moves_the_equilibria():
    found = PENDULUM.equilibria([0, -1], [4, 1], u=[1])
    np.testing.assert_allclose(states(found), [[np.pi / 6, 0], [5 * np.pi / 6, 0]])
    assert [each.stable for each in found] == [True, False]


def test_every_set_of_survivors_among_six_species_is_found():
    names = list("abcdef")
    laws = [f"{name} (1 - 0.9 {name} - 0.1 ({' + '.join(names)}))" for name in names]
    found = Equations(laws, names).equilibria(0, 10)
    alive = np.array(list(itertools.product([0, 1], repeat=6)))
    expected = alive / (0.9 + 0.1 * alive.sum(axis=1, keepdims=True))
    np.testing.assert_allclose(states(found), sorted(expected.tolist()))
    assert [each.state.all() for each in found] == [each.stable for each in found]


@pytest.mark.parametrize(
    ("law", "box", "roots", "stable"),
    [
        ("x (1 - x/1e9) (x/100 - 1)", (0, 1e12), [0, 100, 1e9], [True, False, True]),
        ("1e-12 (3e-9 - x)", (0, 1e-8), [3e-9], [True]),
        ("0.5 - sqrt(x)", (-2, 2), [0.25], [True]),
        ("-sqrt(x)", (0, 2), [0], [True]),
        ("-x^3", (-2, 2), [0], [True]),
        ("x^3", (-2, 2), [0], [False]),
        ("x^2 - 2 x + 1", (-2, 2), [1], [False]),
        ("x^2 + 1e-12", (-2, 2), [], []),
        ("1/x", (-2, 2), [], []),
    ],
)
def test_scales_poles_and_multiple_roots_do_not_mislead(law, box, roots, stable):
    found = Equations(law, "x").equilibria(*box)
    np.testing.assert_allclose(states(found).ravel(), roots, rtol=1e-6)
    assert [each.stable for each in found] == stable


def test_a_centre_is_not_called_stable():
    found = Equations(["0.6 x - 0.03 x y", "0.01 x y - 0.4 y"], ["x", "y"]).equilibria(1, 1000)
    np.testing.assert_allclose(found[0].eigenvalues, np.sqrt(0.24) * np.array([1j, -1j]))
    assert len(found) == 1 and not found[0].stable


def test_a_line_of_equilibria_is_sampled_and_judged_across_the_line():
    with pytest.warns(UserWarning, match="form a curve"):
        found = Equations(["-0.5 S I", "0.5 S I - 0.2 I"], ["S", "I"]).equilibria(0, 1)
    assert 3 <= len(found) <= 6 and not states(found)[:, 1].any()
    assert all(not each.isolated and each.stable == (each.state[0] < 0.4) for each in found)


@pytest.mark.parametrize(("rate", "stable"), [(2.8, True), (3.2, False)])
def test_a_maps_fixed_point_is_stable_inside_the_unit_circle(rate, stable):
    (found,) = Equations(f"{rate} x (1 - x)", "x", discrete=True).equilibria(0.1, 1)
    np.testing.assert_allclose([*found.state, *found.eigenvalues], [1 - 1 / rate, 2 - rate])
    assert found.stable == stable


@pytest.mark.parametrize("rate", [1.5, 1.6])
def test_a_delay_takes_stability_away_at_half_pi(rate):
    extinct, full = Equations(f"{rate} x (1 - x(t - 1))", "x", delays=True).equilibria(0, 2)
    root = lambertw(-rate)
    np.testing.assert_allclose(full.eigenvalues, [root, root.conjugate()], rtol=1e-10)
    np.testing.assert_allclose(extinct.eigenvalues, [rate])
    assert full.stable == (rate < np.pi / 2) and not extinct.stable


@pytest.mark.parametrize(
    "text",
    ["x^u u^2/(1 + x t)", "relu(x - 1) abs(u - 3) sqrt(x u)", "exp(-x) log(u) tanh(x) arctan(u)"],
)
def test_the_matrices_are_the_derivatives_that_sympy_gives(text):
    equations = Equations(text, "x", inputs="u", time="t")
    symbols = sp.symbols("x u t", real=True)
    point = dict(zip(symbols, (1.3, 0.7, 2.0), strict=True))
    expected = [float(equations.sympy()[0].diff(each).subs(point)) for each in symbols[:2]]
    np.testing.assert_allclose(np.ravel(equations.linearize(1.3, u=0.7, t=2)), expected, rtol=1e-13)


def test_functions_of_the_users_own_have_slopes_too():
    register_operator(
        Operator("cube", None, lambda x: x**3, lambda x: 3 * x**2, sp.Function("cube"))
    )
    equations = Equations(["cube(2 x)", sp.erf(sp.Symbol("x"))], "x", targets=["a", "b"])
    by_states, by_inputs = equations.linearize([1])
    np.testing.assert_allclose(by_states, [[24], [2 / np.sqrt(np.pi) / np.e]], rtol=1e-8)
    assert by_inputs.shape == (2, 0)


def test_a_dead_time_is_named_beside_the_matrices():
    heater = Equations("3 q(t - 2) - 0.1 T", "T", inputs="q", delays=True)
    with pytest.warns(UserWarning, match=r"dead time in q\(t - 2"):
        assert np.ravel(heater.linearize([30], u=[1])).tolist() == [-0.1, 3]
    assert heater.equilibria(0, 99, u=1)[0].state == pytest.approx([30])


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: PENDULUM.equilibria(-1, 1), "Pass u"),
        (lambda: LORENZ.equilibria([0, 0], 1), "low must have one value for each of x, y, z"),
        (lambda: LORENZ.equilibria(0, [1, 0, 1]), "below high, but for y"),
        (lambda: LORENZ.equilibria(0, np.inf), "high must be finite"),
        (lambda: Equations("t - x", "x", time="t").equilibria(0, 1), "depend on time"),
        (lambda: Equations("x", "x", targets="y").equilibria(0, 1), "no equilibria"),
        (lambda: Equations("t - x", "x", time="t").linearize([1]), "Pass t"),
        (lambda: Equations("sqrt(x)", "x").linearize([0]), "no finite slope"),
        (lambda: Equations("-x(t - 1)", "x", delays=True).linearize([0]), r"delay in x\(t - 1"),
    ],
)
def test_a_mistake_is_named(mistake, message):
    with pytest.raises(ValueError, match=message):
        mistake()
