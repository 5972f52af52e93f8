import keras
import numpy as np
import pytest
import sympy as sp
from keras import ops

import symanntex_keras as sx
from symanntex_keras import operators
from symanntex_keras.training.backend import gradient


@pytest.mark.parametrize("operator", operators.BUILT_IN.values(), ids=repr)
def test_every_form_of_an_operator_is_the_same_function(operator):
    x = np.array([0.3, 1.7] if operator.positive else [-1.2, 0.3, 1.7])
    values = operator.numpy(x)
    np.testing.assert_allclose(operator.keras(ops.convert_to_tensor(x, "float32")), values, 1e-5)
    np.testing.assert_allclose([float(operator.sympy(sp.Float(v))) for v in x], values)
    slopes = (operator.numpy(x + 1e-6) - operator.numpy(x - 1e-6)) / 2e-6
    np.testing.assert_allclose(operator.derivative(x), slopes, atol=1e-6)


@pytest.mark.parametrize("operator", operators.BUILT_IN.values(), ids=repr)
def test_values_and_gradients_are_finite_at_zero_and_far_out(operator):
    x = ops.convert_to_tensor([0.0, 1e6])
    assert np.isfinite(operator.keras(x)).all()
    assert np.isfinite(gradient(lambda x: ops.sum(operator.keras(x)), x)).all()


def test_a_users_operator_runs_reads_out_and_reloads(tmp_path, monkeypatch):
    arctan = sx.Operator("arctan", ops.arctan, np.arctan, lambda x: 1 / (1 + x**2), sp.atan)
    # Setting it here has pytest take it out of the table again afterwards.
    monkeypatch.setitem(operators.OPERATORS, "arctan", arctan)
    model = sx.build_model(1, layers=1, operators=[arctan], seed=0)
    model.save(tmp_path / "model.keras")
    x = np.array([[0.5], [-2.0]])
    loaded = keras.saving.load_model(tmp_path / "model.keras")
    np.testing.assert_allclose(sx.to_equations(loaded)(x), model(x), rtol=1e-5)


def test_a_built_in_name_cannot_be_taken():
    with pytest.raises(ValueError, match="built-in"):
        sx.register_operator(sx.Operator("sin", ops.cos, np.cos, np.sin, sp.cos))
