"""The paper's loss."""

from typing import Any

import keras
from keras import ops

from symanntex_keras.checks import check_array
from symanntex_keras.network.guards import constant_like


@keras.saving.register_keras_serializable("symanntex_keras")
class SummedAbsoluteError(keras.losses.Loss):
    """The absolute error, summed over the outputs and averaged over the rows.

    Keras's `"mae"` averages over the outputs too, which in effect multiplies every penalty by
    their number.

    Args:
        scales: What each output's error is divided by. A model that was built with `adapt` does
            that itself, so give them only where such a network is part of another model, or in a
            training loop of your own.
        limit: A scaled error counts for this much at most, and has no gradient beyond it.

    Example:
        >>> float(sx.SummedAbsoluteError()(keras.ops.zeros((4, 3)), keras.ops.ones((4, 3))))
        3.0
    """

    def __init__(
        self,
        name: str = "summed_absolute_error",
        *,
        scales: Any = None,
        limit: float | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(name=name, **kwargs)
        self.scales = None if scales is None else _positive(scales, "scales")
        self.limit = None if limit is None else _positive(limit, "limit")[0]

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
        errors = ops.abs(y_true - y_pred)
        errors = errors / constant_like(self.scales, errors) if self.scales else errors
        return ops.sum(ops.minimum(errors, self.limit) if self.limit else errors, axis=-1)

    def get_config(self) -> dict[str, Any]:
        given = {key: value for key in ("scales", "limit") if (value := getattr(self, key))}
        return {**super().get_config(), "dtype": self.dtype, **given}


def _positive(values: Any, what: str) -> list[float]:
    numbers = check_array([values], what).ravel().tolist()
    if min(numbers) <= 0:
        raise ValueError(f"{what} must be above 0, not {values!r}.")
    return numbers
