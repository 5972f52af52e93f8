import inspect

import keras
import numpy as np
import pytest

import symanntex_keras as sx

pytestmark = pytest.mark.skipif(
    keras.backend.backend() != "tensorflow", reason="Only TensorFlow has the fast path."
)
RNG = np.random.default_rng(0)
X, WEIGHTS = RNG.normal(size=(50, 2)), RNG.uniform(size=50)
Y = X[:, ::-1] * X


def small(kind=sx.FastModel, rate=0.01):
    inputs = keras.Input((2,))
    model = kind(inputs, sx.LinearComb(2, seed=0)(inputs))
    model.compile(keras.optimizers.SGD(rate), "mse")
    return model


@pytest.fixture
def no_stock_fit(monkeypatch):
    monkeypatch.setattr(keras.callbacks.CallbackList, "on_train_batch_begin", None)


def test_the_fast_path_reaches_the_weights_and_logs_of_stock_fit(request):
    def train(model):
        rate = keras.optimizers.schedules.ExponentialDecay(0.01, 5, 0.5)
        model.compile(keras.optimizers.Adam(rate), sx.SummedAbsoluteError(), metrics=["mse"])
        options = {"sample_weight": WEIGHTS, "validation_split": 0.2, "validation_freq": 2}
        history = model.fit(X, Y, 12, 5, 0, shuffle=False, initial_epoch=1, **options)
        return history, model.get_weights()

    twin = sx.build_model(2, layers=2, seed=0)
    stock, stock_weights = train(keras.Model(twin.input, twin.output))
    request.getfixturevalue("no_stock_fit")
    fast, fast_weights = train(sx.build_model(2, layers=2, seed=0))
    assert (fast.epoch, fast.params) == (stock.epoch, stock.params)
    assert fast.history.keys() == stock.history.keys()
    for name, values in stock.history.items():
        np.testing.assert_allclose(fast.history[name], values, rtol=1e-4)
    for ours, theirs in zip(fast_weights, stock_weights, strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-4)


def test_epochs_that_run_in_one_call_log_as_stock_fit_does():
    stock, fast = (
        small(kind).fit(X, Y, 20, epochs=6, shuffle=False, verbose=0).history["loss"]
        for kind in (keras.Model, sx.FastModel)
    )
    np.testing.assert_allclose(fast, stock, rtol=1e-5)


def test_a_metric_that_returns_a_dictionary_logs_as_in_stock_fit():
    class Errors(keras.metrics.MeanAbsoluteError):
        def result(self):
            return {"once": super().result(), "more": {"twice": 2 * super().result()}}

    def history(kind):
        model = small(kind)
        model.compile(keras.optimizers.SGD(0.01), "mse", metrics=[Errors()])
        return model.fit(X, Y, 20, 2, 0, validation_data=(X, Y), shuffle=False).history

    stock, fast = history(keras.Model), history(sx.FastModel)
    assert fast.keys() == stock.keys() and "val_twice" in fast
    np.testing.assert_allclose([fast[name] for name in stock], list(stock.values()), rtol=1e-5)


def test_results_that_come_as_floats_as_in_keras_3_13_are_logged(monkeypatch):
    import tensorflow as tf

    expected = small().fit(X, Y, 20, 2, 0, shuffle=False).history
    results = keras.Model.get_metrics_result

    def as_floats(model):
        return {k: float(v) if tf.executing_eagerly() else v for k, v in results(model).items()}

    monkeypatch.setattr(keras.Model, "get_metrics_result", as_floats)
    assert small().fit(X, Y, 20, 2, 0, shuffle=False).history == expected


def test_epoch_callbacks_work_on_the_fast_path(tmp_path, no_stock_fit):
    model = small()
    callbacks = [
        keras.callbacks.LearningRateScheduler(lambda epoch: 0.05 if epoch < 3 else 0.0),
        keras.callbacks.EarlyStopping(patience=2),
        keras.callbacks.ModelCheckpoint(tmp_path / "best.keras", save_best_only=True),
    ]
    history = model.fit(X, X, epochs=50, validation_data=(X, X), callbacks=callbacks, verbose=1)
    assert history.epoch == [0, 1, 2, 3, 4]
    np.testing.assert_array_equal(keras.saving.load_model(tmp_path / "best.keras")(X), model(X))


def test_shuffling_follows_the_seed_and_compiling_again_takes_effect(no_stock_fit):
    model = small()
    start = model.get_weights()

    def trained(seed):
        keras.utils.set_random_seed(seed)
        model.set_weights(start)
        model.fit(X, Y, batch_size=10, verbose=0)
        return model.get_weights()[0]

    assert np.array_equal(trained(0), trained(0))
    assert not np.array_equal(trained(0), trained(1))
    model.compile(keras.optimizers.SGD(0.0), "mse")
    assert np.array_equal(trained(0), start[0])


def test_datasets_batch_callbacks_and_python_losses_are_slow_and_say_why():
    import tensorflow as tf

    def python_loss(true, guess):
        return keras.losses.mean_squared_error(
            tf.ensure_shape(tf.numpy_function(np.copy, [true], true.dtype), true.shape), guess
        )

    reference, streamed, watched, foreign = small(keras.Model), small(), small(), small()
    seen = []
    watcher = keras.callbacks.LambdaCallback(
        on_train_batch_end=lambda step, logs: seen.append(step)
    )
    foreign.compile(keras.optimizers.SGD(0.01), python_loss)
    options = {"batch_size": 20, "shuffle": False, "verbose": 0}
    reference.fit(X, Y, **options)
    with pytest.warns(UserWarning, match="LambdaCallback runs between batches"):
        watched.fit(X, Y, callbacks=[watcher], **options)
    with pytest.warns(UserWarning, match="without XLA.*cannot compile"):
        foreign.fit(X, Y, **options)
    with pytest.warns(UserWarning, match="the data are not arrays"):
        streamed.fit(tf.data.Dataset.from_tensor_slices((X, Y)).batch(20), shuffle=False, verbose=0)
    assert seen == [0, 1, 2]
    for model in (streamed, watched, foreign):
        np.testing.assert_allclose(model(X), reference(X), atol=1e-6)


def test_a_float64_model_trains_in_float64():
    model = sx.build_model(2, layers=1, seed=0, dtype="float64")
    model.compile(keras.optimizers.Adam(0.01), sx.SummedAbsoluteError())
    losses = model.fit(X, Y, epochs=20, batch_size=25, verbose=0).history["loss"]
    assert losses[-1] < losses[0]
    assert model(X).dtype == "float64"


@pytest.mark.parametrize(
    ("x", "y", "cause"),
    [(X, Y[:9], "y has 9"), (X * np.nan, Y, "x must be finite"), (X[:, :1], Y, "2 columns")],
)
def test_bad_data_names_its_cause(x, y, cause):
    with pytest.raises(ValueError, match=cause):
        small().fit(x, y, verbose=0)


def test_the_reason_for_the_stock_path_is_given_once(recwarn):
    model = small()
    for _ in range(2):
        model.fit(X, Y, steps_per_epoch=1, verbose=0)
    assert ["steps_per_epoch" in str(w.message) for w in recwarn if "FastModel" in str(w)] == [True]


def test_a_keras_without_the_private_name_trains_by_the_stock_path(monkeypatch):
    model = small()
    del model._initial_epoch
    monkeypatch.setattr(keras.Model.__mro__[1], "fit", lambda self, x, y, **options: "stock")
    monkeypatch.setattr(sx.network.model, "_bind", lambda method, args, kwargs: dict(DEFAULTS))
    with pytest.warns(UserWarning, match="has changed its loop"):
        assert model.fit(X, Y) == "stock"


DEFAULTS = {
    name: parameter.default
    for name, parameter in inspect.signature(keras.Model.fit).parameters.items()
    if name != "self"
} | {"x": X, "y": Y}


def checked(true, guess):
    import tensorflow as tf

    tf.debugging.assert_less(true, 100.0)
    return keras.losses.mean_squared_error(true, guess)


@pytest.mark.parametrize("jit_compile", ["auto", False])
def test_assertions_hold(jit_compile):
    import tensorflow as tf

    model = small()
    model.compile("sgd", checked, jit_compile=jit_compile)
    with pytest.warns(UserWarning, match="Assert|jit_compile"):
        model.fit(X, Y, verbose=0)
        with pytest.raises(tf.errors.InvalidArgumentError):
            model.fit(X, Y + 1000, verbose=0)


def test_only_a_stated_jit_compile_false_turns_xla_off_after_loading(tmp_path, recwarn):
    for jit_compile in ("auto", False):
        model = small()
        model.compile("sgd", "mse", jit_compile=jit_compile)
        model.save(tmp_path / "model.keras")
        keras.saving.load_model(tmp_path / "model.keras").fit(X, Y, verbose=0)
        assert any("jit_compile is False" in str(w.message) for w in recwarn) == (not jit_compile)


@pytest.mark.filterwarnings("ignore:FastModel.fit runs without XLA")
def test_tensorflows_seed_fixes_the_batches_and_its_own_random_numbers():
    import tensorflow as tf

    def noisy(true, guess):
        return keras.losses.mean_squared_error(true + tf.random.normal(tf.shape(true)), guess)

    def trained(seed, loss):
        tf.random.set_seed(seed)
        model = small()
        model.compile("sgd", loss)
        model.fit(X, Y, batch_size=10, shuffle=loss == "mse", verbose=0)
        return model.get_weights()[0].tolist()

    for loss in ("mse", noisy):
        assert trained(0, loss) == trained(0, loss) != trained(1, loss)


def test_op_determinism_takes_the_stock_path():
    from tensorflow.python.framework import config

    config.enable_op_determinism()
    try:
        keras.utils.set_random_seed(0)
        with pytest.warns(UserWarning, match="op determinism"):
            small().fit(X, Y, verbose=0)
    finally:
        config.disable_op_determinism()


def test_a_subclass_works_after_a_network_has_been_built(no_stock_fit):
    class Scaled(sx.FastModel):
        def __init__(self):
            super().__init__()
            self.inner = sx.LinearComb(2, kernel_regularizer=None)

        def call(self, inputs):
            return 2 * self.inner(inputs)

    class Wired(sx.FastModel):
        def __init__(self):
            inputs = keras.Input((2,))
            super().__init__(inputs, keras.layers.Dense(2)(inputs))

    sx.build_model(2, layers=1)
    for model in Wired(), Scaled():
        model.compile(keras.optimizers.SGD(0.1), "mse")
        model.fit(X, X, epochs=100, verbose=0)
        np.testing.assert_allclose(model(X), X, atol=1e-3)
        assert isinstance(model, sx.FastModel)
    assert not isinstance(Scaled(), Wired) and not isinstance(small(keras.Model), sx.FastModel)
