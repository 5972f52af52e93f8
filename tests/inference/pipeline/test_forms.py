"""Inputs, explicit time, second order, maps, and equations that are partly known."""

import numpy as np
import pytest
import sympy as sp

import symanntex_keras as sx

T = np.linspace(0, 20, 400)


def pendulum(_, s):
    return [s[1], -4 * np.sin(s[0]) - 0.3 * s[1]]


def test_sampled_inputs(fit, solve, noisy, assert_law):
    def push(t):
        return np.sin(1.3 * t) + np.cos(0.37 * t)

    x = solve(lambda t, x: -0.5 * x + 2 * push(t), [1], T)
    estimator = fit(noisy(x), t=T, u=push(T), names=["x", "force"])
    assert_law(estimator, "-0.5*x + 2*force")
    np.testing.assert_allclose(estimator.equations_.simulate([1], T, u=push(T)), x, atol=0.03)
    assert estimator.predict([[2.0]], u=[1.0]) == pytest.approx(1, abs=0.02)


def test_an_input_that_steps(fit, assert_law, noisy):
    u = np.repeat([0, 1, -0.5, 2, 0.3, 1.2, -1, 0], 50).astype(float)
    x = sx.Equations(["-0.8*x + 1.5*u"], ["x"], inputs=["u"]).simulate([0], T, u=u)
    assert_law(fit(noisy(x), t=T, u=u), "-0.8*x0 + 1.5*u")


def test_a_decaying_drive(fit, solve, noisy, assert_law):
    t = np.linspace(0, 8, 150)
    runs = [solve(lambda t, x: -1.5 * x + 2 * np.exp(-0.7 * t), [s], t) for s in (0, 3)]
    estimator = fit(list(map(noisy, runs)), t=[t, t], time_dependent=True)
    assert_law(estimator, "-1.5*x0 + 2*exp(-0.7*t)")


@pytest.mark.parametrize("origin", [0, 1.7e9])
def test_a_periodic_drive_of_unknown_frequency(origin, fit, solve, noisy):
    x = solve(lambda t, x: -0.4 * x + 1.5 * np.sin(5.3 * t + 0.8), [3], T)
    estimator = fit(noisy(x), t=T + origin, time_dependent=True)
    assert estimator.candidates_[0].size == 2
    later = np.linspace(0, 30, 50)
    drive = estimator.predict(np.zeros((50, 1)), t=later + origin)[:, 0]
    np.testing.assert_allclose(drive, 1.5 * np.sin(5.3 * later + 0.8), atol=0.05)


def test_second_order_from_positions_alone(fit, solve, noisy, assert_law):
    estimator = fit(noisy(solve(pendulum, [2.5, 0], T)[:, 0]), t=T, names=["x"], order=2)
    assert estimator.equations_.names == ("x", "x_dot")
    assert_law(estimator, "x_dot", "-4*sin(x) - 0.3*x_dot")


def test_a_circuit_ringing_at_forty_thousand_radians_a_second(fit, noisy, assert_law):
    t = np.arange(2500) * 4e-7
    volts = 3 * np.exp(-1500 * t) * np.cos(4e4 * t)
    assert_law(fit(noisy(volts, 0.02), t=t, names=["V"], order=2), "V_dot", "-1.6e9*V - 3000*V_dot")


@pytest.mark.parametrize("level", [0, 0.005])
def test_a_map_is_found_and_iterated(level, fit, noisy, assert_law):
    x = [(0.1, 0.1)]
    for _ in range(300):
        x.append((1 - 1.4 * x[-1][0] ** 2 + x[-1][1], 0.3 * x[-1][0]))
    estimator = fit(noisy(np.array(x), level), discrete=True)
    assert_law(estimator, "1 - 1.4*x0**2 + x1", "0.3*x0")
    np.testing.assert_allclose(estimator.equations_.simulate(x[0], np.arange(5)), x[:5], atol=0.02)


def test_a_given_equation_is_untouched_and_the_rest_is_searched(fit, solve, noisy, assert_law):
    x = noisy(solve(pendulum, [2.5, 0], T))
    estimator = fit(x, t=T, names=["x", "v"], known={"x": "1.0001*v", "v": "-c*v + ..."})
    assert str(estimator.equations_).startswith("dx/dt = 1.0001 v\n")
    assert_law(estimator, "v", "-0.3*v - 4*sin(x)")
    assert estimator.constants_[0].term == "c"
    assert estimator.constants_[0].value == pytest.approx(0.3, rel=0.02)


def test_one_name_is_one_constant_across_equations(fit, solve, noisy):
    field = lambda _, s: [-s[0] * s[1] / 700, s[0] * s[1] / 700 - 0.4 * s[1]]  # noqa: E731
    known = {"S": "-beta*S*I", "I": "beta*S*I - gamma*I"}
    estimator = fit(noisy(solve(field, [990, 10], T)), t=T, names=["S", "I"], known=known)
    values = {constant.term: constant.value for constant in estimator.constants_}
    assert values == pytest.approx({"beta": 1 / 700, "gamma": 0.4}, rel=0.02)
    assert len(sp.Add.make_args(sp.expand(sum(estimator.equations_.sympy())))) == 1


def test_named_constants_may_sit_anywhere(fit, solve, noisy):
    x = solve(lambda _, x: 0.6 * x * (1 - (x / 5000) ** 1.7), [40], T)
    estimator = fit(noisy(x, 0.002), t=T, names=["N"], known={"N": "r*N*(1 - (N/K)**a)"})
    values = {constant.term: constant.value for constant in estimator.constants_}
    assert values == pytest.approx({"r": 0.6, "K": 5000, "a": 1.7}, rel=0.03)


def test_known_with_given_derivatives(fit, random, noisy, assert_law):
    x = random.uniform(-3, 3, (300, 2))
    y = noisy(np.transpose(pendulum(0, x.T)))
    estimator = fit(x, y, names=["x", "v"], known={"x": "v", "v": "-k*sin(x) + ..."})
    assert_law(estimator, "v", "-0.3*v - 4*sin(x)")


@pytest.mark.parametrize(
    "known",
    [
        {"x": "__import__('os').getcwd()"},
        {"x": "x.real"},
        {"x": "exp(...) * x"},
        {"z": "x"},
        {"x": 1},
        "x",
    ],
)
def test_anything_but_mathematics_in_known_is_refused(known, fit):
    with pytest.raises(ValueError):
        fit(np.exp(-T), t=T, names=["x"], known=known)
