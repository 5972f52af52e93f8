"""`AppendDerivatives` makes a model one of fields, which reads out, flows and saves."""

import keras
import numpy as np
import pytest

import symanntex_keras as sx

X = np.linspace(0, 2 * np.pi, 24, endpoint=False)


def linear_field(weights):
    layers = [sx.AppendDerivatives({"x": X}, boundary="periodic"), sx.LinearComb()]
    field = keras.Sequential([keras.Input((24, 1)), *layers])
    field.set_weights([np.array(weights, float)[:, None]])
    return field


def test_the_columns_are_the_derivatives_in_their_stated_order():
    x, y = np.meshgrid([0, 0.5, 1.5, 2, 3], [1, 2, 2.5, 4], indexing="ij")
    layer = sx.AppendDerivatives({"x": x[:, 0], "y": y[0]})
    columns = layer(np.stack([x * x * y, y * y], axis=-1)[None])
    firsts = [2 * x * y, x * x, 0 * x, 2 * y]
    seconds = [2 * y, 2 * x, 0 * x, 0 * x, 0 * x, 2 + 0 * x]
    expected = np.stack([x * x * y, y * y, *firsts, *seconds], axis=-1)
    np.testing.assert_allclose(columns[0], expected, atol=2e-3)


def test_a_model_of_fields_reads_out_as_equations_in_space(tmp_path):
    linear_field([0, -2, 0.5]).save(tmp_path / "field.keras")
    equations = sx.to_equations(keras.saving.load_model(tmp_path / "field.keras"), ["c"])
    assert equations == sx.Equations(["0.5 c_xx - 2 c_x"], ["c"], space=["x"])


def test_selection_writes_the_law_of_a_field_into_the_weights():
    u = np.sin(X + np.arange(4)[:, None]) + np.cos(2 * X)
    rates = -0.5 * (np.sin(X + np.arange(4)[:, None]) + 4 * np.cos(2 * X))
    rates += 0.01 * np.random.default_rng(0).standard_normal(u.shape)
    field = linear_field([0.02, 0.01, 0.45])
    sx.select_equations(field, u[..., None], rates[..., None], ["u"], update_weights=True)
    np.testing.assert_allclose(field.get_weights()[0][:, 0], [0, 0, 0.5], atol=2e-3)


def test_a_flow_follows_the_heat_equation():
    t = np.array([[0, 0.1, 0.3]])
    states = sx.Flow(linear_field([0, 0, 0.5]), substeps=4)([np.sin(X)[None, :, None], t])
    np.testing.assert_allclose(states[0, ..., 0], np.exp(-t.T / 2) * np.sin(X), atol=1e-4)


def test_a_mistake_is_named():
    with pytest.raises(ValueError, match="rising places"):
        sx.AppendDerivatives({"x": X[::-1]})
    with pytest.raises(ValueError, match="needs a last axis"):
        sx.AppendDerivatives({"x": X})(np.ones((3, 24)))
    late = [keras.Input((24, 1)), keras.layers.Rescaling(2.0), sx.AppendDerivatives({"x": X})]
    with pytest.raises(ValueError, match="first layer"):
        sx.to_equations(keras.Sequential([*late, sx.LinearComb()]))
