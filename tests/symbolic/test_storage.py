import contextlib
import json
import os
import pickle
from pathlib import Path

import numpy as np
import pytest
import sympy as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from keras import ops

from symanntex_keras import Equations, Operator, operators, register_operator
from symanntex_keras.symbolic import storage, tree

SEEDED = settings(derandomize=True, deadline=None, max_examples=150, database=None)
FIXTURE = Path(__file__).parents[1] / "fixtures" / "equations-v1.json"
SPRING = Equations(["v", "-4 x"], ["x", "v"])
LONG_FIT = {"rows": "0123456789" * (storage.MAX_BYTES // 5), "noise": [0.1 + 0.2, None], "θ": {}}
AWKWARD = ["N", "E", "I", "lambda", "θ", "angle (rad)", "a$b_%", "=1+1", "0", "sin", 'a"\n\\b']


@st.composite
def any_equations(draw):
    name = st.sampled_from(AWKWARD) | st.text(min_size=1, max_size=6).filter(str.strip)
    names = draw(st.lists(name, min_size=3, max_size=3, unique=True))
    numbers = st.floats(-1e30, 1e30).map(tree.number) | st.fractions(-9, 9, max_denominator=9).map(
        sp.Rational
    )
    variables = st.sampled_from(names).map(tree.symbol)

    def grow(parts):
        return st.one_of(
            st.builds(tree.add, parts, parts | numbers),
            st.builds(tree.multiply, parts, parts | numbers),
            st.builds(tree.power, parts, parts | numbers),
            st.builds(tree.call, st.sampled_from(list(operators.BUILT_IN.values())), parts),
        )

    # Adding a variable keeps every part from collapsing to a number such as 1/0.
    expr = draw(st.recursive(variables, lambda p: grow(p.map(_keep_variable(names))), max_leaves=6))
    return Equations([expr], names[:1], inputs=names[1:2], time=names[2])


def _keep_variable(names):
    return lambda part: tree.add(part, tree.symbol(names[0])) if part.is_Number else part


@SEEDED
@given(any_equations())
def test_any_equations_survive_saving_pickling_and_the_python_export(tmp_path_factory, equations):
    path = tmp_path_factory.getbasetemp() / "any.json"
    equations.save(path)
    assert Equations.load(path) == equations == pickle.loads(pickle.dumps(equations))
    module = {}
    exec(equations.to_python(), module)
    assert module["STATES"] == equations.names and module["INPUTS"] == equations.inputs


def test_a_file_from_the_first_release_still_loads():
    equations = Equations.load(FIXTURE)
    assert equations.names == ("θ (rad)", "lambda")
    angle, speed, u, t = 0.5, -2.0, 3.0, 1901.0
    expected = -8 / 3 * np.sin(angle) + 0.1 * 2**1.5 + u * np.exp(-0.7) / (1 + angle**2)
    np.testing.assert_allclose(equations([angle, speed], u=[u], t=t), [[speed, expected]])


def test_a_file_of_version_1_has_smooth_inputs_and_no_delays(tmp_path):
    document = json.loads(FIXTURE.read_bytes()) | {"names": ["x"], "expressions": ["x(t - 1)"]}
    (tmp_path / "e.json").write_text(json.dumps(document | {"inputs": ["u"], "time": "t"}))
    equations = Equations.load(tmp_path / "e.json")
    assert equations.input_kinds == {"u": "smooth"} and not equations.delays
    assert equations([3], u=[0], t=5) == 12


@pytest.mark.parametrize("name", ["equations.json", "equations.pickle"])
def test_stored_kinds_and_delays_still_load(name):
    path = FIXTURE.parent / "0.2.0" / name
    equations = Equations.load(path) if name.endswith("json") else pickle.loads(path.read_bytes())
    assert str(equations) == "dx/dt = q(t - 0.5) + 2 dose + wind\ndy/dt = x(t - 1.5)"
    assert equations.input_kinds == {"q": "held", "dose": "impulse", "wind": "smooth"}
    assert equations.units == {"x": "mg", "t": "h"}
    run = equations.simulate([0, 0], [0, 1, 2], [[0, 1, 0], [1, 0, 0], [5, 0, 0]])
    np.testing.assert_allclose(run, [[2, 0], [2, 0], [2.5, 1]], atol=1e-7)


def test_units_are_kept_as_they_were_written(tmp_path):
    labelled = SPRING.with_units({"t": "s", "x": "a.u.", "unused": "kg"})
    labelled.save(tmp_path / "e.json")
    assert Equations.load(tmp_path / "e.json").units == {"x": "a.u.", "t": "s"}
    assert {labelled} == {pickle.loads(pickle.dumps(labelled))} and not SPRING.units


def test_the_file_is_readable_and_keeps_every_digit(tmp_path):
    Equations([(0.1 + 0.2) * sp.Symbol("θ")], "θ").save(tmp_path / "e.json")
    assert '"0.30000000000000004 θ"' in (tmp_path / "e.json").read_text(encoding="utf-8")


@pytest.mark.parametrize("layout", [None, {}, {"indent": 2, "sort_keys": True}])
def test_a_long_fit_is_kept_beside_the_equations_however_json_is_laid_out(tmp_path, layout):
    path = tmp_path / "e.json"
    SPRING.save(path)
    alone = json.loads(path.read_bytes())
    assert storage.load_with_fit(path)[1] is None
    storage.save(path, SPRING, LONG_FIT)
    assert json.loads(path.read_bytes()) == alone | {"fit": LONG_FIT}
    if layout is not None:
        path.write_text(json.dumps(json.loads(path.read_bytes()), **layout))
    fields, fit = storage.load_with_fit(path)
    assert Equations.load(path) == SPRING == Equations(**fields) and fit == LONG_FIT


def test_a_fit_that_is_cut_short_or_is_not_json_costs_no_equations(tmp_path):
    path = tmp_path / "e.json"
    storage.save(path, SPRING, LONG_FIT)
    path.write_bytes(path.read_bytes()[:-100])
    with pytest.raises(ValueError, match="damaged"):
        storage.load_with_fit(path)
    with pytest.raises(ValueError, match="Not saved"):
        storage.save(path, Equations("x", "x"), {"score": np.nan})
    assert Equations.load(path) == SPRING


def test_a_failed_write_keeps_the_old_file_and_leaves_nothing(tmp_path, monkeypatch):
    def full_disk(descriptor):
        raise OSError(28, "No space left on device")

    SPRING.save(tmp_path / "e.json")
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match=r"No space.*e\.json"):
        Equations("x", "x").save(tmp_path / "e.json")
    assert Equations.load(tmp_path / "e.json") == SPRING
    assert os.listdir(tmp_path) == ["e.json"]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"version": 4}, "newer.*Upgrade"),
        ({"version": "1"}, "damaged"),
        ({"format": "other"}, "not an equation file"),
        ({"names": "xv"}, "field 'names'"),
        ({"names": ["x"] * 2000}, "limit"),
        ({"input_kinds": {"x": "held"}}, "not among the inputs"),
        ({"inputs": ["u"], "input_kinds": {"u": ["held"]}}, "must be 'held'"),
        ({"units": {"x": 1}}, "units must be"),
        ({"units": {"y": "m"}}, "units names 'y'"),
        ({"delays": "yes"}, "field 'delays'"),
        ({"discreet": True}, "unknown field"),
        ({"expressions": ["v"]}, "one expression for each"),
        ({"expressions": ["v", "__import__('os').getcwd()"]}, "Cannot read the expression"),
        ({"expressions": ["v", " " * storage.MAX_BYTES]}, "limit"),
        ({"units": {"x": "m" * storage.MAX_BYTES}}, "limit"),
    ],
)
@pytest.mark.parametrize(("fit", "indent"), [(None, None), (LONG_FIT, None), (LONG_FIT, 2)])
def test_a_damaged_or_newer_file_is_refused_clearly(tmp_path, change, message, fit, indent):
    path = tmp_path / "e.json"
    SPRING.save(path)
    document = json.loads(path.read_text()) | change | ({"fit": fit} if fit else {})
    path.write_text(json.dumps(document, indent=indent, sort_keys=not indent))
    with pytest.raises(ValueError, match=f"Cannot load .*e.json.*{message}"):
        Equations.load(path)


@pytest.mark.parametrize("contents", [b"", b"[" * 100_000, b"\x80\x04K\x01.", b"9" * 9999], ids=len)
def test_a_file_of_another_kind_is_refused(tmp_path, contents):
    (tmp_path / "e.json").write_bytes(contents)
    with pytest.raises(ValueError, match="not JSON"):
        Equations.load(tmp_path / "e.json")


@SEEDED
@given(st.integers(0, 300), st.integers(0, 20), st.binary(max_size=4))
def test_any_damage_gives_equations_or_a_value_error(tmp_path_factory, place, length, patch):
    path, contents = tmp_path_factory.getbasetemp() / "damaged.json", FIXTURE.read_bytes()
    path.write_bytes(contents[:place] + patch + contents[place + length :])
    with contextlib.suppress(ValueError):
        assert str(Equations.load(path))


def test_an_own_operator_fails_to_save_until_it_is_registered(tmp_path, monkeypatch):
    monkeypatch.setitem(operators.OPERATORS, "arctan", None)
    del operators.OPERATORS["arctan"]
    equations = Equations([sp.atan(2 * sp.Symbol("x"))], "x")
    assert equations([0.5]) == pytest.approx(np.pi / 4)
    with pytest.raises(ValueError, match="Not saved.*register_operator"):
        equations.save(tmp_path / "e.json")
    assert not os.listdir(tmp_path)
    register_operator(Operator("arctan", ops.arctan, np.arctan, lambda x: 1 / (1 + x**2), sp.atan))
    equations.save(tmp_path / "e.json")
    assert str(Equations.load(tmp_path / "e.json")) == "dx/dt = arctan(2 x)"
