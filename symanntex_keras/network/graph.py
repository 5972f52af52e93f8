"""Follow a model's graph with values of any kind."""

from collections.abc import Callable
from typing import Any

import keras


def propagate(model: keras.Model, inputs: list, apply: Callable[[Any, list], Any]) -> list:
    """Return a value for each output, given one for each input and `apply(layer, values)`."""
    if not getattr(model, "outputs", None):
        raise ValueError(
            f"{model!r:.60} has no graph to follow. Use `build_model`, a functional model, "
            "or a `Sequential` that starts with `keras.Input`."
        )
    # Keras has no public way from a tensor to its layer, or from a layer's call to its inputs.
    if not (hasattr(model.outputs[0], "_keras_history") and hasattr(model, "_inbound_nodes")):
        raise ValueError(
            f"Cannot follow the graphs of Keras {keras.__version__}. Use 3.13 to 3.16."
        )
    known = {id(tensor): value for tensor, value in zip(model.inputs, inputs, strict=True)}

    def value_of(tensor: Any) -> Any:
        if id(tensor) not in known:
            layer, call, position = tensor._keras_history
            values = [value_of(source) for source in layer._inbound_nodes[call].input_tensors]
            nested = isinstance(layer, keras.Model)
            known[id(tensor)] = (
                propagate(layer, values, apply)[position] if nested else apply(layer, values)
            )
        return known[id(tensor)]

    return [value_of(tensor) for tensor in model.outputs]
