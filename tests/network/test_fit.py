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


def test_datasets_batch_callbacks_and_python_losses_take_the_stock_path():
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
    for model, callbacks in ((reference, []), (watched, [watcher]), (foreign, [])):
        model.fit(X, Y, batch_size=20, shuffle=False, callbacks=callbacks, verbose=0)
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
