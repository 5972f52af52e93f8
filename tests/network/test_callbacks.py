"""Under any callback, the fast path ends where stock Keras does."""

import keras
import numpy as np
import pytest
from keras import callbacks

import symanntex_keras as sx

pytestmark = [
    pytest.mark.skipif(
        keras.backend.backend() != "tensorflow", reason="Only it has the fast path."
    ),
    pytest.mark.filterwarnings("error:FastModel"),
]
X = np.random.default_rng(0).normal(size=(25, 2))
Y = X[:, ::-1] * X


def prepare(model, rate=0.1):
    model.compile(
        keras.optimizers.SGD(rate, use_ema=True, ema_momentum=0.5), "mse", metrics=["mae"]
    )


def train(kind, callback, rate=0.1):
    inputs = keras.Input((2,))
    # The slope of the paper's penalty near zero would magnify rounding errors.
    first, second = (sx.LinearComb(2, kernel_regularizer="l2", seed=seed) for seed in (0, 1))
    model = kind(inputs, second(first(inputs)))
    prepare(model, rate)
    options = {"validation_data": (X[:7], Y[:7]), "shuffle": False, "verbose": 0}
    return model.fit(X, Y, 10, 6, callbacks=[callback], **options)


def assert_same(fast, stock):
    assert (fast.epoch, list(fast.history)) == (stock.epoch, list(stock.history))
    for name, values in stock.history.items():
        np.testing.assert_allclose(fast.history[name], values, rtol=1e-4)
    np.testing.assert_allclose(fast.model.get_weights(), stock.model.get_weights(), 1e-4, 1e-6)
    assert int(fast.model.optimizer.iterations) == int(stock.model.optimizer.iterations)


class Acts(callbacks.Callback):
    """Does something to the model before training, or after its second epoch."""

    def __init__(self, action, early):
        self.action = action
        if early:
            self.on_train_begin = lambda logs: action(self.model)
        else:
            self.on_epoch_end = lambda epoch, logs: epoch == 1 and action(self.model)
        super().__init__()


def freeze(model):
    model.layers[1].trainable = False


def recompile(model):
    freeze(model)
    prepare(model, 0.02)
    model.make_train_function()


def stop(model):
    model.stop_training = True


# `TensorBoard`, `RemoteMonitor` and `OrbaxCheckpoint` need further packages.
MAKERS = {
    "BackupAndRestore": lambda folder: callbacks.BackupAndRestore(folder),
    "CSVLogger": lambda folder: callbacks.CSVLogger(folder / "log.csv"),
    "EarlyStopping": lambda _: callbacks.EarlyStopping(min_delta=10, patience=3),
    "EarlyStopping, restoring": lambda _: callbacks.EarlyStopping(
        mode="max", patience=2, restore_best_weights=True
    ),
    "History": lambda _: callbacks.History(),
    "LambdaCallback": lambda _: callbacks.LambdaCallback(
        on_epoch_end=lambda e, logs: logs.update(e=e)
    ),
    "LearningRateScheduler": lambda _: callbacks.LearningRateScheduler(lambda e: 0.1 / (1 + e)),
    "ModelCheckpoint": lambda folder: callbacks.ModelCheckpoint(folder / "{epoch}.keras"),
    "ProgbarLogger": lambda _: callbacks.ProgbarLogger(),
    "ReduceLROnPlateau": lambda _: callbacks.ReduceLROnPlateau(min_delta=10, patience=1),
    "SwapEMAWeights": lambda _: callbacks.SwapEMAWeights(swap_on_epoch=True),
    "freezing first": lambda _: Acts(freeze, early=True),
    "recompiling first": lambda _: Acts(recompile, early=True),
    "recompiling later": lambda _: Acts(recompile, early=False),
    "stopping first": lambda _: Acts(stop, early=True),
}


@pytest.mark.parametrize("name", MAKERS)
def test_a_callback_has_the_effect_that_it_has_in_stock_keras(name, tmp_path):
    histories, files = [], []
    for kind in sx.FastModel, keras.Model:
        (folder := tmp_path / kind.__name__).mkdir()
        histories.append(train(kind, MAKERS[name](folder)))
        files.append(sorted(path.name for path in folder.glob("*")))
    assert_same(*histories)
    assert files[0] == files[1]


def test_terminate_on_nan_stops_at_the_same_batch(capsys):
    fast, stock = (train(k, callbacks.TerminateOnNaN(), 3.0) for k in (sx.FastModel, keras.Model))
    ours, theirs = capsys.readouterr().out.splitlines()
    assert ours == theirs and fast.epoch == stock.epoch != list(range(6))
    assert int(fast.model.optimizer.iterations) == int(stock.model.optimizer.iterations)


def test_a_backup_resumes_where_training_broke_off(tmp_path):
    def crash(model):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        train(sx.FastModel, [callbacks.BackupAndRestore(tmp_path), Acts(crash, early=False)])
    assert train(sx.FastModel, callbacks.BackupAndRestore(tmp_path)).epoch == [2, 3, 4, 5]
