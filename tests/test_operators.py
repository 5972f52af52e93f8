import keras
import numpy as np
import pytest
import sympy as sp
from keras import ops

import symanntex_keras as sx
from symanntex_keras import operators
from symanntex_keras.network.guards import guarded
from symanntex_keras.training.backend import gradient

PROVIDED = [*operators.BUILT_IN.values(), *operators.REPLACEABLE.values()]


@pytest.mark.parametrize("operator", PROVIDED, ids=repr)
def test_every_form_of_an_operator_is_the_same_function(operator):
    x = np.array([0.3, 0.9] if operator.positive else [-0.7, 0.3, 0.9])
    values = operator.numpy(x)
    np.testing.assert_allclose(operator.keras(ops.convert_to_tensor(x, "float32")), values, 1e-5)
    np.testing.assert_allclose([float(operator.sympy(sp.Float(v))) for v in x], values)
    slopes = (operator.numpy(x + 1e-6) - operator.numpy(x - 1e-6)) / 2e-6
    np.testing.assert_allclose(operator.derivative(x), slopes, atol=1e-6)


@pytest.mark.parametrize("operator", PROVIDED, ids=repr)
def test_values_and_gradients_are_finite_at_zero_and_far_out(operator):
    x = ops.convert_to_tensor([0.0, 1e6])
    assert np.isfinite(guarded(operator, x)).all()
    assert np.isfinite(gradient(lambda x: ops.sum(guarded(operator, x)), x)).all()


@pytest.mark.parametrize("name", ["exp", "log", "sqrt", "reciprocal"])
def test_the_keras_function_itself_is_finite_but_that_of_equations_has_no_limit(name):
    function, x = operators.BUILT_IN[name].keras, ops.convert_to_tensor([0.0, 1e6])
    assert np.isfinite(function(x)).all()
    assert np.isfinite(gradient(lambda x: ops.sum(function(x)), x)).all()
    far = np.array([[50.0 if name == "exp" else 1e-20]])
    text = "1/x" if name == "reciprocal" else f"{name}(x)"
    model = sx.Equations([text], ["x"]).to_keras(dtype="float32")
    np.testing.assert_allclose(model(far), getattr(np, name)(far), rtol=1e-5)


def test_a_users_operator_runs_reads_out_and_reloads(tmp_path):
    arctan = sx.Operator("arctan", ops.arctan, np.arctan, lambda x: 1 / (1 + x**2), sp.atan)
    model = sx.build_model(1, layers=1, operators=[arctan], seed=0)
    model.save(tmp_path / "model.keras")
    x = np.array([[0.5], [-2.0]])
    loaded = keras.saving.load_model(tmp_path / "model.keras")
    np.testing.assert_allclose(sx.to_equations(loaded)(x), model(x), rtol=1e-5)


def test_a_built_in_name_cannot_be_taken():
    with pytest.raises(ValueError, match="built-in"):
        sx.register_operator(sx.Operator("sin", ops.cos, np.cos, np.sin, sp.cos))


@pytest.mark.parametrize("name", operators.REPLACEABLE)
def test_the_further_operators_are_read_printed_and_exported(name):
    equations = sx.Equations([f"2*{name}(x)"], ["x"])
    x, module = np.array([[-0.5], [0.25]]), {}
    exec(equations.to_python(), module)
    assert str(equations) == f"dx/dt = 2 {name}(x)"
    for result in equations(x), module["equations"](x), equations.to_keras()(x):
        np.testing.assert_allclose(result, 2 * getattr(np, name)(x), rtol=1e-6)


def test_a_users_operator_takes_precedence_over_a_further_one():
    sx.register_operator(sx.Operator("sinh", ops.sin, np.sin, np.cos, sp.Function("sinh")))
    sx.register_operator(sx.Operator("atan", ops.arctan, np.arctan, np.cos, sp.atan))
    equations = sx.Equations(["sinh(x)", "atan(y)"], ["x", "y"])
    assert str(equations) == "dx/dt = sinh(x)\ndy/dt = atan(y)"
    assert equations([2, 0])[0, 0] == np.sin(2)


@pytest.mark.parametrize("undefined", [False, True], ids=["SymPy's functions", "one symbolic name"])
def test_what_exists_keeps_its_operator_when_another_takes_the_name(undefined, tmp_path):
    forms = [sp.Function("squash")] * 2 if undefined else [sp.asinh, sp.atan]
    first = sx.Operator("squash", ops.arcsinh, np.arcsinh, np.cos, forms[0])
    network = sx.build_model(1, layers=1, operators=[first], seed=0)
    equations, x = sx.Equations(["squash(x)"], ["x"]), np.array([[0.5], [-3.0]])
    formula = equations.to_keras()
    network.save(tmp_path / "network.keras")
    with pytest.warns(UserWarning, match="already called 'squash'"):
        sx.register_operator(sx.Operator("squash", ops.arctan, np.arctan, np.cos, forms[1]))
    formula.save(tmp_path / "formula.keras")

    np.testing.assert_allclose(sx.Equations(["squash(x)"], ["x"])(x), np.arctan(x))
    for old in equations, equations.to_keras(), keras.saving.load_model(tmp_path / "formula.keras"):
        np.testing.assert_allclose(old(x), np.arcsinh(x), rtol=1e-6)
    for old in keras.saving.load_model(tmp_path / "network.keras"), sx.to_equations(network):
        np.testing.assert_allclose(old(x), network(x), rtol=1e-5)
    del operators.OPERATORS["squash_1"]
    with pytest.raises((TypeError, ValueError), match="saved with another function"):
        keras.saving.load_model(tmp_path / "network.keras")


def test_defining_the_same_operator_again_is_silent(recwarn):
    for _ in range(2):
        sx.register_operator(sx.Operator("asinh", ops.arcsinh, np.arcsinh, np.cos, sp.asinh))
    assert not recwarn
