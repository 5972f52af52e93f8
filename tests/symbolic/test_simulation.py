import numpy as np
import pytest

from symanntex_keras import Equations
from symanntex_keras.symbolic.inputs import interpolate_inputs

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
T = np.linspace(0, 30, 241)


@pytest.mark.parametrize("size", [1e-9, 1, 1e9])
@pytest.mark.parametrize("origin", [0, 1.7e9])
def test_units_and_the_origin_of_time_do_not_change_the_accuracy(size, origin):
    spring = Equations([f"v/{size**2}", f"-{size**2} x"], ["x", "v"])
    run = spring.simulate([1 / size, 0], origin + T)
    np.testing.assert_allclose(run * [size, 1 / size], np.c_[np.cos(T), -np.sin(T)], atol=1e-7)


def test_a_drive_in_unix_time_is_followed_from_rest():
    run = Equations("-x + sin(2 (t - 1.7e9))", "x", time="t").simulate([0], 1.7e9 + T)
    exact = (np.sin(2 * T) - 2 * np.cos(2 * T) + 2 * np.exp(-T)) / 5
    np.testing.assert_allclose(run[:, 0], exact, atol=1e-5)


@pytest.mark.parametrize("t", [[0.0], [2, 2], [0, 0, 1, 1, 3]])
def test_repeated_times_give_repeated_rows(t):
    run = Equations("-x", "x").simulate([1], t)
    np.testing.assert_allclose(run[:, 0], np.exp(t[0] - np.array(t)), rtol=1e-8)


@pytest.mark.parametrize("size", [1e-9, 1])
def test_dry_friction_sticks_where_coulomb_says(size):
    # Each half swing loses twice the friction: 2, -1.4, 0.8, -0.2, and there it stays.
    block = Equations(["v", f"-x - {0.3 * size} sign(v)"], ["x", "v"])
    run = block.simulate([2 * size, 0], T) / size
    np.testing.assert_allclose(run[T > 10] - [-0.2, 0], 0, atol=1e-6)


def test_a_stuck_block_breaks_free_when_the_force_passes_the_friction():
    run = Equations("0.1 t - sign(v)", "v", time="t").simulate([0], T)
    np.testing.assert_allclose(run[:, 0], 0.05 * np.maximum(T - 10, 0) ** 2, atol=1e-5)


def test_sign_is_exact_where_it_does_not_chatter():
    run = Equations(["0", "sign(x)"], ["x", "y"]).simulate([1e-30, 0], T)
    np.testing.assert_allclose(run[:, 1], T)


def test_robertsons_stiff_reactions_reach_the_published_state():
    rates = ["-0.04 a + 1e4 b c", "0.04 a - 1e4 b c - 3e7 b^2", "3e7 b^2"]
    run = Equations(rates, ["a", "b", "c"]).simulate([1, 0, 0], [0, 1e11])
    np.testing.assert_allclose(run[-1], [2.08334e-8, 8.33336e-14, 1], rtol=1e-3)


def test_a_tank_drains_to_empty_and_stays():
    run = Equations("-sqrt(h)", "h").simulate([1], T)
    np.testing.assert_allclose(run[:, 0], np.maximum(1 - T / 2, 0) ** 2, atol=1e-7)


def test_a_blow_up_keeps_what_came_before_and_warns_with_the_time():
    with pytest.warns(RuntimeWarning, match=r"t = 1\.1111"):
        run = Equations("x^2", "x").simulate([0.9], T)[:, 0]
    np.testing.assert_allclose(run[T < 1.1], 0.9 / (1 - 0.9 * T[T < 1.1]), rtol=1e-6)
    assert np.isnan(run[T > 1.12]).all()


@pytest.mark.parametrize("rates", [["v", "-1e18 x"], ["log(-x)", "0"], ["-1/x", "0"]])
def test_a_run_that_cannot_be_followed_ends(rates):
    with pytest.warns(RuntimeWarning, match="stopped"):
        run = Equations(rates, ["x", "v"]).simulate([1, 0], T)
    assert run[0].tolist() == [1, 0] and np.isnan(run[-1]).all()


def test_a_short_pulse_in_the_input_is_not_missed():
    pulse = np.where(T == 20, 1e-9, 0)
    run = Equations("u", "x", inputs="u").simulate([0], T, pulse)
    assert run[-1, 0] == pytest.approx(1e-9 * T[1], rel=1e-6)


def test_a_map_takes_one_step_a_row_with_that_rows_input_and_time():
    equations = Equations("2 x + u + t", "x", inputs="u", time="t", discrete=True)
    assert equations.simulate([1], [10, 11, 12], [1, 2, 3]).ravel().tolist() == [1, 13, 39]


def test_a_map_that_overflows_warns():
    with pytest.warns(RuntimeWarning, match="t = 1:"):
        run = Equations("x^2", "x", discrete=True).simulate([1e100], range(4))
    np.testing.assert_allclose(run[:, 0], [1e100, 1e200, np.nan, np.nan])


def test_inputs_pass_through_their_samples_and_do_not_ring_after_a_step():
    u = np.c_[T > 15, 1e-12 * np.sin(T)]
    inputs = interpolate_inputs(T, u)
    fine = np.linspace(0, 30, 5000)
    np.testing.assert_allclose(inputs(T), u, atol=1e-25)
    np.testing.assert_allclose(inputs(fine)[:, 1], 1e-12 * np.sin(fine), atol=2e-15)
    assert inputs(fine)[:, 0].min() >= 0 and inputs(fine)[:, 0].max() <= 1 + 1e-12


@pytest.mark.parametrize(
    ("t", "u", "expected"),
    [([1], [3], [3, 3, 3]), ([0, 2], [0, 4], [0, 2, 4]), ([0, 0, 2], [1, 3, 4], [2, 3, 4])],
)
def test_inputs_cope_with_few_rows_and_repeated_times(t, u, expected):
    inputs = interpolate_inputs(np.array(t, float), np.array(u, float)[:, None])
    np.testing.assert_allclose(inputs(np.array([-1, 1, 5])), np.c_[expected])
