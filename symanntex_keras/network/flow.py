"""A layer that integrates a Keras model through time."""

import math
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import keras
import numpy as np
from keras import ops

from symanntex_keras.checks import check_count
from symanntex_keras.network.batches import REHEARSING
from symanntex_keras.network.signature import sole_formula

_INPUT_KINDS = ("smooth", "held")
# The rounding of the times may be this share of a run's length at most.
CLOCK_ERROR = 0.01
# Times that are all equal count as a run of zero length if their rounding error is below this.
FINE_CLOCK = 1e-4

_COARSE = (
    "The times are too large for their dtype to tell them apart. Subtract the first time, "
    "or give them to a `keras.Input` of dtype float64 in a `FastModel`."
)


@keras.saving.register_keras_serializable("symanntex_keras")
class Flow(keras.layers.Layer):
    """Follow `dx/dt = field(x, u, t)` from each start, by the classical Runge-Kutta method.

    Call it on `[x0, t]` or `[x0, t, u]`, with the starts (batch, states), the times (batch, steps),
    which may be uneven, and the inputs (batch, steps, inputs). It returns the states
    (batch, steps, states), whose first row is the start. `Segments` cuts measured series into such
    arrays. Times that their dtype cannot tell apart, such as 1.7e9 in float32, are refused. An
    activity regularizer in the field acts once on the state at each time.

    If the field starts with `AppendDerivatives`, the starts are (batch, nx[, ny], fields), the
    result is (batch, steps, nx[, ny], fields), and there are no inputs.

    Args:
        field: Any Keras model or layer from (batch, columns) to (batch, states). The columns are
            the states, then the inputs, and then time if the field has room for one more.
        substeps: The Runge-Kutta steps from one time to the next.
        input_kinds: For each input, "smooth" for a straight line between its rows, or "held" to
            keep a row's value until the next. By default they are smooth, or as in the
            `Equations` that the field came from.

    Example:
        >>> flow = sx.Flow(sx.Equations(["-x"], ["x"]).to_keras(), substeps=4)
        >>> states = flow([np.array([[1.0]]), np.array([[0.0, 0.5, 2.0]])])
        >>> np.asarray(states).ravel().round(3).tolist()
        [1.0, 0.607, 0.135]
    """

    # Asks a `FastModel` for an uncompiled call, in which the times can be checked.
    checks_values = True

    def __init__(
        self,
        field: keras.Layer,
        substeps: int = 1,
        *,
        input_kinds: Iterable[str] | None = None,
        **kwargs: Any,
    ) -> None:
        if not isinstance(field, keras.Layer):
            raise ValueError(
                f"field must be a Keras model or layer, not {field!r:.60}. "
                "For `Equations`, pass equations.to_keras()."
            )
        ends = getattr(field, "inputs", None)
        kwargs["dtype"] = kwargs.get("dtype") or (ends[0].dtype if ends else field.variable_dtype)
        super().__init__(**kwargs)
        self.field, self.substeps = field, check_count(substeps, "substeps")
        self.input_kinds = _check_kinds(field, input_kinds)
        # A clock such as 1.7e9 must be differenced before it is rounded.
        self.autocast = False

    def build(self, input_shape: Any) -> None:
        ranks = [len(shape) if isinstance(shape, tuple | list) else 0 for shape in input_shape]
        self.grid = tuple(input_shape[0][1:]) if ranks in ([3, 2], [4, 2]) else ()
        if self.grid:
            self.columns = math.prod(self.grid)
            with _without_losses(self.field):
                shape = tuple(self.field(ops.ones((1, *self.grid), self.compute_dtype)).shape[1:])
            if shape != self.grid:
                raise ValueError(f"The field must give rates of shape {self.grid}, not {shape}.")
            return
        if ranks not in ([2, 2], [2, 2, 3]):
            raise ValueError(
                "Flow takes [x0, t] or [x0, t, u], of shapes (batch, states), (batch, steps) and "
                f"(batch, steps, inputs), but was given {input_shape}."
            )
        states, inputs = input_shape[0][-1], input_shape[2][-1] if len(ranks) == 3 else 0
        ends = getattr(self.field, "inputs", None)
        self.columns = ends[0].shape[-1] if ends else states + inputs
        if (ends and len(ends) > 1) or self.columns - states - inputs not in (0, 1):
            raise ValueError(
                f"The field must take one tensor with the {states} states, the {inputs} inputs and "
                f"perhaps time, but takes {[tuple(end.shape) for end in ends or ()]}."
            )
        if self.input_kinds is not None and len(self.input_kinds) != inputs:
            raise ValueError(f"Expected {len(self.input_kinds)} inputs in u, but got {inputs}.")
        # A symbolic call would add a node to the field, and so confuse the saved graph of a model
        # that also calls the field directly.
        with _without_losses(self.field):
            slopes = self.field(ops.ones((1, self.columns), self.compute_dtype))
        if (shape := tuple(getattr(slopes, "shape", ())[1:])) != (states,):
            raise ValueError(
                f"The field must give a derivative for each of the {states} states, but gives "
                f"the shape {shape} for a row. With `build_model`, set num_outputs={states}."
            )

    def call(self, inputs: Any, training: bool | None = None) -> Any:
        if not self.grid:
            return self._follow(inputs, lambda columns: self.field(columns, training=training))

        def flat(columns: Any) -> Any:
            rates = self.field(ops.reshape(columns, (-1, *self.grid)), training=training)
            return ops.reshape(rates, (-1, self.columns))

        states = self._follow([ops.reshape(inputs[0], (-1, self.columns)), inputs[1]], flat)
        return ops.reshape(states, (-1, ops.shape(states)[1], *self.grid))

    def _follow(self, inputs: Any, rates: Callable[[Any], Any]) -> Any:
        dtype = self.compute_dtype
        _check_clock(inputs[1])
        start, times = ops.cast(inputs[0], dtype), ops.expand_dims(ops.transpose(inputs[1]), -1)
        drives = [ops.cast(ops.swapaxes(u, 0, 1), dtype) for u in inputs[2:]]
        smooth = [float(kind == "smooth") for kind in self.input_kinds or ["smooth"]]
        changes = [(u[1:] - u[:-1]) * ops.convert_to_tensor(smooth, dtype) for u in drives]
        lengths = ops.cast(times[1:] - times[:-1], dtype)
        if self.columns > start.shape[-1] + sum(u.shape[-1] for u in drives):
            drives, changes = [*drives, ops.cast(times, dtype)], [*changes, lengths]
        if times.shape[0] == 1 or (REHEARSING.get() and _has_values(times)):
            return ops.repeat(ops.expand_dims(start, 1), times.shape[0], axis=1)

        def field(columns: Any) -> Any:
            return ops.cast(rates(columns), dtype)

        def step(state: Any, interval: Any) -> Any:
            return advance(field, state, *interval, substeps=self.substeps)

        # With no inputs the table of drives has no columns, which XLA handles badly.
        parts = [[u[:-1] for u in drives], changes] if drives else []
        with _without_losses(self.field) as dropped:
            states = _scan(step, start, [lengths, *(ops.concatenate(part, -1) for part in parts)])
        if dropped:
            # No loss can leave a compiled loop, so the field adds its own in one more call.
            field(ops.reshape(ops.concatenate([states, *drives], -1), (-1, self.columns)))
        return ops.swapaxes(states, 0, 1)

    def compute_output_shape(self, input_shape: Any) -> tuple:
        return (*input_shape[0][:1], input_shape[1][1], *input_shape[0][1:])

    def get_config(self) -> dict[str, Any]:
        # Keras marks an object as shared only on meeting it again, too late for this nested config.
        shared = {"shared_object_id": id(self.field)}
        return {
            **super().get_config(),
            "field": keras.saving.serialize_keras_object(self.field) | shared,
            "substeps": self.substeps,
            "input_kinds": self.input_kinds and list(self.input_kinds),
        }

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> "Flow":
        return cls(**config | {"field": keras.saving.deserialize_keras_object(config["field"])})


def advance(
    field: Callable[[Any], Any],
    state: Any,
    length: Any,
    drive: Any = None,
    change: Any = None,
    *,
    substeps: int = 1,
) -> Any:
    """The state after a time `length`, in which the field's other columns go straight from `drive`
    to `drive + change`. The columns of every tensor lie along axis 1."""
    size = length / substeps

    def slope(at: Any, share: float) -> Any:
        return field(at if drive is None else ops.concatenate([at, drive + change * share], 1))

    for index in range(substeps):
        begin, middle, end = ((index + part) / substeps for part in (0, 0.5, 1))
        first = slope(state, begin)
        second = slope(state + size / 2 * first, middle)
        third = slope(state + size / 2 * second, middle)
        fourth = slope(state + size * third, end)
        state = state + size / 6 * (first + 2 * (second + third) + fourth)
    return state


def _scan(step: Callable, start: Any, intervals: list) -> Any:
    """The start, and the state after each of the intervals, (steps, batch, states)."""
    if intervals[0].shape[0] == 1:  # A loop would take several times as long to compile.
        return ops.stack([start, step(start, [part[0] for part in intervals])])
    if keras.backend.backend() != "tensorflow":
        later = ops.scan(lambda state, interval: (step(state, interval),) * 2, start, intervals)[1]
        return ops.concatenate([start[None], later])
    import tensorflow as tf

    # `ops.scan` needs a fixed number of steps, and `tf.scan` at least one. TFLite takes a list
    # only if the shape of its items is known at run time, which a `TensorArray` cannot say.
    count, shape, lists = ops.shape(intervals[0])[0], tf.shape(start), tf.raw_ops

    def body(index: Any, state: Any, states: Any) -> tuple:
        state = tf.ensure_shape(step(state, [part[index] for part in intervals]), start.shape)
        states = lists.TensorListSetItem(input_handle=states, index=index + 1, item=state)
        return index + 1, state, states

    # TFLite's converter fails on a list whose length it can fold to a constant.
    length = tf.minimum(count, count + shape[0]) + 1
    states = lists.TensorListReserve(
        element_shape=shape, num_elements=length, element_dtype=start.dtype
    )
    states = lists.TensorListSetItem(input_handle=states, index=0, item=start)
    loop = tf.while_loop(
        lambda i, *_: i < count, body, (0, start, states), maximum_iterations=count
    )
    table = lists.TensorListStack(
        input_handle=loop[2], element_shape=shape, element_dtype=start.dtype
    )
    return tf.reshape(table, (count + 1, shape[0], start.shape[-1]))


@contextmanager
def _without_losses(field: keras.Layer) -> Iterator[list]:
    """Collect what the field's layers give to `add_loss`, in place of adding it."""
    dropped: list = []
    layers = [layer for layer in field._flatten_layers() if "add_loss" not in vars(layer)]
    for layer in layers:
        vars(layer)["add_loss"] = dropped.append
    try:
        yield dropped
    finally:
        for layer in layers:
            del vars(layer)["add_loss"]


def _check_clock(times: Any) -> None:
    """Refuse times (batch, steps) that rounding has run together. XLA allows no such check."""
    dtype = keras.backend.standardize_dtype(times.dtype)
    if dtype != "float32" or times.shape[1] == 1:
        return
    error = np.finfo(dtype).eps * ops.max(ops.abs(times), initial=0)
    span = ops.max(ops.abs(times - times[:, :1]), initial=0)
    coarse = ops.logical_and(
        error > ops.maximum(CLOCK_ERROR * span, FINE_CLOCK), ops.shape(times)[1] > 1
    )
    if _has_values(coarse):
        if coarse:
            raise ValueError(_COARSE)
    elif keras.backend.backend() == "tensorflow":
        import tensorflow as tf

        if not tf.__internal__.get_enclosing_xla_context():
            tf.debugging.Assert(~coarse, [_COARSE])


def _has_values(tensor: Any) -> bool:
    """Whether a tensor is computed at once, and not traced for a program that will run later."""
    try:
        bool(ops.any(tensor))
    except (RuntimeError, TypeError):
        return False
    return True


def _check_kinds(field: keras.Layer, kinds: Iterable[str] | None) -> tuple[str, ...] | None:
    known = getattr(sole_formula(field), "kind", None)
    if known and (known["discrete"] or known["targets"]):
        raise ValueError("The field is a map or gives targets, so it has no derivatives to follow.")
    if kinds is None and known:
        kinds = [known["input_kinds"][name] for name in known["inputs"]]
    checked = None if kinds is None else (kinds,) if isinstance(kinds, str) else tuple(kinds)
    if isinstance(kinds, dict) or not set(checked or ()) <= set(_INPUT_KINDS):
        raise ValueError(
            f"Flow needs a list with 'smooth' or 'held' for each input, not {kinds!r}. "
            "For impulses, use `Equations.simulate`."
        )
    return checked
