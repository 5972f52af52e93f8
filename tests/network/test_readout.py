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


ROWS = np.random.default_rng(0).normal([5, -300], [2, 40], (32, 2))


def test_scaling_and_merging_layers_read_out_in_the_users_units():
    layers = keras.layers
    keras.utils.set_random_seed(0)
    inputs, scaling, batch = keras.Input((2,)), layers.Normalization(), layers.BatchNormalization()
    scaling.adapt(ROWS)
    scaled = layers.Identity()(layers.Dropout(0.5)(scaling(inputs)))
    hidden = layers.Activation("tanh")(batch(layers.Dense(2)(scaled)))
    mixed = layers.Multiply()([layers.Add()([scaled, hidden, scaled]), layers.Dense(1)(scaled)])
    mixed = layers.Rescaling([2.0, 0.1], 3.0)(layers.Subtract()([mixed, hidden]))
    model = keras.Model(inputs, layers.Normalization(mean=7, variance=4, invert=True)(mixed))
    batch.set_weights(np.random.default_rng(0).uniform(0.5, 2, (4, 2)))
    np.testing.assert_allclose(sx.to_equations(model)(ROWS), model(ROWS), atol=1e-4)


def test_several_networks_share_a_model_and_take_series(tmp_path):
    parts = [sx.build_model(2, layers=1, name=name) for name in (None, None, "prey")]
    parts += [sx.Equations(["v", "-x"], ["x", "v"]).to_keras(dtype="float32") for _ in range(2)]
    series, rows = keras.Input((None, 2)), ROWS / 300
    model = keras.Model(series, keras.layers.Add()([part(series) for part in parts]))
    model.save(tmp_path / "sum.keras")
    expected = sum(sx.to_equations(part)(rows) for part in parts).reshape(4, 8, 2)
    loaded = keras.saving.load_model(tmp_path / "sum.keras")
    np.testing.assert_allclose(
        loaded.predict(rows.reshape(4, 8, 2), verbose=0), expected, atol=1e-4
    )
    assert loaded.get_layer("prey").output_shape == (None, 2) and model.output_shape == (
        None,
        None,
        2,
    )


@pytest.mark.parametrize(
    "options",
    [
        {"discrete": True},
        {"targets": ["a", "b"], "units": {"a": "m"}},
        {"inputs": ["u"], "input_kinds": {"u": "held"}, "time": "t"},
    ],
)
def test_equations_come_back_from_keras_as_they_went(options, tmp_path):
    equations = sx.Equations(["2.5*v", "-x"], ["x", "v"], **options)
    equations.to_keras().save(tmp_path / "model.keras")
    model = keras.saving.load_model(tmp_path / "model.keras")
    assert sx.to_equations(model) == equations
    assert sx.to_equations(model, ["p", "q"]).inputs == equations.inputs


def test_dictionaries_are_matched_by_their_keys_or_refused():
    x, u = keras.Input((1,), name="x"), keras.Input((1,), name="u")
    difference = keras.layers.Subtract()([x, u])
    model = keras.Model({"x": x, "u": u}, difference)
    assert str(sx.to_equations(model, ["x", "u"])) == "y0 = x - u"
    assert str(sx.to_equations(model, ["x"], inputs=["u"])) == "dx/dt = x - u"
    both = keras.Model({"x": x, "u": u}, {"x": difference, "u": keras.layers.Identity()(x)})
    assert str(sx.to_equations(both, ["x", "u"])) == "dx/dt = x - u\ndu/dt = x"
    with pytest.raises(ValueError, match="Use the keys as names"):
        sx.to_equations(model, ["a", "b"])


def test_what_only_looks_readable_is_refused():
    class Doubled(keras.layers.Dense):
        def call(self, inputs):
            return 2 * super().call(inputs)

    class Shifted(keras.Sequential):
        def call(self, inputs):
            return super().call(inputs) + 0.01

    quantized = keras.Sequential([keras.Input((2,)), keras.layers.Dense(2)])
    quantized.quantize("int8")
    for model, cause in (
        (quantized, "quantized"),
        (keras.Sequential([keras.Input((2,)), Doubled(2)]), "changes what `Dense` computes"),
        (Shifted([keras.Input((2,)), keras.layers.Dense(2)]), "differ from the model"),
    ):
        with pytest.raises(ValueError, match=cause):
            sx.to_equations(model)
