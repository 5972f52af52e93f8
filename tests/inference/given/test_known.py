"""`known` holds whatever a result can, and its constants need no starting values."""

import numpy as np
import pytest
from scipy.optimize import curve_fit

import symanntex_keras as sx

T = np.linspace(0, 12, 100)
STIFFNESSES = [3.6, 3.8, 4.1, 4.3, 4.5]


@pytest.fixture
def springs(solve, noisy):
    fields = [lambda _, z, k=k: [z[1], -k * z[0] - 0.1 * z[1]] for k in STIFFNESSES]
    runs = [noisy(solve(field, [1, 0], T)[:, 0]) for field in fields]
    return {"x": runs, "t": [T] * 5, "names": ["x"], "order": 2, "known": {"x": "-k*x - c*x_dot"}}


def stiffnesses(found):
    return [-equations([[1.0, 0.0]])[0, 1] for equations in found.run_equations_]


def test_each_run_has_its_own_constant(fit, springs):
    np.testing.assert_allclose(stiffnesses(fit(**springs)), STIFFNESSES, atol=0.005)


def test_bounds_hold_a_constant_that_varies_by_run(fit, springs):
    found = stiffnesses(fit(**springs, varying=["k"], bounds={"k": (3.7, 4.4)}))
    assert all(3.7 <= k <= 4.4 for k in found)
    np.testing.assert_allclose(found, np.clip(STIFFNESSES, 3.7, 4.4), atol=0.03)


@pytest.mark.parametrize(
    "options", [{}, {"delays": True}, {"delays": True, "time_dependent": True}]
)
def test_a_delay_is_fitted(options, fit, noisy, assert_constants):
    x = [1.0] * 1101
    for _ in range(20_000):
        x.append(x[-1] - 0.001 * 1.3 * (x[-1101] + x[-1100]) / 2)
    data = {"x": noisy(np.array(x[1100::100])), "t": 0.1, "names": ["x"]}
    found = fit(**data, known={"x": "-a*x(t - L)"}, **options)
    assert [constant.value for constant in found.constants_] == pytest.approx([1.1, 1.3], rel=0.01)
    assert found.equations_.delays


@pytest.mark.parametrize("saved", [False, True])
def test_the_numbers_of_equations_are_fitted_again(saved, fit, solve, noisy, assert_law, tmp_path):
    known = sx.Equations(["x - 0.3*x*y", "0.1*x*y - 2*y"], ["x", "y"])
    if saved:
        known.save(known := tmp_path / "earlier.json")
    run = solve(lambda _, z: z * [1.4 - 0.5 * z[1], 0.2 * z[0] - 0.9], [3, 1], T)
    assert_law(fit(noisy(run), t=T, known=known), "1.4*x - 0.5*x*y", "0.2*x*y - 0.9*y")


def test_a_rate_that_was_rounded_to_one_is_fitted_again(fit, noisy, assert_law):
    known = sx.Equations(["exp(-s)"], ["s"], targets=["y"])
    assert_law(fit(T, noisy(7 * np.exp(-0.4 * T)), known=known), "7*exp(-0.4*s)")


def test_a_result_with_a_hidden_state_and_an_input_can_be_given_again(fit, solve, noisy):
    def data(rate):
        run = solve(lambda t, z: [z[1] - rate * z[0], np.sin(t) - 3.1 * z[1]], [1, 2], T)
        return {"x": noisy(run[:, 0], 0.002), "t": T, "u": np.sin(T)}

    known = {"x": "h - a*x", "h": "u - b*h"}
    first = fit(**data(0.4), names=["x", "u"], hidden=["h"], known=known)
    again = fit(**data(0.7), known=first.equations_).equations_
    assert again.names == ("x", "h") and again.inputs == ("u",)
    assert again([[1.0, 0.0]], u=[[0.0]])[0, 0] == pytest.approx(-0.7, rel=0.03)


@pytest.mark.parametrize(
    "known", [{"prey": "r*pery"}, {"prey": "r*Prey"}, {"prey": "r*prey - preys^2"}, {"pray": "r"}]
)
def test_a_name_one_slip_from_a_column_is_an_error_that_suggests_it(known, fit):
    with pytest.raises(ValueError, match="Did you mean 'prey'"):
        fit(np.exp(T / 9), t=T, names=["prey"], known=known)


def test_a_power_of_a_column_with_zeros(fit, random):
    dose = np.repeat([0, 0.1, 0.3, 1, 3, 10, 30], 4)
    response = 2 + 30 / (3 + dose**1.6) + 0.1 * random.standard_normal(28)
    found = fit(dose, response, names=["c"], targets=["y"], known={"y": "f + d/(e + c^b)"})
    best, _ = curve_fit(lambda c, b, d, e, f: f + d / (e + c**b), dose, response, [1.6, 30, 3, 2])
    assert [constant.value for constant in found.constants_] == pytest.approx(best, rel=1e-4)


def test_many_hidden_states_need_no_known_part(fit, noisy):
    t = T[::4]
    values = noisy(np.exp(-t) + np.exp(-t / 6))
    found = fit(values, t=t, names=["x"], hidden=6)
    assert np.std(found.states_[0][:, 0] - values) < 0.02


def test_a_map_with_a_step_has_its_last_state(fit, random):
    x = [0.3]
    for _ in range(60):
        x.append(3.7 * x[-1] * (1 - x[-1]))
    values = x + 1e-3 * random.standard_normal(61)
    found = fit(values, t=0.1, names=["x"], discrete=True, known={"x": "r*x*(1 - x)"})
    np.testing.assert_allclose(found.states_[0][:, 0], x, atol=4e-3)


def test_a_drifting_double_integrator_keeps_its_gain(fit, random):
    # As with a ball on a beam, a slow disturbance outweighs the input in any long simulation.
    tilt = np.convolve(random.standard_normal(1009), np.hanning(10), "valid") / 100
    pushes = 4.1 * tilt + 0.03 * random.standard_normal(1000)
    speeds = np.append(0, np.cumsum(0.1 * pushes))
    places = np.append(0, np.cumsum(0.05 * (speeds[1:] + speeds[:-1])))[:-1]
    options = {"order": 2, "known": {"y": "g*u"}, "input_kinds": {"u": "held"}}
    found = fit(
        places + 1e-3 * random.standard_normal(1000), t=0.1, u=tilt, names=["y", "u"], **options
    )
    assert found.constants_[0].value == pytest.approx(4.1, rel=0.05), found.report()


def test_an_epidemic_from_its_infected_alone(fit, solve, random, assert_constants):
    t = np.arange(14.0)
    ill = solve(lambda _, z: [(0.0022 * z[1] - 0.45) * z[0], -0.0022 * z[0] * z[1]], [2, 760], t)
    known = {"I": "b*S*I - g*I", "S": "-b*S*I"}
    found = fit(random.poisson(ill[:, 0]), t=t, names=["I"], hidden=["S"], known=known)
    assert_constants(found, 0.2, b=0.0022, g=0.45)
