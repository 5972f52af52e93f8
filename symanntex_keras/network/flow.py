"""A layer that integrates a Keras model through time."""

from collections.abc import Callable, Iterable
from typing import Any

import keras
from keras import ops

from symanntex_keras.checks import check_count
from symanntex_keras.network.signature import sole_formula

_INPUT_KINDS = ("smooth", "held")


@keras.saving.register_keras_serializable("symanntex_keras")
class Flow(keras.layers.Layer):
    """Follow `dx/dt = field(x, u, t)` from each start, by the classical Runge-Kutta method.

    Call it on `[x0, t]` or `[x0, t, u]`, with the starts (batch, states), the times (batch, steps),
    which may be uneven, and the inputs (batch, steps, inputs). It returns the states
    (batch, steps, states), whose first row is the start.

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
        slopes = self.field(keras.KerasTensor((None, self.columns), self.compute_dtype))
        if tuple(getattr(slopes, "shape", ())[1:]) != (states,):
            raise ValueError(
                f"The field must give a derivative for each of the {states} states, but gives "
                f"{slopes}. With `build_model`, set num_outputs={states}."
            )

    def call(self, inputs: Any, training: bool | None = None) -> Any:
        dtype = self.compute_dtype
        start, times = ops.cast(inputs[0], dtype), ops.transpose(inputs[1])[..., None]
        drives = [ops.cast(ops.swapaxes(u, 0, 1), dtype) for u in inputs[2:]]
        smooth = [float(kind == "smooth") for kind in self.input_kinds or ["smooth"]]
        changes = [(u[1:] - u[:-1]) * ops.convert_to_tensor(smooth, dtype) for u in drives]
        lengths = ops.cast(times[1:] - times[:-1], dtype)
        if self.columns > start.shape[-1] + sum(u.shape[-1] for u in drives):
            drives, changes = [*drives, ops.cast(times, dtype)], [*changes, lengths]
        if times.shape[0] == 1:
            return start[:, None]

        def field(columns: Any) -> Any:
            return ops.cast(self.field(columns, training=training), dtype)

        def step(state: Any, interval: Any) -> tuple:
            state = advance(field, state, *interval, substeps=self.substeps)
            return state, state

        # With no inputs the table of drives has no columns, which XLA handles badly.
        parts = [[u[:-1] for u in drives], changes] if drives else []
        states = _scan(step, start, [lengths, *(ops.concatenate(part, -1) for part in parts)])
        return ops.swapaxes(ops.concatenate([start[None], states]), 0, 1)

    def compute_output_shape(self, input_shape: Any) -> tuple:
        return (*input_shape[0][:1], input_shape[1][1], input_shape[0][-1])

    def get_config(self) -> dict[str, Any]:
        return {
            **super().get_config(),
            "field": keras.saving.serialize_keras_object(self.field),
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
    """Every state that `step` gives. On TensorFlow, `ops.scan` needs a fixed number of steps."""
    if keras.backend.backend() != "tensorflow":
        return ops.scan(step, start, intervals)[1]
    import tensorflow as tf

    return tf.scan(lambda state, interval: step(state, interval)[0], intervals, start)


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
