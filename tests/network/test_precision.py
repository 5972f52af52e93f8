import keras
import numpy as np
import pytest
from keras import ops

import symanntex_keras as sx

pytestmark = pytest.mark.skipif(
    keras.backend.backend() != "tensorflow", reason="JAX has no float64 without a global flag."
)
CLOCK = 1.7e9 + np.arange(40.0)[:, None]
WAVE = np.sin(0.1 * (CLOCK - 1.7e9))


@pytest.fixture
def global_types():
    yield
    keras.config.set_floatx("float32")
    keras.config.set_dtype_policy("float32")


def wave(text):
    return sx.Equations([text], ["t"], targets=["y"]).to_keras()


@pytest.mark.filterwarnings("ignore:FastModel.fit takes")
@pytest.mark.parametrize("jit_compile", ["auto", False])
def test_a_clock_and_its_loss_stay_in_float64(jit_compile, tmp_path):
    model = wave("1e9 + sin(0.1*(t - 1.7e9))")
    model.compile(keras.optimizers.SGD(1e-4), "mse", metrics=["mae"], jit_compile=jit_compile)
    model.save(tmp_path / "wave.keras")
    model, y = keras.saving.load_model(tmp_path / "wave.keras"), 1e9 + WAVE[:, 0] + 0.5
    np.testing.assert_allclose(model.predict(CLOCK, verbose=0) - 1e9, WAVE, atol=1e-6)
    results = model.evaluate(CLOCK, y, verbose=0, return_dict=True)
    assert results == pytest.approx({"loss": 0.25, "mae": 0.5}, rel=1e-5)
    history = model.fit(CLOCK, y, epochs=3, validation_split=0.2, verbose=0).history
    assert pytest.approx(history["loss"][0]) == 0.25 and 0.1 < history["loss"][-1] < 0.25
    assert keras.config.floatx() == "float32" and model.loss == "mse"


def test_an_export_has_none_of_the_layers_guards():
    equations = sx.Equations(["exp(x)", "log(y)", "1/z + sqrt(z)"], ["x", "y", "z"])
    rows = np.array([[300.0, 0.0, 0.0], [-300.0, 1e-200, 1e-200], [800.0, -1.0, -1.0]])
    np.testing.assert_allclose(equations.to_keras()(rows), equations(rows), rtol=1e-12)


@pytest.mark.filterwarnings("ignore:.*tf.lite.Interpreter is deprecated")
def test_float32_equations_join_float32_layers_and_convert_to_tflite(tmp_path):
    import tensorflow as tf

    equations = sx.Equations(["v", "-4*sin(x) - 0.1*v^3"], ["x", "v"])
    inputs, row = keras.Input((2,)), np.array([[0.5, -1.0]], "float32")
    model = keras.Model(inputs, inputs + equations.to_keras(dtype="float32")(inputs))
    model.export(tmp_path, verbose=False)
    flat = tf.lite.TFLiteConverter.from_saved_model(str(tmp_path)).convert()
    run = tf.lite.Interpreter(model_content=flat).get_signature_runner("serving_default")
    (served,) = run(**dict.fromkeys(run.get_input_details(), row)).values()
    np.testing.assert_allclose(served, row + equations(row), rtol=1e-5)


@pytest.mark.parametrize("is_global", [True, False])
def test_mixed_precision_trains_through_an_exact_zero(is_global, global_types):
    x = np.random.default_rng(0).normal(size=(64, 2))
    x[3, 0] = 0
    if is_global:
        keras.config.set_dtype_policy("mixed_float16")
    model = sx.build_model(2, layers=2, seed=0, dtype=None if is_global else "mixed_float16")
    model.compile(keras.optimizers.Adam(0.02), sx.SummedAbsoluteError())
    losses = model.fit(x, -x, 64, epochs=300, verbose=0).history["loss"]
    assert isinstance(model.optimizer, keras.optimizers.LossScaleOptimizer)
    assert losses[-1] < losses[0] / 4
    np.testing.assert_allclose(sx.to_equations(model)(x[4:]), model(x[4:]), atol=0.05)


def test_everything_works_with_a_global_float64(global_types):
    keras.config.set_floatx("float64")
    x = np.random.default_rng(0).uniform(-2, 2, (100, 1))
    result = sx.fit_kfold(x, -3 * x, layers=1, epochs=100, names=["x"], seed=0, verbose=0)
    assert str(result.equations) == "dx/dt = -3 x" and result.model(x).dtype == "float64"
    estimator = sx.SymANNTEx().fit(x, 2 * np.sin(1.5 * x**2))
    assert estimator.score(x, 2 * np.sin(1.5 * x**2)) > 0.99


@pytest.mark.parametrize("true", [(4,), (4, 1)])
@pytest.mark.parametrize("guess", [(4,), (4, 1)])
def test_the_loss_of_a_lone_output_is_the_mean(true, guess):
    loss = sx.SummedAbsoluteError()
    assert float(loss(ops.zeros(true), ops.reshape(ops.arange(4.0), guess))) == 1.5
