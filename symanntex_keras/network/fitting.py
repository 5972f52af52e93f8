"""The loop of `FastModel.fit`, and the test of whether it can stand in for Keras's."""

import math
import warnings
from types import SimpleNamespace
from typing import Any

import keras
import numpy as np
from keras import callbacks as stock

from symanntex_keras.network import batches

# A call into XLA costs as much as a dozen steps, so one call takes about this many rows, in whole
# epochs, when no callback needs the model between them.
ROWS_PER_CALL = 32_000

_BATCH_HOOKS = [
    f"on_{phase}batch_{edge}" for phase in ("", "train_", "test_") for edge in ("begin", "end")
]


def obstacle(
    model: Any, options: dict, training: tuple | None, held_out: tuple | None, declined_xla: bool
) -> str | None:
    """Why this call of `fit` needs the stock path, or None if it does not."""
    if keras.backend.backend() != "tensorflow":
        return f"the back end is {keras.backend.backend()}, not TensorFlow"
    import tensorflow as tf

    steps = ("train_step", "test_step", "make_train_function", "make_test_function")
    own = [name for name in steps if getattr(type(model), name) is not getattr(keras.Model, name)]
    counted = [
        key for key in ("class_weight", "steps_per_epoch", "validation_steps") if options[key]
    ]
    listed = isinstance(options["callbacks"], stock.CallbackList)
    watchers = [type(each).__name__ for each in _callbacks(options) if _watches_batches(each)]
    strategy = getattr(model, "distribute_strategy", None)
    reasons = {
        "the data are not arrays": training is None,
        "the validation data are not arrays": options["validation_data"] is not None
        and held_out is None,
        "run_eagerly is set": model.run_eagerly,
        "jit_compile is False": declined_xla,
        f"the model has its own {', '.join(own)}": own,
        f"{' and '.join(counted)} is given": counted,
        f"shuffle is {options['shuffle']!r}": options["shuffle"] not in (True, False),
        "the callbacks come as a CallbackList": listed,
        f"{', '.join(watchers)} runs between batches": watchers,
        "a distribution strategy is in use": tf.distribute.has_strategy()
        or strategy is not tf.distribute.get_strategy(),
        "Keras's debugging limits are set": keras.config.max_epochs()
        or keras.config.max_steps_per_epoch(),
        # `BackupAndRestore` has no public way to tell the loop where to resume.
        f"Keras {keras.__version__} has changed its loop": not hasattr(model, "_initial_epoch"),
        "XLA is ruled out by a layer, by op determinism or by the device": not _allows_xla(model),
    }
    return next((reason for reason, holds in reasons.items() if holds), None)


def explain(memory: SimpleNamespace, message: str) -> None:
    """Say why a model's `fit` is slow, once for each reason."""
    if message not in memory.reasons:
        memory.reasons.add(message)
        warnings.warn(f"FastModel.fit {message}.", stacklevel=3)


def fit(
    model: Any, options: dict, training: tuple, held_out: tuple | None, memory: SimpleNamespace
) -> stock.History:
    """Train with the hooks and the results of `keras.Model.fit`. `memory` outlasts the call."""
    # Only this path needs TensorFlow itself.
    from symanntex_keras.network.epochs import CompiledEpochs, Pass, shuffler

    size, epochs = batches.batch_size(options["batch_size"]), options["epochs"]
    given, frequency = _callbacks(options), options["validation_freq"]
    guarded = any(isinstance(callback, stock.TerminateOnNaN) for callback in given)
    train, tests = Pass("train", training, size, guarded), []
    if held_out is not None:
        tests = [Pass("test", held_out, batches.batch_size(options["validation_batch_size"], size))]
    runs_ahead = all(map(_reads_only_logs, given)) and (not tests or frequency == 1)
    block = max(1, ROWS_PER_CALL // train.rows) if runs_ahead else 1
    memory.epochs = memory.epochs or CompiledEpochs(model, memory, explain)
    order = shuffler(train.rows) if options["shuffle"] else lambda: np.arange(train.rows)
    callbacks = stock.CallbackList(
        given,
        add_history=True,
        add_progbar=options["verbose"] != 0,
        model=model,
        verbose=options["verbose"],
        epochs=epochs,
        steps=train.batches,
    )

    model.stop_training = False
    logs: Any = None
    ahead: list = []
    callbacks.on_train_begin()
    for epoch in range(model._initial_epoch or options["initial_epoch"], epochs):
        callbacks.on_epoch_begin(epoch)
        if not ahead:
            # Keras looks at `stop_training` only after a batch, so it always takes one.
            limit = 1 if model.stop_training else train.batches
            count = 1 if model.stop_training else min(block, epochs - epoch, *_patience(given))
            orders = [order() for _ in range(count)]
            ahead = memory.epochs.run([train, *tests * runs_ahead], orders, limit, block)
        (taken, logs), *tested = ahead.pop(0)
        if guarded and not math.isfinite(logs["loss"]):
            callbacks.on_train_batch_end(taken - 1, logs)
        if tests and _is_due(epoch, frequency):
            callbacks.on_test_begin()
            if not tested:
                (tested,) = memory.epochs.run(
                    tests, [np.arange(tests[0].rows)], tests[0].batches, 1
                )
            callbacks.on_test_end(tested[0].logs)
            logs |= {f"val_{name}": value for name, value in tested[0].logs.items()}
        callbacks.on_epoch_end(epoch, logs)
        if model.stop_training:
            break
        _compare_in_numpy(given)
    if epochs > 0 and isinstance(model.optimizer, keras.Optimizer):
        model.optimizer.finalize_variable_values(model.trainable_weights)
    callbacks.on_train_end(logs)
    return model.history


def _callbacks(options: dict) -> list:
    return keras.tree.flatten(options["callbacks"] or [])


def _allows_xla(model: keras.Model) -> bool:
    """Ask Keras, whose setter refuses True where XLA is not to be had."""
    switch, before = keras.Model.jit_compile.fset, model.jit_compile
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        switch(model, True)
        allowed = model.jit_compile
        switch(model, before)
    return allowed


def _is_due(epoch: int, frequency: Any) -> bool:
    if not isinstance(frequency, int | list):
        raise ValueError(f"validation_freq must be a whole number or a list, not {frequency!r}.")
    return (epoch + 1) % frequency == 0 if isinstance(frequency, int) else epoch + 1 in frequency


def _overrides(callback: stock.Callback, hooks: list[str], idle: list[type]) -> bool:
    return any(
        getattr(getattr(callback, hook), "__func__", None) not in [getattr(c, hook) for c in idle]
        for hook in hooks
    )


def _reads_only_logs(callback: stock.Callback) -> bool:
    """Whether a callback reads only the logs, so that training can run some epochs ahead of it."""
    hooks = [f"on_{phase}_{edge}" for phase in ("epoch", "test") for edge in ("begin", "end")]
    if type(callback) is stock.EarlyStopping:
        return not callback.restore_best_weights
    return not _overrides(callback, hooks, [stock.Callback, stock.ProgbarLogger, stock.History])


def _patience(callbacks: list) -> list[int]:
    """For each `EarlyStopping`, the epochs that are sure to run before it stops the training."""
    stoppers = (each for each in callbacks if isinstance(each, stock.EarlyStopping))
    return [max(1, each.patience - each.wait) for each in stoppers]


def _compare_in_numpy(callbacks: list) -> None:
    """`EarlyStopping` compares two floats with `keras.ops`, which takes a third of an epoch."""
    plain = {keras.ops.less: np.less, keras.ops.greater: np.greater}
    for each in callbacks:
        if type(each) is stock.EarlyStopping:
            each.monitor_op = plain.get(each.monitor_op, each.monitor_op)


def _watches_batches(callback: stock.Callback) -> bool:
    # The compiled epoch does the work of `TerminateOnNaN`, and the others' batch hooks do nothing
    # that matters unless they save every few batches.
    idle = [stock.Callback, stock.ProgbarLogger, stock.TerminateOnNaN]
    if getattr(callback, "save_freq", None) == "epoch":
        idle += [stock.ModelCheckpoint, stock.BackupAndRestore]
    return _overrides(callback, _BATCH_HOOKS, idle)
