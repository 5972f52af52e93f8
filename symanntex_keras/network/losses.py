"""The paper's loss."""

from typing import Any

import keras
from keras import ops


@keras.saving.register_keras_serializable("symanntex_keras")
class SummedAbsoluteError(keras.losses.Loss):
    """The absolute error, summed over the outputs and averaged over the rows.

    Keras's `"mae"` averages over the outputs too, which in effect multiplies every penalty by
    their number.

    Example:
        >>> float(sx.SummedAbsoluteError()(keras.ops.zeros((4, 3)), keras.ops.ones((4, 3))))
        3.0
    """

    def __init__(self, name: str = "summed_absolute_error", **kwargs: Any) -> None:
        super().__init__(name=name, **kwargs)

    def call(self, y_true: Any, y_pred: Any) -> Any:
        if len(y_pred.shape) == 1:
            y_pred = ops.expand_dims(y_pred, -1)
        if len(y_true.shape) == len(y_pred.shape) - 1:
            y_true = ops.expand_dims(y_true, -1)
        given, expected = y_true.shape[-1], y_pred.shape[-1]
        if None not in (given, expected) and given != expected:
            raise ValueError(
                f"The model has {expected} outputs, but y has {given} columns. "
                "Give one column for each output, or set `num_outputs`."
            )
        return ops.sum(ops.abs(y_true - y_pred), axis=-1)

    def get_config(self) -> dict[str, Any]:
        return {**super().get_config(), "dtype": self.dtype}
