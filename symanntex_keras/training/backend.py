"""The two things that `keras.ops` lacks: gradients and compilation."""

from collections.abc import Callable
from typing import Any

import keras


def gradient(function: Callable[[Any], Any], at: Any) -> Any:
    """The gradient of a scalar function of one tensor, or of a list of them."""
    if keras.backend.backend() == "jax":
        import jax

        return jax.grad(function)(at)
    import tensorflow as tf

    with tf.GradientTape(watch_accessed_variables=False) as tape:
        tape.watch(at)
        value = function(at)
    return tape.gradient(value, at, unconnected_gradients="zero")


def compiled(function: Callable) -> Callable:
    """The function as one XLA program, compiled once for each set of shapes."""
    backend = keras.backend.backend()
    if backend == "jax":
        import jax

        return jax.jit(function)
    if backend != "tensorflow":
        raise ValueError(f"Populations do not train on {backend}. Set KERAS_BACKEND=tensorflow.")
    import tensorflow as tf

    return tf.function(function, jit_compile=True, autograph=False)
