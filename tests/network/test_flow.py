import keras
import numpy as np
import pytest

import symanntex_keras as sx

ON_TENSORFLOW = keras.backend.backend() == "tensorflow"
T = np.array([[0.0, 0.3, 0.4, 1.0], [1.0, 1.1, 1.6, 2.0]])
X0, U = np.array([[1.0], [-2.0]]), 2 * T[..., None]


def test_the_error_falls_with_the_fourth_power_of_the_step():
    field = sx.Equations(["-2*x"], ["x"]).to_keras()
    exact = X0 * np.exp(-2 * (T - T[:, :1]))
    errors = [np.abs(sx.Flow(field, n)([X0, T])[..., 0] - exact).max() for n in (3, 6)]
    assert 14 < errors[0] / errors[1] < 22


@pytest.mark.parametrize("kind", ["smooth", "held"])
def test_inputs_and_time_act_as_in_simulate(kind):
    equations = sx.Equations(["u - x*t"], ["x"], inputs=["u"], time="t", input_kinds={"u": kind})
    expected = [equations.simulate(*run) for run in zip(X0, T, U, strict=True)]
    np.testing.assert_allclose(sx.Flow(equations.to_keras(), 8)([X0, T, U]), expected, atol=1e-4)


@pytest.mark.skipif(not ON_TENSORFLOW, reason="The fast path and SavedModel are TensorFlow's.")
@pytest.mark.filterwarnings("error:FastModel")
def test_a_neural_ode_trains_on_the_fast_path_saves_and_exports(tmp_path):
    import tensorflow as tf

    keras.utils.set_random_seed(0)
    rng = np.random.default_rng(0)
    starts, times = rng.normal(size=(40, 1)), np.sort(rng.uniform(0, 1, (40, 5)))
    drive = np.broadcast_to(rng.normal(size=(40, 1, 1)), (40, 5, 1))
    decay = np.exp(-2 * (times - times[:, :1]))[..., None]
    states = starts[:, None] * decay + drive / 2 * (1 - decay)
    field = keras.Sequential([keras.Input((2,)), sx.LinearComb(kernel_regularizer=sx.LHalf(1e-5))])
    inputs = [keras.Input(shape) for shape in ((1,), (None,), (None, 1))]
    model = sx.FastModel(inputs, sx.Flow(field, substeps=2)(inputs))
    model.compile(keras.optimizers.Adam(0.05), "mse")
    model.fit([starts, times, drive], states, 20, epochs=300, verbose=0)
    np.testing.assert_allclose(field.get_weights()[0], [[-2], [1]], atol=0.02)
    assert len(model.losses) == 1

    model.save(tmp_path / "flow.keras")
    model.export(tmp_path / "served", verbose=False)
    served, data = tf.saved_model.load(tmp_path / "served"), [a.astype("f4") for a in (X0, T, U)]
    for result in keras.saving.load_model(tmp_path / "flow.keras")(data), served.serve(data):
        np.testing.assert_allclose(result, model(data), atol=1e-6)


def simulator(field, steps=None, kind=sx.FastModel, clock="float32"):
    inputs = [keras.Input((1,)), keras.Input((steps,), dtype=clock)]
    return kind(inputs, sx.Flow(field, substeps=4)(inputs))


def decay(**options):
    start = keras.initializers.Constant(-2.0)
    layer = keras.layers.Dense(1, use_bias=False, kernel_initializer=start, **options)
    return keras.Sequential([keras.Input((1,)), layer])


DECAYED = (X0 * np.exp(-2 * (T - T[:, :1])))[..., None]


@pytest.mark.parametrize(
    "use",
    [
        lambda field, x0, t: sx.Flow(field)([x0, t]) + sx.Flow(field, 2)([x0, t]),
        lambda field, x0, t: sx.Flow(field)([field(x0), t]),
        lambda field, x0, t: field(sx.Flow(field)([x0, t])[:, -1]),
    ],
    ids=["in two flows", "called before", "called after"],
)
def test_a_shared_field_loads_and_is_still_shared(use, tmp_path):
    field, inputs = sx.build_model(1, layers=1, seed=0), [keras.Input((1,)), keras.Input((None,))]
    model = keras.Model(inputs, use(field, *inputs))
    model.save(tmp_path / "shared.keras")
    loaded = keras.saving.load_model(tmp_path / "shared.keras")
    assert len(loaded.weights) == len(field.weights)
    np.testing.assert_array_equal(loaded([X0, T / 10]), model([X0, T / 10]))


def test_times_that_float32_runs_together_are_refused():
    model, data = simulator(decay()), [X0, T + 1.7e9]
    model.compile("sgd", "mse")
    for call in model, model.predict, lambda x: model.fit(x, DECAYED):
        with pytest.raises(ValueError, match="Subtract the first time"):
            call(data)
    np.testing.assert_allclose(model([X0, T + 1900]), DECAYED, atol=2e-3)


@pytest.mark.skipif(not ON_TENSORFLOW, reason="JAX has float64 only by a global flag.")
def test_the_same_times_are_right_in_float64_and_refused_by_a_stock_model():
    import tensorflow as tf

    data = [X0, T + 1.7e9]
    found = simulator(decay(), clock="float64").predict(data, verbose=0)
    np.testing.assert_allclose(found, DECAYED, atol=1e-3)
    with pytest.raises(tf.errors.InvalidArgumentError, match="Subtract the first time"):
        simulator(decay(), kind=keras.Model).predict(data, verbose=0)


def test_an_activity_regularizer_acts_on_the_state_at_each_time():
    model = simulator(decay(activity_regularizer=keras.regularizers.L2(1.0)))
    model.compile(keras.optimizers.SGD(0.01), "mse")
    (loss,) = model.fit([X0, T], DECAYED, verbose=0).history["loss"]
    reference = decay(activity_regularizer=keras.regularizers.L2(1.0))
    reference(DECAYED.reshape(-1, 1))
    assert loss == pytest.approx(float(sum(reference.losses)), rel=1e-3)
    assert model.get_weights()[0] != -2


@pytest.mark.skipif(not ON_TENSORFLOW, reason="These formats are TensorFlow's.")
@pytest.mark.filterwarnings("ignore:.*Interpreter is deprecated")
@pytest.mark.parametrize("steps", [None, 4])
def test_a_flow_runs_as_a_saved_model_and_in_tflite(steps, tmp_path):
    import tensorflow as tf

    simulator(decay(), steps).export(tmp_path, verbose=False)
    served, data = tf.saved_model.load(tmp_path), [X0.astype("f4"), T.astype("f4")]
    if steps is None:
        np.testing.assert_array_equal(served.serve([data[0], data[1][:, :1]]), X0[:, None])
    content = tf.lite.TFLiteConverter.from_saved_model(str(tmp_path)).convert()
    run = tf.lite.Interpreter(model_content=content).get_signature_runner()
    details = run.get_input_details()
    by_name = {name: data[int(details[name]["shape_signature"][1] != 1)] for name in details}
    np.testing.assert_allclose(*run(**by_name).values(), DECAYED, atol=1e-3)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: sx.Flow(sx.Equations(["-x"], ["x"])), "to_keras"),
        (lambda: sx.Flow(sx.Equations(["-x"], ["x"], discrete=True).to_keras()), "is a map"),
        (lambda: sx.Flow(sx.LinearComb(), input_kinds=["impulse"]), "For impulses"),
        (lambda: sx.Flow(sx.LinearComb())(X0), r"takes \[x0, t\]"),
        (lambda: sx.Flow(sx.build_model(2, layers=1))([X0, T, U]), "num_outputs=1"),
        (lambda: sx.Flow(sx.build_model(3, layers=1))([X0, T]), "the 1 states, the 0 inputs"),
    ],
)
def test_bad_use_names_its_cause(make, cause):
    with pytest.raises(ValueError, match=cause):
        make()
