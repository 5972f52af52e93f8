"""A Keras model whose `fit` runs each epoch inside XLA."""

import inspect
import math
import random
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import keras
import numpy as np
from keras import callbacks as stock

from symanntex_keras.checks import check_array, check_count

# What Keras takes when `batch_size` is None.
DEFAULT_BATCH_SIZE = 32
# A call into XLA costs as much as a dozen steps, so one call takes about this many rows, in whole
# epochs, when nothing looks at the model between epochs.
ROWS_PER_CALL = 32_000

_BATCH_HOOKS = [
    f"on_{phase}batch_{edge}" for phase in ("", "train_", "test_") for edge in ("begin", "end")
]


@keras.saving.register_keras_serializable("symanntex_keras")
class FastModel(keras.Model):
    """A functional model whose `fit` runs the batches of each epoch in one XLA program.

    Networks this small otherwise spend nearly all their time between steps. The steps are Keras's
    own, with your optimizer, loss and metrics. Whatever needs Python between batches takes the
    stock path: a dataset, a callback with batch hooks, `run_eagerly`, `steps_per_epoch`,
    `class_weight`, several inputs or outputs, or a back end other than TensorFlow.

    Example:
        >>> inputs = keras.Input((2,))
        >>> powers = sx.PolyComb(4)(sx.AppendConstant()(inputs))
        >>> model = sx.FastModel(inputs, keras.layers.Dense(1)(powers))
        >>> model.compile("adam", "mae")
        >>> model.fit(np.ones((8, 2)), np.ones((8, 1)), epochs=3, verbose=0).epoch
        [0, 1, 2]
    """

    def fit(self, *args: Any, **kwargs: Any) -> stock.History:
        """Train as `keras.Model.fit` does, with the same arguments and the same result."""
        call = inspect.signature(super().fit).bind(*args, **kwargs)
        call.apply_defaults()
        options = SimpleNamespace(**call.arguments)
        data = self._as_arrays(options.x, options.y, options.sample_weight)
        if data is not None and self._can_compile(options):
            passes = self._prepare(data, options)
            if passes is not None:
                return self._run_epochs(passes, options)
        return super().fit(*args, **kwargs)

    def _aggregate_additional_loss(self, loss: Any) -> Any:
        # Keras keeps the loss in `floatx`, and cannot add a float64 layer's penalty to it.
        return keras.ops.cast(super()._aggregate_additional_loss(loss), keras.config.floatx())

    def _as_arrays(self, x: Any = None, y: Any = None, weights: Any = None) -> tuple | None:
        """Checked arrays, or None for any other kind of data."""
        given = {"x": x, "y": y} | ({} if weights is None else {"sample_weight": weights})
        tensors = [*getattr(self, "inputs", ()), *getattr(self, "outputs", ())]
        if len(tensors) != 2 or not all(hasattr(part, "__array__") for part in given.values()):
            return None
        arrays = {what: np.asarray(part) for what, part in given.items()}
        if any(array.dtype.kind not in "fiub" or array.ndim > 2 for array in arrays.values()):
            return None
        for what, array in arrays.items():
            check_array(array, what, columns=tensors[0].shape[-1] if what == "x" else None)
            if len(array) != len(arrays["x"]):
                raise ValueError(
                    f"x has {len(arrays['x'])} rows, but {what} has {len(array)}. "
                    "Give one row of each for every sample."
                )
        # Stock `fit` rounds every array to float32, which would waste a float64 model.
        dtype = "float64" if tensors[0].dtype == "float64" else keras.config.floatx()
        return tuple(a.astype(dtype) if a.dtype.kind == "f" else a for a in arrays.values())

    def _can_compile(self, options: SimpleNamespace) -> bool:
        return (
            keras.backend.backend() == "tensorflow"
            and self.compiled
            and not self.run_eagerly
            and self._distribute_strategy is None
            and type(self).train_step is keras.Model.train_step
            and type(self).test_step is keras.Model.test_step
            and all(layer.supports_jit for layer in self._flatten_layers())
            and not keras.config.max_epochs()
            and options.shuffle in (True, False)
            and not (options.class_weight or options.steps_per_epoch or options.validation_steps)
            and not isinstance(options.callbacks, stock.CallbackList)
            and not any(map(_watches_batches, keras.tree.flatten(options.callbacks or [])))
        )

    def _prepare(self, data: tuple, options: SimpleNamespace) -> SimpleNamespace | None:
        """Compile a pass over the data and one over the validation data, if XLA can."""
        # Only this path needs TensorFlow itself.
        from symanntex_keras.network.epochs import CompiledEpochs, tf

        held_out = None
        if options.validation_data is not None:
            if isinstance(options.validation_data, tuple | list):
                held_out = self._as_arrays(*options.validation_data)
            if held_out is None:
                return None
        elif options.validation_split:
            split = math.floor(len(data[0]) * (1 - options.validation_split))
            if not 0 < split < len(data[0]):
                return None
            data, held_out = tuple(a[:split] for a in data), tuple(a[split:] for a in data)

        size = DEFAULT_BATCH_SIZE if options.batch_size is None else options.batch_size
        size = check_count(size, "batch_size")
        self._symbolic_build(data_batch=tuple(tf.constant(array[:size]) for array in data))
        self.make_train_function()
        epochs = getattr(self, "_epochs", None)
        if epochs is None or epochs.train_function is not self.train_function:
            epochs = self._epochs = CompiledEpochs(self)
        watched = held_out is not None or options.verbose != 0 or _watch_epochs(options.callbacks)
        block = 1 if watched else max(1, ROWS_PER_CALL // len(data[0]))
        passes = SimpleNamespace(rows=len(data[0]), batch_size=size, block=block, validate=None)
        try:
            passes.train = epochs.prepare(self.train_step, data, size, block)
            if held_out is not None:
                test = epochs.prepare(
                    self.test_step, held_out, options.validation_batch_size or size
                )
                passes.validate = lambda: test([np.arange(len(held_out[0]))])[0]
        except tf.errors.OpError:
            return None
        return passes

    def _run_epochs(self, passes: SimpleNamespace, options: SimpleNamespace) -> stock.History:
        callbacks = stock.CallbackList(
            options.callbacks,
            add_history=True,
            add_progbar=options.verbose != 0,
            model=self,
            verbose=options.verbose,
            epochs=options.epochs,
            steps=math.ceil(passes.rows / passes.batch_size),
        )
        # Keras draws its own default seeds from `random`, so `set_random_seed` fixes this one too.
        rng = np.random.default_rng(random.getrandbits(64))
        order: Callable = rng.permutation if options.shuffle else np.arange
        self.stop_training = False
        logs = None
        ahead: list[dict] = []
        callbacks.on_train_begin()
        for epoch in range(self._initial_epoch or options.initial_epoch, options.epochs):
            callbacks.on_epoch_begin(epoch)
            if not ahead:
                count = min(passes.block, options.epochs - epoch)
                ahead = passes.train([order(passes.rows) for _ in range(count)])
            logs = ahead.pop(0)
            if passes.validate and self._should_eval(epoch, options.validation_freq):
                callbacks.on_test_begin()
                results = passes.validate()
                callbacks.on_test_end(results)
                logs |= {f"val_{name}": value for name, value in results.items()}
            callbacks.on_epoch_end(epoch, logs)
            if self.stop_training:
                break
        if options.epochs > 0:
            self.optimizer.finalize_variable_values(self.trainable_weights)
        callbacks.on_train_end(logs)
        return self.history


def _watch_epochs(callbacks: Any) -> bool:
    """Whether any of the callbacks needs to run between epochs."""
    return any(
        getattr(getattr(callback, hook), "__func__", None) is not getattr(stock.Callback, hook)
        for callback in keras.tree.flatten(callbacks or [])
        for hook in ("on_epoch_begin", "on_epoch_end")
    )


def _watches_batches(callback: stock.Callback) -> bool:
    """Whether a callback needs to run between batches."""
    # These have batch hooks that do nothing that matters, unless they save every few batches.
    idle = [stock.Callback, stock.ProgbarLogger]
    if getattr(callback, "save_freq", None) == "epoch":
        idle += [stock.ModelCheckpoint, stock.BackupAndRestore]
    return any(
        getattr(getattr(callback, hook), "__func__", None) not in [getattr(c, hook) for c in idle]
        for hook in _BATCH_HOOKS
    )
