"""Run a model's own `train_step` or `test_step` over whole epochs in one XLA program."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import keras
import numpy as np
import tensorflow as tf

from symanntex_keras.network import batches

# XLA silently drops these operations, or ignores their seeds.
_CHANGED_BY_XLA = {
    "Assert",
    "CheckNumerics",
    "CheckNumericsV2",
    "Multinomial",
    "Print",
    "PrintV2",
    "RandomShuffle",
    "RandomStandardNormal",
    "RandomUniform",
    "RandomUniformInt",
    "TruncatedNormal",
}


class Pass:
    """A model's "train" or "test" step over some arrays. A `guarded` pass ends at the first batch
    whose loss is not finite."""

    def __init__(self, kind: str, data: tuple, batch_size: int, guarded: bool = False) -> None:
        self.kind, self.data, self.guarded = kind, data, guarded
        self.rows = batches.count_rows(data)
        self.batch_size = min(batch_size, self.rows)
        self.batches = math.ceil(self.rows / self.batch_size)
        self.tensors = list(map(tf.convert_to_tensor, keras.tree.flatten(data)))
        parts = tuple((path, a.shape, a.dtype) for path, a in keras.tree.flatten_with_path(data))
        self.key = kind, self.batch_size, guarded, parts


class Result(NamedTuple):
    """How many batches a pass took, and its logs."""

    batches: int
    logs: dict[str, Any]


def shuffler(rows: int) -> Callable[[], np.ndarray]:
    """A source of orders of the rows, which follows TensorFlow's seed as stock `fit` does."""
    rng = np.random.default_rng(tf.random.uniform((2,), maxval=2**62, dtype=tf.int64).numpy())
    return lambda: rng.permutation(rows)


class CompiledEpochs:
    """The programs of one model. Like Keras's own, each is traced at its first use, and lasts
    until the model is compiled again or its step function is made anew."""

    def __init__(self, model: keras.Model, memory: Any, explain: Callable[[Any, str], None]):
        self.model, self.memory, self.explain = model, memory, explain
        self._programs: dict[tuple, tuple[list, Callable]] = {}

    def run(self, passes: list[Pass], orders: list, limit: int, block: int) -> list[list[Result]]:
        """Run an epoch for each of up to `block` orders of the rows, and return each pass's result.

        The first pass takes up to `limit` batches in that order. Any other takes all of its own.
        """
        for each in passes:
            getattr(self.model, f"make_{each.kind}_function")()
        current = [getattr(self.model, f"{each.kind}_function") for each in passes]
        key = block, *(each.key for each in passes)
        if self._programs.get(key, (None,))[0] != current:
            self._programs[key] = current, self._compile(passes, block)
        return self._programs[key][1]([each.tensors for each in passes], orders, limit)

    def _compile(self, passes: list[Pass], block: int) -> Callable:
        model, first = self.model, passes[0]
        # Variables cannot be made inside a loop. This step makes those of the loss and metrics.
        sample = batches.take(first.data, slice(first.batch_size))
        model.test_step(keras.tree.map_structure(tf.constant, sample))
        if first.kind == "train" and not model.optimizer.built:
            model.optimizer.build(model.trainable_variables)
        shapes = {name: tuple(np.shape(value)) for name, value in _logs(model).items()}
        ends = np.cumsum([1, *map(math.prod, shapes.values())]).tolist()
        spans = list(zip(shapes.items(), ends, ends[1:], strict=False))
        program = self._trace(passes, block, ends[-1])

        def read(row: np.ndarray) -> Result:
            logs = {name: _plain(row[start:end], shape) for (name, shape), start, end in spans}
            return Result(int(row[0]), logs)

        def run(tensors: list, orders: list[np.ndarray], limit: int) -> list[list[Result]]:
            # Every tensor that goes in or out costs time, so the plan is one and the logs another.
            plan = np.zeros(2 + block * first.rows, np.int32)
            plan[: 2 + len(orders) * first.rows] = np.concatenate([[len(orders), limit], *orders])
            table = program(tf.constant(plan), tensors).numpy()
            return [list(map(read, epoch)) for epoch in table if epoch[0, 0]]

        return run

    def _trace(self, passes: list[Pass], block: int, width: int) -> Callable:
        """The program: in XLA if that changes nothing, and as a plain graph if not."""

        def epochs(plan: Any, tensors: list) -> Any:
            count, limit, orders = plan[0], plan[1], tf.reshape(plan[2:], (block, -1))

            def epoch(index: Any, _: Any, table: Any) -> tuple:
                going, row = _pass(self.model, passes[0], tensors[0], orders[index], limit)
                rows = [row] + [
                    _pass(self.model, each, own, tf.range(each.rows), each.batches)[1]
                    for each, own in zip(passes[1:], tensors[1:], strict=True)
                ]
                return index + 1, going, tf.tensor_scatter_nd_update(table, [[index]], [rows])

            start = 0, True, tf.zeros((block, len(passes), width), tf.float64)
            return _repeat(lambda index, going, _: going & (index < count), epoch, start)[2]

        # A plan for no epochs makes XLA compile, and changes nothing.
        arguments = tf.zeros(2 + block * passes[0].rows, tf.int32), [p.tensors for p in passes]
        program = tf.function(epochs, jit_compile=True, autograph=False).get_concrete_function(
            *arguments
        )
        graph = program.graph.as_graph_def()
        used = {node.op for part in graph.library.function for node in part.node_def}
        if used & _CHANGED_BY_XLA and not self.model.jit_compile:
            reason = f"it would change {', '.join(sorted(used & _CHANGED_BY_XLA))}"
        elif self.memory.declined_xla or self.model.run_eagerly:
            reason = "a callback has turned it off"
        else:
            try:
                program(*arguments)
                return program
            except tf.errors.OpError:
                reason = "it cannot compile the step"
        self.explain(self.memory, f"runs without XLA, and so more slowly, because {reason}")
        return tf.function(epochs, autograph=False).get_concrete_function(*arguments)


def _pass(model: keras.Model, task: Pass, tensors: list, order: Any, limit: Any) -> tuple:
    """Whether training may go on, and a row with the batches taken and then the logs."""
    whole, rest = divmod(task.rows, task.batch_size)
    full = tf.reshape(order[: task.rows - rest], (whole, task.batch_size))

    def step(taken: Any, rows: Any) -> tuple:
        batch = keras.tree.pack_sequence_as(task.data, [tf.gather(t, rows) for t in tensors])
        logs = getattr(model, f"{task.kind}_step")(batch)
        return taken + 1, tf.math.is_finite(logs["loss"]) if task.guarded else tf.constant(True)

    model.reset_metrics()
    taken, going = _repeat(
        lambda taken, going: going & (taken < tf.minimum(whole, limit)),
        lambda taken, _: step(taken, full[taken]),
        (0, True),
    )
    if rest:
        # The last, short batch: a loop of one turn at most.
        taken, going = _repeat(
            lambda taken, going: going & (taken < limit),
            lambda taken, _: step(taken, order[-rest:]),
            (taken, going),
        )
    values = [taken, *_logs(model).values()]
    return going, tf.concat([tf.reshape(tf.cast(value, tf.float64), [-1]) for value in values], 0)


def _logs(model: keras.Model) -> dict[str, Any]:
    """The metrics' results, flat and sorted as in stock `fit`.

    Keras's own method gives tensors in some releases and floats in others.
    """

    def flat(results: dict) -> dict[str, Any]:
        parts = (flat(v) if isinstance(v, dict) else {k: v} for k, v in sorted(results.items()))
        return {name: value for part in parts for name, value in part.items()}

    return flat(model.get_metrics_result())


def _repeat(condition: Callable, body: Callable, start: tuple) -> tuple:
    return tf.while_loop(condition, body, start, parallel_iterations=1)


def _plain(values: np.ndarray, shape: tuple) -> Any:
    return values.reshape(shape) if shape else float(values[0])
