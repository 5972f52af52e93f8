"""A layer that appends a field's derivatives in space."""

from collections.abc import Mapping, Sequence
from typing import Any

import keras
import numpy as np
from keras import ops

from symanntex_keras.checks import as_floats
from symanntex_keras.symbolic.definition import check_space
from symanntex_keras.symbolic.spatial.grid import accuracy_of
from symanntex_keras.symbolic.spatial.partials import MAX_ORDER, Partial, all_partials
from symanntex_keras.symbolic.spatial.stencils import derivative_matrix

BOUNDARIES = ("periodic", "no-flux", "open")


@keras.saving.register_keras_serializable("symanntex_keras")
class AppendDerivatives(keras.layers.Layer):
    """Add derivatives as further columns, from (batch, nx[, ny], fields) to (..., columns).

    The fields come first. Then come their first derivatives, field by field and axis by axis, and
    so on: `u, u_x, u_xx`, or in a plane `u, u_x, u_y, u_xx, u_xy, u_yy`. The differences are those
    of `Equations.simulate`. Put it first in a model, and `to_equations` gives equations in space.

    Args:
        space: The rising places of one or two axes, as in `{"x": x}`.
        order: The highest derivative, from 1 to 4.
        boundary: "periodic", "no-flux", or "open" for one-sided differences; or one by axis.

    Example:
        >>> x = np.arange(5.0)
        >>> columns = sx.AppendDerivatives({"x": x})(x[None, :, None] ** 2)
        >>> np.asarray(columns)[0, 3].round(3).tolist()
        [9.0, 6.0, 2.0]
    """

    def __init__(
        self,
        space: Mapping[str, Any],
        order: int = 2,
        boundary: str | Mapping[str, str] = "open",
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        if not (isinstance(space, Mapping) and space):
            raise ValueError(f"space must give the places, as in {{'x': x}}, not {space!r:.60}.")
        if order not in range(1, MAX_ORDER + 1):
            raise ValueError(f"order must be a whole number from 1 to {MAX_ORDER}, not {order!r}.")
        self.axes, self.order = check_space(space), int(order)
        self.places = tuple(as_floats(places, "space") for places in space.values())
        kinds = boundary if isinstance(boundary, Mapping) else dict.fromkeys(self.axes, boundary)
        self.kinds = tuple(kinds.get(axis, "") for axis in self.axes)
        for axis, places, kind in zip(self.axes, self.places, self.kinds, strict=True):
            if kind not in BOUNDARIES:
                raise ValueError(f"The boundary of {axis} must be one of {BOUNDARIES}: {kind!r}.")
            if places.ndim != 1 or len(places) < order + 2 or not np.all(np.diff(places) > 0):
                raise ValueError(f"{axis} needs one row of {order + 2} rising places or more.")

    def build(self, input_shape: tuple) -> None:
        shape = tuple(map(len, self.places))
        if tuple(input_shape[1:-1]) != shape:
            raise ValueError(
                f"With these places the input must have the shape (batch, *{shape}, fields), but "
                f"has {input_shape}. One field needs a last axis too."
            )

    def call(self, inputs: Any) -> Any:
        inputs = ops.cast(inputs, self.compute_dtype)
        columns, fields = [inputs], list(map(str, range(inputs.shape[-1])))
        for field, axes in self.partials(fields):
            column = inputs[..., int(field) : int(field) + 1]
            for axis in (axis for axis, name in enumerate(self.axes) if name in axes):
                places, ends = self.places[axis], (self.kinds[axis],) * 2
                order, accuracy = axes.count(self.axes[axis]), accuracy_of(places, ends)
                matrix = derivative_matrix(places, order, ends, accuracy).toarray()
                moved = ops.swapaxes(column, axis + 1, -1)
                moved = ops.matmul(moved, ops.convert_to_tensor(matrix.T, self.compute_dtype))
                column = ops.swapaxes(moved, axis + 1, -1)
            columns.append(column)
        return ops.concatenate(columns, axis=-1)

    def partials(self, fields: Sequence[str]) -> list[Partial]:
        """The derivatives that it appends to fields of these names, in their order."""
        return [each for each in all_partials(fields, self.axes) if len(each.axes) <= self.order]

    def compute_output_shape(self, input_shape: tuple) -> tuple:
        return (*input_shape[:-1], input_shape[-1] * (1 + len(self.partials(["u"]))))

    def get_config(self) -> dict[str, Any]:
        # A dictionary may come back in another order.
        space = [[axis, own.tolist()] for axis, own in zip(self.axes, self.places, strict=True)]
        boundary = dict(zip(self.axes, self.kinds, strict=True))
        return {**super().get_config(), "space": space, "order": self.order, "boundary": boundary}

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> "AppendDerivatives":
        return cls(dict(config["space"]), **{k: v for k, v in config.items() if k != "space"})


def derivatives_in(model: Any) -> AppendDerivatives | None:
    """The layer that makes a model one of fields, if it has any."""
    layers = model._flatten_layers() if isinstance(model, keras.Layer) else ()
    found = [layer for layer in layers if isinstance(layer, AppendDerivatives)]
    if len(found) > 1:
        raise ValueError("A model with several `AppendDerivatives` cannot be read out. Use one.")
    return found[0] if found else None
