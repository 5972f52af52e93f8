"""`simulate` converges to exact solutions at its order, and says when it cannot be trusted."""

import numpy as np
import pytest
from numpy import cos, exp, pi, sin

from symanntex_keras import Equations

pytestmark = pytest.mark.filterwarnings("error")

T, X = np.linspace(0, 0.5, 21), np.linspace(0, 1, 41)
HEAT = Equations("0.1 u_xx", "u", space="x")
WAVE = Equations(["u_dot", "u_xx"], ["u", "u_dot"], space="x")
FLOW = Equations("-u_x", "u", space="x")


def law(*expressions, names="u", space="x", **options):
    return Equations(expressions, names, space=space, **options)


def burgers(t, x):
    """By the Cole-Hopf transformation, for a viscosity of 0.1."""
    decay = exp(-0.4 * pi**2 * t)
    return 0.4 * pi * decay * sin(2 * pi * x) / (3 + decay * cos(2 * pi * x))


def fisher(t, x):
    """The travelling wave of Ablowitz and Zeppetella."""
    return (1 + exp(10 * (x - 0.4) - 5 * t)) ** -2.0


# The equations, the solution's fields and the boundary, where "exact" stands for its own values.
CASES = {
    "periodic Burgers": (law("0.1 u_xx - u u_x"), lambda t, x: [burgers(t, x)], "periodic"),
    "periodic dispersion": (
        law("-0.01 u_xxx"),
        lambda t, x: [sin(2 * pi * x + 0.08 * pi**3 * t)],
        "periodic",
    ),
    "no-flux heat": (HEAT, lambda t, x: [exp(-0.1 * pi**2 * t) * cos(pi * x)], "no-flux"),
    "no-flux drift": (
        law("u_xx + 2 u_x"),
        lambda t, x: [exp(-(1 + pi**2) * t - x) * (cos(pi * x) + sin(pi * x) / pi)],
        "no-flux",
    ),
    "no-flux fourth": (
        law("-0.02 u_xxxx"),
        lambda t, x: [exp(-0.02 * pi**4 * t) * cos(pi * x)],
        "no-flux",
    ),
    "constant heat": (HEAT, lambda t, x: [1 + x + exp(-0.1 * pi**2 * t) * sin(pi * x)], (1, 2)),
    "fixed fourth": (
        law("-0.02 u_xxxx"),
        lambda t, x: [x + exp(-0.02 * pi**4 * t) * sin(pi * x)],
        "fixed",
    ),
    "mixed heat": (HEAT, lambda t, x: [exp(-(pi**2) * t / 40) * sin(pi * x / 2)], (0, "no-flux")),
    "moving Fisher": (
        law("0.01 u_xx + 6 u (1 - u)"),
        lambda t, x: [fisher(t, x)],
        ("exact", "exact"),
    ),
    "moving wave": (
        WAVE,
        lambda t, x: [sin(3 * (x - t)), -3 * cos(3 * (x - t))],
        ("exact", "exact"),
    ),
    "moving, by place and time": (
        law("2 t (1 + x)^2 u_xx/12", time="t"),
        lambda t, x: [(1 + x) ** 4 * exp(t**2)],
        ("exact", "exact"),
    ),
    "open flow": (FLOW, lambda t, x: [sin(3 * (x - t))], ("exact", "open")),
    "two fields": (
        law("-0.1 v_xx", "0.1 u_xx", names=["u", "v"]),
        lambda t, x: [f(2 * pi * x - 0.4 * pi**2 * t) for f in (cos, sin)],
        "periodic",
    ),
}


@pytest.mark.parametrize("even", [True, False], ids=["even", "uneven"])
@pytest.mark.parametrize("case", CASES)
def test_the_error_falls_at_the_stated_order(case, even):
    equations, solution, boundary = CASES[case]
    periodic, errors = boundary == "periodic", []
    for count in (24, 48):
        x = np.arange(count + (not periodic)) / count
        x = x + 0.05 * (not even) * sin(2 * pi * x)
        exact = np.stack(solution(T[:, None], x), axis=-1)
        ends = boundary
        if isinstance(boundary, tuple):
            ends = tuple(exact[:, -i, 0] if e == "exact" else e for i, e in enumerate(boundary))
        run = equations.simulate(exact[0], T, space={"x": x}, boundary=ends)
        errors.append(np.sqrt(np.mean((run - exact) ** 2)))
    assert np.log2(errors[0] / errors[1]) == pytest.approx(4 if periodic and even else 2, abs=0.2)
    assert errors[1] < 0.005


@pytest.mark.parametrize("boundary", ["moving", "periodic and no-flux", "no-flux and constant"])
def test_the_error_falls_at_second_order_in_two_dimensions(boundary):
    errors = []
    for count in (12, 24):
        x, y = np.linspace(0, 1, count + 1), np.linspace(0, 1, count + 3)
        x = x[:-1] if "periodic" in boundary else x + 0.03 * sin(2 * pi * x)
        t, across, up = np.meshgrid(T, x, y, indexing="ij")
        equations = law("0.1 u_xx + 0.2 u_yy", space=["x", "y"])
        if boundary == "moving":
            equations = law("0.1 u_xx + 0.1 u_xy + 0.2 u_yy", space=["x", "y"])
            exact = exp(-1.1 * t) * sin(across + 2 * up)
            ends = {"x": (exact[:, 0], exact[:, -1]), "y": (exact[:, :, 0], exact[:, :, -1])}
        elif "periodic" in boundary:
            exact = exp(-1.2 * pi**2 * t) * sin(2 * pi * across) * cos(2 * pi * up)
            ends = {"x": "periodic", "y": "no-flux"}
        else:
            exact = 3 + exp(-0.3 * pi**2 * t) * cos(pi * across) * sin(pi * up)
            ends = {"x": "no-flux", "y": 3}
        run = equations.simulate(exact[0], T, space={"x": x, "y": y}, boundary=ends)
        errors.append(np.abs(run[..., 0] - exact).max())
    assert np.log2(errors[0] / errors[1]) == pytest.approx(2, abs=0.25) and errors[1] < 0.005


def test_a_stiff_equation_on_a_fine_grid_is_followed_in_any_units():
    # An explicit method would need ten million steps.
    x, t = np.linspace(0, 1e-6, 3001), 1.7e9 + np.arange(3.0)
    start = 1e-12 * sin(pi * x / 1e-6)
    run = law("1e-13 u_xx - 1e6 (u - v)", "1e6 (u - v)", names=["u", "v"]).simulate(
        {"u": 2 * start, "v": 0}, t, space={"x": x}, boundary=0
    )
    np.testing.assert_allclose(run[-1, :, 1], start * exp(-0.1 * pi**2), rtol=0, atol=1e-17)


def test_scattered_places_keep_diffusion_stable_and_lose_nothing():
    x = np.sort(np.random.default_rng(0).random(60))
    run = HEAT.simulate(1.0 * (x > 0.5), [0, 5, 50], space={"x": x}, boundary="no-flux")[..., 0]
    np.testing.assert_allclose(np.trapezoid(run, x), np.trapezoid(run[0], x), rtol=1e-6)
    assert np.ptp(run[-1]) < 1e-6


def test_each_field_may_have_its_own_ends():
    both = law("u_xx", "v_xx", names=["u", "v"])
    start, t, space = {"u": 0, "v": X}, [0, 9, 10], {"x": X}
    run = both.simulate(start, t, space=space, boundary={"u": (0, 2), "v": "no-flux"})
    np.testing.assert_allclose(run[-1], np.column_stack([2 * X, 0 * X + 0.5]), atol=1e-6)
    run = both.simulate(start, t, space=space, boundary=(np.array([[1, 2]]), "no-flux"))
    np.testing.assert_allclose(run[-1], [[1, 2]] * len(X), atol=1e-6)


def test_inputs_act_as_their_kinds_say():
    kinds = {"q": "held", "dose": "impulse"}
    heated = law("u_xx + q + dose cos(pi x)^2 + w", inputs=["q", "dose", "w"], input_kinds=kinds)
    u = [[1, 0, 0], [3, 4, 2], [0, 0, 4], [0, 2, 6]]
    run = heated.simulate(0 * X, [0, 1, 2, 3], u, space={"x": X}, boundary="no-flux")[..., 0]
    np.testing.assert_allclose(np.trapezoid(run, X), [0, 4, 10, 16], atol=1e-5)
    np.testing.assert_allclose(run[1], 2 + 4 * cos(pi * X) ** 2, atol=1e-5)


def test_a_brief_pulse_at_an_end_is_not_missed():
    t = np.linspace(0, 20, 201)
    pulse = exp(-(((t - 15) / 0.5) ** 2))
    run = law("u_xx").simulate(0 * X, t, space={"x": X}, boundary=(pulse, 0))
    assert np.trapezoid(run[:, 20, 0], t) == pytest.approx(np.trapezoid(pulse, t) / 2, rel=1e-4)


@pytest.mark.parametrize(
    ("equations", "start", "boundary", "message"),
    [
        (law("-0.001 u_xx"), sin(pi * X), 0, "ill-posed at t = 0"),
        (law("1e-7 u_xxxx + 0.001 u_xx"), sin(pi * X), 0, "ill-posed"),
        (law("0.001 (x - 0.2) u_xx"), sin(pi * X), 0, "ill-posed"),
        (law("0.003 (0.1 - t) u_xx", time="t"), sin(10 * pi * X), 0, "ill-posed at t = 0.5"),
        (law("u_dot", "-0.01 u_xx", names=["u", "u_dot"]), {"u": X, "u_dot": 0}, "fixed", "ill-"),
        (FLOW, X, ("open", 1), "flows in at the low end of x"),
        (law("0.01 u_xx - u u_x"), sin(2 * pi * X), 0, "too coarse.*u varies along x"),
        (law("0.001 u_xx"), sin(16 * pi * X), 0, "too coarse"),
        (HEAT, sin(2 * pi * X), "periodic", "repeat the first"),
    ],
)
def test_a_result_in_doubt_gets_one_warning(equations, start, boundary, message):
    with pytest.warns(RuntimeWarning, match=message) as caught:
        equations.simulate(start, T, space={"x": X}, boundary=boundary)
    assert len(caught) == 1 and caught[0].filename == __file__


def test_a_mixed_derivative_can_be_ill_posed_along_a_diagonal():
    x = X[::4]
    with pytest.warns(RuntimeWarning, match="ill-posed"):
        law("u_xx + 3 u_xy + u_yy", space=["x", "y"]).simulate(
            np.outer(x, x), [0, 1e-3], space={"x": x, "y": x}, boundary="fixed"
        )


def test_a_sharp_start_a_bounded_instability_and_a_symmetric_ring_get_no_warning():
    step = HEAT.simulate(1.0 * (X > 0.5), T, space={"x": X}, boundary="no-flux")
    x = (np.arange(64) + 0.5) * 22 / 64
    flame = law("-u u_x - u_xx - u_xxxx").simulate(
        cos(2 * pi * x / 22), [0, 5, 10], space={"x": x}, boundary="periodic"
    )
    assert 0 < step[-1].min() < step[-1].max() < 1 and 1 < np.abs(flame[-1]).max() < 4


@pytest.mark.parametrize(("text", "rows"), [("u_xx + 3.1 u^2", 13), ("u_xx + sqrt(-u)", 1)])
def test_after_a_blow_up_the_rows_are_nan(text, rows):
    with pytest.warns(RuntimeWarning, match="stopped at t = 0"):
        run = law(text).simulate(1 + 0 * X, T, space={"x": X}, boundary="no-flux")
    assert np.isfinite(run[:rows]).all() and np.isnan(run[rows:]).all()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"boundary": None}, "boundary must be 'periodic', 'no-flux'"),
        ({"boundary": "wall"}, "not 'wall'"),
        ({"boundary": ("periodic", 0)}, "Only one end"),
        ({"boundary": {"y": 0}}, r"keys \['x'\] or \['u'\]"),
        ({"boundary": (0, "open")}, "u_xx needs a condition at both ends"),
        ({"boundary": (np.zeros(5), 0)}, r"a row for each time and so the shape \(21,\)"),
        ({"boundary": np.nan}, "must be finite"),
        ({"space": {"y": X}}, "space={'x': places}"),
        ({"space": {"x": X[::-1]}}, "numbers that rise"),
        ({"space": {"x": X[:3]}, "x0": X[:3]}, "3 places, but u_xx needs 4"),
        ({"x0": X[1:]}, r"x0 must have the shape \(41, 1\).* has \(40,\)"),
        ({"x0": {"v": X}}, "gives each of u"),
        ({"x0": X + np.nan}, "x0 must be finite"),
    ],
)
def test_a_mistake_is_named(changes, message):
    with pytest.raises(ValueError, match=message):
        HEAT.simulate(**{"x0": X, "t": T, "space": {"x": X}, "boundary": 0} | changes)
