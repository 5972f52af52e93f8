"""The arrays that are given to `fit`, `evaluate` and `predict`."""

import math
from contextvars import ContextVar
from typing import Any

import keras
import numpy as np

from symanntex_keras.checks import check_array, check_count
from symanntex_keras.network.precision import DEFAULT_BATCH_SIZE, has_float64

# True during the uncompiled call that only checks values, in which a layer may skip its slow work.
REHEARSING = ContextVar("rehearsing", default=False)


def gather(model: keras.Model, x: Any, y: Any = None, weights: Any = None) -> tuple | None:
    """The data as one batch of NumPy arrays, or None if any part is of another kind."""
    data = (x, y, weights)[: 1 if y is None else 2 if weights is None else 3]
    parts = keras.tree.flatten(data)
    if (y is None and weights is not None) or not all(map(_is_dense, parts)):
        return None
    # Stock Keras rounds every array to `floatx`, which would waste a float64 model.
    dtype = "float64" if has_float64(model) else keras.config.floatx()
    arrays = list(map(np.asarray, parts))
    if not arrays or any(array.dtype.kind not in "fiub" or not array.ndim for array in arrays):
        return None
    floats = [a.astype(dtype, copy=False) if a.dtype.kind == "f" else a for a in arrays]
    return keras.tree.pack_sequence_as(data, floats)


def for_fit(model: keras.Model, options: dict[str, Any]) -> tuple[tuple | None, tuple | None]:
    """The checked training and validation data, each None unless it is given as arrays."""
    training = gather(model, options["x"], options["y"], options["sample_weight"])
    given, held_out = options["validation_data"], None
    if isinstance(given, tuple | list) and 1 <= len(given) <= 3:
        held_out = gather(model, *given)
    for data in filter(None, (training, held_out)):
        _check(model, data)
    if training is not None and given is None and options["validation_split"]:
        split = math.floor(count_rows(training) * (1 - options["validation_split"]))
        if not 0 < split < count_rows(training):
            raise ValueError(
                f"validation_split={options['validation_split']} leaves none of the "
                f"{count_rows(training)} rows for one side. Give more rows, or another share."
            )
        return take(training, slice(split)), take(training, slice(split, None))
    return training, held_out


def rehearse(model: keras.Model, *datasets: tuple | None) -> None:
    """Call a model eagerly on a few rows, for layers whose checks cannot run once compiled."""
    if not any(getattr(layer, "checks_values", False) for layer in model._flatten_layers()):
        return
    token = REHEARSING.set(True)
    try:
        for data in filter(None, datasets):
            model(take(data, slice(None, None, max(1, count_rows(data) // DEFAULT_BATCH_SIZE)))[0])
    finally:
        REHEARSING.reset(token)


def count_rows(data: tuple) -> int:
    """The length that all the arrays share."""
    return len(keras.tree.flatten(data)[0])


def take(data: tuple, rows: slice) -> tuple:
    """The same rows of every array."""
    return keras.tree.map_structure(lambda array: array[rows], data)


def batch_size(*choices: int | None) -> int:
    """The first size that is given, or Keras's default."""
    given = (size for size in choices if size is not None)
    return check_count(next(given, DEFAULT_BATCH_SIZE), "batch_size")


def _is_dense(part: Any) -> bool:
    return hasattr(part, "__array__") and None not in tuple(getattr(part, "shape", (None,)))


def _check(model: keras.Model, data: tuple) -> None:
    rows, inputs = count_rows(data), list(getattr(model, "inputs", None) or ())
    # Only a plain table must be finite. Other models may mask what is missing.
    table = len(inputs) == 1 and all(array.ndim <= 2 for array in keras.tree.flatten(data))
    for what, part in zip(("x", "y", "sample_weight"), data, strict=False):
        for array in keras.tree.flatten(part):
            if table or not len(array):
                columns: Any = inputs[0].shape[1:] if table and what == "x" else ()
                check_array(array, what, columns=columns[0] if len(columns) == 1 else None)
            if len(array) != rows:
                raise ValueError(
                    f"x has {rows} rows, but {what} has {len(array)}. "
                    "Give one row of each for every sample."
                )
