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

    def prepare(
        self, step: Callable, data: tuple, batch_size: int, block: int = 1
    ) -> Callable[[list[np.ndarray]], list[dict]]:
        """Return a function from up to `block` orders of the rows to the logs of a pass in each.

        Raises `tf.errors.OpError` if XLA cannot compile the step, before anything has changed.
        """
        tensors = tuple(map(tf.convert_to_tensor, data))
        key = step.__name__, batch_size, block, tuple(map(tf.TensorSpec.from_tensor, tensors))
        if key not in self._programs:
            self._programs[key] = self._compile(step, tensors, batch_size, block)
        program = self._programs[key]

        def run(orders: list[np.ndarray]) -> list[dict]:
            padded = np.resize(np.array(orders, np.int32), (block, len(data[0])))
            results = program(tensors, tf.constant(padded), tf.constant(len(orders)))
            logs = {name: values.numpy() for name, values in results.items()}
            return [{name: _plain(logs[name][i]) for name in logs} for i in range(len(orders))]

        return run

    def _compile(self, step: Callable, tensors: tuple, batch_size: int, block: int) -> Any:
        rows = len(tensors[0])
        batch_size = min(batch_size, rows)
        whole = rows // batch_size

        def epoch(data: tuple, order: Any) -> dict:
            def take(indices: Any) -> None:
                step(tuple(tf.gather(array, indices) for array in data))

            def body(index: Any) -> tuple:
                take(batches[index])
                return (index + 1,)

            self.model.reset_metrics()
            batches = tf.reshape(order[: whole * batch_size], (whole, batch_size))
            tf.while_loop(lambda index: index < whole, body, (0,))
            if rows % batch_size:
                take(order[whole * batch_size :])
            return self.model.get_metrics_result()

        def epochs(data: tuple, orders: Any, count: Any) -> dict:
            def body(index: Any, logs: dict) -> tuple:
                new = epoch(data, orders[index])
                return index + 1, {
                    name: tf.tensor_scatter_nd_update(old, [[index]], [new[name]])
                    for name, old in logs.items()
                }

            blank = {
                name: tf.zeros((block, *value.shape), value.dtype)
                for name, value in self.model.get_metrics_result().items()
            }
            return tf.while_loop(lambda index, _: index < count, body, (0, blank))[1]

        arguments = tensors, tf.zeros((block, rows), tf.int32), tf.constant(0)
        program = tf.function(epochs, jit_compile=True).get_concrete_function(*arguments)
        # A call for no epochs makes XLA compile now, while the stock path is still open.
        program(*arguments)
        return program


def _plain(value: np.ndarray) -> Any:
    return float(value) if value.ndim == 0 else value
