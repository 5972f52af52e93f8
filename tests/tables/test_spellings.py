"""Units mean what people mean by them."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from symanntex_keras import SymANNTEx
from symanntex_keras.units import interpret, registry, size_of


@pytest.mark.parametrize(
    ("units", "meant"),
    [
        ({"T": "C", "heater": "V"}, "delta_degC"),
        ({"Water temp": "F"}, "delta_degF"),
        ({"rate": "C/Min", "T1": "C"}, "delta_degC/minute"),
        ({"x": "Deg C"}, "delta_degC"),
        ({"x": "℃"}, "delta_degC"),
        ({"q": "C", "T": "K"}, "coulomb"),
        ({"q": "C", "T": "C"}, "coulomb"),
        ({"F": "C/mol", "E": "V"}, "coulomb/mole"),
        ({"C": "F", "R": "ohm"}, "farad"),
        ({"t": "Min"}, "minute"),
        ({"t": "H"}, "hour"),
        ({"t": "m"}, "meter"),
        ({"L": "H"}, "henry"),
        ({"x": "Kg/Days"}, "kilogram/day"),
        ({"x": "mM"}, "millimolar"),
        ({"x": "Mbar"}, "megabar"),
        ({"x": "cm3 s-1"}, "cm**3/second"),
        ({"x": "cmH2O"}, "cmH2O"),
        ({"x": "m²·s⁻¹"}, "meter**2/second"),
        ({"x": "V/Hz^(1/2)"}, "volt/hertz**0.5"),
        ({"x": "%"}, "percent"),
        ({"x": ""}, "dimensionless"),
        ({"a": "au"}, "astronomical_unit"),
    ],
    ids=str,
)
def test_a_unit_is_read_as_it_is_meant(units, meant):
    reading = interpret(units)[next(iter(units))]
    assert size_of(reading.text).units == registry().parse_units(meant) and not reading.note


def test_a_guess_at_degrees_is_said():
    reading = interpret({"probe": "C"})["probe"]
    assert reading.text == "degC" and "write coulomb" in reading.note


@pytest.mark.parametrize("unit", ["pH", "a.u.", "A.U./s", "arb. units", "dB", "dBm/km", "OD600"])
def test_a_scale_that_does_not_multiply_is_a_label(unit):
    reading = interpret({"x": unit})["x"]
    assert reading.text is None and "stays a label" in reading.note


@pytest.mark.parametrize(
    "unit", ["9**9**7", "m^9^9^9", "m**(9**9**9)", "9⁹⁹⁹⁹⁹⁹⁹⁹⁹", "(km**19)**19", "m*" * 60 + "m"]
)
def test_arithmetic_is_no_unit(unit):
    assert interpret({"x": unit}) == {}


PARTS = ["m", "C", "Min", "degF", "dB", "9", "1", "0", "**", "^", "*", "/", "(", ")", " ", "²", "-"]


@settings(derandomize=True, deadline=None, database=None, max_examples=300)
@given(st.lists(st.sampled_from(PARTS), max_size=8).map("".join) | st.text(max_size=6))
def test_any_unit_that_is_read_can_be_multiplied(unit):
    for reading in interpret({"x": unit}).values():
        assert reading.text is None or (size_of(reading.text) ** 2).m == 1


def test_a_fit_uses_the_units_as_they_are_meant():
    t = np.linspace(0, 6, 40)
    x = np.column_stack([20 + 60 * np.exp(-0.43 * t), 30 * np.exp(-0.17 * t)])
    estimator = SymANNTEx(units={"T": "C", "noise": "dB", "t": "Min"}, operators=[], verbose=0)
    with pytest.warns(UserWarning, match="dB of noise .* stays a label"):
        estimator.fit(x, t=t, names=["T", "noise"])
    assert [constant.unit for constant in estimator.constants_] == ["°C/min", "1/min", None]
