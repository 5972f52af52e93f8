import pickle

import numpy as np
import pytest

from symanntex_keras import Equations
from symanntex_keras.symbolic.inputs import interpolate_inputs

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
T = np.linspace(0, 20, 100)
FINE = np.linspace(0, 20, 5000)


def driven(text, kind):
    return Equations([text], ["x"], inputs=["u"], input_kinds={"u": kind})


@pytest.mark.parametrize("origin", [0, 1.7e9])
def test_a_held_input_gives_the_exact_steps_of_a_lag(origin):
    t, u = origin + np.arange(40) / 2, np.random.default_rng(0).uniform(size=40)
    exact = [1.0]
    for level in u[:-1]:
        exact.append(4 * level + (exact[-1] - 4 * level) * np.exp(-0.25))
    run = driven("-0.5 x + 2 u", "held").simulate([1], t, u)
    np.testing.assert_allclose(run[:, 0], exact, rtol=1e-8)


@pytest.mark.parametrize("size", [1e-9, 1, 1e9])
def test_a_row_is_read_just_after_its_dose_from_the_first_to_the_last(size):
    t = np.arange(0, 24.25, 0.25)
    dose = np.where(t % 8 == 0, 5 * size, 0)
    exact = sum(10 * size * np.exp(-0.3 * (t - at)) * (t >= at) for at in (0, 8, 16, 24))
    run = driven("-0.3 x + 2 u", "impulse").simulate([0], t, dose)
    np.testing.assert_allclose(run[:, 0], exact, rtol=1e-8)


def test_an_impulse_acts_by_the_slope_at_the_state_before_it():
    run = driven("-x sin(u)", "impulse").simulate([8], [0, 1, 1, 1, 2], [0, 0, 0.5, 0.5, 0])
    np.testing.assert_allclose(run[:, 0], [8, 8, 4, 2, 2], rtol=1e-8)


def test_each_input_has_its_own_kind():
    kinds = {"b": "impulse", "a": "held"}
    equations = Equations(["a", "b", "c"], ["x", "y", "z"], inputs=[*"abc"], input_kinds=kinds)
    assert list(equations.input_kinds.values()) == ["held", "impulse", "smooth"]
    run = equations.simulate([0, 0, 0], [0, 2], [[1, 1, 1], [3, 3, 3]])
    np.testing.assert_allclose(run, [[0, 1, 0], [2, 4, 4]], atol=1e-8)


def test_a_held_input_takes_its_new_value_at_the_row():
    inputs = interpolate_inputs(np.array([0, 1, 1, 2]), np.c_[[1, 2, 3, 4]], {"u": "held"})
    assert inputs([-1, 0, 0.99, 1, 2, 9]).ravel().tolist() == [1, 1, 1, 3, 4, 4]


def test_smooth_samples_are_interpolated_to_many_digits():
    errors = np.abs(interpolate_inputs(T, np.sin(1.3 * T))(FINE)[:, 0] - np.sin(1.3 * FINE))
    assert errors.max() < 1e-5 and np.median(errors) < 1e-7


def test_a_step_on_a_wave_neither_rings_nor_spoils_the_rest():
    def signal(t):
        return np.sin(1.3 * t) + 3 * (t > 10)

    errors = np.abs(interpolate_inputs(T, signal(T))(FINE)[:, 0] - signal(FINE))
    assert errors[np.abs(FINE - 10) > 0.11].max() < 0.03
    assert errors[np.abs(FINE - 10) > 4].max() < 1e-5


@pytest.mark.parametrize("seed", range(5))
def test_steps_at_uneven_times_stay_between_their_levels(seed):
    random = np.random.default_rng(seed)
    t, u = np.sort(random.uniform(0, 20, 100)), np.repeat(random.uniform(size=20), 5)
    values = interpolate_inputs(t, u)(FINE)
    assert u.min() - 1e-12 <= values.min() and values.max() <= u.max() + 1e-12


def test_kinds_are_part_of_the_value(tmp_path):
    held = driven("u - x", "held")
    assert held != driven("u - x", "smooth") == Equations("u - x", "x", inputs="u")
    held.save(tmp_path / "e.json")
    copies = Equations.load(tmp_path / "e.json"), pickle.loads(pickle.dumps(held)), eval(repr(held))
    assert {held, *copies} == {held}
    module = {}
    exec(held.to_python(), module)
    assert module["INPUT_KINDS"] == {"u": "held"} and r"u &: \text{held}" in held.latex()


@pytest.mark.parametrize(
    ("kinds", "message"),
    [({"v": "held"}, "'v'.*not among"), ({"u": "step"}, "not 'step'"), ("held", "dictionary")],
)
def test_a_mistaken_kind_is_named(kinds, message):
    with pytest.raises(ValueError, match=message):
        Equations("u", "x", inputs="u", input_kinds=kinds)
