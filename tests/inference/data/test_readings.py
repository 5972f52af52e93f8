"""What a column shows of how it was recorded."""

import numpy as np
import pytest
from scipy.signal import lfilter

from symanntex_keras.inference.data.readings import input_kinds, resolution, turn_of

ROWS = np.arange(200)
PULSES = 3.0 * (ROWS % 25 == 7)


@pytest.mark.parametrize(
    ("column", "kind"),
    [
        (np.repeat([0.0, 4, 1, 3, 2], 40), "held"),
        (np.random.default_rng(0).uniform(size=200), "held"),
        (np.sin(ROWS / 9), "smooth"),
        (np.round(np.sin(ROWS / 40), 1), "smooth"),
    ],
)
def test_the_kind_of_an_input(column, kind):
    assert input_kinds([column], [lfilter([0, 1], [1, -0.95], column)[:, None]]) == [kind]


@pytest.mark.parametrize(("lag", "kind"), [([1], "impulse"), ([0, 1], "held")])
def test_the_fit_decides_whether_lone_values_are_doses(lag, kind, fit, noisy):
    x = noisy(lfilter(lag, [1, -0.95], PULSES))
    found = fit(x, t=1.0, u=PULSES, names=["x", "u"], known={"x": "b*u - k*x"})
    assert found.equations_.input_kinds == {"u": kind}


@pytest.mark.parametrize("step", [0.32, 0.001, 5])
def test_the_step_of_rounded_readings(step):
    readings = step * np.round(30 * np.sin(ROWS / 17))
    assert resolution(readings) == pytest.approx(step)


def test_exact_values_and_straight_lines_have_no_step():
    assert resolution(np.sin(ROWS)) == resolution(0.1 * ROWS) == 0


def test_an_angle_wraps_but_a_dose_of_about_two_pi_does_not():
    assert turn_of([0.2 * ROWS % (2 * np.pi)]) == 2 * np.pi
    assert turn_of([7.0 * ROWS % 360 - 180]) == 360
    assert turn_of([lfilter([1], [1, -0.8], 2 * PULSES)]) is None
