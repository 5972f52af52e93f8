"""Run a model's own `train_step` or `test_step` over a whole epoch in one XLA program."""

from collections.abc import Callable
from typing import Any

import keras
import numpy as np
import tensorflow as tf


class CompiledEpochs:
    """The compiled epochs of one model, which stay valid until it is compiled again."""

    def __init__(self, model: keras.Model) -> None:
        self.model = model
        self.train_function = model.train_function
        self._programs: dict[tuple, Any] = {}

    def prepare(self, step: Callable, data: tuple, batch_size: int) -> Callable[[np.ndarray], dict]:
        """Return a function from an order of the rows to the logs of one pass in that order.

        Raises `tf.errors.OpError` if XLA cannot compile the step, before anything has changed.
        """
        tensors = tuple(map(tf.convert_to_tensor, data))
        specs = tuple(map(tf.TensorSpec.from_tensor, tensors))
        key = step.__name__, batch_size, specs
        if key not in self._programs:
            self._programs[key] = self._compile(step, tensors, batch_size)
        program = self._programs[key]

        def run(order: np.ndarray) -> dict:
            logs = program(tensors, tf.constant(order, tf.int32), tf.constant(True))
            return {name: _plain(value.numpy()) for name, value in logs.items()}

        return run

    def _compile(self, step: Callable, tensors: tuple, batch_size: int) -> Any:
        rows = len(tensors[0])
        batch_size = min(batch_size, rows)
        whole = rows // batch_size

        def epoch(data: tuple, order: Any, live: Any) -> dict:
            def take(indices: Any) -> Any:
                return step(tuple(tf.gather(array, indices) for array in data))

            def repeat(batches: Any) -> None:
                def body(index: Any) -> tuple:
                    take(batches[index])
                    return (index + 1,)

                tf.while_loop(lambda index: live & (index < len(batches)), body, (0,))

            self.model.reset_metrics()
            repeat(tf.reshape(order[: whole * batch_size], (whole, batch_size)))
            if rows % batch_size:
                repeat(order[None, whole * batch_size :])
            return self.model.get_metrics_result()

        arguments = tensors, tf.range(rows), tf.constant(False)
        program = tf.function(epoch, jit_compile=True).get_concrete_function(*arguments)
        # A pass that takes no step makes XLA compile now, while the stock path is still open.
        program(*arguments)
        return program


def _plain(value: np.ndarray) -> Any:
    return float(value) if value.ndim == 0 else value
