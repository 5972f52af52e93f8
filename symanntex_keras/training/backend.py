"""The two things that `keras.ops` lacks: gradients and compilation."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any

import keras

# Traces kept for each function, so that a long-lived process does not collect them without end.
KEPT_TRACES = 8


def gradient(function: Callable[[Any], Any], at: Any) -> Any:
    """The gradient of a scalar function of one tensor, or of a tuple of them."""
    if keras.backend.backend() == "jax":
        import jax

        return jax.grad(function)(at)
    import tensorflow as tf

    with tf.GradientTape(watch_accessed_variables=False) as tape:
        tape.watch(at)
        value = function(at)
    return tape.gradient(value, at, unconnected_gradients="zero")


def compiled(function: Callable) -> Callable:
    """A function of arrays and tuples of them as one XLA program, compiled once for each shape."""
    backend = keras.backend.backend()
    if backend == "jax":
        import jax

        return jax.jit(function)
    if backend != "tensorflow":
        raise ValueError(
            f"`fit_kfold` does not train on {backend}. Set KERAS_BACKEND=tensorflow, or train one "
            "network with `fit` and `AICSelection`."
        )
    import tensorflow as tf

    # Tracing by hand also spares the user TensorFlow's warning that tracing is frequent.
    @lru_cache(KEPT_TRACES)
    def trace(*specs: Any) -> Callable:
        program = tf.function(function, jit_compile=True, autograph=False)
        return program.get_concrete_function(*specs)

    def run(*arguments: Any) -> Any:
        # Networks this small gain nothing from a GPU, and some GPUs, such as Apple's, have no XLA.
        with tf.device("CPU"):
            tensors = tf.nest.map_structure(tf.convert_to_tensor, arguments)
            return trace(*tf.nest.map_structure(tf.TensorSpec.from_tensor, tensors))(*tensors)

    return run
