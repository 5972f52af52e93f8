"""Units make consistent laws easier to find, name the constants' units, and hide no other law."""

import numpy as np
import pytest

from symanntex_keras.inference.terms.canonical import EXP, SIN
from symanntex_keras.inference.terms.dimensions import Dimensions
from symanntex_keras.inference.terms.forms import ONE, Factor, Term, fixed, monomial

MECHANICS = {"m": "kg", "v": "m/s", "r": "m", "F": "N"}


@pytest.fixture
def force(fit, random, noisy):
    def force(law, units=MECHANICS, rows=300, level=0.01, ranges=((1, 3),) * 3):
        x = random.uniform(*np.transpose(ranges), (rows, 3))
        y = noisy(law(*x.T), level)
        return fit(x, y, names=["m", "v", "r"], targets=["F"], units=units)

    return force


def test_units_supply_the_power_of_a_variable_that_hardly_varies(force, assert_law):
    ranges = [(1, 3), (1, 3), (2, 2.02)]
    found = force(lambda m, v, r: 0.7 * m * v**2 / r, level=0.02, ranges=ranges)
    assert_law(found, "0.7*m*v^2/r")
    assert [constant.unit for constant in found.constants_] == [""]
    assert found.equations_.units == MECHANICS


def test_a_law_that_the_units_do_not_suit_is_found_with_a_constant_that_has_one(force, assert_law):
    found = force(lambda m, v, r: 2.6 * m * np.exp(-0.8 * v) / r**2)
    assert_law(found, "2.6*m*exp(-0.8*v)/r^2")
    assert [constant.unit for constant in found.constants_] == ["m^3/s^2", "s/m"]
    assert " s/m" in found.report()


def test_a_constant_has_no_unit_to_report_if_a_variable_of_its_term_has_none(force):
    found = force(lambda m, v, r: 1.3 * m + 2.2 * v, {"m": "kg", "F": "N"})
    assert [constant.unit for constant in found.constants_] == ["N/kg", None]


def test_the_constants_of_a_series_are_rates(fit, assert_law):
    t = np.linspace(0, 6, 60)
    heat = 20 + 60 * np.exp(-0.43 * t)
    found = fit(heat, t=t, names=["T"], units={"T": "degC", "t": "min"})
    assert_law(found, "8.6 - 0.43*T")
    assert [constant.unit for constant in found.constants_] == ["°C/min", "1/min"]


@pytest.mark.parametrize(
    ("units", "message"),
    [
        ({"m": "kilogramz"}, "cannot read the unit 'kilogramz' of 'm'"),
        ({"m": "kg/("}, "cannot read the unit"),
        ({"m": 3}, "cannot read the unit 3"),
        ({"mass": "kg"}, "'mass', which is not among m, v, r, F"),
        (["kg"], "must be a dictionary"),
    ],
)
def test_bad_units_are_refused(force, units, message):
    with pytest.raises(ValueError, match=message):
        force(lambda m, v, r: m, units)


def test_a_pinned_number_may_hide_a_dimension():
    dimensions = Dimensions(("m", "km", "rad", None, "m"))
    x, y, angle = (Term(monomial([index]), ONE) for index in range(3))
    ratio = Term((Factor(0), Factor(1, fixed(-1))))

    def is_consistent(base, operator):
        return dimensions.is_consistent(Term((Factor(0), Factor(base, ONE, operator))))

    assert is_consistent((angle,), SIN) and is_consistent((ratio,), EXP)
    assert not is_consistent((y,), SIN) and not is_consistent((Term((), ONE), x), None)
    assert dimensions.of_constants((Term((Factor(1),)),)) == ["m/km"]
