"""Keep a float64 model in float64, where Keras would follow the global `floatx`."""

from collections.abc import Callable
from typing import Any

import keras

# What Keras takes when `batch_size` is None.
DEFAULT_BATCH_SIZE = 32


def is_float64(model: keras.Model) -> bool:
    """Whether the model's outputs are finer than `floatx`."""
    dtypes = {tensor.dtype for tensor in getattr(model, "outputs", ())} or {model.compute_dtype}
    return keras.config.floatx() != "float64" and dtypes == {"float64"}


def has_float64(model: keras.Model) -> bool:
    """Whether any input or output of the model is in float64."""
    ends = [*getattr(model, "inputs", ()), *getattr(model, "outputs", ())]
    return "float64" in {model.compute_dtype, *(tensor.dtype for tensor in ends)}


def would_round(model: keras.Model) -> bool:
    """Whether stock Keras would round this model's arrays, though the back end need not."""
    on_tensorflow = keras.backend.backend() == "tensorflow"
    return on_tensorflow and keras.config.floatx() != "float64" and has_float64(model)


def as_dataset(data: tuple, batch_size: int | None, shuffle: bool = False) -> Any:
    """Arrays as a `tf.data.Dataset`, the one form of data that Keras does not round."""
    import tensorflow as tf

    rows = tf.data.Dataset.from_tensor_slices(keras.tree.lists_to_tuples(data))
    rows = rows.shuffle(len(rows)) if shuffle else rows
    return rows.batch(batch_size or DEFAULT_BATCH_SIZE)


def fit_options(options: dict[str, Any], training: tuple, held_out: tuple | None) -> dict[str, Any]:
    """The arguments of stock `fit`, with datasets in place of the arrays."""
    size = options["batch_size"]
    new = {"x": as_dataset(training, size, bool(options["shuffle"])), "shuffle": False}
    if held_out is not None:
        new["validation_data"] = as_dataset(held_out, options["validation_batch_size"] or size)
    unused = ("y", "sample_weight", "batch_size", "validation_split", "validation_batch_size")
    return options | dict.fromkeys(unused) | new


def losses_in_float64(losses: Any) -> Any:
    """The `loss` argument of `compile`, with each loss comparing in float64."""

    def convert(given: Any) -> Any:
        loss = None if given is None else keras.losses.get(given)
        if isinstance(loss, keras.losses.Loss):
            plain = type(loss).__call__ is keras.losses.Loss.__call__
            return _Float64Loss(loss.call, loss.name, loss.reduction) if plain else loss
        return loss and _Float64Loss(loss, getattr(loss, "__name__", None))

    return keras.tree.map_structure(convert, losses)


def metrics_in_float64(metrics: Any) -> Any:
    """The `metrics` argument, likewise. A metric that comes as an object keeps its dtype."""

    def convert(given: Any) -> Any:
        # Keras chooses the kind of accuracy from the shapes.
        if given in (None, "accuracy", "acc") or isinstance(given, keras.Metric):
            return given
        metric = keras.metrics.get(given)
        name = given if isinstance(given, str) else getattr(given, "__name__", None)
        if isinstance(metric, keras.Metric):
            return metric.from_config(metric.get_config() | {"name": name, "dtype": "float64"})
        return keras.metrics.MeanMetricWrapper(metric, name=name, dtype="float64")

    return keras.tree.map_structure(convert, metrics)


class _Float64Loss(keras.losses.Loss):
    def __init__(
        self, function: Callable, name: str | None, reduction: Any = "sum_over_batch_size"
    ):
        super().__init__(name=name, reduction=reduction, dtype="float64")
        self.function = function

    def call(self, y_true: Any, y_pred: Any) -> Any:
        # As Keras does for a function, so that (batch,) is never broadcast against (batch, 1).
        if len(y_true.shape) != len(y_pred.shape):
            y_true, y_pred = (
                keras.ops.expand_dims(y, -1) if other.shape[len(y.shape) :] == (1,) else y
                for y, other in ((y_true, y_pred), (y_pred, y_true))
            )
        return self.function(y_true, y_pred)

    def get_config(self) -> dict[str, Any]:
        # The model stores the loss that it was given in place of this one.
        return {}
