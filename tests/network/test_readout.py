import keras
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import symanntex_keras as sx

DTYPE, TOLERANCE = ("float64", 1e-8) if keras.backend.backend() == "tensorflow" else (None, 2e-3)
SIZES = st.integers(1, 3)
NAMES = ["exp", "sin", "sign", "cos", "tanh", "log", "sqrt", "abs", "reciprocal", "relu"]
OPERATORS = st.lists(st.sampled_from(NAMES), min_size=1, max_size=3, unique=True)


@settings(max_examples=12, deadline=None, derandomize=True, database=None)
@given(SIZES, SIZES, st.integers(1, 2), st.integers(1, 2), OPERATORS, st.integers(0, 1000))
def test_the_read_out_equals_the_network(inputs, outputs, stacks, layers, operators, seed):
    rng = np.random.default_rng(seed)
    model = sx.build_model(
        inputs, stacks, layers, num_outputs=outputs, operators=operators, dtype=DTYPE
    )
    weights = [0.3 * rng.normal(size=weight.shape) for weight in model.weights]
    # An exact zero from `relu` has no negative power, so there the layer's guard would differ.
    model.set_weights([abs(w) for w in weights] if "relu" in operators else weights)
    x = rng.uniform(-2, 2, (8, inputs))
    np.testing.assert_allclose(sx.to_equations(model)(x), model(x), TOLERANCE, TOLERANCE)


def test_a_model_composed_with_stock_layers_reads_out():
    keras.utils.set_random_seed(0)
    inputs = keras.Input((2,))
    hidden = keras.layers.Dense(2, "tanh", bias_initializer="ones")
    inner = keras.Sequential([keras.Input((2,)), hidden, sx.SimpleProduct(2)])
    model = keras.Model(
        inputs, sx.LinearComb(1)(keras.layers.Concatenate()([inner(inputs), inputs]))
    )
    x = np.random.default_rng(0).normal(size=(5, 2))
    equations = sx.to_equations(model, ["a", "y0"])
    np.testing.assert_allclose(equations(x), model(x), atol=1e-5)
    assert equations.targets == ("y_0",)


def test_what_has_no_formula_is_refused_by_name():
    model = keras.Sequential([keras.Input((2,)), keras.layers.LayerNormalization(name="norm")])
    with pytest.raises(ValueError, match="'norm'"):
        sx.to_equations(model)
    with pytest.raises(ValueError, match="Expected 2 names"):
        sx.to_equations(sx.build_model(2, layers=1), ["x"])


def test_a_network_too_deep_to_write_out_is_refused():
    with pytest.raises(ValueError, match="fewer stacks"):
        sx.to_equations(sx.build_model(2, stacks=5, layers=2, seed=0))
